"""Demeaning: least squares on fixed effects, with no dummies. It may import `_design` and below."""
