"""The outcome families, and their losses over rows. It may import `_design` and below."""
