"""Which pairs exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._linalg import Array
from .nodes import Nodes

#: For each pair: its two nodes, as rows of the table of nodes, and its copy. The copy numbers the
#: combinations of the columns of ``time=`` that the table lacks, and is 0 if it lacks none.
Pairs = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Grid:
    """All pairs of nodes within each pool. A pool is the nodes of one period and one group."""

    nodes: Nodes
    directed: bool
    loops: bool

    @cached_property
    def _pool(self) -> Array:
        """A number for each row of the table of nodes, which tells its period and group.

        Only nodes with the same number, which form a pool, are paired with each other.
        """
        group, period = self.nodes.group, self.nodes.period
        return group if period is None else period * (group.max() + 1) + group

    @cached_property
    def _partners(self) -> tuple[Array, Array, Array]:
        """The nodes that each node is paired with, as a run in a sorted list of the nodes.

        Returns ``order, start, length``. `order` sorts the table's rows by pool (period and group)
        and side, and the partners of ``order[k]`` are ``order[start[k] : start[k] + length[k]]``.
        With two sides, the first has the second as partners, and the second has none. Otherwise a
        node has its whole pool if pairs are directed, and the nodes after it if not. The pairs are
        counted and listed from these runs.
        """
        side = self.nodes.side
        key = 2 * self._pool + (0 if side is None else side)
        order = np.argsort(key, kind="stable")
        key, pool_key = key[order], 2 * self._pool[order]
        start, middle, stop = (np.searchsorted(key, pool_key + k) for k in range(3))
        if side is not None:
            start = np.where(side[order], stop, middle)
        elif not self.directed:
            start = np.arange(len(key)) + (not self.loops)
        return order, start, stop - start

    def count(self) -> int:
        """Count the pairs without listing them, so that too many can be refused first."""
        order, _, lengths = self._partners
        total = int(lengths.sum())
        if self.directed and self.nodes.side is not None:
            total *= 2
        elif self.directed and not self.loops:
            total -= len(order)
        return total * self.nodes.copies

    def pairs(self) -> Pairs:
        """List every pair, by period and group: its two rows of the nodes' table, and its copy."""
        order, start, lengths = self._partners
        i = order.repeat(lengths)
        j = order[np.arange(len(i)) + (start + lengths - lengths.cumsum()).repeat(lengths)]
        if self.directed and self.nodes.side is not None:
            # Each pair across the sides is listed once so far. Add its reverse, in its own pool.
            i, j = np.append(i, j), np.append(j, i)
            by_pool = np.argsort(self._pool[i], kind="stable")
            i, j = i[by_pool], j[by_pool]
        elif self.directed and not self.loops:
            i, j = i[i != j], j[i != j]
        elif not self.directed and self.nodes.side is None and self.nodes.period is not None:
            i, j = self._as_first_met(i, j)
        copies = self.nodes.copies
        return np.tile(i, copies), np.tile(j, copies), np.arange(copies).repeat(len(i))

    def _as_first_met(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Order each undirected pair's two nodes in every period as they are in its first period.

        `i` and `j` are rows of the table of nodes, which may list the nodes in another order each
        period. A pair then has the same node_i and the same node_j in all periods of the result.
        """
        node = self.nodes.table.index.factorize()[0]
        pair = pd.factorize(self.key(node[i], node[j], 0))[0]
        first = np.flatnonzero(~pd.Index(pair).duplicated())
        same = node[i] == node[i[first]][pair]
        return np.where(same, i, j), np.where(same, j, i)

    def key(self, i: Array, j: Array, copy: Array | int) -> Array:
        """Give each pair of rows `i`, `j` in its `copy` an integer, to match edges to pairs.

        Unless pairs are directed, (i, j) and (j, i) get the same one.
        """
        i, j = (i, j) if self.directed else (np.minimum(i, j), np.maximum(i, j))
        size = np.int64(len(self.nodes.table))
        return (copy * size + i.astype(np.int64)) * size + j
