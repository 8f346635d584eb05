"""The covariance of an unpenalised fit, of the type that was asked for."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._inference.covariances import JACKKNIFE, Linearisation, Variance
from .._inference.jackknife import warn_if_unidentified
from .._linalg import Array, submatrix
from .._regression.base import UnpenalisedFit
from ..exceptions import DesignSizeError
from .clusters import cluster_terms
from .estimate import FirstStage, Inference
from .options import Options
from .specification import Specification


def _linearisation(
    fit: UnpenalisedFit,
    order: Array,
    nodes: Array,
    primary: Array,
    clusters: Sequence[tuple[float, Array]],
) -> Linearisation:
    return Linearisation(
        fit.sandwich.select(nodes, order), submatrix(fit.nonrobust, order),
        lambda: fit.leave_out().select(nodes, order), primary,
        lambda groups: fit.influence_by(groups)[:, order], clusters,
    )  # fmt: skip


def infer(
    fit: UnpenalisedFit,
    order: Array,
    primary: Array,
    options: Options,
    used: Specification,
    nodes: Array,
) -> Inference:
    """For the parameters at the places `order`. `nodes` are the fit's that have rows in `used`."""
    kind, design = options.covariance, used.data.design
    parts = _linearisation(
        fit, order, nodes, primary, cluster_terms(design, used.family, len(order))
    )
    found = (
        kind.estimate(parts, options.psd)
        if len(order)
        else Variance(parts.classical, parts.sandwich.influence)
    )
    names, beside = [design.names[col] for col in fit.cols[order]], None
    warn_if_unidentified(found.unidentified, used.data.node_labels, names)
    if kind.indefinite and kind.by_node and primary.any():
        with suppress(DesignSizeError):  # It would only have been a note beside the sandwich.
            beside = np.sqrt(JACKKNIFE.estimate(parts, options.psd).cov.diagonal())
    return Inference(
        found.cov, kind.name, found.influence, kind.df(design, len(order) + fit.n_effects),
        bool(options.use_t), options.psd, found.repaired, jackknife_bse=beside,
        clusters=design.count_clusters(),
    )  # fmt: skip


def first_stage(
    fit: UnpenalisedFit, n_coef: int, spec: Specification, options: Options
) -> FirstStage:
    """The reduced form of 2SLS, with a covariance of the same type. `n_coef` is the model's."""
    design, order = spec.data.design, np.arange(len(fit.coef))
    clusters = cluster_terms(design, spec.family, n_coef - len(design.endogenous) + len(fit.cols))
    parts = _linearisation(fit, order, np.arange(design.network.n_nodes), order >= 0, clusters)
    cov = options.covariance.estimate(parts, options.psd).cov
    return FirstStage.of(design, [fit.coef], [cov], np.arange(len(fit.cols)))
