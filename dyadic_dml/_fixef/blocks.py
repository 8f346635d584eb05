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
    #: Each of the batch's nodes' number in the whole network, which has `n_nodes` nodes.
    nodes: Array
    n_nodes: int
    #: A number that no other batch of the same fit has.
    number: int = 0
    #: Where its rows came from, so that results can be put back. In memory, a `PlacesInDesign`.
    origin: Any = None

    @cached_property
    def layout(self) -> EffectsLayout:
        """The demeaner's arrangement of the absorbed effects on the batch's rows."""
        effects = self.rows.design.effects
        assert effects is not None
        return EffectsLayout(effects.take(self.rows.positions), self.rows.network)

    def take(self, flags: Array) -> Batch | None:
        """Return a batch of the flagged rows, or None if no row is flagged."""
        return replace(self, rows=self.rows.take(flags)) if flags.any() else None

    def with_offset(self, values: Array) -> Batch:
        """Return the same batch with `values`, one for each row, in place of its offset."""
        offset = np.zeros(len(self.rows.design))
        offset[self.rows.positions] = values
        design = replace(self.rows.design, offset=offset)
        return replace(self, rows=Rows(design, self.rows.positions))

    def touches(self, node: int) -> Array:
        """Flag the rows that involve `node`, which is a number in the whole network."""
        network, is_node = self.rows.network, self.nodes == node
        return is_node[network.i] | is_node[network.j]

    def on_all_nodes(self, values: Array) -> Array:
        """Expand `values` from the batch's nodes to all nodes, with zeros for the absent ones."""
        if len(self.nodes) == self.n_nodes:
            return values
        out = np.zeros((self.n_nodes, *values.shape[1:]), values.dtype)
        out[self.nodes] = values
        return out

    def node_sums(self, values: Array) -> Array:
        """Sum `values` over the batch's rows of each node of the whole network."""
        return self.on_all_nodes(self.rows.network.node_sums(values))

    def pair_keys(self) -> Array:
        """Give each pair a key that all batches share: ``lower node * n_nodes + higher node``."""
        network = self.rows.network
        row_of_pair = one_of_each(network.pair)
        i, j = self.nodes[network.i[row_of_pair]], self.nodes[network.j[row_of_pair]]
        return np.minimum(i, j).astype(np.int64) * self.n_nodes + np.maximum(i, j)


class PlacesInDesign(NamedTuple):
    """The positions of a batch's rows and levels in the design from which it was cut."""

    rows: Array
    levels: Array


def whole(design: Design) -> Batch:
    """Return all rows of the design as one batch."""
    n_levels = sum(design.effects.sizes) if design.effects else 0
    rows, n_nodes = Rows(design), design.network.n_nodes
    origin = PlacesInDesign(rows.positions, np.arange(n_levels))
    return Batch(rows, np.arange(n_nodes), n_nodes, origin=origin)


def split(design: Design, n_jobs: int | None = 1) -> Local[Batch]:
    """Divide the rows into batches of whole blocks, of about `tuning.BATCH` rows each.

    A small design stays whole. So does one with over nine tenths of its rows in a single block,
    since cutting it would copy the rows and gain nothing.
    """
    assert design.effects is not None
    if len(design) < 2 * tuning.BATCH:
        return Local([whole(design)])
    block = block_of_rows(design.effects)
    if (sizes := np.bincount(block)).max() > 0.9 * len(design):
        return Local([whole(design)])
    batch = batch_numbers(sizes, tuning.BATCH)
    # numpy sorts narrow integers much faster.
    parts = members(batch.astype(np.min_scalar_type(batch[-1]))[block])
    return Local(enumerate(parts), n_jobs).derive(_cut, design)


def batch_numbers(sizes: Array, n_rows: float) -> Array:
    """Gather consecutive blocks, of `sizes` rows each, into batches of about `n_rows` rows.

    Returns each block's batch, numbered from 0 without gaps.
    """
    middles = np.cumsum(sizes) - sizes / 2
    return np.unique(middles // n_rows, return_inverse=True)[1]


def block_of_rows(effects: Effects) -> Array:
    """Number each row's block, so that rows of different blocks share no absorbed effect.

    A block is a connected component of the graph that joins each row's first level to its others.
    """
    first, *others = effects.levels().T
    if not others:
        return first
    return components(np.tile(first, len(others)), np.concatenate(others), sum(effects.sizes))[
        first
    ]


def _renumber(codes: Array, size: int) -> tuple[Array, Array]:
    """Return the distinct `codes` in order, and `codes` renumbered from 0 as places among those.

    For example, [7, 2, 7] gives [2, 7] and [1, 0, 1]. All codes are below `size`, so this needs
    none of the sorting that `np.unique` does. It gives a batch its own compact numbers for nodes
    and for absorbed levels.
    """
    seen, places = np.zeros(size, dtype=bool), np.empty(size, dtype=np.int32)
    seen[codes] = True
    present = np.flatnonzero(seen)
    places[present] = np.arange(len(present))
    return present, places.take(codes).astype(codes.dtype, copy=False)


def _cut(part: tuple[int, Array], design: Design) -> Batch:
    """Copy some rows of `design` into a batch that numbers its own nodes and levels from 0.

    `part` is the batch's number and the positions of its rows. The batch remembers which nodes,
    rows and levels of the whole design it has.
    """
    (number, rows), network = part, design.network
    nodes, ends = _renumber(np.array([network.i[rows], network.j[rows]]), network.n_nodes)
    subset = design.take(rows, Network(ends[0], ends[1], len(nodes)))
    assert subset.effects is not None
    terms, levels, start = [], [], 0
    for term in subset.effects.terms:
        present, codes = _renumber(term.codes, term.size)
        terms.append(replace(term, codes=codes, size=len(present)))
        levels.append(present + start)
        start += term.size
    subset, origin = (
        replace(subset, effects=Effects(terms)),
        PlacesInDesign(rows, np.hstack(levels)),
    )
    return Batch(Rows(subset), nodes, network.n_nodes, number, origin)
