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

#: Maps a partition's number to the function that is to be called on its object.
Calls = Mapping[int, Callable[[Any], Any]]
#: How many results one task adds. A tree of such tasks keeps a worker from holding them all.
_FAN_IN = 8
#: Seconds before each new try of a pass, in which the scheduler can notice a worker's death.
_PAUSES = 0.1, 1, 4, 15


class _Opaque:
    """Wraps a function, to keep Dask from searching its arguments for Dask collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __sizeof__(self) -> int:
        """Claim to be tiny, so that Dask moves the function to a partition and not the reverse."""
        return 1


def _run(opaque: _Opaque, *inputs: Any) -> Any:
    """Call a wrapped function on a task's inputs. This is the body of every task on a worker."""
    return opaque.function(*inputs)


_delayed_run = delayed(_run)


def _task(kind: str, opaque: Any, *inputs: Any) -> Delayed:
    """Make a Dask task that calls `opaque`, an `_Opaque` function or its future, on `inputs`.

    `kind` goes into the task's name. Dask expects tasks of one name to take equally long, and moves
    partitions to share out long ones. So quick and slow work must be of different kinds.
    """
    return _delayed_run(opaque, *inputs, dask_key_name=f"dyadic_{kind}-{uuid4().hex}")


def task(kind: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """Make a Dask task named for `kind` that calls `function`, which travels in the graph."""
    return _task(kind, _Opaque(function), *inputs)


def added(tasks: list[Delayed], plus: Callable[[tuple, tuple], tuple] = add) -> list[Delayed]:
    """Add up tasks whose results are tuples, in a tree, until at most `_FAN_IN` tasks are left.

    The caller adds those. `plus` adds two results. The order is fixed, and so is the rounding.
    """
    while len(tasks) > _FAN_IN:
        groups = (tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN))
        tasks = [task("add", lambda *results: reduce(plus, results), *group) for group in groups]
    return tasks


class Scheduler:
    """The Dask scheduler that is active when a model is built. All later work goes to it."""

    def __init__(self, collection: Any) -> None:
        get = get_scheduler(collections=[collection])
        self._client = getattr(get, "__self__", None)
        #: Whether a ``dask.distributed`` client runs the tasks, and not a local scheduler.
        self.is_distributed = self._client is not None
        self._options: dict[str, Any] = {"scheduler": get, "optimize_graph": False}

    @property
    def shuffle_method(self) -> str:
        """The shuffle method that Dask is set to use, or else the usual one for this scheduler."""
        usual = "p2p" if self.is_distributed else "tasks"
        return str(dask.config.get("dataframe.shuffle.method", None) or usual)

    def n_threads(self) -> int:
        """Count the threads of the client's workers. A local scheduler counts as one."""
        return 1 if self._client is None else max(sum(self._client.nthreads().values()), 1)

    def check_open(self) -> None:
        """Refuse to go on if the client, whose workers held the design, has been closed."""
        if self._client is not None and self._client.status != "running":
            raise SpecificationError(
                "This needs the design, and the Dask client that held it is closed. Build the "
                "model again, or call the results' remove_data() while the client is open."
            )

    def persist(self, tasks: Iterable[Delayed]) -> list[Delayed]:
        """Start the tasks, and return handles on their results, which stay on the workers."""
        self.check_open()
        return list(dask.persist(*tasks, **self._options))

    def run(self, tasks: Iterable[Delayed]) -> list[Any]:
        """Run the tasks, and bring their results to this process."""
        self.check_open()
        return list(dask.compute(*tasks, **self._options))

    def compute(
        self, functions: Iterable[Callable[..., Any]], plan: Callable[[list[Any]], list[Delayed]]
    ) -> list[Any]:
        """Run one pass over the data: the tasks that `plan` makes from handles on the `functions`.

        The functions carry vectors with an entry per row. In a graph those would stay in the
        scheduler's logs, so they are scattered to the workers. They are then lost if a worker dies,
        and so a pass that fails is tried again after each of the `_PAUSES`.
        """
        opaque = list(map(_Opaque, functions))

        def attempt() -> list[Any]:
            """Send the functions to the workers, and run the planned tasks once."""
            self.check_open()
            sent = opaque if self._client is None else self._client.scatter(opaque, hash=False)
            return self.run(plan(sent))

        for pause in _PAUSES if self.is_distributed else ():
            with suppress(CancelledError, OSError):
                return attempt()
            time.sleep(pause)
        return attempt()


def each_partition(frame: Any) -> Iterator[Any]:
    """Yield a Dask DataFrame's partitions as pandas frames, one at a time.

    If the first partition's graph has more tasks than there are partitions, as after a shuffle,
    each needs all inputs. They are then computed together first.
    """
    parts, scheduler = list(frame.to_delayed()), Scheduler(frame)
    if len(dask.optimize(parts[0])[0].dask) > len(parts):
        parts = scheduler.persist(parts)
    return (dask.compute(part)[0] for part in parts)


class Parts:
    """One object for each partition. Dask holds them, spills them to disk and remakes lost ones."""

    def __init__(self, tasks: Iterable[Delayed], scheduler: Scheduler) -> None:
        self._parts, self._scheduler = scheduler.persist(tasks), scheduler

    def map_all(self, function: Callable[[Any], Any]) -> list[Any]:
        """Call one function on every partition's object, and return the results in order."""
        return self.map(dict.fromkeys(range(len(self._parts)), function))

    def _tasks(self, kind: str, numbers: Iterable[int], functions: Iterable[Any]) -> list[Delayed]:
        """Make a task for each partition in `numbers`, which calls the next of the `functions`.

        Those are `_Opaque` functions or their futures. No more are consumed than there are numbers,
        so several calls can share one iterator. `kind` names the tasks.
        """
        pairs = zip(numbers, functions, strict=False)
        return [_task(kind, function, self._parts[k]) for k, function in pairs]

    def derive(self, calls: Calls) -> Parts:
        """Run the calls, and keep their results on the workers as new `Parts`.

        The functions go in the graph, so that Dask can remake a result that is lost.
        """
        return Parts(self._tasks("build", calls, map(_Opaque, calls.values())), self._scheduler)

    def map(self, calls: Calls) -> list[Any]:
        """Run each partition's call on its object, and bring the results to this process."""
        return self._scheduler.compute(calls.values(), partial(self._tasks, "map", calls))

    def sum(self, calls: Calls) -> tuple:
        """Add up the calls' results, which are tuples, in a fixed order that fixes the rounding."""
        tasks = partial(self._tasks, "reduce", calls)
        return reduce(add, self._scheduler.compute(calls.values(), lambda sent: added(tasks(sent))))

    def regroup(self, jobs: Iterable[tuple[Calls, Callable[..., Any]]]) -> Iterator[Any]:
        """Yield each job's result, for work that needs rows of several partitions in one place.

        A job has calls, which read pieces from partitions, and a function that takes all the
        pieces. Jobs run in waves of one for each thread, so only a few are in memory at once.
        """
        self._scheduler.check_open()
        jobs, at_once = iter(jobs), self._scheduler.n_threads()

        def plan(wave: list[Any], sent: list[Any]) -> list[Delayed]:
            """Make each job's task, from the handles `sent`: its function's, then its reads'."""
            handles = iter(sent)
            return [
                _task("batch", next(handles), *self._tasks("read", calls, handles))
                for calls, _ in wave
            ]

        while wave := list(itertools.islice(jobs, at_once)):
            functions = [f for calls, combine in wave for f in (combine, *calls.values())]
            yield from self._scheduler.compute(functions, partial(plan, wave))


class PackedRows:
    """The numbers of some rows of a partition, packed into few bytes for the trip to a worker."""

    def __init__(self, rows: Array, increasing: bool) -> None:
        """Store the `rows` as flags if they are `increasing` and many, else as int32."""
        # Flags take one bit for each row up to the last, and numbers 32 for each row chosen.
        self._as_flags = increasing and len(rows) and 32 * len(rows) > rows[-1]
        self._rows: Any = (
            np.packbits(np.bincount(rows)) if self._as_flags else rows.astype(np.int32)
        )

    def rows(self) -> Array:
        """Unpack the rows' numbers, in the order in which they were given."""
        if self._as_flags:
            return np.flatnonzero(np.unpackbits(self._rows))
        return self._rows.astype(np.intp)


def cut(selection: Array, sizes: Sequence[int]) -> dict[int, tuple[Any, PackedRows]]:
    """Divide a `selection` of the whole data's rows among partitions that have `sizes` rows.

    Each partition with a selected row gets a pair: where its rows stand in `selection`, as a slice
    or an array, and their numbers within the partition.
    """
    starts = np.cumsum([0, *sizes])
    if increasing := bool((selection[1:] > selection[:-1]).all()):
        ends = np.searchsorted(selection, starts).tolist()
        runs = enumerate(itertools.pairwise(ends))
        places: dict[int, Any] = {k: slice(a, b) for k, (a, b) in runs if a < b}
    else:
        narrow = np.min_scalar_type(len(sizes))
        owner = np.searchsorted(starts[1:], selection, side="right").astype(narrow)
        places = {int(owner[positions[0]]): positions for positions in members(owner)}
    return {k: (at, PackedRows(selection[at] - starts[k], increasing)) for k, at in places.items()}
