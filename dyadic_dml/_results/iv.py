"""What IV results add: first-stage strength and weak-instrument-robust inference."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._estimators.estimate import Estimate
from .._inference.sandwich import warn_if_few_clusters
from .._inference.weak_iv import SINGULAR
from .._messages import check_choice
from ..exceptions import EstimationError, SpecificationError


def wald_distribution(estimate: Estimate, df: int) -> Any:
    """Return the null distribution of a Wald statistic with `df` restrictions: chi2 or scaled F."""
    denominator = estimate.inference.t_df
    return stats.f(df, denominator, scale=df) if denominator else stats.chi2(df)


def first_stage(estimate: Estimate) -> pd.DataFrame:
    """Tabulate each endogenous target's first-stage F, its degrees of freedom and its p-value."""
    reduced = estimate.reduced_forms
    statistic, df = reduced.first_stage(), reduced.coef.shape[2] - len(estimate.endogenous) + 1
    pvalue = wald_distribution(estimate, df).sf(statistic * df)
    return pd.DataFrame({"F": statistic, "df": df, "pvalue": pvalue}, index=estimate.endogenous)


def anderson_rubin(estimate: Estimate, term: str | None, alpha: float) -> list[tuple[float, float]]:
    """Return the Anderson-Rubin confidence set for the endogenous target `term`, as intervals.

    It holds the coefficients at which the excluded instruments do not explain the residual, by a
    test at the level `alpha`. `term` may be None if there is only one endogenous target.
    """
    reduced, names = estimate.reduced_forms, estimate.endogenous
    if term is None and len(names) > 1:
        raise SpecificationError(f"Say which endogenous target you mean: one of {names}.")
    term = names[0] if term is None else term
    check_choice("term", term, names)
    if not reduced.is_testable:
        raise EstimationError(SINGULAR)
    most = estimate.inference.covariance.most_restrictions(estimate.inference.df_inference)
    warn_if_few_clusters(reduced.coef.shape[2], most, "The Anderson-Rubin statistic")
    places = [estimate.names.index(name) for name in names]
    se = np.sqrt(estimate.inference.cov.diagonal()[places])
    critical = wald_distribution(estimate, reduced.coef.shape[2]).isf(alpha)
    return reduced.accepted(names.index(term), estimate.params[places], se, critical)
