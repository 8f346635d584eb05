"""The estimator ``method="mle"``."""

from typing import Any

import numpy as np

from .._data.prepared import Prepared
from .._inference.sandwich import Sandwich
from .._linalg.matrices import Array, submatrix
from .._losses.families import GAUSSIAN
from .._messages import listing, plural, warn
from .._regression.base import Unpenalised
from .._regression.likelihood import fit_likelihood
from .._regression.two_stage import fit_2sls
from ..exceptions import CollinearityWarning, SeparationWarning, SpecificationError
from .estimate import Estimate
from .labels import common_fields, reduced_form_fields
from .options import Options
from .specification import Specification


def _covariance(
    fit: Unpenalised, order: Array, options: Options, primary: Array
) -> tuple[Array, bool]:
    if options.cov_type == "nonrobust":
        return submatrix(fit.nonrobust, order), False
    parts = fit.sandwich
    parts = Sandwich(
        parts.influence[:, order], submatrix(parts.pair, order), submatrix(parts.row, order)
    )
    return parts.covariance(options.cov_type, options.psd, primary)


def fit_unpenalised(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """The estimate, and the data without the rows that were predicted perfectly."""
    if spec.own_score is not None:
        raise SpecificationError('DyadicModel has only method="dml".')
    data, family, design, extra = spec.data, spec.family, spec.design("mle"), dict[str, Any]()
    protected = np.setdiff1d(design.targets, data.node_dummies)
    if len(design.instruments):
        fit, reduced = fit_2sls(design, protected)
        everything = np.arange(len(reduced.coef))
        cov = _covariance(reduced, everything, options, everything >= 0)[0]
        extra = reduced_form_fields(design, [reduced.coef], [cov], np.arange(len(reduced.cols)))
    else:
        fit = fit_likelihood(design, family, protected)
    wanted = data.all_columns
    cols = wanted[np.isin(wanted, fit.cols)]
    order = np.argsort(fit.cols)[np.searchsorted(np.sort(fit.cols), cols)]
    omitted = _report_omitted(data, fit, wanted[~np.isin(wanted, cols)])
    primary = np.isin(cols, protected)
    cov, repaired = _covariance(fit, order, options, primary)

    network = design.network.take(fit.rows)
    present = network.node_sums(np.ones(len(fit.rows))) > 0
    data = data.take(fit.rows, "predicted perfectly")
    if not len(design.instruments):
        y, weights = data.design.y, data.design.weights
        index = data.design.index(cols, fit.coef[order])
        extra["llf"] = float(
            np.average(family.loglike(y, index, weights), weights=weights) * len(y)
        )
        if family is GAUSSIAN:
            centre = np.average(y, weights=weights) if design.intercept else 0
            left, total = (np.average((y - v) ** 2, weights=weights) for v in (index, centre))
            extra["rsquared"] = float(1 - left / total)
    estimate = Estimate(
        **common_fields(data, options, cols, [design.names[col] for col in cols]),
        params=fit.coef[order],
        cov=cov,
        cov_type=options.cov_type,
        primary=primary,
        influence=fit.sandwich.influence[present][:, order],
        omitted=omitted,
        columns=cols,
        node_effects=[design.names[col] for col in cols[np.isin(cols, data.node_dummies)]],
        psd=options.psd,
        repaired=repaired,
        **extra,
    )
    return estimate, data


def _report_omitted(data: Prepared, fit: Unpenalised, lost: Array) -> dict[str, str]:
    names = data.design.names
    omitted = dict.fromkeys(data.constant, "constant")
    omitted |= {names[c]: "collinear" if c in fit.collinear else "separating" for c in lost}
    if redundant := [name for name, reason in omitted.items() if reason != "separating"]:
        warn(
            f"Left out {plural(len(redundant), 'constant or collinear column')}: "
            f"{listing(redundant)}. The targets' coefficients do not depend on them. `omitted` "
            "lists them all.",
            CollinearityWarning,
        )
    if gone := len(data.design) - len(fit.rows):
        warn(
            f"Dropped {plural(gone, 'row')} whose outcome is predicted perfectly, and the columns "
            f"that then say nothing: {listing(n for n in omitted if n not in redundant)}. "
            "The targets' coefficients are their limits on all rows. A set of dummies may have a "
            "new reference level.",
            SeparationWarning,
        )
    return omitted
