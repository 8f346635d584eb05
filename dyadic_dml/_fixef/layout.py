"""How absorbed effects lie on the network: which belong to a pair, and which to a node.

The effects' dummies are ``D = [S R]``, rows by levels. S holds one term, the swept one, and has a
single 1 in each row. R holds the other terms. `demean` has the algebra that uses this division.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._design.effects import Effects
from .._design.network import Network, components, crossed, group_sums
from .._linalg import Array
from .nesting import lies_within, owners, unnested
from .rank import absorbed_rank

#: The most levels in one group of the preconditioner, which inverts a dense matrix for each group.
_WIDEST = 64


def widest_group(n_rows: int, n_ties: int) -> int:
    """Return how many levels a group of the preconditioner may hold: from 8 to `_WIDEST`.

    Building the preconditioner takes a vector of that length for each of the `n_ties` swept levels
    (or rows, if no term is swept). This keeps those vectors to about eight numbers for each row.
    """
    return min(max(8 * n_rows // n_ties, 8), _WIDEST)


class EffectsLayout:
    """How the demeaner divides the effects' dummies into ``[S R]``, whatever the weights.

    S is the largest term whose levels each lie within one pair, if there is one. It is swept out
    exactly, by subtracting each level's mean, and `swept` holds each row's level in it. R holds the
    other terms, `unswept`, which are solved for by iteration. Terms that are nested in others are
    left out of both, and their effects are zero.

    For the preconditioner, a node's levels form a group as far as rows or swept levels connect
    them. Domestic flows connect a country's exporter-years to its importer-years, which is why
    alternating projections, one term at a time, converge slowly.
    """

    def __init__(self, effects: Effects, network: Network, widest: int | None = None) -> None:
        """Arrange the terms. `widest` overrides the limit on the number of levels in a group."""
        self.effects, self.network = effects, network
        terms, kept = effects.terms, unnested(effects)
        by_size = sorted(kept, key=lambda k: -terms[k][1])
        self.swept_term = next((k for k in by_size if lies_within(*terms[k], network.pair)), None)
        self.swept = None if self.swept_term is None else terms[self.swept_term][0][:, 0]
        self.unswept_terms = [k for k in kept if k != self.swept_term]
        # If the swept term is the only one, a constant stands in for R, so no array is empty.
        constant = [(np.zeros((len(network.i), 1), dtype=np.int32), 1)]
        self.unswept = Effects.of([terms[k] for k in self.unswept_terms] or constant)
        #: For each term: its size if it is unswept and belongs to no node, as years do, or else 0.
        self.shared, nodes_by_term = np.zeros(len(terms), dtype=int), []
        for codes, size in self.unswept.terms:
            nodes = owners(codes, size, network)
            nodes_by_term.append(np.full(size, -1) if nodes is None else nodes)
        for k, nodes in zip(self.unswept_terms, nodes_by_term, strict=False):
            self.shared[k] = len(nodes) if nodes.max() < 0 else 0
        #: For each unswept level: the node that it belongs to, or -1.
        self.owner = np.concatenate(nodes_by_term)
        #: The number of swept levels, or of rows if no term is swept.
        self.n_ties = len(self.levels) if self.swept is None else int(self.swept.max()) + 1
        self.widest = widest or widest_group(len(self.levels), self.n_ties)
        #: Each level's group (-1 if it has no node), and its position in the group.
        self.group, self.slot = self._assign_groups()
        self.width = int(self.slot.max()) + 1

    @cached_property
    def incidence(self) -> Any:
        """R: the unswept terms' dummies, as a sparse matrix of rows by levels."""
        return self.unswept.incidence()

    @cached_property
    def by_level(self) -> Any:
        """R', which sums a vector over each unswept level. A copy sums faster than a view."""
        return self._transposed(self.incidence)

    @cached_property
    def by_swept_level(self) -> Any:
        """S', which sums a vector over each swept level. It has no rows if no term is swept."""
        if self.swept_term is None:
            return sparse.csr_matrix((0, len(self.network.i)))
        return self._transposed(Effects.of([self.effects.terms[self.swept_term]]).incidence())

    def _transposed(self, dummies: Any) -> Any:
        """Transpose a sparse matrix of dummies, and store the result row by row.

        Its entries are all ones, so to save memory it shares the array of ones in `incidence`.
        """
        out = dummies.T.tocsr()
        out.data = self.incidence.data[: out.nnz]
        return out

    def rank(self) -> int:
        """Count the effects that are free, which is the rank of all the dummies."""
        return absorbed_rank(self.effects, self.network)

    @cached_property
    def levels(self) -> Array:
        """Each row's unswept levels, as column numbers of R: an array of rows by entries."""
        return self.incidence.indices.reshape(len(self.network.i), -1)

    def _assign_groups(self) -> tuple[Array, Array]:
        """Gather each node's unswept levels into the groups that the preconditioner inverts.

        A tie is a swept level or, if no term is swept, a row. Two levels of one node are connected
        if they occur in the same tie. Each connected set is cut into groups of at most `widest`
        levels. Returns each level's group (-1 if it belongs to no node) and its position in that
        group.
        """
        n_levels, owned = len(self.owner), np.flatnonzero(self.owner >= 0)
        ties = np.arange(len(self.levels)) if self.swept is None else self.swept
        owner = self.owner[self.levels]
        of_higher_node = owner > np.minimum(self.network.i, self.network.j)[:, None]
        ties, levels = (2 * ties[:, None] + of_higher_node)[owner >= 0], self.levels[owner >= 0]
        # Each tie is now split by its two nodes. Join the levels of each part to one of them.
        representative = np.zeros(2 * self.n_ties, dtype=levels.dtype)
        representative[ties] = levels
        component = components(levels, representative[ties], n_levels)[owned]
        # `place` counts 0, 1, 2, ... through the levels of each connected set.
        order, place = np.argsort(component, kind="stable"), np.empty(len(owned), dtype=int)
        place[order] = np.arange(len(owned)) - np.searchsorted(component[order], component[order])
        # Every group's matrix is padded to the same width. Narrow them until they hold at most
        # `_WIDEST` numbers for each row, beyond an allowance of 32 MB.
        width = min(self.widest, int(place.max(initial=0)) + 1)
        while np.count_nonzero(place % width == 0) * width**2 > _WIDEST * len(owner) + 2**22:
            width //= 2
        group, slot = np.full(n_levels, -1), np.zeros(n_levels, dtype=int)
        keys = component.astype(np.int64) * n_levels + place // width
        group[owned], slot[owned] = np.unique(keys, return_inverse=True)[1], place % width
        return group, slot

    @cached_property
    def group_sums(self) -> GroupSums:
        """The sums over all rows from which the preconditioner makes each group's matrix."""
        rows = np.arange(len(self.levels))
        return GroupSums(self, rows, self.group[self.levels], self.group.max() + 1)

    def joined(self, swept: Array, unswept: Array) -> Array:
        """Merge the swept and the unswept coefficients into one vector, in the terms' order.

        A term that was left out, as nested in others, gets zeros.
        """
        out = np.zeros(sum(self.effects.sizes))
        parts = self.effects.split(out)
        for k, term_coef in zip(self.unswept_terms, self.unswept.split(unswept), strict=False):
            parts[k][:] = term_coef
        if self.swept_term is not None:
            parts[self.swept_term][:] = swept
        return out


class GroupSums:
    """Sums ``R' W R`` and ``R' v`` within groups of levels, over some rows.

    R is the dummies of the unswept terms. The indices are worked out once, for use with any
    weights.
    """

    def __init__(self, layout: EffectsLayout, rows: Array, keys: Array, n_keys: int) -> None:
        """Work out where each level of each of `rows` enters the sums.

        `keys` is shaped like ``layout.levels[rows]``. It assigns each entry to one of `n_keys`
        sums, or to none with -1. The levels with one key must be in one group of the layout, and a
        level's slot is its position in that group.
        """
        width, slots = layout.width, layout.slot.take(layout.levels.take(rows, axis=0))
        self._shape, places = (n_keys, width, width), keys * width + slots
        entries = slice(None) if keys.min(initial=0) >= 0 else np.flatnonzero(keys >= 0)
        self._rows = rows.repeat(keys.shape[1])[entries]
        self._places, self._slots = places.ravel()[entries], slots.ravel()[entries]
        # A row with two levels of one key, such as a domestic flow, adds off the diagonal.
        self._off_diagonal = []
        for a, b in itertools.permutations(range(keys.shape[1]), 2):
            same = np.flatnonzero((keys[:, a] == keys[:, b]) & (keys[:, a] >= 0))
            self._off_diagonal.append((rows[same], places[same, a] * width + slots[same, b]))
        # A cell is a combination of a swept level and a key.
        self._swept_of_cell = None
        if layout.swept is not None and n_keys:
            swept = layout.swept.take(self._rows)
            self._cells = crossed(swept, keys.ravel()[entries])
            self._swept_of_cell = np.zeros(self._cells.max(initial=-1) + 1, dtype=int)
            self._swept_of_cell[self._cells] = swept

    def moments(self, values: Array) -> Array:
        """Return ``R' values`` as keys by slots by columns. `values` is all rows by columns."""
        size = self._shape[0] * self._shape[1]
        return group_sums(self._places, values[self._rows], size).reshape(*self._shape[:2], -1)

    def hessians(self, weights: Array, inverse_totals: Array) -> tuple[Array, Array]:
        """Return each key's submatrix of ``R' W R - R' W S (S' W S)^-1 S' W R``, and its weights.

        S is the swept term's dummies, R the others', and W has `weights` on its diagonal.
        `inverse_totals` is the diagonal of ``(S' W S)^-1``. The matrices are keys by slots by
        slots. The second result is the total weight of each level, as keys by slots.
        """
        (n_keys, width, _), weight = self._shape, weights[self._rows]
        totals = np.bincount(self._places, weight, n_keys * width).reshape(n_keys, width)
        out = totals[:, :, None] * np.eye(width)
        for rows, places in self._off_diagonal:
            np.add.at(out.reshape(-1), places, weights[rows])
        if self._swept_of_cell is not None:
            size = len(self._swept_of_cell)
            shares = np.bincount(self._cells * width + self._slots, weight, size * width)
            shares = shares.reshape(size, width) * inverse_totals[self._swept_of_cell, None]
            ties = sparse.coo_matrix((weight, (self._places, self._cells)), (n_keys * width, size))
            out -= (ties @ shares).reshape(out.shape)
        return out, totals


def regularised(hessians: Array, totals: Array, ridge: float) -> tuple[Array, Array]:
    """Scale a stack of singular Hessians, and add a `ridge` so that they can be inverted.

    `hessians` is groups by levels by levels, and `totals` has each level's weight. Returns ``C H C
    + ridge * I`` and the diagonals of C, which are ``1 / sqrt(totals)``, or 0 for a level without
    weight.
    """
    scale = reciprocal(np.sqrt(totals))
    return hessians * scale[:, :, None] * scale[:, None] + ridge * np.eye(totals.shape[1]), scale


def reciprocal(values: Array) -> Array:
    """Return ``1 / values``, with zero where a value is not positive."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
