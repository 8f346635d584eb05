"""Finds the values that bend too much in the coefficients for the delta method."""

from itertools import compress

import numpy as np

from .._estimators.estimate import Estimate
from .._inference.covariances import null_distribution

#: The delta method fails if an end of the draws' 95% interval is this many times as far from the
#: estimate as its own. A judgement: its 2.5% test on that side is then about a 10% test.
_FURTHER = 1.5
#: A distance that is this small a share of the largest is the solver's rounding.
_NEGLIGIBLE = 1e-6


def too_curved(estimate: Estimate) -> list[str]:
    """Name the values whose draws reach much further than their standard errors imply.

    That happens where a counterfactual's response turns near the estimate, so that its slope in the
    coefficients is near zero. An estimate that has no draws has no such value.
    """
    if (inference := estimate.inference).draws is None:
        return []
    by_delta = null_distribution(inference.t_df).isf(0.025) * np.sqrt(inference.cov.diagonal())
    by_draws = np.abs(inference.percentiles(0.05).T - estimate.params).max(axis=0)
    allowed = np.maximum(_FURTHER * by_delta, _NEGLIGIBLE * by_delta.max(initial=0))
    return list(compress(estimate.names, by_draws > allowed))
