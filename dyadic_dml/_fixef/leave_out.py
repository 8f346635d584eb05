"""For the node jackknife: how the demeaned columns' Gram matrix changes when a node is left out.

With X demeaned on all rows, ``X' W X`` loses two parts, whose sum is the node's *downdate*. One is
the node's own rows. The other arises because the partners' fixed effects are estimated again
without those rows:

    X_i' W_i X_i + m' (F' W_(-i) F)^+ m,    m = F' W_(-i) X,

where F is the effects' columns, and ``W_(-i)`` the weights with zeros on node i's rows.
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
from .layout import EffectsLayout, GroupSums, widest_group
from .sweep import reciprocal

#: Up to this many rows times nodes, the effects are solved for again without each node. This and
#: the next two sizes are judgements of what time a user will accept.
EXACT_UP_TO = 500_000
#: Where more levels belong to no node than there are nodes, that is done up to this many rows
#: times nodes, or up to this many nodes, at which it costs no more than some tens of fits.
_EXACT_IF_SHARED, _FEW_NODES = 50_000_000, 200
#: An effect is thin if it rests on fewer pairs than this. Moving each partner's effects alone errs
#: by about one over the square of that number of pairs, which is 1% here.
_THIN = 10
#: A group's Hessian is singular, so this share of each level's weight is added to its diagonal.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Demeaned:
    """A batch's `columns` (columns by rows), which `demeaner` has already demeaned."""

    batch: Batch
    demeaner: Demeaner
    columns: Array


@dataclass(frozen=True)
class Downdates:
    """What ``X' W X`` loses with each node, summed over the batches.

    `read` turns an item of `batches` into its demeaned X, and `degrees` counts each node's pairs.
    Whether to approximate is decided for all batches together, so that no number depends on how the
    blocks were gathered into batches.
    """

    batches: Batches[Any]
    read: Callable[[Any], Demeaned]
    degrees: Array

    def _sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        """Add up ``function(demeaned, *args)``, a tuple, over each batch's demeaned columns."""
        read = self.read  # On Dask the function below is sent to workers, so it must not hold self.
        return self.batches.sum(lambda item, *args: function(read(item), *args), *args)

    def of_all_nodes(self) -> tuple[Array, Array]:
        """Return the downdates (nodes by columns by columns), and flags for the exact ones.

        They are all exact on small data. They are also exact, if that is affordable, where many
        levels belong to no node and cross other terms, since the approximation moves such levels
        one at a time. Otherwise only the nodes whose partners' effects are thin get exact ones.
        """
        n_nodes = len(self.degrees)
        n_rows, n_ties, n_shared, n_crossed, n_thin = self._sum(_sizes, self.degrees)
        has_many_shared, work = n_crossed and n_shared.sum() > n_nodes, n_nodes * n_rows
        is_affordable = work <= _EXACT_IF_SHARED or n_nodes <= _FEW_NODES
        if work <= EXACT_UP_TO or (has_many_shared and is_affordable):
            return self.exact(np.arange(n_nodes)), np.ones(n_nodes, dtype=bool)
        if has_many_shared and (n_shared > n_nodes).sum() > 1:
            raise DesignSizeError(
                f"The jackknife would solve for {n_shared.sum():,} effects that belong to no node, "
                f'on {n_rows:,} rows, {n_nodes:,} times. Use cov_type="dyadic".'
            )
        (downdates,) = self._sum(_approximate_downdates, widest_group(n_rows, n_ties))
        is_thin = self._sum(_thinness, self.degrees)[0] > 1e-9 if n_thin else self.degrees < 0
        if is_thin.sum() * n_rows > _EXACT_IF_SHARED:
            warn(
                f"The jackknife is approximate: {is_thin.sum():,} nodes have partners with few "
                "other partners, too many to solve for the effects again without each. Its "
                "standard errors may be too small.",
                CovarianceWarning,
            )
            return downdates, np.zeros_like(is_thin)
        if is_thin.any():
            downdates[is_thin] = self.exact(np.flatnonzero(is_thin))
        return downdates, is_thin

    def exact(self, nodes: Array) -> Array:
        """Compute the downdates of `nodes` exactly, by demeaning again without each."""
        downdates, n_unconverged = self._sum(_exact_downdates, nodes)
        if n_unconverged:
            warn(
                "The jackknife could not solve for the absorbed effects without some node, so its "
                "standard errors cannot be trusted. Look for extreme values and weights.",
                ConvergenceWarning,
            )
        return downdates


def _sizes(demeaned: Demeaned, degrees: Array) -> tuple[int, int, Array, int, int]:
    """Count what decides between exact and approximate downdates, in one batch.

    The counts are of its rows; of its swept levels, or rows if no term is swept; for each term, of
    the levels that belong to no node; 1 if a row has several effects and otherwise 0; and of the
    nodes' levels that rest on fewer than `_THIN` pairs. `degrees` counts each node's pairs. A
    downdate is what the demeaned ``X' W X`` loses without a node, which the jackknife needs.
    """
    layout, n_pairs = demeaned.demeaner.layout, _pairs_per_level(demeaned, degrees)
    n_thin = int(np.count_nonzero((layout.owner >= 0) & (n_pairs > 0) & (n_pairs < _THIN)))
    is_crossed = int(layout.swept is not None or layout.levels.shape[1] > 1)
    return len(layout.levels), layout.n_ties, layout.shared, is_crossed, n_thin


def _pairs_per_level(demeaned: Demeaned, degrees: Array) -> Array:
    """Estimate the number of pairs that each absorbed level rests on, such as an exporter-year.

    It is the level's number of rows, or its node's number of pairs (in `degrees`) if that is less.
    The entry of a level that belongs to no node means nothing. A level with few pairs moves much
    when a partner is left out, so the jackknife may have to solve for it exactly.
    """
    layout = demeaned.demeaner.layout
    n_rows = np.bincount(layout.levels.ravel(), minlength=len(layout.owner))
    return np.minimum(n_rows, degrees[demeaned.batch.nodes][layout.owner])


def _thinness(demeaned: Demeaned, degrees: Array) -> tuple[Array]:
    """For each node, sum ``_THIN / n - 1`` over its partners' levels in its rows of one batch.

    n is the number of pairs that the level rests on. Over all batches the sum is positive if the
    harmonic mean of n is under `_THIN`. Those partners' effects move so much without the node that
    its downdate must be exact. `degrees` counts each node's pairs.
    """
    layout, network = demeaned.demeaner.layout, demeaned.demeaner.layout.network
    owner = layout.owner[layout.levels]
    other_end, levels = (network.i + network.j)[:, None] - owner, layout.levels[owner >= 0]
    excess = _THIN / _pairs_per_level(demeaned, degrees)[levels] - 1
    sums = np.bincount(other_end[owner >= 0], excess, network.n_nodes)
    return (demeaned.batch.on_all_nodes(sums),)


def _approximate_downdates(demeaned: Demeaned, widest: int) -> tuple[Array]:
    """Approximate what one batch's ``X' W X`` loses with each node: nodes by columns by columns.

    The part of the node's own rows is exact. The other effects are then moved a few at a time: each
    partner's in groups of up to `widest` levels, and each level of no node alone. The node
    jackknife uses this where demeaning again without every node would cost too much.
    """
    demeaner, columns, layout = demeaned.demeaner, demeaned.columns, demeaned.demeaner.layout
    if widest != layout.widest and min(widest, layout.widest) <= layout.width:
        demeaner = Demeaner(EffectsLayout(layout.effects, layout.network, widest), demeaner.weights)
    rows_by_node, weighted = layout.network.rows_by_node(), (columns * demeaner.weights).T
    of_rows = [outer_sum(columns[:, rows], demeaner.weights[rows]) for rows in rows_by_node]
    of_effects = _by_partner(demeaner, weighted) + _by_shared_level(demeaner, weighted)
    return (demeaned.batch.on_all_nodes(np.array(of_rows) + of_effects),)


def _exact_downdates(demeaned: Demeaned, nodes: Array) -> tuple[Array, int]:
    """Compute what one batch's ``X' W X`` loses with each of `nodes`, by demeaning again.

    That is the Gram matrix of the node's rows, plus that of what the effects explain of X on the
    other rows. Returns these, nodes by columns by columns, and how many solves did not converge.
    The node jackknife takes its step without each node from them.
    """
    demeaner, columns, layout = demeaned.demeaner, demeaned.columns, demeaned.demeaner.layout
    rows_of = dict(zip(demeaned.batch.nodes.tolist(), layout.network.rows_by_node(), strict=True))
    explained = partial(_explained_by_iteration, demeaner)
    if len(layout.levels) * len(layout.owner) ** 2 <= tuning.DIRECT_DOWNDATES:
        # The unswept terms' columns, before and after the swept terms are taken out of them.
        unswept, swept = layout.incidence.toarray(), demeaner.sweep.orthonormal()
        within = unswept - swept @ (swept.T @ (unswept * demeaner.weights[:, None]))
        explained = partial(_explained_by_cholesky, np.abs(unswept.T), within.T)
    downdates, n_unconverged = np.zeros((len(nodes), len(columns), len(columns))), 0
    for place, node in enumerate(nodes.tolist()):
        if len(rows := rows_of.get(node, nodes[:0])):
            weights = demeaner.weights.copy()
            weights[rows] = 0
            gram, converged = explained(columns, weights)
            downdates[place] = outer_sum(columns[:, rows], demeaner.weights[rows]) + gram
            n_unconverged += not converged
    return downdates, n_unconverged


def _explained_by_iteration(like: Demeaner, columns: Array, weights: Array) -> tuple[Array, bool]:
    """Regress `columns` (columns by rows) on the effects of `like` under `weights`, iteratively.

    Returns the weighted Gram matrix of the fitted values, and whether the solver converged. With
    zero `weights` on one node's rows, that matrix is what the jackknife's ``X' W X`` loses as the
    effects adjust.
    """
    demeaner, residuals = Demeaner(like.layout, weights, like), columns.copy()
    demeaner.demean_inplace(residuals)
    return outer_sum(columns - residuals, weights), demeaner.converged


def _explained_by_cholesky(
    sizes: Array, within: Array, columns: Array, weights: Array
) -> tuple[Array, bool]:
    """Regress `columns` (columns by rows) on a few effects under `weights`, by pivoted Cholesky.

    `within` is the unswept terms' columns (levels by rows) with the swept terms taken out. That
    needs no update, since a swept level lies in one pair, and so leaves whole. `sizes` has the
    columns' absolute values before, which set their scale. Returns the weighted Gram matrix of the
    fitted values, and True for convergence. With zero `weights` on one node's rows, that matrix is
    what the jackknife's ``X' W X`` loses as the effects adjust.
    """
    root = within * np.sqrt(weights) * reciprocal(np.sqrt(sizes @ weights))[:, None]
    factor, order, rank, _ = lapack.dpstrf(root @ root.T, tol=1e-13, lower=1)
    moments = root[order[:rank] - 1] @ (columns * np.sqrt(weights)).T
    explained = solve_triangular(factor[:rank, :rank], moments, lower=True) if rank else moments
    return explained.T @ explained, True


def _by_partner(demeaner: Demeaner, weighted: Array) -> Array:
    """Approximate what ``X' W X`` loses as each node's partners' effects are estimated without it.

    Each group of a partner's levels is moved alone, with all other effects fixed. That explains
    ``m' H^-1 m``, where m sums `weighted`, which is ``W X``, by level over the rows shared with the
    node, and H is the group's Hessian without those rows. The result adds this over the groups, and
    is nodes by columns by columns. It is one part of the approximate node jackknife under absorbed
    effects.
    """
    layout, network, weights = demeaner.layout, demeaner.layout.network, demeaner.weights
    hessians, totals = layout.group_sums.hessians(weights, demeaner.sweep)
    hessians += _RIDGE * totals[:, :, None] * np.eye(layout.width)
    n_columns = weighted.shape[1]
    downdates = np.zeros((network.n_nodes, n_columns, n_columns))
    for rows in network.chunks_of_pairs((layout.width + n_columns**2) // 2):
        rows = rows[network.i[rows] != network.j[rows]]
        levels = layout.levels.take(rows, axis=0)
        owner = layout.owner.take(levels)
        leaving = (network.i[rows] + network.j[rows])[:, None] - owner
        # Number each combination of a group of levels and a node that leaves it.
        keys = np.full(levels.shape, -1)
        combinations, keys[owner >= 0] = np.unique(
            (layout.group[levels] * network.n_nodes + leaving)[owner >= 0], return_inverse=True
        )
        if len(combinations):
            group, node = np.divmod(combinations, network.n_nodes)
            sums = GroupSums(layout, rows, keys, len(combinations))
            remaining = hessians.take(group, axis=0)
            remaining -= sums.hessians(weights, demeaner.sweep)[0]
            explained = _inverse_forms(remaining, sums.moments(weighted))
            downdates += group_sums(node, explained, network.n_nodes)
    return downdates


def _inverse_forms(matrices: Array, vectors: Array) -> Array:
    """Compute ``V' A^-1 V`` for a stack of small positive definite A, and a stack of V.

    The Cholesky factor of A, with V' as further rows, has ``V' L^-T`` in those rows. All factors
    are made together, a column at a time, which is far quicker than a call to LAPACK for each. In
    the approximate jackknife, each is what one group of a partner's effects explains without a
    node.
    """
    n_matrices, size, n_columns = vectors.shape
    factor = np.empty((size, size + n_columns, n_matrices))  # Columns by rows by matrices.
    factor[:, size:] = vectors.transpose(1, 2, 0)
    for k in range(size):
        column = factor[k, k:]
        column[: size - k] = matrices[:, k, k:].T
        column -= np.einsum("jrm,jm->rm", factor[:k, k:], factor[:k, k])
        column *= np.sqrt(reciprocal(column[0]))
    return np.einsum("jam,jbm->mab", factor[:, size:], factor[:, size:])


def _by_shared_level(demeaner: Demeaner, weighted: Array) -> Array:
    """Approximate what ``X' W X`` loses as levels of no node, such as years, move without a node.

    Each level is moved alone. That explains ``m m' / w``, where m sums `weighted`, which is
    ``W X``, over the node's rows in the level, and w is the weight of the level's other rows. A
    slope's values multiply the terms of m, and their squares those of w. The result adds this over
    the levels, and is nodes by columns by columns. It is one part of the approximate node jackknife
    under absorbed effects.
    """
    layout, network = demeaner.layout, demeaner.layout.network
    downdates = np.zeros((network.n_nodes, weighted.shape[1], weighted.shape[1]))
    if not layout.shared.any():
        return downdates
    totals = layout.totals(demeaner.weights)
    for node, rows in enumerate(network.rows_by_node()):
        levels = layout.levels[rows]
        if (is_shared := (layout.owner[levels] < 0) & (totals[levels] > 0)).any():
            entries, rows = layout.entries[rows][is_shared], rows[is_shared.nonzero()[0]]
            touched, places = np.unique(levels[is_shared], return_inverse=True)
            remaining = totals[touched] - np.bincount(places, demeaner.weights[rows] * entries**2)
            sums = group_sums(places, weighted[rows] * entries[:, None], len(touched))
            downdates[node] = outer_sum(sums.T, 1 / np.maximum(remaining, 1e-9 * totals[touched]))
    return downdates
