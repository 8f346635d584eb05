"""What one split says about the variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Rows
from .._design.folds import Split
from .._design.network import group_sums
from .._inference.sandwich import remove_double_count
from .._inference.splits import NodeJackknife, Solution
from .._linalg import Array, inverse
from .._scores.base import (
    ByGroup,
    Eta,
    HeldOut,
    Moment,
    NoRoot,
    jacobian_parts,
    mean_jacobian,
    weighted_scores,
)

#: For one split with every pair scored, the node part of the variance is multiplied by
#: 1 + this / N. It is calibrated by simulation: one split cannot show what `pooled_rule` adds back.
_SMALL_SAMPLE = 60


def within_fold_variance(moment: Moment, theta: Array, held_out: HeldOut, split: Split) -> Solution:
    """The paper's ``J^-1 Gamma J^-1' / N``. The weights carry its ``1 / (K m_k)``."""
    influence = _influence(moment, theta, held_out)[0]
    factor = split.n_folds * (np.bincount(split.labels) - 1) / split.network.n_nodes
    root = influence * np.sqrt(factor[split.labels])[:, None]
    return Solution(theta, root.T @ root, influence)


def every_pair_variance(moment: Moment, theta: Array, held_out: HeldOut, split: Split) -> Solution:
    """The node jackknife on the scored rows, with its node part enlarged by `_SMALL_SAMPLE`."""
    found = NodeIncidence.both(held_out.rows).jackknife(moment, theta, held_out)
    cov = remove_double_count(found.changes.T @ found.changes, found.pair, found.pair_no_loops)
    cov = found.pair + (1 + _SMALL_SAMPLE / split.network.n_nodes) * (cov - found.pair)
    return Solution(theta, cov, found.changes)


def independent_rows_variance(
    moment: Moment, theta: Array, held_out: HeldOut, split: Split
) -> Solution:
    """The sum of the rows' squared influence, as in conventional DML."""
    influence, by_row = _influence(moment, theta, held_out)
    return Solution(theta, by_row, influence)


def _influence(moment: Moment, theta: Array, held_out: HeldOut) -> tuple[Array, Array]:
    """The influence function summed by node, and the sum of its squares by row."""
    if (own := moment.by_group(theta, held_out)) is not None:
        terms = own.score / own.sums(own.slope)[own.group]
        influence = -NodeIncidence.both(held_out.rows).node_table(own, terms)
        return influence, np.diag(own.sums(terms**2))
    terms = moment.score(theta, held_out.rows, held_out.eta) * held_out.weights[:, None]
    terms = terms @ inverse(mean_jacobian(moment, theta, held_out)).T
    return -held_out.rows.network.node_sums(terms), terms.T @ terms


@dataclass(frozen=True)
class NodeIncidence:
    """Scored rows, and for each whether it enters the sums of its first node and its second."""

    rows: Rows
    first: Array
    second: Array

    @classmethod
    def both(cls, rows: Rows) -> NodeIncidence:
        return cls(rows, np.ones(len(rows), dtype=bool), np.ones(len(rows), dtype=bool))

    def share(self, part: slice = slice(None)) -> Array:
        """A row that is here once for each of its nodes counts a half each time."""
        return np.where(self.first[part] & self.second[part], 1, 0.5)

    def _owners(self, part: slice = slice(None)) -> list[Array]:
        """For each end, the node that a row counts towards, or else the number after the last."""
        network = self.rows.network.take(part)
        ends = (self.first, network.i), (self.second, network.other)
        return [np.where(counts[part], end, network.n_nodes) for counts, end in ends]

    def _add_to_nodes(self, sums: Array, values: Array, part: slice = slice(None)) -> Array:
        for owner in self._owners(part):
            sums += group_sums(owner, values, len(sums) + 1)[:-1]
        return sums

    def node_table(self, own: ByGroup, values: Array) -> Array:
        """Sums of `values`, nodes by groups."""
        n_cells = (self.rows.network.n_nodes + 1) * own.size
        sums = (np.bincount(end * own.size + own.group, values, n_cells) for end in self._owners())
        return np.add(*sums).reshape(-1, own.size)[:-1]

    def _pairs(self) -> tuple[Array, Array]:
        """Each row's pair, and the self-pairs. One that is here twice is apart for each node."""
        network = self.rows.network
        key = 2 * self.rows.design.network.pair[self.rows.positions]
        key += np.where(network.i < network.j, self.first, self.second)
        return key, np.unique(key[network.i == network.j])

    def _jacobians(self, moment: Moment, theta: Array, held_out: HeldOut) -> tuple[Array, Array]:
        """The Jacobian's inverse, and the share of the Jacobian that is left without each node."""
        size = len(theta)
        total, rest = np.zeros((size, size)), np.zeros((self.rows.network.n_nodes, size, size))
        for part, values in jacobian_parts(moment, theta, held_out):
            total += np.tensordot(self.share(part), values, 1)
            self._add_to_nodes(rest, values, part)
        bread = inverse(total)
        return bread, np.subtract(np.eye(size), bread @ rest, out=rest)

    def jackknife(self, moment: Moment, theta: Array, held_out: HeldOut) -> NodeJackknife:
        """The node jackknife and the pairs' variance, where `held_out` has these rows."""
        if (own := moment.by_group(theta, held_out)) is not None:
            return self._jackknife_by_group(own)
        bread, rest = self._jacobians(moment, theta, held_out)
        terms = weighted_scores(moment, theta, held_out)
        sums = self._add_to_nodes(np.zeros(rest.shape[:2]), terms) @ bread.T
        changes = -np.linalg.solve(rest, sums[:, :, None])[:, :, 0]
        terms *= np.sqrt(self.share())[:, None]
        key, loops = self._pairs()
        totals = group_sums(key, terms, int(key.max()) + 1)
        pair, once = (bread @ (one.T @ one) @ bread.T for one in (totals, totals[loops]))
        return NodeJackknife(changes, pair, pair - once)

    def _jackknife_by_group(self, own: ByGroup) -> NodeJackknife:
        """The Jacobian is diagonal, so nothing need be rows by groups, or nodes by their square."""
        total = own.sums(self.share() * own.slope)[own.group]
        terms, rest = own.score / total, 1 - self.node_table(own, own.slope / total)
        if np.abs(rest).min() < 1e-10:
            raise NoRoot("all the scored rows of a group, or all its treated ones, have one node")
        key, loops = self._pairs()
        pair, once = own.products(key, terms * np.sqrt(self.share()), loops)
        return NodeJackknife(-self.node_table(own, terms) / rest, pair, pair - once)


def full_sample_jackknife(moment: Moment, ends: NodeIncidence, eta: Eta) -> NodeJackknife | None:
    """The jackknife on these rows, about their own estimate; None if they have none."""
    rows, moment = ends.rows, moment.monotone_form()
    try:
        theta, held_out = moment.solve(HeldOut(rows, eta, _to_one(ends.share() * rows.sampling)))
        return ends.jackknife(moment, theta, replace(held_out, weights=_to_one(rows.sampling)))
    except (NoRoot, np.linalg.LinAlgError):
        return None


def _to_one(weights: Array) -> Array:
    return weights / weights.sum()
