"""From frames, formulas and arrays to one checked design."""
