"""A dense design's array, and the copies of its columns that all views of it share."""

from functools import cached_property

import numpy as np

from .._linalg import Array
from . import tuning
from .tuning import chunks


def aligned(values: Array) -> Array:
    """An aligned, row-major array. Dask's may be unaligned, and `take` would then copy it whole."""
    return np.require(values, requirements=["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


class Store:
    """A row-major array, and caches of its columns. Each cache may hold `spare` numbers."""

    def __init__(self, values: Array, keeps_copies: bool) -> None:
        self.values, self._columns = aligned(values), dict[int, Array]()
        self.spare = max(tuning.SPARE, values.size // 16) if tuning.SPARE and keeps_copies else 0

    @property
    def is_small(self) -> bool:
        """Whether there is room for `transpose`."""
        return self.values.size <= min(self.spare, tuning.SMALL)

    @cached_property
    def transpose(self) -> Array:
        """Once it is made, its rows also serve `gather`, which then copies no column again."""
        columns = np.ascontiguousarray(self.values.T)
        self._columns = dict(enumerate(columns))
        return columns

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
