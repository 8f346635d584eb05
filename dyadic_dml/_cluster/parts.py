"""Objects that stay on Dask's workers, one for each partition, and the tasks that use them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed

from .._linalg.matrices import Array
from .._rows.network import members
from ..exceptions import SpecificationError

#: By partition: a function of its object.
Calls = Mapping[int, Callable[[Any], Any]]
#: How many results are added at once.
_FAN_IN = 8
#: Vectors with an entry per row travel inside the graph, so that the scheduler can send them again
#: if a worker dies. Scattered data would die with it.
_LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 PB"}


class Scheduler:
    """Dask's scheduler as it is now. Later work goes to the same one, which holds the parts."""

    def __init__(self, collection: Any) -> None:
        self._get = get_scheduler(collections=[collection])
        self._client = getattr(self._get, "__self__", None)

    @property
    def is_cluster(self) -> bool:
        return self._client is not None

    def n_threads(self) -> int:
        return 1 if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def compute(self, tasks: Iterable[Delayed]) -> list[Any]:
        return self._run(dask.compute, tasks)

    def persist(self, tasks: Iterable[Delayed]) -> list[Delayed]:
        return self._run(dask.persist, tasks)

    def _run(self, how: Callable[..., tuple], tasks: Iterable[Delayed]) -> list[Any]:
        if self._client is not None and self._client.status != "running":
            raise SpecificationError(
                "This needs the design, and the Dask client that held it is closed. Build the "
                "model again, or call the results' remove_data() while the client is open."
            )
        with dask.config.set(_LARGE_GRAPHS):
            return list(how(*tasks, scheduler=self._get, optimize_graph=False))


class _Opaque:
    """Keeps Dask from searching a function's arguments for its own collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def _run_opaque(opaque: _Opaque, *inputs: Any) -> Any:
    return opaque.function(*inputs)


def _task(function: Callable[..., Any], *inputs: Delayed) -> Delayed:
    return delayed(_run_opaque, name="dyadic_dml")(_Opaque(function), *inputs)


def _add(*results: tuple) -> tuple:
    return tuple(sum(terms[1:], terms[0]) for terms in zip(*results, strict=True))


class Parts:
    """Dask keeps them, moves them to disk when memory is short, and remakes any that is lost."""

    def __init__(self, tasks: Iterable[Delayed], scheduler: Scheduler) -> None:
        self._parts, self._scheduler = scheduler.persist(tasks), scheduler

    @classmethod
    def of(cls, frame: Any, function: Callable[[Any], Any], scheduler: Scheduler) -> Parts:
        """A function of each partition of a DataFrame."""
        return cls((_task(function, part) for part in frame.to_delayed()), scheduler)

    def __len__(self) -> int:
        return len(self._parts)

    def each(self, function: Callable[[Any], Any]) -> Calls:
        return dict.fromkeys(range(len(self)), function)

    def _tasks(self, calls: Calls) -> list[Delayed]:
        return [_task(function, self._parts[k]) for k, function in calls.items()]

    def derive(self, calls: Calls) -> Parts:
        """The results as new parts, which stay on the workers."""
        return Parts(self._tasks(calls), self._scheduler)

    def map(self, calls: Calls) -> list[Any]:
        return self._scheduler.compute(self._tasks(calls))

    def sum(self, calls: Calls) -> tuple:
        """The sum of results that are tuples. Its order is fixed, and so is its rounding."""
        tasks = self._tasks(calls)
        while len(tasks) > _FAN_IN:
            tasks = [_task(_add, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        return _add(*self._scheduler.compute(tasks))

    def regroup(self, jobs: Iterable[tuple[Calls, Callable[..., Any]]]) -> Iterator[Any]:
        """For each job, its function of its calls' results. Only a few jobs are held at once."""
        jobs, at_once = iter(jobs), self._scheduler.n_threads()
        while wave := list(itertools.islice(jobs, at_once)):
            yield from self._scheduler.compute(_task(f, *self._tasks(calls)) for calls, f in wave)


class Selection:
    """Some rows of a partition, in any order, in few bytes."""

    def __init__(self, rows: Array, increasing: bool) -> None:
        self._as_flags = increasing and len(rows) and 32 * len(rows) > rows[-1]
        self._rows: Array = (
            np.packbits(np.bincount(rows)) if self._as_flags else rows.astype(np.int32)
        )

    def rows(self) -> Array:
        flags = self._as_flags
        return np.flatnonzero(np.unpackbits(self._rows)) if flags else self._rows.astype(np.intp)


def cut(index: Array, sizes: Sequence[int]) -> dict[int, tuple[Any, Selection]]:
    """For each partition with rows in `index`: their places in `index`, and which they are."""
    starts = np.cumsum([0, *sizes])
    if increasing := bool((index[1:] > index[:-1]).all()):
        ends = np.searchsorted(index, starts).tolist()
        places: dict[int, Any] = {
            k: slice(a, b) for k, (a, b) in enumerate(itertools.pairwise(ends)) if a < b
        }
    else:
        owner = np.searchsorted(starts[1:], index, side="right").astype(
            np.min_scalar_type(len(sizes))
        )
        places = {int(owner[own[0]]): own for own in members(owner)}
    return {k: (own, Selection(index[own] - starts[k], increasing)) for k, own in places.items()}
