"""What one split says about the variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Rows
from .._design.folds import Split
from .._design.network import group_sums
from .._inference.jackknife import UNIDENTIFIED, SplitJackknife
from .._inference.refit_rule import is_heavy
from .._inference.sandwich import remove_double_count
from .._inference.splits import SplitEstimate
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
from .leave_out import one_step, solve_again

#: For one split with every pair scored, the node part of the variance is multiplied by
#: 1 + this / N. It is calibrated by simulation: one split cannot show what `pooled_rule` adds back.
_SMALL_SAMPLE = 60


def within_fold_variance(
    moment: Moment, theta: Array, held_out: HeldOut, split: Split
) -> SplitEstimate:
    """The paper's ``J^-1 Gamma J^-1' / N``. The weights carry its ``1 / (K m_k)``."""
    influence = _influence(moment, theta, held_out)[0]
    factor = split.n_folds * (np.bincount(split.labels) - 1) / split.network.n_nodes
    root = influence * np.sqrt(factor[split.labels])[:, None]
    return SplitEstimate(theta, root.T @ root, influence)


def every_pair_variance(
    moment: Moment, theta: Array, held_out: HeldOut, split: Split
) -> SplitEstimate:
    """The node jackknife on the scored rows, with its node part enlarged by `_SMALL_SAMPLE`."""
    found = NodeIncidence.both(held_out.rows).jackknife(moment, theta, held_out)
    by_node, sound = found.changes.T @ found.changes, ~np.any(found.unidentified, axis=0)
    cov = remove_double_count(by_node, found.pair, found.pair_no_loops, sound)
    cov = found.pair + (1 + _SMALL_SAMPLE / split.network.n_nodes) * (cov - found.pair)
    return SplitEstimate(theta, cov, found.changes, unidentified=found.unidentified)


def independent_rows_variance(
    moment: Moment, theta: Array, held_out: HeldOut, split: Split
) -> SplitEstimate:
    """The sum of the rows' squared influence, as in conventional DML."""
    influence, by_row = _influence(moment, theta, held_out)
    return SplitEstimate(theta, by_row, influence)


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
        """The Jacobian, and each node's part of it."""
        size = len(theta)
        total, own = np.zeros((size, size)), np.zeros((self.rows.network.n_nodes, size, size))
        for part, values in jacobian_parts(moment, theta, held_out):
            total += np.tensordot(self.share(part), values, 1)
            self._add_to_nodes(own, values, part)
        return total, own

    def _without(self, node: int, held_out: HeldOut) -> HeldOut:
        """The sample that is left: none of the node's rows, under either end's nuisances."""
        kept = ~self.rows.network.touches(node)
        return replace(held_out, weights=held_out.weights * self.share() * kept)

    def _changes(
        self, moment: Moment, theta: Array, held_out: HeldOut, sums: Array
    ) -> tuple[Array, Array, Array]:
        """The nodes' changes, where there are none, and the Jacobian's inverse.

        One step takes a node's rows out under its own fold's nuisances, and the Jacobian has them
        half under their other nodes'. So a leverage can pass 1, and the step be any size.
        """
        total, own = self._jacobians(moment, theta, held_out)
        bread, whole = inverse(total), total.diagonal()
        lost = np.abs(whole - own.diagonal(0, 1, 2)) < UNIDENTIFIED * np.abs(whole)
        if (known := moment.unidentified) is not None:
            lost[:, : known.shape[1]] |= known
        leverage = np.abs(np.linalg.eigvals(bread @ own)).max(axis=1)
        changes = one_step(np.subtract(total, own, out=own), sums, lost)
        for node in np.flatnonzero(is_heavy(leverage) & ~lost.all(axis=1)).tolist():
            free = np.flatnonzero(~lost[node])
            if (
                root := solve_again(moment, theta, self._without(node, held_out), free)
            ) is not None:
                changes[node] = theta - root
        return changes, lost, bread

    def jackknife(self, moment: Moment, theta: Array, held_out: HeldOut) -> SplitJackknife:
        """The node jackknife and the pairs' variance, where `held_out` has these rows."""
        if (own := moment.by_group(theta, held_out)) is not None:
            return self._jackknife_by_group(own)
        terms = weighted_scores(moment, theta, held_out)
        sums = self._add_to_nodes(np.zeros((self.rows.network.n_nodes, len(theta))), terms)
        changes, lost, bread = self._changes(moment, theta, held_out, sums)
        terms *= np.sqrt(self.share())[:, None]
        key, loops = self._pairs()
        totals = group_sums(key, terms, int(key.max()) + 1)
        totals = totals @ bread.T
        pair, once = (one.T @ one for one in (totals, totals[loops]))
        return SplitJackknife(changes, lost, pair, pair - once)

    def _jackknife_by_group(self, own: ByGroup) -> SplitJackknife:
        """The Jacobian is diagonal, so nothing need be rows by groups, or nodes by their square."""
        total = own.sums(self.share() * own.slope)[own.group]
        terms, leverage = own.score / total, self.node_table(own, own.slope / total)
        sums, lost = self.node_table(own, terms), leverage > 1 - UNIDENTIFIED
        if (heavy := is_heavy(leverage)).any():
            # The score is linear, and its slope has no nuisance: this is `solve_again`.
            whole = NodeIncidence.both(self.rows).node_table(own, terms * self.share())
            sums = np.where(heavy, whole, sums)
        changes = -sums / np.where(lost, np.inf, 1 - leverage)
        key, loops = self._pairs()
        pair, once = own.products(key, terms * np.sqrt(self.share()), loops)
        return SplitJackknife(changes, lost, pair, pair - once)


def full_sample_jackknife(moment: Moment, ends: NodeIncidence, eta: Eta) -> SplitJackknife | None:
    """The jackknife on these rows, about their own estimate; None if they have none."""
    rows, moment = ends.rows, moment.monotone_form()
    try:
        theta, held_out = moment.solve(HeldOut(rows, eta, _to_one(ends.share() * rows.sampling)))
        return ends.jackknife(moment, theta, replace(held_out, weights=_to_one(rows.sampling)))
    except (NoRoot, np.linalg.LinAlgError):
        return None


def _to_one(weights: Array) -> Array:
    return weights / weights.sum()
