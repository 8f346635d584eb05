"""Intervals and tests from simulated draws of values that are curved in a fit's parameters.

Draws are rows, and values columns. A draw that has no value is NaN, and counts on both sides.
"""

import numpy as np

from .._linalg import Array


def percentile_limits(draws: Array, alpha: float) -> Array:
    """Return each value's lower and upper limit, as values by two."""
    lower, upper = (np.nan_to_num(draws, nan=end) for end in (-np.inf, np.inf))
    lower = np.quantile(lower, alpha / 2, axis=0, method="inverted_cdf")
    upper = -np.quantile(-upper, alpha / 2, axis=0, method="inverted_cdf")
    return np.column_stack([lower, upper])


def percentile_pvalues(draws: Array) -> Array:
    """Return the `alpha` above which each value's `percentile_limits` exclude zero.

    That is twice the share of draws on the far side of zero. If there are none, half a draw is
    counted, since the draws cannot show a smaller chance.
    """
    beyond = len(draws) - np.maximum((draws > 0).sum(axis=0), (draws < 0).sum(axis=0))
    return np.minimum(2 * np.maximum(beyond, 0.5) / len(draws), 1)
