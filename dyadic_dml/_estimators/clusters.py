"""Clustered standard errors: the terms of the sum, and other software's small-sample factors."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._design.clusters import in_one_cluster, is_dyadic, network_of
from .._design.design import Design
from .._design.effects import Effects, EffectTerm
from .._design.network import Network, crossed, one_of_each, renumbered
from .._fixef.batches import Batches, Local
from .._fixef.rank import Piece, absorbed_rank, count_levels, essential_pieces, pieces_of
from .._glm.families import Family
from .._limits import check_limit
from .._linalg import Array
from ..exceptions import EstimationError


class CountedRows(NamedTuple):
    """The rows that small-sample factors count: all but singletons, which an effect fits exactly.

    `clusters` has these rows' cluster numbers for each way of clustering.
    """

    clusters: list[Array]
    effects: Effects
    network: Network

    @classmethod
    def of(cls, design: Design) -> "CountedRows":
        """Take the counted rows of a design that has absorbed effects."""
        assert design.effects is not None
        counted = design.informative
        clusters = [codes[counted] for codes in design.clusters.values()]
        return cls(clusters, design.effects.take(counted), design.network.take(counted))


def cluster_terms(
    design: Design, family: Family, influence_by: Callable[[Array], Array] | None, n_coef: int
) -> list[tuple[float, Array]]:
    """Return the terms ``(factor, S'S)`` whose products add up to the clustered covariance.

    There is a term for each intersection of the design's ways of clustering, and none if it has no
    clusters. ``S = influence_by(each row's cluster)`` is the influence function summed by cluster.
    The factor has the sign of Cameron, Gelbach and Miller (2011). Without absorbed effects its size
    is statsmodels', ``G / (G - 1) * (n - 1) / (n - k)``, for G clusters in the intersection, n rows
    and k = `n_coef` coefficients. With them it is `factor_with_effects`.

    An intersection with a dyadic way has the two terms of `_dyadic_squares`, and its G counts the
    nodes within the other ways' clusters.
    """
    if not design.clusters:
        return []
    assert influence_by is not None
    ways, fewest = list(design.clusters.values()), fewest_clusters(design.count_clusters())
    if design.effects is not None:
        factor = factor_with_effects(Local([CountedRows.of(design)]), family, fewest, n_coef)
    terms = []
    for sign, crossed_ways in intersections(len(ways)):
        codes = _intersection([ways[way] for way in crossed_ways])
        n_clusters = codes.max() + 1
        check_limit("clusters times columns", n_clusters * n_coef, "Use coarser groups.")
        if design.effects is None:
            factor = _rows_factor(len(design), n_coef) * n_clusters / (n_clusters - 1)
        if is_dyadic(codes):
            by_node, by_pair = _dyadic_squares(network_of(codes), influence_by, n_coef)
            terms += [(sign * factor, by_node), (-sign * factor, by_pair)]
        else:
            sums = influence_by(codes)
            terms.append((sign * factor, sums.T @ sums))
    return terms


def _intersection(ways: list[Array]) -> Array:
    """Number the clusters of the intersection of some `ways`, from 0 and without gaps.

    At most one way is dyadic. The intersection is then dyadic too: of nodes and years, it puts a
    row in the node-year of each of its ends. A multiway clustered covariance has one term for each
    such intersection.
    """
    shape = max((codes.T.shape for codes in ways), key=len)
    flat = (np.broadcast_to(codes.T, shape).ravel() for codes in ways)
    return renumbered(reduce(crossed, flat)).reshape(shape).T


def _dyadic_squares(
    network: Network, influence_by: Callable[[Array], Array], n_coef: int
) -> tuple[Array, Array]:
    """Return two sums of squares whose difference is the sum over rows that share a node.

    With S a node's influence and P a pair's, the second is ``sum P P'``. The first is ``sum S S'``,
    with the self-pairs' ``P P'`` added, so that it holds every pair twice. That difference is a
    dyadic way's term in the clustered covariance. `influence_by` sums the influence function within
    groups of rows.
    """
    check_limit("clusters times columns", network.n_pairs * n_coef, "Use coarser groups.")
    by_pair, pairs = influence_by(network.pair), network.take(one_of_each(network.pair))
    by_node = np.vstack([pairs.node_sums(by_pair), by_pair[pairs.i == pairs.j]])
    return by_node.T @ by_node, by_pair.T @ by_pair


def intersections(n_ways: int) -> list[tuple[int, tuple[int, ...]]]:
    """List every set of the ways of clustering, with its sign in the multiway covariance.

    The single ways come first: two ways give ``[(1, (0,)), (1, (1,)), (-1, (0, 1))]``.
    """
    return [
        (1 if size % 2 else -1, ways)
        for size in range(1, n_ways + 1)
        for ways in itertools.combinations(range(n_ways), size)
    ]


def fewest_clusters(n_clusters: dict[str, int]) -> int:
    """Return the least of the numbers of clusters by way, and refuse a way that has only one."""
    way = min(n_clusters, key=n_clusters.__getitem__)
    if n_clusters[way] < 2:
        raise EstimationError(
            f"The rows that inform the fit are all in one cluster of {way!r}. Use finer groups."
        )
    return n_clusters[way]


def factor_with_effects(
    batches: Batches[CountedRows], family: Family, fewest: int, n_coef: int
) -> float:
    """Return the small-sample factor of a clustered covariance in a fit with absorbed effects.

    G = `fewest` is the least number of clusters in any way. A nonlinear model has ``G / (G - 1)``,
    as in ppmlhdfe. A linear one has ``G / (G - 1) * (n - 1) / (n - k)``, as in fixest, where k
    counts the `n_coef` coefficients, all absorbed slopes, and the effects that are not nested in a
    cluster.
    """
    if not family.linear:
        return fewest / (fewest - 1)
    batches = batches.derive(lambda rows: rows if len(rows.network.i) else None)
    n_coef += sum(batches.map(_count_slopes))
    batches = batches.derive(lambda rows: rows._replace(effects=rows.effects.intercepts))
    n_rows = sum(batches.map(lambda rows: len(rows.network.i)))
    return _rows_factor(n_rows, n_coef + _count_unnested_effects(batches)) * fewest / (fewest - 1)


def _count_slopes(rows: CountedRows) -> int:
    """Count the absorbed slopes as fixest does: one for each level with rows, free or not.

    They add to the number of parameters in the small-sample factor of clustered errors.
    """
    return sum(int(np.count_nonzero(t.counts())) for t in rows.effects.terms if t.is_slope)


def _rows_factor(n_rows: int, n_parameters: int) -> float:
    """Return ``(n - 1) / (n - k)``, which corrects a variance for the k parameters fitted."""
    return (n_rows - 1) / max(n_rows - n_parameters, 1)


def _count_unnested_effects(batches: Batches[CountedRows]) -> int:
    """Count the absorbed effects as fixest does in the small-sample factor of clustered errors.

    That is a constant, and all levels but one of each term that is not nested in some way of
    clustering. Redundant terms are removed first, so that the spelling of ``absorb`` plays no part.
    A `Piece` is a term, or one side of a term for both nodes. Batches share no level, so their
    ranks and numbers of levels add up.
    """

    def rank(pieces: list[Piece]) -> int:
        """Return the rank of these pieces' dummies."""
        return sum(batches.map(lambda b: absorbed_rank(pieces_of(b.effects, pieces), b.network)))

    def n_levels(piece: Piece) -> int:
        return sum(batches.map(lambda rows: count_levels(rows.effects, piece)))

    def nesting_ways(rows: CountedRows, piece: Piece) -> list[bool]:
        """Flag the ways of clustering in which each level of the piece lies in one cluster."""
        (term,) = pieces_of(rows.effects, [piece]).terms
        return [_is_nested(term, codes) for codes in rows.clusters]

    widths = batches.map(lambda rows: [term.width for term in rows.effects.terms])[0]
    pieces = essential_pieces(widths, rank, n_levels)
    unnested = (p for p in pieces if not np.all(batches.map(nesting_ways, p), axis=0).any())
    return 1 + sum(n_levels(piece) - 1 for piece in unnested)


def _is_nested(term: EffectTerm, codes: Array) -> bool:
    """Say whether each level of an absorbed `term` lies in one cluster of the way `codes`.

    In a dyadic way that means that the level's rows share a node, as a pair's do. A nested term's
    levels are not counted in the small-sample factor of clustered errors.
    """
    if not is_dyadic(codes):
        return term.lies_within(codes)
    nodes = np.tile(codes, (term.width, 1))
    return bool(in_one_cluster(term.codes.T.ravel(), term.size, nodes).all())
