"""The covariance of an unpenalised fit, of the type that was asked for."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._inference.covariances import JACKKNIFE, Counts, Linearisation, Variance
from .._inference.jackknife import warn_if_unidentified
from .._inference.sandwich import warn_if_few_clusters
from .._linalg import Array, submatrix
from .._regression.base import UnpenalisedFit
from ..exceptions import DesignSizeError
from .clusters import cluster_terms
from .estimate import FirstStage, Inference, SampleSummary
from .lone_clusters import warn_if_one_cluster
from .options import Options
from .specification import Specification


def _linearisation(
    fit: UnpenalisedFit,
    order: Array,
    nodes: Array,
    primary: Array,
    printed: Array,
    clusters: Sequence[tuple[float, Array]],
) -> Linearisation:
    return Linearisation(
        fit.sandwich.select(nodes, order),
        submatrix(fit.nonrobust, order),
        cache(lambda: fit.leave_out(order[printed & ~primary]).select(nodes, order)),
        primary,
        [(factor, submatrix(squares, order)) for factor, squares in clusters],
    )


@dataclass(frozen=True)
class RowsUsed:
    """What a covariance needs to know of the rows that a fit used."""

    summary: SampleSummary
    #: The fit's numbers for the nodes that they touch.
    nodes: Array
    counts: Counts
    #: Given the number of coefficients, the terms of a clustered covariance.
    clusters: Callable[[int], Sequence[tuple[float, Array]]]


def infer(
    fit: UnpenalisedFit,
    order: Array,
    names: list[str],
    primary: Array,
    printed: Array,
    watched: Array,
    options: Options,
    used: RowsUsed,
) -> Inference:
    """For the parameters at the places `order`. `printed` flags those that a summary shows.

    The jackknife warns of those flagged in `watched` that are not identified without some node.
    """
    kind, beside = options.covariance, None
    # The note beside a sandwich compares only the targets' errors with the jackknife's.
    printed = printed if kind.small_sample else primary
    parts = _linearisation(fit, order, used.nodes, primary, printed, used.clusters(len(order)))
    found = (
        kind.estimate(parts, options.psd)
        if len(order)
        else Variance(parts.classical, parts.sandwich.influence)
    )
    if found.unidentified is not None:
        lost = parts.leave_out().unidentified & watched
        warn_if_unidentified(lost, used.summary.node_labels, names, has_always=False)
    if kind.indefinite and kind.by_node and primary.any():
        with suppress(DesignSizeError):  # It would only have been a note beside the sandwich.
            beside = np.sqrt(JACKKNIFE.estimate(parts, options.psd).cov.diagonal())
    return Inference(
        found.cov, kind.name, found.influence, kind.df(used.counts, len(order) + fit.n_effects),
        bool(options.use_t), options.psd, found.repaired, jackknife_bse=beside,
        clusters=used.counts.n_clusters,
    )  # fmt: skip


def first_stage(
    fit: UnpenalisedFit, cols: Array, spec: Specification, options: Options
) -> FirstStage:
    """The reduced form of 2SLS, with a covariance of the same type. `cols` are the model's."""
    design, order = spec.data.design, np.arange(len(fit.coef))
    regressors = np.append(cols[~np.isin(cols, design.endogenous)], fit.cols)
    clusters = cluster_terms(design, spec.family, fit.influence_by, len(regressors))
    nodes, everything = np.arange(design.network.n_nodes), order >= 0
    parts = _linearisation(fit, order, nodes, everything, everything, clusters)
    kind = options.covariance
    variance, labels = kind.estimate(parts, options.psd), spec.data.node_labels
    if variance.unidentified is not None:
        names = [design.names[col] for col in fit.cols]
        warn_if_unidentified(variance.unidentified[:, : len(names)], labels, names, False)
    warn_if_one_cluster(kind, spec.data, fit, fit.cols, regressors)
    most = kind.most_restrictions(kind.df(Counts.of(design), len(fit.cols)))
    warn_if_few_clusters(len(fit.cols), most, "The first-stage F")
    cov = variance.cov if len(fit.cols) <= most else np.full(variance.cov.shape, np.nan)
    return FirstStage.of(design, [fit.coef], [cov], np.arange(len(fit.cols)))
