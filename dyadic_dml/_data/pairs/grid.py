"""Which pairs exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._linalg import Array
from .nodes import Nodes

#: The two nodes, as rows of their table, and which of a row's periods is meant.
Pairs = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Grid:
    """The pairs inside each block, which is the nodes of one period and group."""

    nodes: Nodes
    directed: bool
    loops: bool

    @cached_property
    def _block(self) -> Array:
        group, period = self.nodes.group, self.nodes.period
        return group if period is None else period * (group.max() + 1) + group

    @cached_property
    def _partners(self) -> tuple[Array, Array, Array]:
        """The nodes by block and side; where each one's run of partners starts; and its length."""
        side = self.nodes.side
        key = 2 * self._block + (0 if side is None else side)
        order = np.argsort(key, kind="stable")
        key, even = key[order], 2 * self._block[order]
        start, middle, stop = (np.searchsorted(key, even + k) for k in range(3))
        if side is not None:
            start = np.where(side[order], stop, middle)
        elif not self.directed:
            start = np.arange(len(key)) + (not self.loops)
        return order, start, stop - start

    def count(self) -> int:
        order, _, lengths = self._partners
        total = int(lengths.sum())
        if self.directed and self.nodes.side is not None:
            total *= 2
        elif self.directed and not self.loops:
            total -= len(order)
        return total * self.nodes.copies

    def pairs(self) -> Pairs:
        i, j = self._of_table()
        copies = self.nodes.copies
        return np.tile(i, copies), np.tile(j, copies), np.arange(copies).repeat(len(i))

    def _of_table(self) -> tuple[Array, Array]:
        order, start, lengths = self._partners
        i = order.repeat(lengths)
        j = order[np.arange(len(i)) + (start + lengths - lengths.cumsum()).repeat(lengths)]
        if self.nodes.side is not None:
            return self._with_reverse(i, j) if self.directed else (i, j)
        if self.directed:
            return (i, j) if self.loops else (i[i != j], j[i != j])
        return (i, j) if self.nodes.period is None else self._as_first_met(i, j)

    def _with_reverse(self, i: Array, j: Array) -> tuple[Array, Array]:
        i, j = np.append(i, j), np.append(j, i)
        order = np.argsort(self._block[i], kind="stable")
        return i[order], j[order]

    def _as_first_met(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Each pair the way round that it has in its first period."""
        node = self.nodes.table.index.factorize()[0]
        pair = pd.factorize(self.key(node[i], node[j], 0))[0]
        first = np.flatnonzero(~pd.Index(pair).duplicated())
        same = node[i] == node[i[first]][pair]
        return np.where(same, i, j), np.where(same, j, i)

    def key(self, i: Array, j: Array, copy: Array | int) -> Array:
        """A number for each pair."""
        i, j = (i, j) if self.directed else (np.minimum(i, j), np.maximum(i, j))
        size = np.int64(len(self.nodes.table))
        return (copy * size + i.astype(np.int64)) * size + j
