"""Objects that stay on Dask's workers, one for each partition, and the tasks that use them."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed

from .._design.network import members
from .._fixef.batches import add
from .._linalg import Array
from ..exceptions import SpecificationError

#: By partition: a function of its object.
Calls = Mapping[int, Callable[[Any], Any]]
#: How many results are added at once.
_FAN_IN = 8
#: Seconds before each new try of a pass, in which the scheduler can notice a worker's death.
_PAUSES = 0.1, 1, 4, 15


class _Opaque:
    """Keeps Dask from searching a function's arguments for its own collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __sizeof__(self) -> int:
        """Small, so that it is sent to its partition and never the partition to it."""
        return 1


def _run(opaque: _Opaque, *inputs: Any) -> Any:
    return opaque.function(*inputs)


_delayed_run = delayed(_run)


def _task(kind: str, opaque: Any, *inputs: Any) -> Delayed:
    """A task that calls `opaque`, an `_Opaque` or the future of one, on `inputs`.

    Dask expects tasks of one name to take equally long, and moves partitions to share out long
    ones. So quick and slow work must be of different kinds.
    """
    return _delayed_run(opaque, *inputs, dask_key_name=f"dyadic_{kind}-{uuid4().hex}")


def task(kind: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A task whose function goes in the graph."""
    return _task(kind, _Opaque(function), *inputs)


def _add_all(plus: Callable[[tuple, tuple], tuple], *results: tuple) -> tuple:
    return reduce(plus, results)


def added(tasks: list[Delayed], plus: Callable[[tuple, tuple], tuple] = add) -> list[Delayed]:
    """A few tasks with the same sum, of results that are tuples. Its order is fixed."""
    while len(tasks) > _FAN_IN:
        starts = range(0, len(tasks), _FAN_IN)
        tasks = [task("add", partial(_add_all, plus), *tasks[k : k + _FAN_IN]) for k in starts]
    return tasks


class Scheduler:
    """The Dask scheduler that is active when a model is built. All later work goes to it."""

    def __init__(self, collection: Any) -> None:
        get = get_scheduler(collections=[collection])
        self._client = getattr(get, "__self__", None)
        self._options: dict[str, Any] = {"scheduler": get, "optimize_graph": False}

    @property
    def is_distributed(self) -> bool:
        return self._client is not None

    @property
    def shuffle_method(self) -> str:
        """The one that Dask is set to use, or else the usual one for this scheduler."""
        usual = "p2p" if self.is_distributed else "tasks"
        return str(dask.config.get("dataframe.shuffle.method", None) or usual)

    def n_threads(self) -> int:
        return 1 if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def check_open(self) -> None:
        if self._client is not None and self._client.status != "running":
            raise SpecificationError(
                "This needs the design, and the Dask client that held it is closed. Build the "
                "model again, or call the results' remove_data() while the client is open."
            )

    def persist(self, tasks: Iterable[Delayed]) -> list[Delayed]:
        self.check_open()
        return list(dask.persist(*tasks, **self._options))

    def run(self, tasks: Iterable[Delayed]) -> list[Any]:
        self.check_open()
        return list(dask.compute(*tasks, **self._options))

    def compute(
        self, functions: Iterable[Callable[..., Any]], plan: Callable[[list[Any]], list[Delayed]]
    ) -> list[Any]:
        """One pass: the tasks that `plan` makes from handles on the functions.

        The functions carry vectors with an entry per row. In a graph those would stay in the
        scheduler's logs, so they are scattered. They then die with a worker, and are sent again.
        """
        opaque = list(map(_Opaque, functions))

        def attempt() -> list[Any]:
            self.check_open()
            sent = opaque if self._client is None else self._client.scatter(opaque, hash=False)
            return self.run(plan(sent))

        for pause in _PAUSES if self.is_distributed else ():
            with suppress(CancelledError, OSError):
                return attempt()
            time.sleep(pause)
        return attempt()


def each_partition(frame: Any) -> Iterator[Any]:
    """A DataFrame's partitions, in this process and one at a time.

    After a shuffle each needs all of its inputs, so they are then computed together.
    """
    parts, scheduler = list(frame.to_delayed()), Scheduler(frame)
    if len(dask.optimize(parts[0])[0].dask) > len(parts):
        parts = scheduler.persist(parts)
    return (dask.compute(part)[0] for part in parts)


class Parts:
    """One object for each partition. Dask holds them, spills them to disk and remakes lost ones."""

    def __init__(self, tasks: Iterable[Delayed], scheduler: Scheduler) -> None:
        self._parts, self._scheduler = scheduler.persist(tasks), scheduler

    @classmethod
    def of(cls, frame: Any, function: Callable[[Any], Any], scheduler: Scheduler) -> Parts:
        """A function of each partition of a DataFrame."""
        tasks = (task("load", function, part) for part in frame.to_delayed())
        return cls(tasks, scheduler)

    def each(self, function: Callable[[Any], Any]) -> Calls:
        return dict.fromkeys(range(len(self._parts)), function)

    def _tasks(self, kind: str, numbers: Iterable[int], functions: Iterable[Any]) -> list[Delayed]:
        """A task for each of the partitions `numbers`. It consumes only that many `functions`."""
        pairs = zip(numbers, functions, strict=False)
        return [_task(kind, one, self._parts[k]) for k, one in pairs]

    def derive(self, calls: Calls) -> Parts:
        """The results as new parts. Their functions go in the graph, which can remake them."""
        return Parts(self._tasks("build", calls, map(_Opaque, calls.values())), self._scheduler)

    def map(self, calls: Calls) -> list[Any]:
        return self._scheduler.compute(calls.values(), partial(self._tasks, "map", calls))

    def sum(self, calls: Calls) -> tuple:
        """The sum of results that are tuples. Its order is fixed, and so is its rounding."""
        found = self._scheduler.compute(
            calls.values(), lambda sent: added(self._tasks("reduce", calls, sent))
        )
        return reduce(add, found)

    def regroup(self, jobs: Iterable[tuple[Calls, Callable[..., Any]]]) -> Iterator[Any]:
        """For each job, its function of its calls' results. Only a few jobs are held at once."""
        self._scheduler.check_open()
        jobs, at_once = iter(jobs), self._scheduler.n_threads()

        def plan(wave: list[Any], sent: list[Any]) -> list[Delayed]:
            handles = iter(sent)
            return [
                _task("batch", next(handles), *self._tasks("read", calls, handles))
                for calls, _ in wave
            ]

        while wave := list(itertools.islice(jobs, at_once)):
            functions = [one for calls, last in wave for one in (last, *calls.values())]
            yield from self._scheduler.compute(functions, partial(plan, wave))


class Selection:
    """Some rows of a partition, in any order, in few bytes."""

    def __init__(self, rows: Array, increasing: bool) -> None:
        self._as_flags = increasing and len(rows) and 32 * len(rows) > rows[-1]
        self._rows: Array
        self._rows = np.packbits(np.bincount(rows)) if self._as_flags else rows.astype(np.int32)

    def rows(self) -> Array:
        flags = self._as_flags
        return np.flatnonzero(np.unpackbits(self._rows)) if flags else self._rows.astype(np.intp)


def cut(selection: Array, sizes: Sequence[int]) -> dict[int, tuple[Any, Selection]]:
    """For each partition with rows in `selection`: their positions in it, and in the partition."""
    starts = np.cumsum([0, *sizes])
    if increasing := bool((selection[1:] > selection[:-1]).all()):
        ends = np.searchsorted(selection, starts).tolist()
        runs = enumerate(itertools.pairwise(ends))
        places: dict[int, Any] = {k: slice(a, b) for k, (a, b) in runs if a < b}
    else:
        narrow = np.min_scalar_type(len(sizes))
        owner = np.searchsorted(starts[1:], selection, side="right").astype(narrow)
        places = {int(owner[own[0]]): own for own in members(owner)}
    return {k: (at, Selection(selection[at] - starts[k], increasing)) for k, at in places.items()}
