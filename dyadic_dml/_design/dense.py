"""A matrix held as one array, and the copies of its columns that all its views share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg import Array, inner_products
from . import tuning
from .by_columns import ByColumns
from .matrix import Gram, InMemory, LazyGram, WholeGram
from .network import Network, members
from .tuning import chunks


def aligned(values: Array) -> Array:
    """An aligned, row-major array. Dask's may be unaligned, and `take` would then copy it whole."""
    return np.require(values, requirements=["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


class Store:
    """A row-major array and, if it `keeps_copies`, caches of up to `spare` numbers each."""

    def __init__(self, values: Array, keeps_copies: bool = True) -> None:
        self.values, self._columns = aligned(values), dict[int, Array]()
        self.spare = max(tuning.SPARE, values.size // 16) if tuning.SPARE and keeps_copies else 0

    @property
    def is_small(self) -> bool:
        """Whether there is room for `by_columns`."""
        return self.values.size <= min(self.spare, tuning.SMALL)

    @cached_property
    def mostly_zero(self) -> Array:
        """A flag for each column."""
        return np.count_nonzero(self.values, axis=0) <= tuning.SPARSE_SHARE * len(self.values)

    @cached_property
    def by_columns(self) -> ByColumns:
        """Once it is made it also serves `gather`, which then copies no dense column again."""
        copy = ByColumns(self.values, self.mostly_zero)
        self._columns.update(copy.dense_columns())
        return copy

    def by_rows(self, cols: Array, selection: Array) -> Array:
        """Rows by columns, straight from the array."""
        return self.values[selection[:, None], cols]

    def gather(self, cols: Array, selection: Array) -> Array:
        """Columns by rows. Columns that are read get contiguous copies, while there is room."""
        new = [col for col in cols.tolist() if col not in self._columns]
        if (len(new) + len(self._columns)) * len(self.values) > self.spare:
            return self._pick(cols, selection)
        if new:
            copies = self._pick(np.array(new), np.arange(len(self.values)))
            self._columns.update(zip(new, copies, strict=True))
        out = np.empty((len(cols), len(selection)))
        for row, col in zip(out, cols.tolist(), strict=True):
            self._columns[col].take(selection, out=row, mode="clip")
        return out

    def _pick(self, cols: Array, selection: Array) -> Array:
        flat, out = self.values.reshape(-1), np.empty((len(cols), len(selection)))
        for part in chunks(len(selection), 128):
            positions = cols[:, None] + selection[part] * self.values.shape[1]
            out[:, part] = flat.take(positions, mode="clip")
        return out


class Dense(InMemory):
    """The rows `selection` of an array, which is never copied for a view of some rows."""

    def __init__(self, values: Array | Store, selection: Array | None = None) -> None:
        self._store = values if isinstance(values, Store) else Store(values)
        self._values = self._store.values
        self._selection = np.arange(len(self._values)) if selection is None else selection
        super().__init__((len(self._selection), self._values.shape[1]), self._store.spare)

    def __reduce__(self) -> tuple[Any, ...]:
        return Dense, (self._values, self._selection)

    def take(self, rows: Array) -> Dense:
        return Dense(self._store, self._selection[rows])

    def read(self, cols: Array, rows: Array | None = None) -> Array:
        selection = self._selection if rows is None else self._selection[rows]
        if len(cols) <= tuning.FEW_COLUMNS:
            return self._store.gather(cols, selection).T
        return self._store.by_rows(cols, selection)

    def _gather(self, cols: Array, part: slice) -> Array:
        return self._store.gather(cols, self._selection[part])

    def plus(self, shift: Array) -> Dense:
        values = self._values[self._selection]
        values += shift
        return Dense(values)

    def _runs(self, width: int, least: int = 512) -> Iterator[tuple[slice, Array]]:
        """Chunks of whole rows, which the caller may overwrite."""
        for part in chunks(self.shape[0], width, least):
            yield part, self._values.take(self._selection[part], axis=0)

    @property
    def _by_columns_pays(self) -> bool:
        """That copy reads twice as fast, but must read all rows."""
        return self._store.is_small and 2 * self.shape[0] >= len(self._values)

    @property
    def _sparsity_pays(self) -> bool:
        """Gram matrices gain from that copy only if it skips at least half of the columns."""
        return self._by_columns_pays and self._store.mostly_zero.mean() >= 0.5

    def _spread(self, values: Array) -> Array:
        """A vector for these rows, with zeros for the others that are stored."""
        return np.bincount(self._selection, values, len(self._values))

    def cross(self, values: Array) -> Array:
        if self._by_columns_pays:
            return self._store.by_columns.cross(self._spread(values)[None])[:, 0]
        return self._sums([0], [values], 1)[0]

    def _sums(self, owners: list[Any], terms: list[Array], n_owners: int) -> Array:
        """Grouped sums, groups by columns: ``terms[k] * x`` is added to the group ``owners[k]``."""
        shape = self.shape[0], len(terms)
        ends, data = np.empty(shape, dtype=np.int32), np.empty(shape)
        for k, (owner, term) in enumerate(zip(owners, terms, strict=True)):
            ends[:, k], data[:, k] = owner, term
        parts = data.ravel(), ends.ravel(), len(terms) * self._starts
        return sparse.csc_matrix(parts, (n_owners, len(self._values))) @ self._values

    @cached_property
    def _starts(self) -> Array:
        """For each row of the array and its end: how many selected rows come before it."""
        starts = np.zeros(len(self._values) + 1, dtype=np.int32)
        starts[self._selection + 1] = 1
        return np.cumsum(starts, out=starts)

    def node_cross(
        self, network: Network, values: Array, weights: Array, cols: Array
    ) -> tuple[Array, Array]:
        n_nodes, ends = network.n_nodes + 1, [network.i, network.other]
        if len(cols) > tuning.FEW_COLUMNS:
            return self._sums(ends, [values] * 2, n_nodes), self._products(weights, cols, False)[0]
        terms = [values, values, *(weights * self._store.gather(cols, self._selection))]
        sums = self._sums([*ends, *range(n_nodes, n_nodes + len(cols))], terms, n_nodes + len(cols))
        return sums[:n_nodes], sums[n_nodes:].T

    def _products(self, weights: Array, cols: Array, diagonal: bool) -> tuple[Array, Array]:
        """Some columns of ``X' W X`` and, if asked, its diagonal."""
        if self._sparsity_pays:
            copy, weights = self._store.by_columns, self._spread(weights)
            vectors = self._store.gather(cols, np.arange(len(weights))) * weights
            return copy.cross(vectors), copy.squares(weights)
        across, squares = np.zeros((self.shape[1], len(cols))), np.zeros(self.shape[1])
        # BLAS has faster kernels for small products.
        for part, piece in self._runs(5 * self.shape[1], least=128):
            across += inner_products(piece.T, piece.T[cols] * weights[part])
            if diagonal:
                squares += weights[part] @ np.square(piece, out=piece)
        return across, squares

    def _whole_gram(self, weights: Array) -> Array:
        if self._sparsity_pays:
            return self._store.by_columns.gram(self._spread(weights))
        out, plain = np.zeros((self.shape[1],) * 2), (weights == 1).all()
        for part, piece in self._runs(self.shape[1]):
            if not plain:
                piece *= np.sqrt(weights[part])[:, None]
            out += piece.T @ piece
        return out

    def gram(self, weights: Array, n_lassos: int) -> Gram:
        if tuning.whole_gram_pays(self.shape[1], n_lassos):
            return WholeGram(self._whole_gram(weights))
        return LazyGram(self, weights, lambda cols, first: self._products(weights, cols, first))

    def grouped_grams(self, groups: Array, weights: Array) -> Callable[[Array, float], Gram] | None:
        """Groups are added up and never subtracted, so not even rounding leaks between them."""
        present, width = np.flatnonzero(np.bincount(groups)), self.shape[1]
        if not tuning.whole_gram_pays(width, 2) or len(present) * width**2 > self._store.spare:
            return None
        grams = np.array([self.take(m)._whole_gram(weights[m]).ravel() for m in members(groups)])
        return lambda flags, total: WholeGram(
            (flags[present] / total @ grams).reshape(width, width)
        )
