"""A design's columns as they were built, while they are checked and before they are shifted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._linalg import Array
from .dense import Dense, Store, aligned
from .design import OUTCOME
from .matrix import Matrix
from .mixed import BYTES_PER_NONZERO, Mixed, SparseColumns
from .tuning import chunks


class Assembled(ABC):
    """The columns in their original units. `less` turns them into the design's `Matrix`."""

    #: Each column's least and greatest value, as it was built.
    ranges: tuple[Array, Array]

    @abstractmethod
    def column(self, col: int) -> Array:
        """Return the column number `col` on all rows. It must not be written to."""

    @abstractmethod
    def counts(self, cols: Array, most: float) -> Array:
        """Count the non-zeros of each of the columns `cols`. A count may stop once over `most`."""

    @abstractmethod
    def nonzeros(self, cols: Array) -> list[Array]:
        """Return, for each of the columns `cols`, the rows on which it is not zero."""

    @abstractmethod
    def less(self, shift: Array, offset: Array | None = None) -> Matrix:
        """Return the `Matrix`, with `offset` taken off the outcome and `shift` off the columns.

        It may take over this object's memory.
        """


@dataclass(frozen=True)
class Arrays(Assembled):
    """The built columns in one machine's memory: a `dense` array, and perhaps `sparse` columns."""

    dense: Array
    sparse: SparseColumns | None = None
    ranges: tuple[Array, Array] = field(default_factory=lambda: (np.zeros(0), np.zeros(0)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore from a pickle, and realign the array, which Dask may deliver unaligned."""
        vars(self).update(state, dense=aligned(state["dense"]))

    def __sizeof__(self) -> int:
        """Return the bytes of the columns, by which Dask manages its workers' memory."""
        nonzeros = 0 if self.sparse is None else self.sparse.by_row.nnz
        return self.dense.nbytes + BYTES_PER_NONZERO * nonzeros

    def column(self, col: int) -> Array:
        """Return the design's column number `col` as a dense vector, however it is stored."""
        if self.sparse is None or not self.sparse.flags[col]:
            return self.dense[:, col if self.sparse is None else self.sparse.place[col]]
        return np.bincount(*self.sparse.entries(col), len(self.dense))

    def counts(self, cols: Array, most: float) -> Array:
        """Count the non-zeros of each of the columns `cols`.

        A dense column is counted a chunk of rows at a time, and only until its count is over
        `most`.
        """
        out, is_dense, places = np.zeros(len(cols)), np.ones(len(cols), dtype=bool), cols
        if self.sparse is not None:
            is_dense, places = ~self.sparse.flags[cols], self.sparse.place[cols]
            out[~is_dense] = np.diff(self.sparse.by_column.indptr)[places[~is_dense]]
        for chunk in chunks(*self.dense.shape):
            if not (counting := is_dense & (out <= most)).any():
                break
            out[counting] += np.count_nonzero(self.dense[chunk, places[counting]], axis=0)
        return out

    def nonzeros(self, cols: Array) -> list[Array]:
        """Return, for each of the columns `cols`, the rows on which it is not zero."""
        return [
            self.sparse.entries(col)[0]
            if self.sparse is not None and self.sparse.flags[col]
            else np.flatnonzero(self.column(col))
            for col in cols.tolist()
        ]

    def matrix(self, keeps_copies: bool = True) -> Dense | Mixed:
        """Wrap the columns as a `Matrix`, which caches copies of columns if `keeps_copies`."""
        dense = Dense(Store(self.dense, keeps_copies))
        return dense if self.sparse is None else Mixed(dense, self.sparse)

    def less(self, shift: Array, offset: Array | None = None) -> Dense | Mixed:
        """Subtract `offset` from the outcome and `shift` from the columns, and make a `Matrix`.

        This object's array is changed in place. A sparse column has zeros, so its shift is zero.
        """
        if offset is not None:
            self.dense[:, OUTCOME] -= offset
        if shift.any():
            self.dense[:] -= shift if self.sparse is None else shift[~self.sparse.flags]
        return self.matrix()
