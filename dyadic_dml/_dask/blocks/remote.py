"""`Batches` whose items stay on Dask's workers."""

from __future__ import annotations

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..._design import tuning
from ..._fixef.batches import Batches, Item, add, sums_by_key
from ..._linalg import Array
from ..._messages import Caught, collected, plural, warn
from ...exceptions import DataError
from ..parts import Scheduler, added, task
from .packing import Packed

Result = TypeVar("Result")
_ROWS = re.compile(r"\b(\d[\d,]*) rows?\b")


def objects_kept() -> Any:
    """A context in which a new Dask DataFrame does not turn its columns of objects into text."""
    return dask.config.set({"dataframe.convert-string": False})


@dataclass
class _Held:
    """A batch's item, and the result and the warnings of the pass that made it."""

    item: Packed
    result: Any = None
    caught: Caught = field(default_factory=list)

    def __sizeof__(self) -> int:
        return self.item.__sizeof__()


def _item(held: Any) -> Any:
    return held.item.unpack() if isinstance(held, _Held) else held


def _read(function: Callable[..., Any], args: tuple, *held: Any) -> Any:
    return function(*map(_item, held), *args)


def _derived(function: Callable[..., Any], args: tuple, *held: Any) -> _Held:
    try:
        with collected() as caught:
            item = _read(function, args, *held)
    except DataError as error:
        raise type(error)(_ROWS.sub(r"\g<0> of one batch", str(error), count=1)) from None
    return _Held(Packed(item), item is not None, caught)


def _updated(function: Callable[..., Any], args: tuple, held: _Held) -> _Held:
    """A task must leave its input as it is, since it may run again."""
    result = function(item := copy.copy(_item(held)), *args)
    return _Held(Packed(item), result)


def _report(held: _Held) -> tuple[Any, Caught]:
    return held.result, held.caught


def _warn_once(caught: Iterable[tuple[str, type[Warning]]]) -> None:
    """Warnings that differ only in their number of rows become one, of all those rows."""
    totals: Counter[tuple[str, str, type[Warning]]] = Counter()
    for message, category in caught:
        before, count, after = (*_ROWS.split(message, maxsplit=1), "0", "")[:3]
        totals[before, after, category] += int(count.replace(",", ""))
    for (before, after, category), total in totals.items():
        warn(before + (plural(total, "row") if total else "") + after, category)


class Remote(Batches[Item]):
    """`tasks` has one for each batch, by number. Dask spills their results, and remakes lost ones.

    All functions go in the graph, so they must be small.
    """

    def __init__(self, tasks: Mapping[int, Delayed], scheduler: Scheduler) -> None:
        self.tasks, self.scheduler = dict(tasks), scheduler

    def __len__(self) -> int:
        return len(self.tasks)

    def _each(
        self, how: Callable[..., Any], function: Callable[..., Any], args: tuple, *others: Remote
    ) -> list[Delayed]:
        kind = getattr(function, "__name__", "pass").strip("<_>")
        call = partial(how, function, args)
        return [
            task(kind, call, own, *(one.tasks[k] for one in others))
            for k, own in self.tasks.items()
        ]

    def _keep(self, tasks: list[Delayed]) -> list[Any]:
        """Hold these tasks' items in place of its own, and return their results."""
        self.tasks = dict(zip(self.tasks, self.scheduler.persist(tasks), strict=True))
        tasks.clear()  # Dask frees the old items once nothing here refers to them.
        reports = self.scheduler.run(task("report", _report, own) for own in self.tasks.values())
        _warn_once(one for _, caught in reports for one in caught)
        return [result for result, _ in reports]

    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        return self.scheduler.run(self._each(_read, function, args))

    def sum(self, function: Callable[..., tuple], *args: Any) -> tuple:
        return reduce(add, self.scheduler.run(added(self._each(_read, function, args))))

    def update(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        return self._keep(self._each(_updated, function, args))

    def derive(self, function: Callable[..., Result | None], *args: Any) -> Remote[Result]:
        return self.derive_with([], function, *args)

    def derive_with(
        self, others: Iterable[Remote], function: Callable[..., Result | None], *args: Any
    ) -> Remote[Result]:
        """`derive`, where the others' items for the same batch follow its own."""
        out: Remote[Result] = Remote(self.tasks, self.scheduler)
        there = out._keep(self._each(_derived, function, args, *others))
        out.tasks = {
            k: own for (k, own), kept in zip(out.tasks.items(), there, strict=True) if kept
        }
        return out

    def frame(self) -> Any:
        """Of items that are pandas frames with the same columns: those, as a Dask DataFrame."""
        parts = self._each(_read, _item, ())
        (meta,) = self.scheduler.run([task("meta", lambda frame: frame.iloc[:0], parts[0])])
        with objects_kept():
            return dd.from_delayed(parts, meta=meta, verify_meta=False)

    def sum_by_key(
        self, function: Callable[[Item], tuple[Array, Array]], then: Callable[[Array, Array], tuple]
    ) -> tuple:
        numbers = {k: task("number", partial(int, k)) for k in self.tasks}
        keyed = self.derive_with([Remote(numbers, self.scheduler)], _keyed, function)
        n_parts = 1 + sum(keyed.map(len)) // tuning.BATCH_ON_DASK
        method = self.scheduler.shuffle_method
        frame = keyed.frame().shuffle("key", npartitions=n_parts, shuffle_method=method)
        parts = [task("by_key", partial(_by_key, then), own) for own in frame.to_delayed()]
        return reduce(_add_unless_empty, self.scheduler.run(added(parts, _add_unless_empty)))


def _keyed(item: Any, number: int, function: Callable[[Any], tuple[Array, Array]]) -> pd.DataFrame:
    keys, values = function(item)
    return pd.DataFrame(values).rename(columns=str).assign(key=keys, batch=number)


def _by_key(then: Callable[[Array, Array], tuple], frame: pd.DataFrame) -> tuple:
    """A shuffle leaves rows in any order, and their sums' rounding must not depend on it."""
    if frame.empty:
        return ()
    frame = frame.iloc[np.argsort(frame["batch"].to_numpy(), kind="stable")]
    values = frame.drop(columns=["key", "batch"]).to_numpy(dtype=float)
    return then(*sums_by_key(frame["key"].to_numpy(), values))


def _add_unless_empty(first: tuple, second: tuple) -> tuple:
    return add(first, second) if first and second else first or second
