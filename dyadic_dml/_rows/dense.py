"""A matrix held as one array. A view of some rows never copies it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.matrices import Array
from . import tuning
from .matrix import Gram, LazyGram, WholeGram
from .memory import InMemory
from .network import Network, members
from .tuning import chunks


def aligned(values: Array) -> Array:
    """Dask delivers arrays at any address, and numpy then copies all of one to `take` from it."""
    return np.require(values, requirements=["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


class _Store:
    """A row-major array, and the copies that all its views share."""

    def __init__(self, values: Array, keeps_copies: bool) -> None:
        self.values, self._columns = aligned(values), dict[int, Array]()
        self.spare = max(tuning.SPARE, values.size // 16) if tuning.SPARE and keeps_copies else 0

    def gather(self, cols: Array, index: Array) -> Array:
        """Columns by rows. Columns that are read get contiguous copies, while there is room."""
        new = [col for col in cols.tolist() if col not in self._columns]
        if len(new) > 32:
            return self.values[index[:, None], cols].T
        if (len(new) + len(self._columns)) * len(self.values) > self.spare:
            return self._pick(cols, index)
        if new:
            copies = self._pick(np.array(new), np.arange(len(self.values)))
            self._columns.update(zip(new, copies, strict=True))
        out = np.empty((len(cols), len(index)))
        for row, col in zip(out, cols.tolist(), strict=True):
            self._columns[col].take(index, out=row, mode="clip")
        return out

    def _pick(self, cols: Array, index: Array) -> Array:
        flat, out = self.values.reshape(-1), np.empty((len(cols), len(index)))
        for part in chunks(len(index), 128):
            out[:, part] = flat.take(
                cols[:, None] + index[part] * self.values.shape[1], mode="clip"
            )
        return out


class Dense(InMemory):
    """The rows `index` of an array. For a single reduction, `keeps_copies` is best off."""

    def __init__(
        self, values: Array | _Store, index: Array | None = None, keeps_copies: bool = True
    ) -> None:
        self._store = values if isinstance(values, _Store) else _Store(values, keeps_copies)
        self._values = self._store.values
        self._index = np.arange(len(self._values)) if index is None else index
        super().__init__((len(self._index), self._values.shape[1]), self._store.spare)

    def __reduce__(self) -> tuple[Any, ...]:
        return Dense, (self._values, self._index)

    def take(self, rows: Array) -> Dense:
        return Dense(self._store, self._index[rows])

    def read(self, cols: Array, rows: Array | None = None) -> Array:
        index = self._index if rows is None else self._index[rows]
        if len(cols) <= 3:
            return self._store.gather(cols, index).T
        return self._values[index[:, None], cols]

    def _gather(self, cols: Array, part: slice) -> Array:
        return self._store.gather(cols, self._index[part])

    def plus(self, shift: Array) -> Dense:
        values = self._values[self._index]
        values += shift
        return Dense(values)

    def _runs(self, width: int, least: int = 512) -> Iterator[tuple[slice, Array]]:
        """Chunks of whole rows, which the caller may overwrite."""
        for part in chunks(self.shape[0], width, least):
            yield part, self._values.take(self._index[part], axis=0)

    def cross(self, values: Array) -> Array:
        return self._sums([0], [values], 1)[0]

    def _sums(self, owners: list[Any], terms: list[Array], n_owners: int) -> Array:
        """Owners by columns: each row, times each term, is added to that term's owner."""
        shape = self.shape[0], len(terms)
        ends, data = np.empty(shape, dtype=np.int32), np.empty(shape)
        for k, (owner, term) in enumerate(zip(owners, terms, strict=True)):
            ends[:, k], data[:, k] = owner, term
        parts = data.ravel(), ends.ravel(), len(terms) * self._starts
        return sparse.csc_matrix(parts, (n_owners, len(self._values))) @ self._values

    @cached_property
    def _starts(self) -> Array:
        """For each row of the array and its end, how many of these rows come before."""
        starts = np.zeros(len(self._values) + 1, dtype=np.int32)
        starts[self._index + 1] = 1
        return np.cumsum(starts, out=starts)

    def node_cross(
        self, network: Network, values: Array, weights: Array, cols: Array
    ) -> tuple[Array, Array]:
        n_nodes, ends = network.n_nodes + 1, [network.i, network.other]
        if len(cols) > 3:
            return self._sums(ends, [values] * 2, n_nodes), self._products(weights, cols, False)[0]
        terms = [values, values, *(weights * self._store.gather(cols, self._index))]
        sums = self._sums([*ends, *range(n_nodes, n_nodes + len(cols))], terms, n_nodes + len(cols))
        return sums[:n_nodes], sums[n_nodes:].T

    def _products(self, weights: Array, cols: Array, diagonal: bool) -> tuple[Array, Array]:
        """Some columns of ``X' W X`` and, if asked, its diagonal, in one pass."""
        across, squares = np.zeros((len(cols), self.shape[1])), np.zeros(self.shape[1])
        # BLAS has faster kernels for small products.
        for part, piece in self._runs(5 * self.shape[1], least=128):
            across += (piece[:, cols].T * weights[part]) @ piece
            if diagonal:
                squares += weights[part] @ np.square(piece, out=piece)
        return across.T, squares

    def _whole_gram(self, weights: Array) -> Array:
        out, plain = np.zeros((self.shape[1],) * 2), (weights == 1).all()
        for part, piece in self._runs(self.shape[1]):
            if not plain:
                piece *= np.sqrt(weights[part])[:, None]
            out += piece.T @ piece
        return out

    def gram(self, weights: Array, few: bool = False) -> Gram:
        if not few and self.shape[1] <= tuning.WHOLE_GRAM:
            return WholeGram(self._whole_gram(weights))
        return LazyGram(self, weights, lambda cols, first: self._products(weights, cols, first))

    def grouped_grams(self, groups: Array, weights: Array) -> Callable[[Array, float], Gram] | None:
        """Groups are added up and never subtracted, so not even rounding leaks between them."""
        present, width = np.flatnonzero(np.bincount(groups)), self.shape[1]
        if width > tuning.WHOLE_GRAM or len(present) * width**2 > self._store.spare:
            return None
        grams = np.array([self.take(m)._whole_gram(weights[m]).ravel() for m in members(groups)])
        return lambda flags, total: WholeGram(
            (flags[present] / total @ grams).reshape(width, width)
        )
