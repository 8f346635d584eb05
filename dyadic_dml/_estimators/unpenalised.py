"""The estimator ``method="mle"``."""

from typing import Any

import numpy as np

from .._data.prepared import Prepared
from .._design.design import CONSTANT, OUTCOME, Rows
from .._design.rank import spanned
from .._glm.families import GAUSSIAN, Family
from .._inference.sandwich import warn_if_zero
from .._linalg import Array, submatrix
from .._messages import listing, plural, warn
from .._regression.base import PERFECT, UnpenalisedFit
from .._regression.bias_correction import why_no_bias_correction
from .._regression.fixed_effects import fit_absorbed
from .._regression.likelihood import fit_likelihood
from .._regression.two_stage import fit_2sls
from ..exceptions import CollinearityWarning, SeparationWarning, SpecificationError
from .covariance import error_fields, reduced_form_errors
from .estimate import Estimate
from .labels import common_fields, reported_effects
from .options import Options
from .specification import Specification


def fit_unpenalised(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """The estimate, and the data without the rows that were predicted perfectly."""
    estimate, data = fit_all_columns(spec, options)
    warn_of_omitted(estimate)
    return estimate, data


def fit_all_columns(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """`fit_unpenalised`, without its warnings of what was left out."""
    data, design = spec.data, spec.design("mle")
    _check_levels(data)
    protected = np.setdiff1d(design.targets, data.node_dummies)
    if options.bias_correction and (reason := why_no_bias_correction(design, spec.family)):
        raise SpecificationError(f"{reason}. Leave bias_correction= out.")
    if len(design.instruments):
        fit, reduced = fit_2sls(design, protected)
    elif data.absorbed:
        fit = fit_absorbed(design, spec.family, protected, options.bias_correction)
    else:
        fit = fit_likelihood(design, spec.family, protected)
    if options.bias_correction and np.isin(fit.cols, data.node_dummies).any():
        raise SpecificationError(
            "The correction would miss the effects that are written as node dummies. Give those "
            "in absorb= too."
        )
    cols = data.all_columns[np.isin(data.all_columns, fit.cols)]
    order = np.argsort(fit.cols)[np.searchsorted(np.sort(fit.cols), cols)]
    names, primary = [design.names[col] for col in cols], np.isin(cols, protected)
    omitted = dict.fromkeys(data.constant, "constant")
    for col in data.all_columns[~np.isin(data.all_columns, cols)]:
        omitted[design.names[col]] = "collinear" if col in fit.collinear else "separating"
    used = data.take(fit.rows, fit.dropped)
    if len(design.instruments):
        extra = reduced_form_errors(reduced, design, options)
    else:
        extra = _goodness(used, spec.family, fit)
    estimate = Estimate(
        **common_fields(used, options, cols, names, fit.n_effects),
        **error_fields(fit, order, primary, options, data, names),
        **extra,
        params=fit.coef[order],
        primary=primary,
        omitted=omitted,
        columns=cols,
        effects=None if fit.effects is None else reported_effects(used.design, fit.effects),
        n_effects=fit.n_effects,
        correctable=spec.family.binary and why_no_bias_correction(design, spec.family) is None,
        bias_corrected=bool(options.bias_correction),
        node_effects=[design.names[col] for col in cols[np.isin(cols, data.node_dummies)]],
    )
    shown = np.flatnonzero(primary | (options.method == "mle") & ~np.isin(cols, data.node_dummies))
    usual = fit.nonrobust.diagonal()[order[shown]]
    warn_if_zero(
        [names[k] for k in shown], estimate.params[shown], submatrix(estimate.cov, shown), usual
    )
    return estimate, used


def _check_levels(data: Prepared) -> None:
    coded = [
        factor.name for factor, levels in data.blueprint.levels.items() if levels != [False, True]
    ]
    coded = [name for name in coded if name != data.design.names[OUTCOME]]
    if coded and data.formula is None and not (data.has_intercept or data.absorbed):
        raise SpecificationError(
            f"The categories in {listing(coded)} leave out a level, and exog has no constant to "
            "stand for it. Add one with sm.add_constant, or pass a dummy for every level."
        )


def _goodness(data: Prepared, family: Family, fit: UnpenalisedFit) -> dict[str, Any]:
    design, y, weights = data.design, data.design.y, data.design.weights
    linpred = design.linpred(fit.cols, fit.coef) + Rows(design).offset
    if design.effects is not None and fit.effects is not None:
        linpred += design.effects.times(fit.effects)
    out = {"llf": float(np.average(family.loglike(y, linpred, weights), weights=weights) * len(y))}
    if family is GAUSSIAN:
        centre = np.average(y, weights=weights) if _spans_constant(data, fit.cols) else 0
        left, total = (np.average((y - v) ** 2, weights=weights) for v in (linpred, centre))
        out["rsquared"] = float(1 - left / total)
    return out


def _spans_constant(data: Prepared, cols: Array) -> bool:
    """As a full set of dummies does, with no intercept."""
    if data.has_intercept or data.absorbed:
        return True
    return len(spanned(data.design.without_intercept(), np.array([CONSTANT]), cols)) > 0


def warn_of_omitted(estimate: Estimate) -> None:
    omitted = estimate.omitted
    if redundant := [name for name, reason in omitted.items() if reason != "separating"]:
        warn(
            f"Left out {plural(len(redundant), 'constant or collinear column')}: "
            f"{listing(redundant)}. The targets' coefficients do not depend on them. `omitted` "
            "lists them all.",
            CollinearityWarning,
        )
    if gone := estimate.dropped.get(PERFECT):
        idle = listing(name for name in omitted if name not in redundant)
        columns = f" Left out with them: {idle}. A set of dummies may have a new reference level."
        warn(
            f"Dropped {plural(gone, 'row')} whose outcome is predicted perfectly. The targets' "
            f"coefficients are their limits on all rows.{columns if idle else ''}",
            SeparationWarning,
        )
