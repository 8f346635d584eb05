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
        """One column, which must not be written to."""

    @abstractmethod
    def counts(self, cols: Array, most: float) -> Array:
        """Each column's non-zeros. Counting may stop once they are over `most`."""

    @abstractmethod
    def nonzeros(self, cols: Array) -> list[Array]:
        """For each column, the rows on which it is not zero."""

    @abstractmethod
    def less(self, shift: Array, offset: Array | None = None) -> Matrix:
        """The matrix, with `offset` taken off the outcome and `shift` off the columns.

        It may take over this object's memory.
        """


@dataclass(frozen=True)
class Arrays(Assembled):
    """In one machine's memory: an array, and perhaps sparse columns."""

    dense: Array
    rest: SparseColumns | None = None
    ranges: tuple[Array, Array] = field(default_factory=lambda: (np.zeros(0), np.zeros(0)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, dense=aligned(state["dense"]))

    def __sizeof__(self) -> int:
        nonzeros = 0 if self.rest is None else self.rest.by_row.nnz
        return self.dense.nbytes + BYTES_PER_NONZERO * nonzeros

    def column(self, col: int) -> Array:
        if self.rest is None or not self.rest.flags[col]:
            return self.dense[:, col if self.rest is None else self.rest.place[col]]
        return np.bincount(*self.rest.entries(col), len(self.dense))

    def counts(self, cols: Array, most: float) -> Array:
        out, dense, places = np.zeros(len(cols)), np.ones(len(cols), dtype=bool), cols
        if self.rest is not None:
            dense, places = ~self.rest.flags[cols], self.rest.place[cols]
            out[~dense] = np.diff(self.rest.by_column.indptr)[places[~dense]]
        for part in chunks(*self.dense.shape):
            if not (counting := dense & (out <= most)).any():
                break
            out[counting] += np.count_nonzero(self.dense[part, places[counting]], axis=0)
        return out

    def nonzeros(self, cols: Array) -> list[Array]:
        def rows_of(col: int) -> Array:
            if self.rest is not None and self.rest.flags[col]:
                return self.rest.entries(col)[0]
            return np.flatnonzero(self.column(col))

        return list(map(rows_of, cols.tolist()))

    def matrix(self, keeps_copies: bool = True) -> Dense | Mixed:
        dense = Dense(Store(self.dense, keeps_copies))
        return dense if self.rest is None else Mixed(dense, self.rest)

    def less(self, shift: Array, offset: Array | None = None) -> Dense | Mixed:
        if offset is not None:
            self.dense[:, OUTCOME] -= offset
        if shift.any():
            self.dense[:] -= shift if self.rest is None else shift[~self.rest.flags]
        return self.matrix()
