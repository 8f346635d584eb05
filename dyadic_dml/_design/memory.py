"""What the matrices in this machine's memory share: work on a few columns, chunk by chunk."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from .._linalg import Array
from .matrix import Matrix
from .tuning import chunks


class InMemory(Matrix):
    """A matrix in this process. It keeps the columns last used, up to `spare` numbers."""

    def __init__(self, shape: tuple[int, int], spare: int) -> None:
        self.shape, self._spare = shape, spare
        self._last: tuple[list[int], list[tuple[slice, Array]]] | None = None

    @abstractmethod
    def _gather(self, cols: Array, part: slice) -> Array:
        """A copy of some rows of some columns, transposed."""

    def _pieces(self, cols: Array) -> Iterable[tuple[slice, Array]]:
        """Chunks of some columns, transposed. Solvers ask for the same ones again."""
        if self._last is None or self._last[0] != cols.tolist():
            parts = chunks(self.shape[0], max(len(cols), 16))
            pieces = ((part, self._gather(cols, part)) for part in parts)
            if not 0 < len(cols) * self.shape[0] <= self._spare:
                return pieces
            self._last = cols.tolist(), list(pieces)
        return self._last[1]

    def total(self, cols: Array, function: Callable[..., tuple], *vectors: Array) -> tuple:
        found = (function(x, *(v[part] for v in vectors)) for part, x in self._pieces(cols))
        return reduce(lambda a, b: tuple(map(np.add, a, b)), found)

    def times(self, coef: Array) -> Array:
        cols, out = coef.nonzero()[0], np.zeros(self.shape[0])
        for part, piece in self._pieces(cols):
            np.dot(coef[cols], piece, out=out[part])
        return out
