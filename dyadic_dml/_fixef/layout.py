"""How absorbed effects lie on the network: which belong to a pair, and which to a node."""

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

#: The most levels in one group.
_WIDEST = 64


def widest_group(n_rows: int, n_ties: int) -> int:
    """Each swept level holds a vector as wide as a group, and those must not outgrow the rows."""
    return min(max(8 * n_rows // n_ties, 8), _WIDEST)


class EffectsLayout:
    """How the demeaner treats each term of the fixed effects.

    The largest term whose levels each lie within one pair is `swept`: it is removed exactly, by
    subtracting group means. The other terms, `rest`, are solved for by iteration. Terms that are
    nested in others are left out, and their effects are zero.

    For the preconditioner, a node's levels form a group as far as rows or swept levels connect
    them. Domestic flows connect a country's exporter-years to its importer-years, which is why
    alternating projections, one term at a time, converge slowly.
    """

    def __init__(self, effects: Effects, network: Network, widest: int | None = None) -> None:
        self.effects, self.network = effects, network
        terms, kept = effects.terms, unnested(effects)
        by_size = sorted(kept, key=lambda k: -terms[k][1])
        self.swept_term = next((k for k in by_size if lies_within(*terms[k], network.pair)), None)
        self.swept = None if self.swept_term is None else terms[self.swept_term][0][:, 0]
        self.rest_terms = [k for k in kept if k != self.swept_term]
        # A term with one level adds nothing, and keeps the arrays' shapes.
        nothing = [(np.zeros((len(network.i), 1), dtype=np.int32), 1)]
        self.rest = Effects.of([terms[k] for k in self.rest_terms] or nothing)
        found = [(owners(codes, size, network), size) for codes, size in self.rest.terms]
        #: For each level of `rest`: the node that it belongs to, or -1.
        self.owner = np.concatenate(
            [np.full(size, -1) if own is None else own for own, size in found]
        )
        #: For each term: its size if it is in `rest` and belongs to no node, or else 0.
        self.shared = np.zeros(len(terms), dtype=int)
        for k, (own, size) in zip(self.rest_terms, found, strict=False):
            self.shared[k] = size * (own is None)
        #: The number of swept levels, or of rows if no term is swept.
        self.n_ties = len(self.levels) if self.swept is None else int(self.swept.max()) + 1
        self.widest = widest or widest_group(len(self.levels), self.n_ties)
        #: Each level's group (-1 if it has no node), and its position in the group.
        self.group, self.slot = self._groups()
        self.width = int(self.slot.max()) + 1

    @cached_property
    def incidence(self) -> Any:
        """The sparse matrix of rows by the levels of `rest`."""
        return self.rest.incidence()

    @cached_property
    def by_level(self) -> Any:
        """Its transpose. Held by levels, it sums faster than a view would."""
        return self._transposed(self.incidence)

    @cached_property
    def by_swept_level(self) -> Any:
        """The same for the swept term. It has no rows if there is none."""
        if self.swept_term is None:
            return sparse.csr_matrix((0, len(self.network.i)))
        return self._transposed(Effects.of([self.effects.terms[self.swept_term]]).incidence())

    def _transposed(self, dummies: Any) -> Any:
        """Its entries are all ones, so it shares those of `incidence`."""
        out = dummies.T.tocsr()
        out.data = self.incidence.data[: out.nnz]
        return out

    def rank(self) -> int:
        """The number of effects that are free."""
        return absorbed_rank(self.effects, self.network)

    @cached_property
    def levels(self) -> Array:
        """Each row's levels in `rest`."""
        return self.incidence.indices.reshape(len(self.network.i), -1)

    def _groups(self) -> tuple[Array, Array]:
        n_levels, owned = len(self.owner), np.flatnonzero(self.owner >= 0)
        ties = np.arange(len(self.levels)) if self.swept is None else self.swept
        owner = self.owner[self.levels]
        second = owner > np.minimum(self.network.i, self.network.j)[:, None]
        ties, levels = (2 * ties[:, None] + second)[owner >= 0], self.levels[owner >= 0]
        # Each level is joined to one of those that the same tie holds for its node.
        held = np.zeros(2 * self.n_ties, dtype=levels.dtype)
        held[ties] = levels
        component = components(levels, held[ties], n_levels)[owned]
        order, place = np.argsort(component, kind="stable"), np.empty(len(owned), dtype=int)
        place[order] = np.arange(len(owned)) - np.searchsorted(component[order], component[order])
        # Each group is padded to the widest, which must not outgrow the rows.
        width = min(self.widest, int(place.max(initial=0)) + 1)
        while np.count_nonzero(place % width == 0) * width**2 > _WIDEST * len(owner) + 2**22:
            width //= 2
        group, slot = np.full(n_levels, -1), np.zeros(n_levels, dtype=int)
        keys = component.astype(np.int64) * n_levels + place // width
        group[owned], slot[owned] = np.unique(keys, return_inverse=True)[1], place % width
        return group, slot

    @cached_property
    def group_sums(self) -> GroupSums:
        rows = np.arange(len(self.levels))
        return GroupSums(self, rows, self.group[self.levels], self.group.max() + 1)

    def joined(self, swept: Array, rest: Array) -> Array:
        """One vector of coefficients, in the order of the terms."""
        out = np.zeros(sum(self.effects.sizes))
        parts = self.effects.split(out)
        for k, own in zip(self.rest_terms, self.rest.split(rest), strict=False):
            parts[k][:] = own
        if self.swept_term is not None:
            parts[self.swept_term][:] = swept
        return out


class GroupSums:
    """The diagonal submatrices of ``F' W F``, and ``F' v``, on some rows. F codes `rest`.

    `keys` assigns each level of each row to one of `n_keys` sums, or to none with -1. Levels with
    one key must be in one group of the layout. A slot is a level's position in its group.
    """

    def __init__(self, layout: EffectsLayout, rows: Array, keys: Array, n_keys: int) -> None:
        width, slots = layout.width, layout.slot.take(layout.levels.take(rows, axis=0))
        self._shape, places = (n_keys, width, width), keys * width + slots
        entries = slice(None) if keys.min(initial=0) >= 0 else np.flatnonzero(keys >= 0)
        self._rows = rows.repeat(keys.shape[1])[entries]
        self._places, self._slots = places.ravel()[entries], slots.ravel()[entries]
        self._shared = []
        for a, b in itertools.permutations(range(keys.shape[1]), 2):
            same = np.flatnonzero((keys[:, a] == keys[:, b]) & (keys[:, a] >= 0))
            self._shared.append((rows[same], places[same, a] * width + slots[same, b]))
        self._parents = None
        if layout.swept is not None and n_keys:
            parents = layout.swept.take(self._rows)
            self._cells = crossed(parents, keys.ravel()[entries])
            self._parents = np.zeros(self._cells.max(initial=-1) + 1, dtype=int)
            self._parents[self._cells] = parents

    def moments(self, values: Array) -> Array:
        """Keys by slots by columns: sums of `values`, which has an entry for every row."""
        size = self._shape[0] * self._shape[1]
        return group_sums(self._places, values[self._rows], size).reshape(*self._shape[:2], -1)

    def hessians(self, weights: Array, inverse_totals: Array) -> tuple[Array, Array]:
        """Each key's submatrix of ``F' W F``, less the swept part; and its weights."""
        (n_keys, width, _), own = self._shape, weights[self._rows]
        totals = np.bincount(self._places, own, n_keys * width).reshape(n_keys, width)
        out = totals[:, :, None] * np.eye(width)
        for rows, places in self._shared:
            np.add.at(out.reshape(-1), places, weights[rows])
        if self._parents is not None:
            size = len(self._parents)
            shares = np.bincount(self._cells * width + self._slots, own, size * width)
            shares = shares.reshape(size, width) * inverse_totals[self._parents, None]
            ties = sparse.coo_matrix((own, (self._places, self._cells)), (n_keys * width, size))
            out -= (ties @ shares).reshape(out.shape)
        return out, totals


def regularised(hessians: Array, totals: Array, ridge: float) -> tuple[Array, Array]:
    """Matrices scaled by their levels' weights, with a ridge; and the scales, 0 if empty."""
    scale = reciprocal(np.sqrt(totals))
    return hessians * scale[:, :, None] * scale[:, None] + ridge * np.eye(totals.shape[1]), scale


def reciprocal(values: Array) -> Array:
    """``1 / values``, and zero where a value is not positive."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
