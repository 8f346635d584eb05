"""Tests and checks for results whose intervals come from draws, as a counterfactual's do."""

from itertools import compress

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._estimators.estimate import Estimate
from .._inference.covariances import null_distribution
from .._inference.percentiles import percentile_limits, percentile_pvalues
from .._linalg import Array
from .._messages import check_level, warn
from .._postestimation.equilibrium.counterfactual import N_DRAWS
from ..exceptions import CovarianceWarning

#: The delta method fails if an end of the draws' 95% interval is this many times as far from the
#: estimate as its own. A judgement: its 2.5% test on that side is then about a 10% test.
_FURTHER = 1.5
#: A distance that is this small a share of the largest is the solver's rounding.
_NEGLIGIBLE = 1e-6


def drawn_limits(draws: Array, alpha: float) -> Array:
    """Return the intervals that a user asked for, with a warning if the draws are too few."""
    if alpha * N_DRAWS < 1:
        warn(
            f"{N_DRAWS:,} draws cannot give a level of alpha={alpha:g}, so these limits are just "
            "the least and greatest draws. Use an alpha of 0.001 or more.",
            CovarianceWarning,
        )
    return percentile_limits(draws, alpha)


class DrawnTest(ContrastResults):
    """A ``t_test`` of ``R b = q`` whose p-values and intervals come from `draws` of b."""

    def __init__(self, test: ContrastResults, draws: Array, rows: Array, values: Array) -> None:
        self.__dict__ |= vars(test)
        is_undefined = np.isnan(draws) @ (rows.T != 0)
        self._draws = np.where(is_undefined, np.nan, np.nan_to_num(draws) @ rows.T)
        pvalues = percentile_pvalues(self._draws - np.ravel(values))
        self.pvalue = pvalues.reshape(np.shape(test.pvalue))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limit of each ``R b``."""
        check_level(alpha)
        return drawn_limits(self._draws, alpha)


def too_curved(estimate: Estimate) -> list[str]:
    """Name the values whose draws reach much further than their standard errors imply.

    That happens where a counterfactual's response turns near the estimate, so that its slope in the
    coefficients is near zero. An estimate that has no draws has no such value.
    """
    if (inference := estimate.inference).draws is None:
        return []
    by_delta = null_distribution(inference.t_df).isf(0.025) * np.sqrt(inference.cov.diagonal())
    by_draws = np.abs(percentile_limits(inference.draws, 0.05).T - estimate.params).max(axis=0)
    allowed = np.maximum(_FURTHER * by_delta, _NEGLIGIBLE * by_delta.max(initial=0))
    return list(compress(estimate.names, by_draws > allowed))
