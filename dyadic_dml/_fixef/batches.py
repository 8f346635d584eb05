"""One object for each batch of rows, and the passes over them. They may be on other machines."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np

from .._design.network import group_sums, one_of_each, renumbered
from .._linalg import Array
from .._parallel import count_workers, one_thread

Item = TypeVar("Item", covariant=True)
Result = TypeVar("Result")


def add(first: tuple, second: tuple) -> tuple:
    """Add two tuples entry by entry."""
    return tuple(map(operator.add, first, second))


def sums_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct `keys` in order, and for each the sum of its rows of `values`."""
    groups = renumbered(keys) if keys.dtype.kind == "i" else np.unique(keys, return_inverse=True)[1]
    distinct = keys[one_of_each(groups)]
    return distinct, group_sums(groups, values, len(distinct))


class Batches(ABC, Generic[Item]):
    """A collection with one item for each batch of rows, such as the state of its fit.

    Each pass calls ``function(item, *args)`` on every item. Only `update` may change an item.
    Results are added in a fixed order, so no number depends on the workers.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        """Return the function's result for each item, in order."""

    @abstractmethod
    def sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        """Add up the function's results, which are tuples, entry by entry."""

    @abstractmethod
    def update(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        """Return the results of a function that changes its item.

        The function may be given a `copy.copy` of the item, which then replaces the original.
        """

    @abstractmethod
    def derive(self, function: Callable[..., Result | None], *args: Any) -> Batches[Result]:
        """Return new batches whose items are the results, leaving out those that are None."""

    @abstractmethod
    def sum_by_key(
        self, function: Callable[[Item], tuple[Array, Array]], then: Callable[[Array, Array], tuple]
    ) -> tuple:
        """Total some values over groups of rows that span batches, such as pairs, and reduce them.

        `function` gives an item's distinct keys, and a row of values for each. The rows of one key
        are added over the batches. ``then(keys, totals)`` is called on disjoint sets of the keys,
        and the tuples that it returns are added up.
        """


class Local(Batches[Item]):
    """Batches in this process. `n_jobs` threads share them, as numpy releases the interpreter."""

    def __init__(self, items: Iterable[Item], n_jobs: int | None = 1) -> None:
        self.items: Sequence[Item] = list(items)
        self._n_threads = min(count_workers(n_jobs), len(self)) if len(self) > 1 else 1

    def __len__(self) -> int:
        return len(self.items)

    def _results(self, function: Callable[..., Result], args: tuple) -> Iterator[Result]:
        """Yield ``function(item, *args)`` for each item in order, from threads if there are
        several.

        With several batches BLAS is held to one thread, so no number depends on `n_jobs`.
        """
        if len(self) == 1:
            yield function(self.items[0], *args)
            return
        with one_thread(), ThreadPoolExecutor(max(self._n_threads, 1)) as pool:
            mapper: Any = pool.map if self._n_threads > 1 else map
            yield from mapper(lambda item: function(item, *args), self.items)

    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        return list(self._results(function, args))

    def sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        return reduce(add, self._results(function, args))

    update = map

    def derive(self, function: Callable[..., Result | None], *args: Any) -> Local[Result]:
        results = self._results(function, args)
        return Local((item for item in results if item is not None), self._n_threads)

    def sum_by_key(
        self, function: Callable[[Item], tuple[Array, Array]], then: Callable[[Array, Array], tuple]
    ) -> tuple:
        keys, values = map(np.concatenate, zip(*self.map(function), strict=True))
        return then(*sums_by_key(keys, values))
