"""Ways to regress on the controls; `base` has the contract. It may import `_lasso` and below."""
