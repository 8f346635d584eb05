"""A Dask DataFrame as a `Table`, whose columns come to the client only one at a time."""

import zlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._formula.table import Table, is_dask, plain
from .._linalg.matrices import Array
from ..exceptions import DataError
from .parts import Calls, Parts, Scheduler, Selection, cut


class _Stamped(NamedTuple):
    """A partition, and a checksum of its rows in their order."""

    frame: pd.DataFrame
    stamp: int


def _stamped(frame: pd.DataFrame) -> _Stamped:
    return _Stamped(frame, zlib.crc32(pd.util.hash_pandas_object(frame, index=False).to_numpy()))


def _on_rows(function: Callable[..., Any], stamp: int, rows: Selection, part: _Stamped) -> Any:
    """Dask makes a lost partition again, and after a shuffle its rows may be in another order."""
    if part.stamp != stamp:
        raise DataError(
            "Dask had to compute a partition of the data again, and its rows came out different or "
            "in another order. Write the data with to_parquet(), and fit on read_parquet()."
        )
    places = rows.rows()
    return function(Table(part.frame), None if len(places) == len(part.frame) else places)


def _compact(name: Any, table: Table, rows: None) -> pd.Series:
    """A column without its index, and with text as categories."""
    column = plain(table.column(name, "data")).reset_index(drop=True)
    is_text = column.dtype == object and types.infer_dtype(column) == "string"
    return column.astype("category") if is_text else column


def _joined(columns: Sequence[pd.Series]) -> Any:
    coded = [c.cat.categories for c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
    if coded:
        levels = coded[0].append(coded[1:]).unique()
        if not all(own.equals(levels) for own in coded):
            levels = levels[levels.argsort()] if levels.inferred_type != "mixed-integer" else levels
        columns = [pd.Series(pd.Categorical(column, levels)) for column in columns]
    return pd.concat(columns, ignore_index=True).array


def names_of(data: Any) -> dict[Any, None]:
    return dict.fromkeys([*data.columns, *filter(None, [data.index.name])])


class DaskTable(Table):
    """The columns `wanted` stay on the workers until `release`, with the Series among `others`."""

    def __init__(
        self, data: Any, wanted: Collection[Any], others: Sequence[Any], scheduler: Scheduler
    ) -> None:
        self.names = names_of(data)
        # As columns, they keep in step with the rows however those are computed.
        lazy = {f"<Series {k}>": v for k, v in enumerate(others) if is_dask(v) and v.ndim == 1}
        self._lazy = {id(series): name for name, series in lazy.items()}
        columns = [name for name in dict.fromkeys(data.columns) if name in wanted]
        frame = (data.assign(**lazy) if lazy else data)[[*columns, *lazy]]
        self._parts = Parts.of(frame, _stamped, scheduler)
        found = self._parts.map(self._parts.each(lambda part: (part.frame.index, part.stamp)))
        indexes, self._stamps = zip(*found, strict=True)
        self.sizes, self.index = [len(own) for own in indexes], indexes[0].append(list(indexes[1:]))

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

    def column(self, name: Any, where: str) -> pd.Series:
        if name not in self._lazy.values():
            self.check_name(name, where)
        found = self.map(partial(_compact, name), np.ones(len(self), dtype=bool))
        return pd.Series(_joined(found) if found else [], self.index, copy=False)

    def _collected(self, values: Any, where: str) -> Any:
        if not is_dask(values):
            return values
        if id(values) not in self._lazy:
            raise DataError(f"{where} must be the name of a column, or a Dask Series.")
        return self.column(self._lazy[id(values)], where)

    def aligned(self, values: Any, where: str) -> pd.Series:
        return super().aligned(self._collected(values, where), where)

    def subset(self, subset: Any) -> Array:
        return super().subset(self._collected(subset, "subset"))
