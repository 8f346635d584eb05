"""The covariance of an unpenalised fit, of the type that was asked for."""

from typing import Any

import numpy as np

from .._data.prepared import Prepared
from .._design.design import Design
from .._inference.jackknife import warn_if_unidentified
from .._linalg import Array, submatrix
from .._regression.base import UnpenalisedFit
from ..exceptions import DesignSizeError
from .labels import reduced_form_fields
from .options import Options


def error_fields(
    fit: UnpenalisedFit,
    order: Array,
    primary: Array,
    options: Options,
    data: Prepared,
    names: list[str],
) -> dict[str, Any]:
    """An `Estimate`'s fields for the parameters at the positions `order`.

    `data` is what was fitted, before any row was dropped.
    """
    nodes = np.flatnonzero(data.design.network.take(fit.rows).node_sums(np.ones(len(fit.rows))))
    parts, kind = fit.sandwich.select(nodes, order), options.cov_type
    out: dict[str, Any] = {"cov_type": kind, "psd": options.psd, "influence": parts.influence}
    if kind == "nonrobust" or not len(order):
        return out | {"cov": submatrix(fit.nonrobust, order)}
    if kind != "jackknife":
        out["cov"], out["repaired"] = parts.covariance(kind, options.psd, primary)
    if kind == "jackknife" or (kind == "dyadic" and primary.any()):
        try:
            without = fit.leave_out().select(nodes, order)
        except DesignSizeError:
            if kind == "jackknife":
                raise
            return out  # It would only have been a note beside the sandwich.
        cov = parts.jackknife(without.changes, primary)
        if kind == "dyadic":
            return out | {"jackknife_bse": np.sqrt(cov.diagonal())}
        warn_if_unidentified(
            without.unidentified & primary, [data.node_labels[n] for n in nodes], names
        )
        out |= {"cov": cov, "influence": without.changes}
    return out


def reduced_form_errors(fit: UnpenalisedFit, design: Design, options: Options) -> dict[str, Any]:
    """An `Estimate`'s fields for the reduced form of 2SLS, with errors of the same type."""
    everything = np.ones(len(fit.coef), dtype=bool)
    if options.cov_type == "nonrobust":
        cov = fit.nonrobust
    elif options.cov_type == "jackknife":
        cov = fit.sandwich.jackknife(fit.leave_out().changes, everything)
    else:
        cov = fit.sandwich.covariance(options.cov_type, options.psd, everything)[0]
    return reduced_form_fields(design, [fit.coef], [cov], np.arange(len(fit.cols)))
