"""What IV results add: first-stage strength and weak-instrument-robust inference."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._core.weak_iv import ReducedForms
from .._messages import check_choice, warn
from ..exceptions import SpecificationError, WeakInstrumentWarning
from .estimate import Estimate

_WEAK_BELOW = 10


def _reduced(estimate: Estimate) -> ReducedForms:
    if estimate.reduced_coef is None or estimate.reduced_cov is None:
        raise AttributeError("Only the results of dyadic_iv have a first stage.")
    return ReducedForms(estimate.reduced_coef, estimate.reduced_cov)


def _distribution(estimate: Estimate, df: int) -> Any:
    """The null distribution of a Wald statistic with `df` restrictions."""
    return stats.f(df, estimate.df_inference, scale=df) if estimate.use_t else stats.chi2(df)


def first_stage(estimate: Estimate) -> pd.DataFrame:
    reduced = _reduced(estimate)
    statistic, df = reduced.first_stage(), reduced.coef.shape[2] - len(estimate.endogenous) + 1
    pvalue = _distribution(estimate, df).sf(statistic * df)
    return pd.DataFrame({"F": statistic, "df": df, "pvalue": pvalue}, index=estimate.endogenous)


def warn_if_weak(estimate: Estimate) -> None:
    if not estimate.endogenous:
        return
    for name, statistic in zip(estimate.endogenous, _reduced(estimate).first_stage(), strict=True):
        if statistic < _WEAK_BELOW:
            warn(
                f"The instruments for {name!r} are weak: the first-stage F is {statistic:.2f}, "
                f"below {_WEAK_BELOW}. Report anderson_rubin() in place of conf_int().",
                WeakInstrumentWarning,
            )


def anderson_rubin(estimate: Estimate, term: str | None, alpha: float) -> list[tuple[float, float]]:
    reduced, names = _reduced(estimate), estimate.endogenous
    if term is None and len(names) > 1:
        raise SpecificationError(f"Say which endogenous target you mean: one of {names}.")
    term = names[0] if term is None else term
    check_choice("term", term, names)
    places = [estimate.names.index(name) for name in names]
    se = np.sqrt(estimate.cov.diagonal()[places])
    critical = _distribution(estimate, reduced.coef.shape[2]).isf(alpha)
    return reduced.accepted(names.index(term), estimate.params[places], se, critical)
