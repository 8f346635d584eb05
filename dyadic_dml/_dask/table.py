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
from ..exceptions import DataError
from .beside import PartitionedTable, with_series
from .parts import Calls, Parts, Scheduler, Selection, cut


def in_another_order() -> DataError:
    return DataError(
        "Dask had to compute the data again, and the rows came out different or in another order. "
        "Write the data with to_parquet(), and fit on read_parquet()."
    )


class _Stamped(NamedTuple):
    """A partition, and a checksum of its rows in their order."""

    frame: pd.DataFrame
    stamp: int


def _stamped(frame: pd.DataFrame) -> _Stamped:
    return _Stamped(frame, zlib.crc32(pd.util.hash_pandas_object(frame, index=False).to_numpy()))


def _on_rows(function: Callable[..., Any], stamp: int, rows: Selection, part: _Stamped) -> Any:
    """Run `function` on a partition's rows, unless its checksum has changed.

    Dask recomputes a lost partition, and after a shuffle its rows may be in another order.
    """
    if part.stamp != stamp:
        raise in_another_order()
    places = rows.rows()
    return function(Table(part.frame), None if len(places) == len(part.frame) else places)


def _plain_column(name: Any, table: Table, rows: None) -> pd.Series:
    return plain(table.column(name, "data")).reset_index(drop=True)


def _checksum(names: Sequence[Any], table: Table, rows: None) -> int:
    columns = {name: _plain_column(name, table, rows) for name in names}
    return _stamped(pd.DataFrame(columns)).stamp if names else 0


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


def names_of(data: Any) -> dict[Any, None]:
    return dict.fromkeys([*data.columns, *filter(None, [data.index.name])])


def empty_table(data: Any) -> Table:
    """The frame's names with no rows, to check a request against before any is read."""
    return Table(pd.DataFrame(columns=list(names_of(data))))


class DaskTable(PartitionedTable):
    """The columns `wanted` stay on the workers until `release`, with the Series among `others`."""

    def __init__(
        self, data: Any, wanted: Collection[Any], others: Sequence[Any], scheduler: Scheduler
    ) -> None:
        self.names = names_of(data)
        columns = [name for name in dict.fromkeys(data.columns) if name in wanted]
        frame, self._lazy = with_series(data, others)
        frame = frame[[*columns, *self._lazy.values()]]
        self._parts = Parts.of(frame, _stamped, scheduler)
        found = self._parts.map(self._parts.each(lambda part: (part.frame.index, part.stamp)))
        indexes, self._stamps = zip(*found, strict=True)
        self._join(indexes)

    def release(self) -> None:
        del self._parts

    def _calls(self, function: Callable[..., Any], flags: Array) -> Calls:
        cuts = cut(np.flatnonzero(flags), self.sizes).items()
        return {k: partial(_on_rows, function, self._stamps[k], rows) for k, (_, rows) in cuts}

    def map(self, function: Callable[..., Any], flags: Array) -> list[Any]:
        """``function(table, rows)`` for each partition with a flagged row. None means all rows."""
        return self._parts.map(self._calls(function, flags))

    def derive(self, function: Callable[..., Any], flags: Array) -> Parts:
        """`map`, with results that stay on the workers."""
        return self._parts.derive(self._calls(function, flags))

    def checksum(self, names: Sequence[Any]) -> list[int]:
        """Of the order of the rows, as far as these columns show it."""
        return self.map(partial(_checksum, names), np.ones(len(self), dtype=bool))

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


def reopened(data: Any, ids: list[str], checksum: list[int], wanted: list[Any]) -> DaskTable:
    """The frame computed again, with the columns and Series `wanted`."""
    names = {*ids, *(one for one in wanted if isinstance(one, str))}
    table = DaskTable(data, names, wanted, Scheduler(data))
    if table.checksum(ids) != checksum:
        raise in_another_order()
    return table
