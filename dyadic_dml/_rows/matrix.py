"""The interface through which the statistics see the data.

`dense` and `mixed` implement it in this machine's memory, and `_cluster` on Dask's workers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._linalg.matrices import Array
from ..exceptions import SpecificationError
from .network import Network

#: From positions among some rows to a copy of those rows.
Read = Callable[[Array], Array]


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


class Matrix(ABC):
    """A matrix X, known by its reductions. Callers hold only vectors with an entry per row."""

    shape: tuple[int, int]
    #: The most rows that `apply` may be given at once, if this machine does not hold them all.
    batch_size: int | None = None

    @property
    def is_local(self) -> bool:
        return self.batch_size is None

    def check_local(self, what: str, remedy: str) -> None:
        """Refuse something that would bring a cluster's rows to this machine."""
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

    @abstractmethod
    def apply(
        self, cols: Array, function: Callable[..., Any], jobs: Iterable[tuple[Array, tuple]]
    ) -> Iterator[Any]:
        """For each job's rows and arguments: ``function(read, *arguments)``. See `batches`."""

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

    @abstractmethod
    def gram(self, weights: Array, few: bool = False) -> Gram:
        """``X' W X``. `few` says that only its diagonal and a few columns will be read."""

    def grouped_grams(self, groups: Array, weights: Array) -> Callable[[Array, float], Gram] | None:
        """If it saves work: from a flag for each group of rows and a divisor, their Gram matrix."""
        return None
