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

#: The ids of the processes that have run tasks, and so have paid for their start, by pool size.
_veterans: dict[int, set[int]] = {}
#: How many fits in a row will use the workers, and so share the cost of starting them.
_fits_sharing_start = ContextVar("fits sharing the start", default=1)


@cache
def _controller() -> Any:
    """Return threadpoolctl's handle on the BLAS libraries. It is cached, being slow to make.

    It is used to keep BLAS to one thread, so that results do not depend on the number of threads.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _may_change_the_process() -> bool:
    """Return whether this is the main thread, which alone may set warning filters or BLAS limits.

    Both are global to the process, so another thread that set them would disturb its neighbours.
    """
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
    """Check `n_jobs`, and return how many tasks joblib would run at once with it."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SpecificationError(f"n_jobs={n_jobs!r}: give a number of workers, or -1 for all.")
    check_limit("workers", n_jobs or 1, "Lower n_jobs.")
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


class _OnWorkers:
    """A handle on an object that every Dask worker holds, in the worker plug-in called `name`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def fetch(self) -> Any:
        """Return the object itself. This must be called in a task that runs on a Dask worker."""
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
    """Hold back every warning raised inside, and append its text and category to `caught`.

    The caller raises them later: once each, or in the main process if they arose on a worker.
    """
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        yield
    caught.extend((str(record.message), record.category) for record in records)


def _call(
    function: Callable[..., Result], shared: Any, task: Any, home: int, config: dict | None
) -> tuple[Result, Caught, int]:
    """Run ``function(shared, task)``, and return its result, its warnings and this process's id.

    `home` is the caller's process id, and `config` its scikit-learn settings. In another process,
    BLAS is kept to one thread, and warnings are recorded so that the caller can raise them.
    `shared` may be a handle on an object that Dask's workers hold.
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
    """Return whether the user has told joblib where to run, as with ``parallel_config``.

    joblib has no query for that. But it then ignores a preference for threads, which this detects.
    If so, tasks go straight to that backend, without first being timed here to see if workers pay.
    """
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]) is type(get_active_backend(prefer="threads")[0])


def _are_running(workers: int) -> bool:
    """Return whether a pool of this many `workers` is ready, so that using it costs no start.

    It is if at least two of the processes that ran its tasks are still alive. joblib ends idle
    ones. This enters the decision whether to move the remaining tasks from this process to workers.
    """
    alive = {child.pid for child in multiprocessing.active_children()}
    return len(alive & _veterans.get(workers, set())) >= 2


@contextmanager
def series_of_fits(count: int) -> Iterator[None]:
    """Declare that `count` similar fits follow, which share the cost of starting workers."""
    token = _fits_sharing_start.set(count)
    try:
        yield
    finally:
        _fits_sharing_start.reset(token)


def _size(cargo: Any) -> int:
    """Return the number of bytes that sending `cargo` to a worker would take, copying no array.

    The time to send them counts against moving the remaining tasks from this process to workers.
    """
    import cloudpickle

    arrays: list[Any] = []
    pickled = cloudpickle.dumps(cargo, protocol=5, buffer_callback=arrays.append)
    return len(pickled) + sum(memoryview(array).nbytes for array in arrays)


def _seconds_saved(seconds: Sequence[float], n_left: int, at_once: int, start: float) -> float:
    """Estimate the seconds that running `n_left` tasks on workers, `at_once` at a time, would save.

    `seconds` has the times of the tasks that have run here so far. The first also paid for imports,
    so it is ignored if there are others, and is otherwise reduced by `start`, a worker's time to
    start. The remaining tasks move to workers only if this exceeds the cost of starting and feeding
    those.
    """
    per_task = sum(seconds[1:]) / len(seconds[1:]) if len(seconds) > 1 else seconds[0] - start
    return _EFFICIENCY * max(per_task, 0) * (n_left - math.ceil(n_left / at_once))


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
    waiting = deque(tasks)
    here = (function(shared, waiting.popleft()) for _ in range(len(waiting)))
    yield from until_workers_pay(here, len(waiting), n_jobs, (shared, waiting))
    if waiting:
        yield from run_on_workers(
            function, shared, waiting, n_jobs, ordered=ordered, batch_size=batch_size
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
    """Return a tqdm bar. With ``progress=None`` it shows only on a screen, after a few seconds."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    timing = {"delay": 0 if progress else 3, "leave": bool(progress), "mininterval": 0.5}
    return tqdm(total=total, initial=done, desc=label, unit=unit, disable=not shown, **timing)
