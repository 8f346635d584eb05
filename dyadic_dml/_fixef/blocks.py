"""Blocks: sets of rows that share no absorbed effect, such as products or villages.

Given the slopes, each block's effects are found alone. Small blocks are gathered into batches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._design import tuning
from .._design.design import Design, Rows
from .._design.effects import Effects
from .._design.network import Network, components, members, one_of_each
from .._linalg import Array
from .batches import Local
from .layout import EffectsLayout


@dataclass(frozen=True, eq=False)
class Batch:
    """The rows of some whole blocks, in a design that numbers its own nodes and levels."""

    rows: Rows
    #: For each of its nodes, the number among the whole network's `n_nodes`.
    nodes: Array
    n_nodes: int
    #: What tells it from the other batches.
    number: int = 0
    #: What its maker needs, to put results back among the rows that were given.
    origin: Any = None

    @cached_property
    def layout(self) -> EffectsLayout:
        effects = self.rows.design.effects
        assert effects is not None
        return EffectsLayout(effects.take(self.rows.positions), self.rows.network)

    def take(self, flags: Array) -> Batch | None:
        return replace(self, rows=self.rows.take(flags)) if flags.any() else None

    def with_offset(self, values: Array) -> Batch:
        """With these values, one for each row, in place of its offset."""
        offset = np.zeros(len(self.rows.design))
        offset[self.rows.positions] = values
        return replace(
            self, rows=Rows(replace(self.rows.design, offset=offset), self.rows.positions)
        )

    def touches(self, node: int) -> Array:
        """Flags for the rows of a node of the whole network."""
        network, is_it = self.rows.network, self.nodes == node
        return is_it[network.i] | is_it[network.j]

    def on_all_nodes(self, values: Array) -> Array:
        """From an entry for each of its nodes to one for each of the network's, with zeros."""
        if len(self.nodes) == self.n_nodes:
            return values
        out = np.zeros((self.n_nodes, *values.shape[1:]), values.dtype)
        out[self.nodes] = values
        return out

    def node_sums(self, values: Array) -> Array:
        return self.on_all_nodes(self.rows.network.node_sums(values))

    def pair_keys(self) -> Array:
        """For each of its pairs, in order: ``lower node * n_nodes + higher node``."""
        network = self.rows.network
        one = one_of_each(network.pair)
        i, j = self.nodes[network.i[one]], self.nodes[network.j[one]]
        return np.minimum(i, j).astype(np.int64) * self.n_nodes + np.maximum(i, j)


class PlacesInDesign(NamedTuple):
    """Of a batch cut from a design in memory: the places of its rows and of its levels."""

    rows: Array
    levels: Array


def whole(design: Design) -> Batch:
    """All rows as one batch."""
    size = design.network.n_nodes
    n_levels = sum(design.effects.sizes) if design.effects else 0
    rows = Rows(design)
    return Batch(
        rows, np.arange(size), size, origin=PlacesInDesign(rows.positions, np.arange(n_levels))
    )


def split(design: Design, n_jobs: int | None = 1) -> Local[Batch]:
    """In batches of about `tuning.BATCH` rows, as far as its blocks allow."""
    assert design.effects is not None
    if len(design) < 2 * tuning.BATCH:
        return Local([whole(design)])
    block = _blocks(design.effects)
    if (sizes := np.bincount(block)).max() > 0.9 * len(design):
        return Local([whole(design)])
    batch = batch_numbers(sizes, tuning.BATCH)
    parts = members(batch.astype(np.min_scalar_type(batch[-1]))[block])
    return Local(enumerate(parts), n_jobs).derive(_cut, design)


def batch_numbers(sizes: Array, n_rows: float) -> Array:
    """For blocks of these sizes, taken in order: each one's batch of about `n_rows` rows."""
    middles = np.cumsum(sizes) - sizes / 2
    return np.unique(middles // n_rows, return_inverse=True)[1]


def _blocks(effects: Effects) -> Array:
    """Each row's component, in the graph that joins the levels which share a row."""
    starts = np.cumsum([0, *effects.sizes]).tolist()
    pairs = zip(effects.codes, starts, strict=False)
    first, *others = (column + start for codes, start in pairs for column in codes.T)
    if not others:
        return first
    return components(np.tile(first, len(others)), np.concatenate(others), starts[-1])[first]


def _own_numbers(codes: Array, size: int) -> tuple[Array, Array]:
    """The codes that occur, and each entry's place among them."""
    seen, places = np.zeros(size, dtype=bool), np.empty(size, dtype=np.int32)
    seen[codes] = True
    present = np.flatnonzero(seen)
    places[present] = np.arange(len(present))
    return present, places.take(codes).astype(codes.dtype, copy=False)


def _cut(part: tuple[int, Array], design: Design) -> Batch:
    (number, rows), network = part, design.network
    nodes, ends = _own_numbers(np.array([network.i[rows], network.j[rows]]), network.n_nodes)
    own = design.take(rows, Network(ends[0], ends[1], len(nodes)))
    assert own.effects is not None
    found = [_own_numbers(*term) for term in own.effects.terms]
    effects = Effects.of([(codes, len(levels)) for levels, codes in found])
    starts = np.cumsum([0, *own.effects.sizes])
    levels = np.concatenate([one + start for (one, _), start in zip(found, starts, strict=False)])
    rows_of_batch = Rows(replace(own, effects=effects))
    return Batch(rows_of_batch, nodes, network.n_nodes, number, PlacesInDesign(rows, levels))
