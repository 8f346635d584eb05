"""A design in partitions. Each reduction runs the in-memory one on every partition, and adds up."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._design import tuning
from .._design.assembled import Arrays, Assembled
from .._design.matrix import Gram, LazyGram, Matrix, WholeGram, needs_local_data
from .._design.network import Network
from .._linalg import Array
from .parts import Calls, Parts, Selection, cut

#: The most columns that are brought to the client for all rows at once.
FEW = 16


@dataclass(frozen=True)
class Blocks(Assembled):
    """The built columns on the workers: an `Arrays` for each partition, with `sizes` rows."""

    parts: Parts
    sizes: Sequence[int]
    ranges: tuple[Array, Array]

    def _map(self, function: Callable[[Arrays], Any]) -> list[Any]:
        return self.parts.map(self.parts.each(function))

    def column(self, col: int) -> Array:
        return np.concatenate(self._map(lambda block: block.column(col).copy()))

    def counts(self, cols: Array, most: float) -> Array:
        return self.parts.sum(self.parts.each(lambda block: (block.counts(cols, most),)))[0]

    def nonzeros(self, cols: Array) -> list[Array]:
        found, starts = self._map(lambda block: block.nonzeros(cols)), np.cumsum([0, *self.sizes])
        return [np.concatenate(list(map(np.add, own, starts))) for own in zip(*found, strict=True)]

    def less(self, shift: Array, offset: Array | None = None) -> Partitioned:
        if offset is None and not shift.any():
            return Partitioned(self)
        cuts = np.cumsum(self.sizes)[:-1]
        offsets = [None] * len(self.sizes) if offset is None else np.split(offset, cuts)
        calls = {k: partial(_less, shift, own) for k, own in enumerate(offsets)}
        return Partitioned(replace(self, parts=self.parts.derive(calls)))


def _less(shift: Array, offset: Array | None, block: Arrays) -> Arrays:
    """A task must leave its input as it is, since it may run again."""
    copy = replace(block, dense=block.dense.copy())
    copy.less(shift, offset)
    return copy


def _on_rows(function: Callable[..., Any], rows: Selection, vectors: list, block: Arrays) -> Any:
    return function(block.matrix(keeps_copies=False).take(rows.rows()), *vectors)


def _joined(function: Callable[..., Any], places: list, arguments: tuple, *pieces: Array) -> Any:
    return function(_in_order(places, pieces).__getitem__, *arguments)


def _in_order(places: Iterable[Any], pieces: Sequence[Array]) -> Array:
    out = np.empty((sum(map(len, pieces)), *pieces[0].shape[1:]))
    for own, piece in zip(places, pieces, strict=True):
        out[own] = piece
    return out


class Partitioned(Matrix):
    """The rows `selection` of some blocks (by default all)."""

    def __init__(self, blocks: Blocks, selection: Array | None = None) -> None:
        self._blocks, self._selection = blocks, selection
        n_rows = sum(blocks.sizes) if selection is None else len(selection)
        self.shape = n_rows, len(blocks.ranges[0])
        self.batch_size = max(blocks.sizes)

    def __reduce__(self) -> tuple[Any, ...]:
        raise needs_local_data("Pickling a model", "Save its results with remove_data=True")

    @cached_property
    def _cuts(self) -> dict[int, tuple[Any, Selection]]:
        selection = np.arange(self.shape[0]) if self._selection is None else self._selection
        return cut(selection, self._blocks.sizes) or {0: (slice(0), Selection(selection, False))}

    @property
    def _places(self) -> list[Any]:
        return [places for places, _ in self._cuts.values()]

    def _calls(self, function: Callable[..., Any], *vectors: Array) -> Calls:
        """``function(matrix, *vectors)`` on each partition's share of these rows."""
        return {
            k: partial(_on_rows, function, rows, [vector[places] for vector in vectors])
            for k, (places, rows) in self._cuts.items()
        }

    def _sum(self, function: Callable[..., tuple], *vectors: Array) -> tuple:
        """The sum over partitions of ``function(matrix, *vectors)``."""
        return self._blocks.parts.sum(self._calls(function, *vectors))

    def _by_row(self, function: Callable[[Matrix], Array]) -> Array:
        return _in_order(self._places, self._blocks.parts.map(self._calls(function)))

    def take(self, rows: Array) -> Partitioned:
        return Partitioned(self._blocks, rows if self._selection is None else self._selection[rows])

    def plus(self, shift: Array) -> Partitioned:
        whole = self._blocks.less(-shift)
        return whole if self._selection is None else whole.take(self._selection)

    def read(self, cols: Array, rows: Array | None = None) -> Array:
        if rows is not None:
            return self.take(rows).read(cols)
        if len(cols) > FEW and self.shape[0] * len(cols) > FEW * sum(self._blocks.sizes):
            raise needs_local_data(
                f"Working on {len(cols):,} columns row by row",
                f"Keep to {FEW} targets and instruments, and do not read rows.x in a Score",
            )
        return self._by_row(lambda matrix: matrix.read(cols))

    def total(self, cols: Array, function: Callable[..., tuple], *vectors: Array) -> tuple:
        return self._sum(lambda matrix, *own: matrix.total(cols, function, *own), *vectors)

    def apply(
        self, cols: Array, function: Callable[..., Any], jobs: Iterable[tuple[Array, tuple]]
    ) -> Iterator[Any]:
        def job(rows: Array, arguments: tuple) -> tuple[Calls, Callable[..., Any]]:
            batch = self.take(rows)
            reads = batch._calls(lambda matrix: matrix.read(cols))
            return reads, partial(_joined, function, batch._places, arguments)

        return self._blocks.parts.regroup(job(rows, arguments) for rows, arguments in jobs)

    def times(self, coef: Array) -> Array:
        return self._by_row(lambda matrix: matrix.times(coef))

    def cross(self, values: Array) -> Array:
        return self._sum(lambda matrix, own: (matrix.cross(own),), values)[0]

    def squares(self, weights: Array, cols: Array) -> Array:
        if not len(cols):
            return np.zeros(0)
        return self._sum(lambda matrix, own: (matrix.squares(own, cols),), weights)[0]

    def node_cross(
        self, network: Network, values: Array, weights: Array, cols: Array
    ) -> tuple[Array, Array]:
        n_nodes = network.n_nodes

        def sums(matrix: Matrix, i: Array, j: Array, values: Array, weights: Array) -> tuple:
            return matrix.node_cross(Network(i, j, n_nodes), values, weights, cols)

        return self._sum(sums, network.i, network.j, values, weights)

    def gram(self, weights: Array, n_lassos: int) -> Gram:
        """A pass over the data costs more under Dask, so each lasso counts as two."""
        if tuning.whole_gram_pays(self.shape[1], 2 * n_lassos):
            return WholeGram(self._products(weights, 2, np.arange(self.shape[1]))[0])
        return LazyGram(self, weights, lambda cols, _: self._products(weights, 0, cols))

    def _products(self, weights: Array, n_lassos: int, cols: Array) -> tuple:
        def part(matrix: Matrix, weights: Array) -> tuple[Array, Array]:
            gram = matrix.gram(weights, n_lassos)
            return gram.columns(cols), gram.diagonal

        return self._sum(part, weights)
