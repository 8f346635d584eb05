"""Finds the values that bend too much in the coefficients for the delta method."""

from itertools import compress

import numpy as np

from .._estimators.estimate import Estimate
from .._inference.covariances import null_distribution

#: The delta method fails if an end of the draws' 95% interval is this many times as far from the
#: estimate as its own. A judgement: its 2.5% test on that side is then about a 10% test.
_FURTHER = 1.5
#: The customary levels of tests, at which each is held against its interval.
_LEVELS = (0.1, 0.05, 0.01)
#: A distance that is this small a share of the largest is the solver's rounding.
_NEGLIGIBLE = 1e-6


def too_curved(estimate: Estimate) -> list[str]:
    """Name the values whose standard errors or p-values are too small, to judge by their draws.

    The draws reach much further than the error implies where a counterfactual's response turns near
    the estimate. A slighter bend is enough for a test to reject a zero that the interval holds. An
    estimate that has no draws has no such value.
    """
    if (inference := estimate.inference).draws is None:
        return []
    null, bse = null_distribution(inference.t_df), np.sqrt(inference.cov.diagonal())
    by_delta = null.isf(0.025) * bse
    by_draws = np.abs(inference.percentiles(0.05).T - estimate.params).max(axis=0)
    fails = by_draws > _FURTHER * by_delta
    for level in _LEVELS:
        lower, upper = inference.percentiles(level).T
        fails |= (lower < 0) & (upper > 0) & (np.abs(estimate.params) > null.isf(level / 2) * bse)
    moves = by_draws > _NEGLIGIBLE * by_delta.max(initial=0)
    return list(compress(estimate.names, fails & moves))
