"""The estimators, each from a `Specification` and `Options` to an `Estimate` and the rows it used.

It may import `_data`, `_crossfit`, `_regression` and what is below them.
"""
