"""Which rows are used, and the checked design. It may import `_formula`, `_glm` and below."""
