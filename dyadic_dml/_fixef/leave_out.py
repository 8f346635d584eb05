"""For the node jackknife: how the demeaned columns' Gram matrix changes when a node is left out.

With X demeaned on all rows, ``X' W X`` loses two parts. One is the node's own rows. The other
arises because the partners' fixed effects are estimated again without those rows:

    X_i' W_i X_i + m' (F' W_(-i) F)^+ m,    m = F' W_(-i) X,

where F is the effects' dummies, and ``W_(-i)`` the weights with zeros on node i's rows.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._design import tuning
from .._design.network import group_sums
from .._linalg import Array, outer_sum
from .._messages import warn
from ..exceptions import CovarianceWarning, DesignSizeError
from .demean import Demeaner
from .layout import BlockSums, EffectsLayout, reciprocal, regularised

#: Up to this many rows times nodes, the effects are solved for again without each node.
EXACT_UP_TO = 500_000
#: Where more levels belong to no node than there are nodes, that is done up to this many rows
#: times nodes, or up to this many nodes, at which it costs no more than some tens of fits.
_EXACT_IF_SHARED, _FEW_NODES = 50_000_000, 200
#: Moving each partner alone errs by about one over the square of the partners' own partners.
_THIN = 10


def gram_downdates(demeaner: Demeaner, columns: Array) -> tuple[Array, Array]:
    """What ``X' W X`` loses with each node, and flags for the nodes for which that is exact.

    `columns` (columns by rows) is X, which `demeaner` has already demeaned.
    """
    layout, network = demeaner.layout, demeaner.layout.network
    if _solves_again(layout):
        nodes = np.arange(network.n_nodes)
        return exact_downdates(demeaner, columns, nodes), nodes >= 0
    own = [outer_sum(columns[:, rows], demeaner.weights[rows]) for rows in network.rows_by_node()]
    out, exact = np.array(own) + _by_partner(demeaner, columns), _has_thin_partners(layout)
    if exact.sum() * len(layout.levels) > _EXACT_IF_SHARED:
        warn(
            f"The jackknife is approximate: {exact.sum():,} nodes have partners with few other "
            "partners, too many to solve for the effects again without each. Its standard errors "
            "may be too small.",
            CovarianceWarning,
        )
        return out, np.zeros_like(exact)
    if exact.any():
        out[exact] = exact_downdates(demeaner, columns, np.flatnonzero(exact))
    return out, exact


def _has_thin_partners(layout: EffectsLayout) -> Array:
    """Flags for the nodes whose partners' effects rest on under `_THIN` pairs, in harmonic mean."""
    network, levels = layout.network, layout.levels
    first = np.zeros(network.n_pairs, dtype=int)
    first[network.pair] = np.arange(len(levels))
    degree = network.take(first).node_sums(np.ones(len(first)))
    counts = np.bincount(levels.ravel(), minlength=len(layout.owner))
    counts = np.minimum(counts, degree[layout.owner])
    if counts[(layout.owner >= 0) & (counts > 0)].min(initial=_THIN) >= _THIN:
        return np.zeros(network.n_nodes, dtype=bool)
    owner = layout.owner[levels]
    leaving, own = (network.i + network.j)[:, None] - owner, levels[owner >= 0]
    excess = np.bincount(leaving[owner >= 0], _THIN / counts[own] - 1, network.n_nodes)
    return excess > 1e-9


def _solves_again(layout: EffectsLayout) -> bool:
    """Whether to demean again without each node, or to use the approximation `_by_partner`.

    That updates the levels of no node one at a time, which is accurate if they share few rows.
    """
    n_nodes = layout.network.n_nodes
    size = n_nodes * len(layout.levels)
    if size <= EXACT_UP_TO:
        return True
    if sum(layout.shared) <= n_nodes or (layout.swept is None and layout.levels.shape[1] == 1):
        return False
    if size <= _EXACT_IF_SHARED or n_nodes <= _FEW_NODES:
        return True
    if sum(one > n_nodes for one in layout.shared) > 1:
        raise DesignSizeError(
            f"The jackknife would solve for {sum(layout.shared):,} effects that belong to no node, "
            f'on {len(layout.levels):,} rows, {n_nodes:,} times. Use cov_type="dyadic".'
        )
    return False


def exact_downdates(demeaner: Demeaner, columns: Array, nodes: Array) -> Array:
    """`gram_downdates` for some nodes, by demeaning again without each."""
    layout, groups, out = demeaner.layout, demeaner.layout.network.rows_by_node(), []
    is_small = len(layout.levels) * len(layout.owner) ** 2 <= tuning.DIRECT_DOWNDATES
    explained = partial(_directly, _dummies(demeaner)) if is_small else partial(_iterated, demeaner)
    for rows in (groups[node] for node in nodes):
        weights = demeaner.weights.copy()
        weights[rows] = 0
        out.append(
            outer_sum(columns[:, rows], demeaner.weights[rows]) + explained(columns, weights)
        )
    return np.array(out)


def _iterated(like: Demeaner, columns: Array, weights: Array) -> Array:
    """The Gram matrix of what the effects explain of `columns`, under these weights."""
    demeaner, left = Demeaner(like.layout, weights, like), columns.copy()
    demeaner.demean_inplace(left)
    like.converged &= demeaner.converged
    return outer_sum(columns - left, weights)


def _dummies(demeaner: Demeaner) -> tuple[Array, Array]:
    """Levels by rows: the terms that are not swept, and the same less their swept means."""
    dummies, swept = demeaner.layout.incidence.toarray(), demeaner.layout.swept
    if swept is None:
        return dummies.T, dummies.T
    totals = group_sums(swept, dummies * demeaner.weights[:, None], len(demeaner.inverse_totals))
    return dummies.T, (dummies - (totals * demeaner.inverse_totals[:, None])[swept]).T


def _directly(dummies: tuple[Array, Array], columns: Array, weights: Array) -> Array:
    """`_iterated`, by a pivoted Cholesky factor. A swept level leaves with its pair, whole."""
    root = dummies[1] * np.sqrt(weights) * reciprocal(np.sqrt(dummies[0] @ weights))[:, None]
    factor, order, rank, _ = lapack.dpstrf(root @ root.T, tol=1e-13, lower=1)
    moments = root[order[:rank] - 1] @ (columns * np.sqrt(weights)).T
    explained = solve_triangular(factor[:rank, :rank], moments, lower=True) if rank else moments
    return explained.T @ explained


def _by_partner(demeaner: Demeaner, columns: Array) -> Array:
    """Approximate the second part: update each partner's effects, with all others held fixed."""
    layout, network, weights = demeaner.layout, demeaner.layout.network, demeaner.weights
    hessians, totals = layout.block_sums.hessians(weights, demeaner.inverse_totals)
    out, weighted = np.zeros((network.n_nodes, len(columns), len(columns))), (columns * weights).T
    for rows in network.chunks_of_pairs((layout.width + len(columns) ** 2) // 8):
        rows = rows[network.i[rows] != network.j[rows]]
        levels = layout.levels[rows]
        owner = layout.owner[levels]
        leaving = (network.i[rows] + network.j[rows])[:, None] - owner
        keys = np.full(levels.shape, -1)
        units, keys[owner >= 0] = np.unique(
            (layout.block[levels] * network.n_nodes + leaving)[owner >= 0], return_inverse=True
        )
        if len(units):
            block, node = np.divmod(units, network.n_nodes)
            sums = BlockSums(layout, rows, keys, len(units))
            left = hessians[block] - sums.hessians(weights, demeaner.inverse_totals)[0]
            unit, scale = regularised(left, totals[block], 1e-9)
            moments = sums.moments(weighted) * scale[:, :, None]
            moved = moments.transpose(0, 2, 1) @ np.linalg.solve(unit, moments)
            out += group_sums(node, moved, network.n_nodes)
    return out + _by_shared_level(demeaner, weighted)


def _by_shared_level(demeaner: Demeaner, weighted: Array) -> Array:
    """The same for each level that belongs to no node, such as a year's."""
    layout, network = demeaner.layout, demeaner.layout.network
    out = np.zeros((network.n_nodes, weighted.shape[1], weighted.shape[1]))
    if layout.shared:
        totals = layout.incidence.T @ demeaner.weights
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
