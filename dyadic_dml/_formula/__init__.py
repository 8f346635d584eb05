"""From formulas and a table to named columns. It may import `_design` and below."""
