"""From frames, formulas and arrays to one checked design. It may import `_losses` and below."""
