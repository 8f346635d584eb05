"""The interface through which the statistics see the data.

`dense` and `mixed` implement it in this machine's memory, through `InMemory`, and `_dask` on
Dask's workers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from .._linalg import Array, outer_sum, submatrix
from ..exceptions import SpecificationError
from .network import Network
from .tuning import chunks

#: From positions among some rows to a copy of those rows.
Read = Callable[[Array], Array]
#: Gives some columns of a Gram matrix and, if told that it is the first call, the diagonal.
Products = Callable[[Array, bool], tuple]


def needs_local_data(what: str, remedy: str) -> SpecificationError:
    return SpecificationError(
        f"{what} needs the rows in this machine's memory, and data is a Dask DataFrame. {remedy}, "
        "or give data.compute() if it fits."
    )


class Gram(ABC):
    """``X' W X``, of which only some columns may ever be computed."""

    @property
    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def columns(self, cols: Array) -> Array:
        """All rows of these columns."""

    def submatrix(self, cols: Array) -> Array:
        """The rows and columns `cols`."""
        return self.columns(cols)[cols]

    def times(self, coef: Array) -> Array:
        cols = coef.nonzero()[0]
        return self.columns(cols) @ coef[cols]


class WholeGram(Gram):
    def __init__(self, whole: Array) -> None:
        self._whole = whole

    @property
    def diagonal(self) -> Array:
        return self._whole.diagonal()

    def columns(self, cols: Array) -> Array:
        return self._whole.take(cols, axis=0).T

    def submatrix(self, cols: Array) -> Array:
        return submatrix(self._whole, cols)

    def times(self, coef: Array) -> Array:
        return self._whole @ coef


class LazyGram(Gram):
    """Columns are computed on request. The first request also gets the diagonal and column 0."""

    def __init__(self, matrix: Matrix, weights: Array, products: Products) -> None:
        self._matrix, self._weights, self._products = matrix, weights, products
        self._diagonal, self._columns = np.zeros(0), dict[int, Array]()
        self._last = np.zeros(0, dtype=int), np.zeros((0, 0))

    @property
    def diagonal(self) -> Array:
        self.columns(np.zeros(1, dtype=int))
        return self._diagonal

    def columns(self, cols: Array) -> Array:
        if new := sorted({0, *cols.tolist()} - self._columns.keys()):
            found, diagonal = self._products(np.array(new), not self._columns)
            self._diagonal = self._diagonal if self._columns else diagonal
            self._columns.update(zip(new, found.T, strict=True))
        found = [self._columns[col] for col in cols.tolist()]
        return np.array(found).reshape(-1, self._matrix.shape[1]).T

    def _has(self, cols: Array) -> bool:
        return self._columns.keys() >= set(cols.tolist())

    def submatrix(self, cols: Array) -> Array:
        """Computed from these columns of X alone, and cached: solvers next ask for parts of it."""
        if self._has(cols):
            return super().submatrix(cols)
        if not np.isin(cols, self._last[0]).all():
            self._last = np.unique(cols), self._matrix.sub_gram(self._weights, np.unique(cols))
        return submatrix(self._last[1], np.searchsorted(self._last[0], cols))

    def times(self, coef: Array) -> Array:
        if self._has(coef.nonzero()[0]):
            return super().times(coef)
        return self._matrix.cross(self._weights * self._matrix.times(coef))


class Matrix(ABC):
    """A matrix X, used through products and sums, so that callers need never hold all of it."""

    shape: tuple[int, int]
    #: The most rows that `apply` may be given at once, if this machine does not hold them all.
    batch_size: int | None = None

    @property
    def is_local(self) -> bool:
        return self.batch_size is None

    def check_local(self, what: str, remedy: str) -> None:
        """Refuse something that would bring the rows from Dask's workers to this machine."""
        if not self.is_local:
            raise needs_local_data(what, remedy)

    @abstractmethod
    def take(self, rows: Array) -> Matrix:
        """A view of some rows. `cross` and `node_cross` need them in increasing order."""

    @abstractmethod
    def plus(self, shift: Array) -> Matrix:
        """A copy with `shift` added to each row. Only a column with no zeros may be shifted."""

    @abstractmethod
    def read(self, cols: Array, rows: Array | None = None) -> Array:
        """A copy of a few columns, or of a few rows."""

    @abstractmethod
    def total(self, cols: Array, function: Callable[..., tuple], *vectors: Array) -> tuple:
        """The sum over chunks of rows of ``function(X[chunk, cols].T, *vectors[chunk])``."""

    def apply(
        self, cols: Array, function: Callable[..., Any], jobs: Iterable[tuple[Array, tuple]]
    ) -> Iterator[Any]:
        """For each job's rows and arguments: ``function(read, *arguments)``.

        Only a matrix with a `batch_size` needs it: `batches` reads any other directly.
        """
        raise NotImplementedError

    @abstractmethod
    def times(self, coef: Array) -> Array:
        """``X @ coef``. Its cost follows the coefficients that are not zero."""

    @abstractmethod
    def cross(self, values: Array) -> Array:
        """``X' values``, for a vector."""

    @abstractmethod
    def node_cross(
        self, network: Network, values: Array, weights: Array, cols: Array
    ) -> tuple[Array, Array]:
        """Each node's sum of ``values * x``, and from the same pass ``X' W X[:, cols]``.

        The sums have one more row, for the self-pairs, so that they hold every row twice.
        """

    def squares(self, weights: Array, cols: Array) -> Array:
        """Some of the diagonal of ``X' W X``."""
        return self.total(cols, lambda x, w: (x**2 @ w,), weights)[0]

    def sub_gram(self, weights: Array, cols: Array) -> Array:
        """The rows and columns `cols` of ``X' W X``."""
        return self.total(cols, lambda x, w: (outer_sum(x, w),), weights)[0]

    @abstractmethod
    def gram(self, weights: Array, n_lassos: int) -> Gram:
        """``X' W X``. `n_lassos`, how many lassos will use it, decides whether all is computed.

        With 0, the caller needs only the diagonal and a few columns.
        """

    def grouped_grams(self, groups: Array, weights: Array) -> Callable[[Array, float], Gram] | None:
        """Compute each group's Gram matrix once, or return None if that would not save work.

        The result is a function. Given a flag for each group and a divisor, it adds up the flagged
        groups' matrices and divides them.
        """
        return None


class InMemory(Matrix):
    """A matrix in this process. It keeps the columns last used, up to `spare` numbers."""

    def __init__(self, shape: tuple[int, int], spare: int) -> None:
        self.shape, self._spare = shape, spare
        self._last = list[int](), np.zeros((0, shape[0]))

    @abstractmethod
    def _gather(self, cols: Array, part: slice) -> Array:
        """A copy of some rows of some columns, transposed."""

    def _pieces(self, cols: Array) -> Iterable[tuple[slice, Array]]:
        """Chunks of some columns, transposed. Solvers ask again for the same ones, or for fewer."""
        parts = chunks(self.shape[0], max(len(cols), 16))
        if len(cols) * self.shape[0] > self._spare:
            return ((part, self._gather(cols, part)) for part in parts)
        (held, copies), wanted = self._last, cols.tolist()
        if not set(wanted) <= set(held):
            held, copies = self._last = wanted, self._gather(cols, slice(None))
        places = slice(None) if wanted == held else [held.index(col) for col in wanted]
        return ((part, copies[places, part]) for part in parts)

    def total(self, cols: Array, function: Callable[..., tuple], *vectors: Array) -> tuple:
        found = (function(x, *(v[part] for v in vectors)) for part, x in self._pieces(cols))
        return reduce(lambda a, b: tuple(map(np.add, a, b)), found)

    def times(self, coef: Array) -> Array:
        cols, out = coef.nonzero()[0], np.zeros(self.shape[0])
        for part, piece in self._pieces(cols):
            np.dot(coef[cols], piece, out=out[part])
        return out
