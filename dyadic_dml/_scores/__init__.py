"""Moment conditions; `base` has the contract. It may import `_learners` and below."""
