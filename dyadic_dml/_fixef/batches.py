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
    return tuple(map(operator.add, first, second))


def sums_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """The distinct keys in order, and the sum of each one's rows of `values`."""
    groups = renumbered(keys) if keys.dtype.kind == "i" else np.unique(keys, return_inverse=True)[1]
    distinct = keys[one_of_each(groups)]
    return distinct, group_sums(groups, values, len(distinct))


class Batches(ABC, Generic[Item]):
    """Each pass calls ``function(item, *args)`` on every item.

    Only `update` may change an item. Results are added in a fixed order, so no number depends on
    the workers.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        """The results."""

    @abstractmethod
    def sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        """The sum of results that are tuples."""

    @abstractmethod
    def update(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        """`map`, for a function that changes the item, or its `copy.copy`, which then stands in."""

    @abstractmethod
    def derive(self, function: Callable[..., Result | None], *args: Any) -> Batches[Result]:
        """The results as new items. A batch whose result is None is left out."""

    @abstractmethod
    def sum_by_key(
        self, function: Callable[[Item], tuple[Array, Array]], then: Callable[[Array, Array], tuple]
    ) -> tuple:
        """For sums over groups of rows that lie in several batches, such as pairs.

        `function` gives distinct keys, and a row of values for each. Those with one key are added.
        The result is the sum of ``then(keys, values)`` over some division of the keys.
        """


class Local(Batches[Item]):
    """In this process. `n_jobs` threads share them: numpy's loops release the interpreter."""

    def __init__(self, items: Iterable[Item], n_jobs: int | None = 1) -> None:
        self.items: Sequence[Item] = list(items)
        self._n_threads = min(count_workers(n_jobs), len(self)) if len(self) > 1 else 1

    def __len__(self) -> int:
        return len(self.items)

    def _results(self, function: Callable[..., Result], args: tuple) -> Iterator[Result]:
        if len(self) == 1:
            yield function(self.items[0], *args)
            return
        with one_thread(), ThreadPoolExecutor(max(self._n_threads, 1)) as pool:
            each: Any = pool.map if self._n_threads > 1 else map
            yield from each(lambda item: function(item, *args), self.items)

    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        return list(self._results(function, args))

    def sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        return reduce(add, self._results(function, args))

    update = map

    def derive(self, function: Callable[..., Result | None], *args: Any) -> Local[Result]:
        found = self._results(function, args)
        return Local((item for item in found if item is not None), self._n_threads)

    def sum_by_key(
        self, function: Callable[[Item], tuple[Array, Array]], then: Callable[[Array, Array], tuple]
    ) -> tuple:
        return then(*sums_by_key(*map(np.concatenate, zip(*self.map(function), strict=True))))
