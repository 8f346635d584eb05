"""From sums of scores to covariances and tests. It may import `_glm` and below."""
