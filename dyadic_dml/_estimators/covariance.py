"""The covariance of an unpenalised fit, of the type that was asked for."""

from contextlib import suppress

import numpy as np

from .._data.prepared import Prepared
from .._design.design import Design
from .._inference.covariances import JACKKNIFE, Linearisation
from .._inference.jackknife import warn_if_unidentified
from .._linalg import Array, submatrix
from .._regression.base import UnpenalisedFit
from ..exceptions import DesignSizeError
from .estimate import FirstStage, Inference
from .options import Options


def infer(
    fit: UnpenalisedFit,
    order: Array,
    primary: Array,
    options: Options,
    used: Prepared,
    nodes: Array,
) -> Inference:
    """For the parameters at the places `order`. `nodes` are the fit's that have rows in `used`."""
    sandwich, kind = fit.sandwich.select(nodes, order), options.covariance
    df = kind.df(used.design.network, len(order) + fit.n_effects)
    classical, use_t = submatrix(fit.nonrobust, order), bool(options.use_t)
    if not len(order):
        return Inference(classical, kind.name, sandwich.influence, df, use_t, options.psd)
    parts = Linearisation(
        sandwich, classical, lambda: fit.leave_out().select(nodes, order), primary
    )
    found, beside = kind.estimate(parts, options.psd), None
    names = [used.design.names[col] for col in fit.cols[order]]
    warn_if_unidentified(found.unidentified, used.node_labels, names)
    if kind.indefinite and primary.any():
        with suppress(DesignSizeError):  # It would only have been a note beside the sandwich.
            beside = np.sqrt(JACKKNIFE.estimate(parts, options.psd).cov.diagonal())
    return Inference(
        found.cov, kind.name, found.influence, df, use_t, options.psd, found.repaired, False, beside
    )


def first_stage(fit: UnpenalisedFit, design: Design, options: Options) -> FirstStage:
    """The reduced form of 2SLS, with a covariance of the same type."""
    parts = Linearisation(fit.sandwich, fit.nonrobust, fit.leave_out, np.ones(len(fit.coef), bool))
    cov = options.covariance.estimate(parts, options.psd).cov
    return FirstStage.of(design, [fit.coef], [cov], np.arange(len(fit.cols)))
