"""How absorbed effects lie on the network: which belong to a pair, and which to a node."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._linalg.matrices import Array
from .._rows.effects import Effects
from .._rows.network import Network, group_sums

#: The most levels in one block.
_WIDEST = 64


def _constant_within(codes: Array, values: Array, size: int) -> Array | None:
    """Each level's one value (-1 if it has no rows), or None if some level has several."""
    found = np.full(size, -1)
    found[codes] = values
    return found if np.array_equal(found[codes], values) else None


def owners(codes: Array, size: int, network: Network) -> Array | None:
    """Each level's node, if the term's levels belong to nodes, as exporter-years do."""
    for ends in ((network.i, network.j), (network.j, network.i)):
        if (
            found := _constant_within(codes, np.column_stack(ends[: codes.shape[1]]), size)
        ) is not None:
            return found
    return None


def lies_within(codes: Array, size: int, values: Array) -> bool:
    return codes.shape[1] == 1 and _constant_within(codes[:, 0], values, size) is not None


class Layout:
    """The largest term whose levels lie within pairs is `swept` out exactly. The others are `rest`.

    Their levels are put in blocks: a node's, as far as rows or swept levels tie them together.
    Domestic flows tie its exporter-years to its importer-years, and are why a solver that takes
    one term at a time crawls.
    """

    def __init__(self, effects: Effects, network: Network) -> None:
        self.effects, self.network = effects, network
        terms = list(zip(effects.codes, effects.sizes, strict=True))
        by_size = sorted(range(len(terms)), key=lambda k: -terms[k][1])
        self.swept_term = next((k for k in by_size if lies_within(*terms[k], network.pair)), None)
        self.swept = None if self.swept_term is None else terms.pop(self.swept_term)[0][:, 0]
        # A term with one level adds nothing, and leaves something to solve for.
        terms = terms or [(np.zeros((len(network.i), 1), dtype=np.int32), 1)]
        self.rest = Effects(*map(list, zip(*terms, strict=True)))
        self.incidence = self.rest.incidence()
        self.levels = self.incidence.indices.reshape(len(network.i), -1)
        found = [(owners(codes, size, network), size) for codes, size in terms]
        #: Each of the rest's levels' node, or -1.
        self.owner = np.concatenate(
            [np.full(size, -1) if own is None else own for own, size in found]
        )
        self.n_shared = sum(size for own, size in found if own is None and size > 1)
        self.block, self.slot = self._blocks()
        self.width = int(self.slot.max()) + 1

    def _blocks(self) -> tuple[Array, Array]:
        n_levels, owner = len(self.owner), self.owner[self.levels]
        ties = np.arange(len(owner)) if self.swept is None else self.swept
        ties = (
            n_levels
            + 2 * ties[:, None]
            + (owner > np.minimum(self.network.i, self.network.j)[:, None])
        )
        edges, size = (ties[owner >= 0], self.levels[owner >= 0]), int(ties.max()) + 1
        graph = sparse.coo_matrix((np.ones(len(edges[0])), edges), (size, size))
        group = csgraph.connected_components(graph, directed=False)[1][:n_levels]
        order = np.argsort(group, kind="stable")
        place = np.empty(n_levels, dtype=int)
        place[order] = np.arange(n_levels) - np.searchsorted(group[order], group[order])
        # Each swept level holds a vector as wide as a block, which must not outgrow the rows.
        n_ties = len(owner) if self.swept is None else int(self.swept.max()) + 1
        width = int(np.clip(8 * len(owner) // n_ties, 8, _WIDEST))
        block = np.unique(group.astype(np.int64) * n_levels + place // width, return_inverse=True)[
            1
        ]
        return block, place % width

    @cached_property
    def block_sums(self) -> BlockSums:
        return BlockSums(
            self, np.arange(len(self.levels)), self.block[self.levels], self.block.max() + 1
        )

    def joined(self, swept: Array, rest: Array) -> Array:
        """One vector of coefficients, in the order of the terms."""
        if self.swept_term is None:
            return rest
        parts = self.rest.split(rest)[: len(self.effects.sizes) - 1]
        return np.concatenate([*parts[: self.swept_term], swept, *parts[self.swept_term :]])


class BlockSums:
    """Sums over the levels of some rows. Each level of each row has one of `n_keys` keys, or -1.

    Levels with one key must be in one block.
    """

    def __init__(self, layout: Layout, rows: Array, keys: Array, n_keys: int) -> None:
        width, slots = layout.width, layout.slot[layout.levels[rows]]
        self._shape, places = (n_keys, width, width), keys * width + slots
        entries = np.nonzero(keys >= 0)
        self._rows, self._places, self._slots = rows[entries[0]], places[entries], slots[entries]
        self._shared = []
        for a, b in itertools.permutations(range(keys.shape[1]), 2):
            same = np.flatnonzero((keys[:, a] == keys[:, b]) & (keys[:, a] >= 0))
            self._shared.append((rows[same], places[same, a] * width + slots[same, b]))
        self._parents = None
        if layout.swept is not None:
            ties = layout.swept[self._rows].astype(np.int64) * n_keys + keys[entries]
            ties, self._groups = np.unique(ties, return_inverse=True)
            self._parents = ties // n_keys

    def moments(self, values: Array) -> Array:
        """Keys by slots by columns: sums of `values`, which has an entry for every row."""
        size = self._shape[0] * self._shape[1]
        return group_sums(self._places, values[self._rows], size).reshape(*self._shape[:2], -1)

    def hessians(self, weights: Array, inverse_totals: Array) -> tuple[Array, Array]:
        """For each key, the levels' Hessian once the swept term is out; and their weights."""
        (n_keys, width, _), own = self._shape, weights[self._rows]
        totals = np.bincount(self._places, own, n_keys * width).reshape(n_keys, width)
        out = totals[:, :, None] * np.eye(width)
        for rows, places in self._shared:
            np.add.at(out.reshape(-1), places, weights[rows])
        if self._parents is not None:
            size = len(self._parents)
            shares = np.bincount(self._groups * width + self._slots, own, size * width)
            shares = shares.reshape(size, width) * inverse_totals[self._parents, None]
            ties = sparse.coo_matrix((own, (self._places, self._groups)), (n_keys * width, size))
            out -= (ties @ shares).reshape(out.shape)
        return out, totals


def regularised(hessians: Array, totals: Array, ridge: float) -> tuple[Array, Array]:
    """Blocks scaled by their levels' weights, with a ridge; and the scales, 0 for an empty slot."""
    scale = reciprocal(np.sqrt(totals))
    return hessians * scale[:, :, None] * scale[:, None] + ridge * np.eye(totals.shape[1]), scale


def reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
