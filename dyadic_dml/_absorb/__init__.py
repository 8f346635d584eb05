"""Least squares on fixed effects, without their dummies. It may import `_rows` and below."""
