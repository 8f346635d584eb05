"""What one split says about the variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._inference.sandwich import counted_once
from .._inference.splits import Solution, Whole
from .._linalg.matrices import Array, inverse
from .._rows.design import Rows
from .._rows.folds import Split
from .._rows.network import group_sums
from .._scores.base import (
    Eta,
    Moment,
    NoRoot,
    Scored,
    jacobian_parts,
    mean_jacobian,
    weighted_scores,
)

#: For one split with every pair scored, the node part of the variance is multiplied by
#: 1 + this / N. It is calibrated by simulation: one split cannot show what `pooled_rule` adds back.
_SMALL_SAMPLE = 60


def with_variance(moment: Moment, theta: Array, scored: Scored, split: Split) -> Solution:
    """A split's estimate with its own variance."""
    network = scored.rows.network
    terms = moment.score(theta, scored.rows, scored.eta) * scored.weights[:, None]
    if split.scheme == "all":
        ends = Ends.both(scored.rows)
        whole = ends.whole(terms, *ends.jacobians(moment, theta, scored))
        nodes = counted_once(whole.changes.T @ whole.changes, whole.pair, whole.twice) - whole.pair
        cov = whole.pair + (1 + _SMALL_SAMPLE / network.n_nodes) * nodes
        return Solution(theta, cov, whole.changes)
    bread = inverse(mean_jacobian(moment, theta, scored))
    influence = -network.node_sums(terms) @ bread.T
    if split.scheme == "iid":
        root = terms @ bread.T
    else:
        # The weights carry 1 / (K m_k), so this is the paper's Gamma / N.
        factor = split.n_folds * (np.bincount(split.labels) - 1) / network.n_nodes
        root = influence * np.sqrt(factor[split.labels])[:, None]
    return Solution(theta, root.T @ root, influence)


@dataclass(frozen=True)
class Ends:
    """Some rows, and for each whether it counts towards its first node and its second."""

    rows: Rows
    first: Array
    second: Array

    @classmethod
    def both(cls, rows: Rows) -> Ends:
        return cls(rows, np.ones(len(rows), dtype=bool), np.ones(len(rows), dtype=bool))

    def share(self, part: slice = slice(None)) -> Array:
        """A row that is here once for each of its nodes counts a half each time."""
        return np.where(self.first[part] & self.second[part], 1, 0.5)

    def _node_sums(self, values: Array, part: slice = slice(None)) -> Array:
        network = self.rows.network.take(part)
        ends, nobody = ((self.first, network.i), (self.second, network.other)), network.n_nodes
        owners = (np.where(counts[part], end, nobody) for counts, end in ends)
        return np.add(*(group_sums(owner, values, nobody + 1) for owner in owners))[:-1]

    def jacobians(self, moment: Moment, theta: Array, scored: Scored) -> tuple[Array, Array]:
        """The Jacobian's inverse, and each node's part of the Jacobian."""
        total = shares = np.zeros(1)
        for part, values in jacobian_parts(moment, theta, scored):
            total = total + np.tensordot(self.share(part), values, 1)
            shares = shares + self._node_sums(values, part)
        return inverse(total), shares

    def whole(self, terms: Array, bread: Array, shares: Array) -> Whole:
        """From the rows' weighted scores, and `jacobians`."""
        network, sums = self.rows.network, self._node_sums(terms) @ bread.T
        rest = np.eye(len(bread)) - bread @ shares
        changes = -np.linalg.solve(rest, sums[:, :, None])[:, :, 0]
        # A pair that is here twice is summed apart for each of its nodes.
        key = 2 * self.rows.design.network.pair[self.rows.index]
        key += np.where(network.i < network.j, self.first, self.second)
        totals = group_sums(key, terms * np.sqrt(self.share())[:, None], int(key.max()) + 1)
        loops = totals[np.unique(key[network.i == network.j])]
        pair, once = (bread @ (one.T @ one) @ bread.T for one in (totals, loops))
        return Whole(changes, pair, pair - once)


def see_whole(moment: Moment, ends: Ends, eta: Eta) -> Whole | None:
    """The jackknife on these rows, about their own estimate; None if they have none."""
    rows, moment = ends.rows, moment.steadiest()
    try:
        theta, scored = moment.solve(Scored(rows, eta, _to_one(ends.share() * rows.sampling)))
        scored = replace(scored, weights=_to_one(rows.sampling))
        terms, jacobians = (
            weighted_scores(moment, theta, scored),
            ends.jacobians(moment, theta, scored),
        )
        del scored
        return ends.whole(terms, *jacobians)
    except (NoRoot, np.linalg.LinAlgError):
        return None


def _to_one(weights: Array) -> Array:
    return weights / weights.sum()
