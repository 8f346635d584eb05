"""Clustered errors, where a cluster may have rows in many batches."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._data.clusters import name_ways
from ..._data.later import categories_of, name_of
from ..._data.nodes import exact_spellings
from ..._design.effects import Effects
from ..._design.network import Network, crossed, group_sums, one_of_each, renumbered
from ..._estimators.clusters import check_counts, intersections, rows_factor
from ..._fixef.nesting import lies_within
from ..._fixef.rank import Piece, absorbed_rank, count_levels, essential_pieces, pieces_of
from ..._formula.table import Table, plain
from ..._linalg import Array
from ..._regression.absorbed.fit import AbsorbedFit, row_scores
from ..._regression.absorbed.irls import BatchFit
from ..stamps import only, places_among
from ..table import empty_table
from .lone_clusters import Reliance, rests_on_one
from .prepare import BlockData
from .remote import Remote
from .routing import Delivery, following


class _Clustered(NamedTuple):
    """A batch's scores, and for each way of clustering its rows' codes and those codes' labels."""

    scores: Array
    ways: list[tuple[Array, Array]]
    #: Flags for the rows that are no singletons, and the effects and network on those.
    counted: Array
    effects: Effects
    network: Network
    #: `Reliance.of_rows`.
    reliance: Array


def _read(
    fit: BatchFit, delivery: Delivery, columns: list[tuple[str, Any]], reliance: Reliance
) -> _Clustered:
    data, stamps = fit.batch.origin
    rows = places_among(stamps[fit.rows.positions], delivery.stamps)
    table, network = Table(delivery.frame), fit.rows.network
    found = (
        categories_of(name, plain(table.column(c, "groups").iloc[rows]), "groups")
        for name, c in columns
    )
    ways = [(one.codes, np.array(exact_spellings(one.labels), dtype=object)) for one in found]
    counted = data.design.take(fit.rows.positions, network).informative
    return _Clustered(
        row_scores(fit),
        ways,
        counted,
        fit.layout.effects.take(counted),
        network.take(counted),
        reliance.of_rows(fit),
    )


def _by_cluster(some: Sequence[int], own: _Clustered) -> tuple[Array, Array]:
    """For the intersection of some ways: each cluster's label, score sums and counted rows."""
    ways = [own.ways[k] for k in some]
    groups = renumbered(reduce(crossed, (codes for codes, _ in ways)))
    one = one_of_each(groups)
    keys = reduce(np.add, (labels[codes[one]] + "," for codes, labels in ways))
    return keys, group_sums(groups, np.column_stack([own.scores, own.counted]), len(one))


def _reliance_by_cluster(way: int, batch: _Clustered) -> tuple[Array, Array]:
    codes, labels = batch.ways[way]
    return labels + ",", group_sums(codes, batch.reliance, len(labels))


def _reduced(keys: Array, sums: Array) -> tuple[list[Any], int]:
    """A few rows with the same Gram matrix as the clusters' sums, and the clusters that count."""
    return [np.linalg.qr(sums[:, :-1], mode="r")], int(np.count_nonzero(sums[:, -1]))


def cluster_roots(
    data: BlockData, fit: AbsorbedFit, ways: list[Any], reliance: Reliance
) -> tuple[list[tuple[float, Array]], dict[str, int], dict[str, Array]]:
    """`cluster_terms`, each with a root of its sum of squares in place of the rows' clusters.

    Also, by way, the number of clusters and flags for the targets that rest on one.
    """
    names = name_ways([name_of(way, "groups") for way in ways])
    empty = empty_table(data.source.given)
    for way in (way for way in ways if isinstance(way, str)):
        empty.check_name(way, "groups")
    frame, columns = data.source.with_later(ways)
    keys, stamped = [f"groups[{k}]" for k in range(len(ways))], data.source.stamped
    following(dict(zip(keys, columns, strict=True)), dict(zip(keys, ways, strict=True)))
    delivered = data.router.deliver(only(frame, [*stamped, *columns]), stamped, columns)
    assert isinstance(fit.batches, Remote)
    named = list(zip(names, columns, strict=True))
    batches = fit.batches.derive_with([delivered], _read, named, reliance)
    subsets = intersections(len(ways))
    found = [batches.sum_by_key(partial(_by_cluster, some), _reduced) for _, some in subsets]
    counts = {name: count for name, (_, count) in zip(names, found, strict=False)}
    least, adjust = check_counts(counts), 1.0
    if fit.irls.family.linear:
        n_rows = sum(batches.map(lambda own: int(own.counted.sum())))
        adjust = rows_factor(n_rows, len(fit.cols) + _n_effects(batches))
    lone = {
        name: rests_on_one(batches, partial(_reliance_by_cluster, k))
        for k, name in enumerate(names)
    }
    return (
        [
            (sign * adjust * least / (least - 1), np.vstack(roots) @ fit.bread.T)
            for (sign, _), (roots, _) in zip(subsets, found, strict=True)
        ],
        counts,
        lone,
    )


def _n_effects(batches: Remote[_Clustered]) -> int:
    """As in memory: a constant, and all levels but one of each term that no cluster nests."""
    batches = batches.derive(lambda own: own if own.counted.any() else None)

    def rank(pieces: list[Piece]) -> int:
        return sum(
            batches.map(lambda own: absorbed_rank(pieces_of(own.effects, pieces), own.network))
        )

    def size(piece: Piece) -> int:
        return sum(batches.map(lambda own: count_levels(own.effects, piece)))

    def nested(own: _Clustered, piece: Piece) -> list[bool]:
        (term,) = pieces_of(own.effects, [piece]).terms
        return [lies_within(*term, codes[own.counted]) for codes, _ in own.ways]

    widths = batches.map(lambda own: [codes.shape[1] for codes in own.effects.codes])[0]
    pieces = essential_pieces(widths, rank, size)
    free = (one for one in pieces if not np.all(batches.map(nested, one), axis=0).any())
    return 1 + sum(size(piece) - 1 for piece in free)
