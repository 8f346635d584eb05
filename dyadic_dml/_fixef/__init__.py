"""Least squares on fixed effects, without their dummies. It may import `_design` and below."""
