"""What the matrices in this machine's memory share: work on a few columns, chunk by chunk."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
from scipy.linalg import blas

from .._linalg import Array
from .matrix import Matrix
from .tuning import chunks


class InMemory(Matrix):
    """A matrix in this process. It caches recently used columns, up to `spare` numbers."""

    def __init__(self, shape: tuple[int, int], spare: int) -> None:
        self.shape, self._spare = shape, spare
        self._held: dict[int, Array] = {}
        self._last: tuple[list[int], list[tuple[slice, Array]]] | None = None

    @abstractmethod
    def _gather(self, cols: Array, part: slice) -> Array:
        """A copy of some rows of some columns, transposed."""

    def _copies(self, cols: list[int]) -> list[Array] | None:
        """These columns, if there is room to keep them. Solvers ask for the same ones again."""
        room = self._spare // max(self.shape[0], 1)
        if not 0 < len(cols) <= room:
            return None
        if new := [col for col in cols if col not in self._held]:
            if len(self._held) + len(new) > room:
                self._held = {col: self._held[col] for col in cols if col in self._held}
            found = np.ascontiguousarray(self._gather(np.array(new), slice(None)))
            self._held.update(zip(new, found, strict=True))
        return [self._held[col] for col in cols]

    def _pieces(self, cols: Array) -> Iterable[tuple[slice, Array]]:
        """Chunks of some columns, transposed."""
        wanted = cols.tolist()
        if self._last is None or self._last[0] != wanted:
            parts = chunks(self.shape[0], max(len(cols), 16))
            if (copies := self._copies(wanted)) is None:
                return ((part, self._gather(cols, part)) for part in parts)
            self._last = wanted, [(p, np.array([one[p] for one in copies])) for p in parts]
        return self._last[1]

    def total(self, cols: Array, function: Callable[..., tuple], *vectors: Array) -> tuple:
        found = (function(x, *(v[part] for v in vectors)) for part, x in self._pieces(cols))
        return reduce(lambda a, b: tuple(map(np.add, a, b)), found)

    def times(self, coef: Array) -> Array:
        cols, out = coef.nonzero()[0], np.zeros(self.shape[0])
        if len(out) and (copies := self._copies(cols.tolist())) is not None:
            for column, factor in zip(copies, coef[cols].tolist(), strict=True):
                blas.daxpy(column, out, a=factor)
            return out
        for part, piece in self._pieces(cols):
            np.dot(coef[cols], piece, out=out[part])
        return out
