"""For the node jackknife: how the demeaned columns' Gram matrix changes when a node is left out.

With X demeaned on all rows, ``X' W X`` loses two parts. One is the node's own rows. The other
arises because the partners' fixed effects are estimated again without those rows:

    X_i' W_i X_i + m' (F' W_(-i) F)^+ m,    m = F' W_(-i) X,

where F is the effects' dummies, and ``W_(-i)`` the weights with zeros on node i's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._design import tuning
from .._design.network import group_sums
from .._linalg import Array, outer_sum
from .._messages import warn
from ..exceptions import ConvergenceWarning, CovarianceWarning, DesignSizeError
from .batches import Batches
from .blocks import Batch
from .demean import Demeaner
from .layout import EffectsLayout, GroupSums, reciprocal, regularised, widest_group

#: Up to this many rows times nodes, the effects are solved for again without each node.
EXACT_UP_TO = 500_000
#: Where more levels belong to no node than there are nodes, that is done up to this many rows
#: times nodes, or up to this many nodes, at which it costs no more than some tens of fits.
_EXACT_IF_SHARED, _FEW_NODES = 50_000_000, 200
#: Moving each partner alone errs by about one over the square of the partners' own partners.
_THIN = 10


@dataclass(frozen=True)
class Demeaned:
    """A batch's `columns` (columns by rows), which `demeaner` has already demeaned."""

    batch: Batch
    demeaner: Demeaner
    columns: Array


@dataclass(frozen=True)
class Downdates:
    """What ``X' W X`` loses with each node, summed over the batches. `read` gives one's X.

    How to find it is decided for all batches together, so that no number depends on how the
    blocks were gathered. `degrees` counts each node's pairs.
    """

    batches: Batches[Any]
    read: Callable[[Any], Demeaned]
    degrees: Array

    def _sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        return self.batches.sum(partial(_after, self.read, function), *args)

    def of_all_nodes(self) -> tuple[Array, Array]:
        """The downdates, and flags for the nodes for which they are exact."""
        n_nodes = len(self.degrees)
        n_rows, n_ties, shared, crossed, n_thin = self._sum(_shape, self.degrees)
        if _solves_again(n_nodes, n_rows, shared, crossed):
            return self.exact(np.arange(n_nodes)), np.ones(n_nodes, dtype=bool)
        (out,) = self._sum(_approximate, widest_group(n_rows, n_ties))
        exact = self._sum(_thinness, self.degrees)[0] > 1e-9 if n_thin else self.degrees < 0
        if exact.sum() * n_rows > _EXACT_IF_SHARED:
            warn(
                f"The jackknife is approximate: {exact.sum():,} nodes have partners with few other "
                "partners, too many to solve for the effects again without each. Its standard "
                "errors may be too small.",
                CovarianceWarning,
            )
            return out, np.zeros_like(exact)
        if exact.any():
            out[exact] = self.exact(np.flatnonzero(exact))
        return out, exact

    def exact(self, nodes: Array) -> Array:
        """For some nodes, by demeaning again without each."""
        out, n_short = self._sum(_exact, nodes)
        if n_short:
            warn(
                "The jackknife could not solve for the absorbed effects without some node, so its "
                "standard errors cannot be trusted. Look for extreme values and weights.",
                ConvergenceWarning,
            )
        return out


def _after(read: Callable[[Any], Demeaned], function: Any, item: Any, *args: Any) -> Any:
    return function(read(item), *args)


def _shape(own: Demeaned, degrees: Array) -> tuple[int, int, Array, int, int]:
    """Rows, ties, levels of no node by term, whether a row has several, and thin levels."""
    layout, support = own.demeaner.layout, _support(own, degrees)
    n_thin = int(np.count_nonzero((layout.owner >= 0) & (support > 0) & (support < _THIN)))
    crossed = int(layout.swept is not None or layout.levels.shape[1] > 1)
    return len(layout.levels), layout.n_ties, layout.shared, crossed, n_thin


def _support(own: Demeaned, degrees: Array) -> Array:
    """For each level of a node, about the number of pairs that it rests on."""
    layout = own.demeaner.layout
    counts = np.bincount(layout.levels.ravel(), minlength=len(layout.owner))
    return np.minimum(counts, degrees[own.batch.nodes][layout.owner])


def _thinness(own: Demeaned, degrees: Array) -> tuple[Array]:
    """Positive for nodes whose partners' effects rest on under `_THIN` pairs, in harmonic mean."""
    layout, network = own.demeaner.layout, own.demeaner.layout.network
    owner = layout.owner[layout.levels]
    leaving, levels = (network.i + network.j)[:, None] - owner, layout.levels[owner >= 0]
    excess = _THIN / _support(own, degrees)[levels] - 1
    return (own.batch.on_all_nodes(np.bincount(leaving[owner >= 0], excess, network.n_nodes)),)


def _solves_again(n_nodes: int, n_rows: int, shared: Array, crossed: bool) -> bool:
    """Whether to demean again without each node, or to use the approximation `_by_partner`.

    That updates the levels of no node one at a time, which is accurate if they share few rows.
    """
    size = n_nodes * n_rows
    if size <= EXACT_UP_TO:
        return True
    if shared.sum() <= n_nodes or not crossed:
        return False
    if size <= _EXACT_IF_SHARED or n_nodes <= _FEW_NODES:
        return True
    if (shared > n_nodes).sum() > 1:
        raise DesignSizeError(
            f"The jackknife would solve for {shared.sum():,} effects that belong to no node, "
            f'on {n_rows:,} rows, {n_nodes:,} times. Use cov_type="dyadic".'
        )
    return False


def _approximate(own: Demeaned, widest: int) -> tuple[Array]:
    """With groups of a node's levels up to this wide."""
    demeaner, columns, layout = own.demeaner, own.columns, own.demeaner.layout
    if widest != layout.widest and min(widest, layout.widest) <= layout.width:
        demeaner = Demeaner(EffectsLayout(layout.effects, layout.network, widest), demeaner.weights)
    groups = layout.network.rows_by_node()
    of_rows = np.array([outer_sum(columns[:, rows], demeaner.weights[rows]) for rows in groups])
    return (own.batch.on_all_nodes(of_rows + _by_partner(demeaner, columns)),)


def _exact(own: Demeaned, nodes: Array) -> tuple[Array, int]:
    """The downdates of these nodes of the whole network, and how many solves stopped short."""
    demeaner, columns, layout = own.demeaner, own.columns, own.demeaner.layout
    groups = dict(zip(own.batch.nodes.tolist(), layout.network.rows_by_node(), strict=True))
    is_small = len(layout.levels) * len(layout.owner) ** 2 <= tuning.DIRECT_DOWNDATES
    explained = partial(_directly, _dummies(demeaner)) if is_small else partial(_iterated, demeaner)
    out, n_short = np.zeros((len(nodes), len(columns), len(columns))), 0
    for place, node in enumerate(nodes.tolist()):
        if len(rows := groups.get(node, nodes[:0])):
            weights = demeaner.weights.copy()
            weights[rows] = 0
            gram, converged = explained(columns, weights)
            out[place] = outer_sum(columns[:, rows], demeaner.weights[rows]) + gram
            n_short += not converged
    return out, n_short


def _iterated(like: Demeaner, columns: Array, weights: Array) -> tuple[Array, bool]:
    """The Gram matrix of what the effects explain of `columns`; and whether it was found."""
    demeaner, left = Demeaner(like.layout, weights, like), columns.copy()
    demeaner.demean_inplace(left)
    return outer_sum(columns - left, weights), demeaner.converged


def _dummies(demeaner: Demeaner) -> tuple[Array, Array]:
    """Levels by rows: the terms that are not swept, and the same less their swept means."""
    dummies, swept = demeaner.layout.incidence.toarray(), demeaner.layout.swept
    if swept is None:
        return dummies.T, dummies.T
    totals = group_sums(swept, dummies * demeaner.weights[:, None], len(demeaner.inverse_totals))
    return dummies.T, (dummies - (totals * demeaner.inverse_totals[:, None])[swept]).T


def _directly(dummies: tuple[Array, Array], columns: Array, weights: Array) -> tuple[Array, bool]:
    """`_iterated`, by a pivoted Cholesky factor. A swept level leaves with its pair, whole."""
    root = dummies[1] * np.sqrt(weights) * reciprocal(np.sqrt(dummies[0] @ weights))[:, None]
    factor, order, rank, _ = lapack.dpstrf(root @ root.T, tol=1e-13, lower=1)
    moments = root[order[:rank] - 1] @ (columns * np.sqrt(weights)).T
    explained = solve_triangular(factor[:rank, :rank], moments, lower=True) if rank else moments
    return explained.T @ explained, True


def _by_partner(demeaner: Demeaner, columns: Array) -> Array:
    """Approximate the second part: update each partner's effects, with all others held fixed."""
    layout, network, weights = demeaner.layout, demeaner.layout.network, demeaner.weights
    hessians, totals = layout.group_sums.hessians(weights, demeaner.inverse_totals)
    out, weighted = np.zeros((network.n_nodes, len(columns), len(columns))), (columns * weights).T
    for rows in network.chunks_of_pairs((layout.width + len(columns) ** 2) // 8):
        rows = rows[network.i[rows] != network.j[rows]]
        levels = layout.levels[rows]
        owner = layout.owner[levels]
        leaving = (network.i[rows] + network.j[rows])[:, None] - owner
        keys = np.full(levels.shape, -1)
        units, keys[owner >= 0] = np.unique(
            (layout.group[levels] * network.n_nodes + leaving)[owner >= 0], return_inverse=True
        )
        if len(units):
            group, node = np.divmod(units, network.n_nodes)
            sums = GroupSums(layout, rows, keys, len(units))
            left = hessians[group] - sums.hessians(weights, demeaner.inverse_totals)[0]
            unit, scale = regularised(left, totals[group], 1e-9)
            moments = sums.moments(weighted) * scale[:, :, None]
            moved = moments.transpose(0, 2, 1) @ np.linalg.solve(unit, moments)
            out += group_sums(node, moved, network.n_nodes)
    return out + _by_shared_level(demeaner, weighted)


def _by_shared_level(demeaner: Demeaner, weighted: Array) -> Array:
    """The same for each level that belongs to no node, such as a year's."""
    layout, network = demeaner.layout, demeaner.layout.network
    out = np.zeros((network.n_nodes, weighted.shape[1], weighted.shape[1]))
    if layout.shared.any():
        totals = layout.by_level @ demeaner.weights
        for node, rows in enumerate(network.rows_by_node()):
            levels = layout.levels[rows]
            shared = (layout.owner[levels] < 0) & (totals[levels] > 0)
            if shared.any():
                rows = rows[shared.nonzero()[0]]
                own, places = np.unique(levels[shared], return_inverse=True)
                left = totals[own] - np.bincount(places, demeaner.weights[rows])
                sums = group_sums(places, weighted[rows], len(own))
                out[node] = outer_sum(sums.T, 1 / np.maximum(left, 1e-9 * totals[own]))
    return out
