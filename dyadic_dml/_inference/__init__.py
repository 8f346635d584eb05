"""From sums of scores to covariances and tests. It may import `_losses` and below."""
