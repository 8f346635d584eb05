"""Runs tasks here or on joblib's workers, which never change a number or hide a warning."""

import importlib
import math
import multiprocessing
import os
import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from time import perf_counter
from typing import Any, TypeVar

from ._limits import check_limit
from ._messages import Caught, warn
from .exceptions import SpecificationError

Result = TypeVar("Result")

#: What workers cost, as `make bench ARGS=workers` measures it: the seconds in which a new one
#: imports this package and a solver, and those of one exchange with running ones.
START_SECONDS, EXCHANGE_SECONDS = 3.0, 0.02
#: The rate at which data are written out for workers, and read in by them.
BYTES_PER_SECOND = 3e8
#: Workers share memory and caches, so they are credited with only this much of the ideal saving.
_EFFICIENCY = 0.5

#: The ids of the processes that have run tasks, by the size of their pool.
_veterans: dict[int, set[int]] = {}
_fits_sharing_start = ContextVar("fits sharing the start", default=1)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _may_change_the_process() -> bool:
    """Whether this is the main thread, the only one that may set warning filters or BLAS limits."""
    return threading.current_thread() is threading.main_thread()


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread: its rounding depends on the count, and workers would compete."""
    if not _may_change_the_process():
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Silence a warning that the caller replaces with a check of its own."""
    with warnings.catch_warnings() if _may_change_the_process() else nullcontext():
        if _may_change_the_process():
            warnings.simplefilter("ignore", category)
        yield


def count_workers(n_jobs: int | None) -> int:
    """How many tasks joblib would run at once."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SpecificationError(f"n_jobs={n_jobs!r}: give a number of workers, or -1 for all.")
    check_limit("workers", n_jobs or 1, "Lower n_jobs.")
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


class _OnWorkers:
    """Stands for an object that every Dask worker holds."""

    def __init__(self, name: str) -> None:
        self.name = name

    def fetch(self) -> Any:
        from distributed import get_worker

        holder: Any = get_worker().plugins[self.name]
        return holder.shared


@contextmanager
def sent_once(shared: Any) -> Iterator[Any]:
    """Under Dask, put `shared` on each worker and yield a handle; elsewhere yield it as it is.

    It travels as a worker plug-in. Scattered data would die with its workers, whereas the
    scheduler hands a plug-in to every worker that joins or restarts.
    """
    from joblib.parallel import get_active_backend

    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        yield shared
        return
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        def __init__(self, shared: Any) -> None:
            self.shared = shared

    name = f"dyadic_dml-{uuid.uuid4().hex}"
    client.register_plugin(Holder(shared), name=name)
    try:
        yield _OnWorkers(name)
    finally:
        client.unregister_worker_plugin(name)


@contextmanager
def _recorded(caught: Caught) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        yield
    caught.extend((str(record.message), record.category) for record in records)


def _call(
    function: Callable[..., Result], shared: Any, task: Any, home: int, config: dict | None
) -> tuple[Result, Caught, int]:
    """One task's result, its warnings, and the id of the process that ran it.

    `home` is the caller's process id, and `config` its scikit-learn settings.
    """
    shared = shared.fetch() if isinstance(shared, _OnWorkers) else shared
    caught: Caught = []
    with ExitStack() as stack:
        if config is not None:
            stack.enter_context(importlib.import_module("sklearn").config_context(**config))
        # In the caller's own process, warnings reach the caller directly.
        if os.getpid() != home:
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
            stack.enter_context(_recorded(caught))
        result = function(shared, task)
    return result, caught, os.getpid()


@contextmanager
def warn_once() -> Iterator[None]:
    """Hold back the warnings raised inside, then raise each distinct one once."""
    caught: Caught = []
    with _recorded(caught) if _may_change_the_process() else nullcontext():
        yield
    for message, category in dict.fromkeys(caught):
        warn(message, category)


def _backend_is_chosen() -> bool:
    """Whether the user has told joblib where to run. It then ignores a preference for threads."""
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]) is type(get_active_backend(prefer="threads")[0])


def _are_running(workers: int) -> bool:
    """Whether joblib still holds processes that have imported this package. It ends idle ones."""
    alive = {child.pid for child in multiprocessing.active_children()}
    return len(alive & _veterans.get(workers, set())) >= 2


@contextmanager
def series_of_fits(count: int) -> Iterator[None]:
    """Inside come `count` similar fits, so that each need repay only its share of the start."""
    token = _fits_sharing_start.set(count)
    try:
        yield
    finally:
        _fits_sharing_start.reset(token)


def _size(cargo: Any) -> int:
    """The bytes that would be sent. Arrays are counted where they lie, and not copied."""
    import cloudpickle

    arrays: list[Any] = []
    rest = cloudpickle.dumps(cargo, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def _seconds_saved(seconds: Sequence[float], n_left: int, at_once: int, start: float) -> float:
    """What workers would save on `n_left` tasks like those that took these `seconds` here.

    The first task also paid for imports, which can take nearly as long as a worker's `start`.
    """
    each = sum(seconds[1:]) / len(seconds[1:]) if len(seconds) > 1 else seconds[0] - start
    return _EFFICIENCY * max(each, 0) * (n_left - math.ceil(n_left / at_once))


def until_workers_pay(
    results: Iterable[Result], n_tasks: int, n_jobs: int | None, cargo: Any
) -> Iterator[Result]:
    """Yield `results`, computed here one by one, until workers would finish the rest sooner.

    The caller hands the rest to `run_on_workers`, which must send them `cargo`. A backend that the
    user has chosen gets all the tasks.
    """
    from joblib import cpu_count

    if (workers := count_workers(n_jobs)) == 1:
        yield from results
        return
    if _backend_is_chosen():
        return
    at_once, sending = min(workers, cpu_count()), cache(lambda: _size(cargo) / BYTES_PER_SECOND)
    seconds, began = [], perf_counter()
    for result in results:
        seconds.append(perf_counter() - began)
        yield result
        start = 0 if _are_running(workers) else START_SECONDS
        saved = _seconds_saved(seconds, n_tasks - len(seconds), at_once, start)
        margin = saved - start / _fits_sharing_start.get() - EXCHANGE_SECONDS
        if margin > 0 and margin > sending():
            return
        began = perf_counter()


def run_tasks(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Iterable[Any],
    n_jobs: int | None,
    batch_size: int = 1,
    *,
    ordered: bool = True,
) -> Iterator[Result]:
    """Yield ``function(shared, task)`` for each task: here at first, and on workers once they pay.

    The first tasks' times stand for the rest, so the tasks should not come largest first.
    """
    left = deque(tasks)
    here = (function(shared, left.popleft()) for _ in range(len(left)))
    yield from until_workers_pay(here, len(left), n_jobs, (shared, left))
    if left:
        yield from run_on_workers(
            function, shared, left, n_jobs, ordered=ordered, batch_size=batch_size
        )


def run_on_workers(
    function: Callable[[Any, Any], Result],
    shared: Any,
    tasks: Iterable[Any],
    n_jobs: int | None,
    *,
    ordered: bool = True,
    batch_size: int = 1,
) -> Iterator[Result]:
    """Yield ``function(shared, task)`` for each task, raising the workers' warnings here.

    A process gets `shared` once for each batch of tasks, with its large arrays memory-mapped.
    Threads are not preferred: too much of a fit holds the interpreter's lock.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    form = "list" if not streams else "generator" if ordered else "generator_unordered"
    pool = Parallel(n_jobs=n_jobs, batch_size=batch_size, return_as=form)
    config = sys.modules["sklearn"].get_config() if "sklearn" in sys.modules else None
    calls = (delayed(_call)(function, shared, task, os.getpid(), config) for task in tasks)
    veterans = _veterans.setdefault(count_workers(n_jobs), set())
    for result, caught, process in pool(calls):
        veterans.add(process)
        for message, category in dict.fromkeys(caught):
            warn(message, category)
        yield result


def progress_bar(total: int, progress: bool | None, label: str, unit: str, done: int = 0) -> Any:
    """A tqdm bar. With ``progress=None`` it shows only on a screen, and after a few seconds."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    timing = {"delay": 0 if progress else 3, "leave": bool(progress), "mininterval": 0.5}
    return tqdm(total=total, initial=done, desc=label, unit=unit, disable=not shown, **timing)
