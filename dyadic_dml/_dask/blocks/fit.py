"""The estimator ``method="mle"``, on batches that stay on the workers."""

from dataclasses import replace

import numpy as np

from ..._data.clusters import ways_of
from ..._design.matrix import needs_local_data
from ..._estimators.checks import warn_of_shares
from ..._estimators.covariance import RowsUsed
from ..._estimators.estimate import Estimate, SampleSummary
from ..._estimators.lone_clusters import warn_if_lone, watched_columns
from ..._estimators.options import Options
from ..._estimators.specification import Specification
from ..._estimators.unpenalised import describe, protected_columns, warn_of_omitted
from ..._inference.covariances import Counts
from ..._linalg import Array
from ..._methods import MLE, Method
from ..._regression.absorbed.bias_correction import why_no_bias_correction
from ..._regression.absorbed.fit import AbsorbedFit
from ..._regression.absorbed.irls import BatchFit
from ..._regression.base import PERFECT
from ...exceptions import SpecificationError
from .clusters import cluster_roots
from .lone_clusters import Reliance, rests_on_one
from .predict import BlockEffects
from .prepare import BlockData
from .remote import Remote


def _check_available(method: Method, options: Options) -> None:
    if method is not MLE:
        what = f'method="{method.name}" with absorb='
        raise needs_local_data(what, 'Fit every column with method="mle"')
    if options.bias_correction:
        raise needs_local_data("bias_correction=", "Leave it out")
    if options.n_jobs not in (None, 1):
        raise SpecificationError(
            "With a Dask DataFrame, its workers do the work. Leave n_jobs out."
        )


def fit_on_workers(
    spec: Specification, data: BlockData, method: Method, options: Options
) -> tuple[Estimate, BlockEffects]:
    """The estimate, and the absorbed effects where they are."""
    _check_available(method, options)
    ways = ways_of(options.cov_kwds) if options.covariance.takes_groups else []
    shell, design = spec.data, replace(spec.data.design, intercept=False)
    fit = AbsorbedFit(design, data.batches, spec.family, protected_columns(shell))
    record = fit.record(lambda root: root, design.targets[:0])
    targets, watched = protected_columns(shell), np.sort(watched_columns(shell, fit.cols))
    terms, n_clusters, lone = (
        cluster_roots(data, fit, ways, Reliance(fit, watched)) if ways else ([], {}, {})
    )
    if not ways and options.covariance.clusters_of(design):
        lone = {"pair": rests_on_one(fit.batches, Reliance(fit, watched).by_pair)}
    warn_if_lone(
        (design.names[col], [way for way in lone if lone[way][k]]) for k, col in enumerate(watched)
    )
    nodes = np.flatnonzero(fit.degrees)
    summary = replace(
        SampleSummary.of(shell, (fit.n_rows, fit.n_pairs)),
        node_labels=[shell.node_labels[k] for k in nodes], dropped=shell.dropped | record.dropped,
    )  # fmt: skip
    counts = Counts(fit.n_rows, fit.n_pairs, _smaller_side(fit), n_clusters)
    correctable = spec.family.binary and all(fit.batches.map(_is_correctable))
    used = RowsUsed(summary, nodes, counts, lambda n_coef: terms)
    estimate = describe(spec, options, record, used, True, correctable=correctable)
    warn_of_omitted(estimate.omitted, summary.dropped.get(PERFECT, 0))
    if options.covariance.by_node:
        _warn_if_one_node(fit, targets, spec)
    assert isinstance(fit.batches, Remote)
    return estimate, BlockEffects(data, fit.batches, spec.family, estimate, design.names)


def _ends(fit: BatchFit) -> tuple[Array, ...]:
    network = fit.rows.network
    counts = (np.bincount(end, minlength=network.n_nodes) for end in (network.i, network.j))
    return tuple(map(fit.batch.on_all_nodes, counts))


def _smaller_side(fit: AbsorbedFit) -> int:
    """The nodes, or those of one side if the id columns share none."""
    first, second = (counts > 0 for counts in fit.batches.sum(_ends))
    return int((first | second).sum() if (first & second).any() else min(first.sum(), second.sum()))


def _is_correctable(fit: BatchFit) -> bool:
    return why_no_bias_correction(fit.rows.design, fit.family) is None


def _warn_if_one_node(fit: AbsorbedFit, cols: Array, spec: Specification) -> None:
    if not len(cols):
        return
    means = fit.batches.sum(lambda own: (own.rows.raw(cols).sum(axis=0),))[0] / fit.n_rows

    def squares(own: BatchFit) -> tuple[Array, Array]:
        values = (own.rows.raw(cols) - means) ** 2
        return own.batch.node_sums(values), values.sum(axis=0)

    by_node, totals = fit.batches.sum(squares)
    for col, shares in zip(cols, (by_node / totals).T, strict=True):
        warn_of_shares(shares, spec.data.design.names[col], spec.data.node_labels)
