"""Small matrices: rank, solves and Newton's method. It imports nothing of the package."""
