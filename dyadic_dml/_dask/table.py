"""A Dask DataFrame as a `Table`, whose columns come to the client only a few at a time."""

import zlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._formula.table import Table, plain
from .._linalg import Array
from .beside import Collected, PartitionedTable, with_series
from .parts import Calls, Parts, Scheduler, Selection, cut, task
from .stamps import ModelFrame, in_another_order, names_of, only, places_among, row_stamps


class _Checked(NamedTuple):
    """A partition, and a checksum of its rows in their order."""

    frame: pd.DataFrame
    checksum: int


def _checked(frame: pd.DataFrame) -> _Checked:
    return _Checked(frame, zlib.crc32(pd.util.hash_pandas_object(frame, index=False).to_numpy()))


def _on_rows(function: Callable[..., Any], checksum: int, rows: Selection, part: _Checked) -> Any:
    """Run `function` on a partition's rows, unless its checksum has changed.

    Dask recomputes a lost partition, and after a shuffle its rows may be in another order.
    """
    if part.checksum != checksum:
        raise in_another_order()
    places = rows.rows()
    return function(Table(part.frame), None if len(places) == len(part.frame) else places)


def _plain_column(name: Any, table: Table, rows: None) -> pd.Series:
    return plain(table.column(name, "data")).reset_index(drop=True)


def _stamps(names: Sequence[Any], table: Table, rows: None) -> Array:
    return row_stamps(table, names)


def _compact(name: Any, table: Table, rows: None) -> pd.Series:
    """A column without its index, and with text as categories."""
    column = _plain_column(name, table, rows)
    is_text = column.dtype == object and types.infer_dtype(column) == "string"
    return column.astype("category") if is_text else column


def _joined(columns: Sequence[pd.Series]) -> Any:
    """Concatenate a column's partitions: as categories only if all that have values are."""
    filled = [column for column in columns if column.notna().any()] or columns
    coded = [c.cat.categories for c in filled if isinstance(c.dtype, pd.CategoricalDtype)]
    if len(coded) == len(filled):
        levels = coded[0].append(coded[1:]).unique()
        if not all(own.equals(levels) for own in coded):
            levels = levels if "mixed" in levels.inferred_type else levels.sort_values()
        columns = [pd.Series(pd.Categorical(column, levels)) for column in columns]
    elif len({column.dtype for column in columns}) > 1:
        columns = [c.astype(object) if c.dtype == "category" else c for c in columns]
        return plain(pd.concat(columns, ignore_index=True)).array
    return pd.concat(columns, ignore_index=True).array


def empty_table(data: Any) -> Table:
    """The frame's names with no rows, to check a request against before any is read."""
    return Table(pd.DataFrame(columns=list(names_of(data))))


class DaskTable(PartitionedTable):
    """The columns `wanted` stay on the workers until `release`, with the Series among `others`."""

    def __init__(
        self, data: Any, wanted: Collection[Any], others: Sequence[Any], scheduler: Scheduler
    ) -> None:
        self.names = names_of(data)
        frame, self._lazy = with_series(data, others)
        self.source = ModelFrame.of(data, frame, [*wanted, *self._lazy.values()])
        self._frame = self.source.as_built
        self._parts = Parts.of(only(frame, self.source.stamped), _checked, scheduler)
        found = self._parts.map(self._parts.each(lambda part: (part.frame.index, part.checksum)))
        indexes, self._checksums = zip(*found, strict=True)
        self.sizes, self.index = list(map(len, indexes)), indexes[0].append(list(indexes[1:]))

    def release(self) -> None:
        del self._parts

    def _calls(self, function: Callable[..., Any], flags: Array) -> Calls:
        cuts = cut(np.flatnonzero(flags), self.sizes).items()
        return {k: partial(_on_rows, function, self._checksums[k], rows) for k, (_, rows) in cuts}

    def map(self, function: Callable[..., Any], flags: Array) -> list[Any]:
        """``function(table, rows)`` for each partition with a flagged row. None means all rows."""
        return self._parts.map(self._calls(function, flags))

    def derive(self, function: Callable[..., Any], flags: Array) -> Parts:
        """`map`, with results that stay on the workers."""
        return self._parts.derive(self._calls(function, flags))

    def stamps(self) -> Array:
        every = np.ones(len(self), dtype=bool)
        return np.concatenate(
            [np.zeros(0, np.uint64), *self.map(partial(_stamps, self.source.stamped), every)]
        )

    def gathered(self, names: Sequence[Any]) -> Table:
        """Some columns in this process, with text as text, as a formula's code expects."""
        every = np.ones(len(self), dtype=bool)
        found = {name: _joined(self.map(partial(_plain_column, name), every)) for name in names}
        return Table(pd.DataFrame(found, copy=False))

    def column(self, name: Any, where: str) -> pd.Series:
        if name not in self._lazy.values():
            self.check_name(name, where)
        found = self.map(partial(_compact, name), np.ones(len(self), dtype=bool))
        return pd.Series(_joined(found) if found else [], self.index, copy=False)


def _read_again(
    stamped: Sequence[Any], names: Sequence[Any], frame: pd.DataFrame
) -> tuple[Array, list[pd.Series]]:
    table = Table(frame)
    return row_stamps(table, stamped), [_compact(name, table, None) for name in names]


def reopened(first: DaskTable, stamps: Array, wanted: list[Any]) -> Table:
    """The columns and Series `wanted`, on the rows of the `first` table and in their order."""
    frame, columns = first.source.with_later(wanted)
    known, stamped = names_of(frame), first.source.stamped
    names = [name for name in dict.fromkeys(columns) if name in known]
    read = partial(_read_again, stamped, names)
    parts = only(frame, [*stamped, *names]).to_delayed()
    results = Scheduler(frame).run(task("load", read, part) for part in parts)
    places = places_among(stamps, np.concatenate([again for again, _ in results]))
    rows, lazy = pd.DataFrame(index=first.index), dict[int, str]()
    for given, name in zip(wanted, columns, strict=True):
        if name in names:
            values = _joined([part[names.index(name)] for _, part in results])[places]
            rows[given if isinstance(given, str) else lazy.setdefault(id(given), name)] = values
    table = Collected(rows, first.sizes, lazy, first.source.as_built)
    table.names = names_of(first.source.given) | table.names
    return table
