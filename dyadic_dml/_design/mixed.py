"""A matrix with some columns stored sparsely, whose memory and time follow their non-zeros."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg import Array
from ..exceptions import DesignSizeError
from . import tuning
from .dense import Dense
from .matrix import Gram, InMemory
from .network import Network

#: For each non-zero: a value and a position, by rows and by columns, and the value's square.
BYTES_PER_NONZERO = 32


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """The columns flagged in `flags`, by rows and by columns. No dense copy may pass `max_gb`."""

    flags: Array
    by_column: sparse.csc_matrix
    by_row: sparse.csr_matrix
    max_gb: float

    @classmethod
    def of(cls, flags: Array, by_column: sparse.csc_matrix, max_gb: float) -> SparseColumns:
        return cls(flags, by_column, by_column.tocsr(), max_gb)

    @cached_property
    def place(self) -> Array:
        """Each column's number among the sparse ones, or among the dense ones."""
        return np.where(self.flags, np.cumsum(self.flags), np.cumsum(~self.flags)) - 1

    @cached_property
    def squared(self) -> sparse.csc_matrix:
        own = self.by_column
        if (own.data == 1).all():
            return own
        return sparse.csc_matrix((own.data**2, own.indices, own.indptr), own.shape)

    def entries(self, col: int) -> tuple[Array, Array]:
        """The rows on which a column is not zero, and its values there."""
        own, place = self.by_column, self.place[col]
        part = slice(*own.indptr[place : place + 2])
        return own.indices[part], own.data[part]

    def read(self, cols: Array, selection: Array) -> Array:
        """A dense copy, rows by columns, from the CSR or the CSC form, whichever scans less."""
        n_rows, places = self.by_row.shape[0], self.place[cols]
        if len(selection) * self.by_row.nnz < n_rows**2:
            return self.by_row[selection][:, places].toarray()
        return self.by_column[:, places].tocsr()[selection].toarray()

    def joined(self, dense: Array, rest: Array) -> Array:
        """All columns along the last axis, from the dense ones and the sparse ones."""
        out = np.empty((*dense.shape[:-1], len(self.flags)))
        out[..., ~self.flags], out[..., self.flags] = dense, rest
        return out


class Mixed(InMemory):
    """The rows `selection` of the sparse `columns`, beside the same rows of the `dense` ones."""

    def __init__(
        self, dense: Dense, columns: SparseColumns, selection: Array | None = None
    ) -> None:
        self._dense, self._columns = dense, columns
        self._selection = np.arange(dense.shape[0]) if selection is None else selection
        super().__init__((len(self._selection), len(columns.flags)), tuning.SPARE)

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixed, (self._dense, replace(self._columns), self._selection)

    def parts(self) -> dict[str, Any]:
        """Plain arrays, from which `from_parts` makes it again."""
        columns, dense = self._columns, self._dense
        own = columns.by_row[self._selection].tocsc()
        whole, arrays = dense.read(np.arange(dense.shape[1])), (own.data, own.indices, own.indptr)
        return {"dense": whole, "sparse": arrays, "flags": columns.flags, "max_gb": columns.max_gb}

    @classmethod
    def from_parts(cls, parts: dict[str, Any]) -> Mixed:
        dense, flags = parts["dense"], parts["flags"]
        own = sparse.csc_matrix(parts["sparse"], (len(dense), int(flags.sum())))
        return cls(Dense(dense), SparseColumns.of(flags, own, parts["max_gb"]))

    def take(self, rows: Array) -> Mixed:
        return Mixed(self._dense.take(rows), self._columns, self._selection[rows])

    def plus(self, shift: Array) -> Mixed:
        return Mixed(self._dense.plus(shift[~self._columns.flags]), self._columns, self._selection)

    def read(self, cols: Array, rows: Array | None = None) -> Array:
        columns = self._columns
        selection = self._selection if rows is None else self._selection[rows]
        flags = columns.flags[cols]
        dense = self._dense.read(columns.place[cols[~flags]], rows)
        if not flags.any():
            return dense
        if (size := 8 * len(selection) * len(cols) / 1e9) > columns.max_gb:
            raise DesignSizeError(
                f"This needs {len(cols):,} columns of the sparse design in full: {size:,.3g} GB, "
                f"over the limit of {columns.max_gb:g} GB. PostLasso, under DML or double "
                "selection, does not. Use that, or raise max_gb= if this machine has the memory."
            )
        out = np.empty((len(selection), len(cols)))
        out[:, ~flags], out[:, flags] = dense, columns.read(cols[flags], selection)
        return out

    def _gather(self, cols: Array, part: slice) -> Array:
        rows = np.arange(*part.indices(self.shape[0]))
        return np.ascontiguousarray(self.read(cols, rows).T)

    def _spread(self, values: Array) -> Array:
        """A vector for these rows, with zeros for the others that are stored."""
        return np.bincount(self._selection, values, self._columns.by_row.shape[0])

    def times(self, coef: Array) -> Array:
        flags = self._columns.flags
        used = np.flatnonzero(coef[flags])
        rest = self._columns.by_column[:, used] @ coef[flags][used]
        return self._dense.times(coef[~flags]) + rest[self._selection]

    def cross(self, values: Array) -> Array:
        rest = self._columns.by_column.T @ self._spread(values)
        return self._columns.joined(self._dense.cross(values), rest)

    def squares(self, weights: Array, cols: Array) -> Array:
        columns, out = self._columns, np.empty(len(cols))
        flags, places = columns.flags[cols], columns.place[cols]
        out[~flags] = self._dense.squares(weights, places[~flags])
        out[flags] = columns.squared[:, places[flags]].T @ self._spread(weights)
        return out

    def node_cross(
        self, network: Network, values: Array, weights: Array, cols: Array
    ) -> tuple[Array, Array]:
        by_row, ends = self._columns.by_row, np.concatenate([network.i, network.other])
        entries = np.tile(values, 2), (ends, np.tile(self._selection, 2))
        rest = sparse.csr_matrix(entries, (network.n_nodes + 1, by_row.shape[0])) @ by_row
        dense = self._dense.node_cross(network, values, weights, cols[:0])[0]
        return self._columns.joined(dense, rest.toarray()), self.gram(weights, 0).columns(cols)

    def gram(self, weights: Array, n_lassos: int) -> Gram:
        return _MixedGram(self, weights, n_lassos)


class _MixedGram(Gram):
    """The Gram matrix of a `Mixed`. A sparse column's products use only its non-zero rows."""

    def __init__(self, matrix: Mixed, weights: Array, n_lassos: int) -> None:
        self._dense, self._columns, self._spread = matrix._dense, matrix._columns, matrix._spread
        self._weights, self._n_lassos, self._known = weights, n_lassos, dict[int, Array]()
        #: For each stored row, its position in the matrix, or -1.
        self._positions = np.full(self._columns.by_row.shape[0], -1)
        self._positions[matrix._selection] = np.arange(matrix.shape[0])

    @cached_property
    def _of_dense(self) -> Gram:
        """The dense columns' Gram matrix.

        `_column` reads it a column at a time, at one pass over the data each. Computing all of it
        thus pays sooner, so each lasso counts as two.
        """
        return self._dense.gram(self._weights, 2 * self._n_lassos)

    @cached_property
    def diagonal(self) -> Array:
        rest = self._columns.squared.T @ self._spread(self._weights)
        return self._columns.joined(self._of_dense.diagonal, rest)

    def _column(self, col: int) -> Array:
        columns = self._columns
        if not columns.flags[col]:
            place = columns.place[[col]]
            rest = columns.by_column.T @ self._spread(self._weights * self._dense.read(place)[:, 0])
            return columns.joined(self._of_dense.columns(place)[:, 0], rest)
        rows, values = columns.entries(col)
        inside = self._positions[rows] >= 0
        own = self._positions[rows[inside]]
        terms = self._weights[own] * values[inside]
        dense = terms @ self._dense.read(np.arange(self._dense.shape[1]), own)
        return columns.joined(dense, columns.by_row[rows[inside]].T @ terms)

    def columns(self, cols: Array) -> Array:
        self._known |= {c: self._column(c) for c in set(cols.tolist()) - self._known.keys()}
        found = [self._known[col] for col in cols.tolist()]
        return np.array(found).reshape(-1, len(self._columns.flags)).T
