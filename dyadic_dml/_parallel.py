"""Runs tasks through joblib, so that the workers never change a number or hide a warning."""

import importlib
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from ._limits import check_limit
from ._messages import warn
from .exceptions import SpecificationError

Result = TypeVar("Result")
Caught = list[tuple[str, type[Warning]]]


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
) -> tuple[Result, Caught]:
    """Run one task. `home` is the caller's process id, and `config` its scikit-learn settings."""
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
    return result, caught


@contextmanager
def warn_once() -> Iterator[None]:
    """Hold back the warnings raised inside, then raise each distinct one once."""
    caught: Caught = []
    with _recorded(caught) if _may_change_the_process() else nullcontext():
        yield
    for message, category in dict.fromkeys(caught):
        warn(message, category)


def run_tasks(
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
    for result, caught in pool(calls):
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
