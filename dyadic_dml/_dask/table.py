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
from .parts import Calls, PackedRows, Parts, Scheduler, cut, task
from .stamps import ModelFrame, in_another_order, names_of, only, places_among, row_stamps


class _Checked(NamedTuple):
    """A partition, and a checksum of its rows in their order."""

    frame: pd.DataFrame
    checksum: int


def _checked(frame: pd.DataFrame) -> _Checked:
    """Pair a partition with a checksum, which shows later whether its rows changed or moved."""
    return _Checked(frame, zlib.crc32(pd.util.hash_pandas_object(frame, index=False).to_numpy()))


def _on_rows(function: Callable[..., Any], checksum: int, rows: PackedRows, part: _Checked) -> Any:
    """Call ``function(table, rows)`` on a partition, with None for the rows if all are chosen.

    Dask recomputes a lost partition, and after a shuffle its rows may be in another order. So a
    partition that no longer has the `checksum` that it had at first is refused.
    """
    if part.checksum != checksum:
        raise in_another_order()
    places = rows.rows()
    return function(Table(part.frame), None if len(places) == len(part.frame) else places)


def _plain_column(name: Any, table: Table) -> pd.Series:
    """Read the column `name` of a partition in a standard dtype, and without its index.

    The partitions' pieces are then joined into one column in the user's process.
    """
    return plain(table.column(name, "data")).reset_index(drop=True)


def _compact(name: Any, table: Table) -> pd.Series:
    """Read a partition's column without its index, and with text as categories, to travel light."""
    column = _plain_column(name, table)
    is_text = column.dtype == object and types.infer_dtype(column) == "string"
    return column.astype("category") if is_text else column


def _joined(columns: Sequence[pd.Series]) -> Any:
    """Concatenate the pieces of one column, from all partitions, into one pandas array.

    It is categorical only if every piece that has values is. Pieces that list different categories
    get their union, sorted if it can be. Pieces of different dtypes are joined as plain values.
    """
    filled = [column for column in columns if column.notna().any()] or columns
    category_lists = [column.cat.categories for column in filled if column.dtype == "category"]
    if len(category_lists) == len(filled):
        levels = category_lists[0].append(category_lists[1:]).unique()
        if not all(categories.equals(levels) for categories in category_lists):
            levels = levels if "mixed" in levels.inferred_type else levels.sort_values()
        columns = [pd.Series(pd.Categorical(column, levels)) for column in columns]
    elif len({column.dtype for column in columns}) > 1:
        columns = [col.astype(object) if col.dtype == "category" else col for col in columns]
        return plain(pd.concat(columns, ignore_index=True)).array
    return pd.concat(columns, ignore_index=True).array


def empty_table(data: Any) -> Table:
    """Return a table with a Dask frame's names and no rows, to check names without reading."""
    if not hasattr(data, "columns"):
        raise DataError(f"data is a Dask {type(data).__name__}. Give a Dask DataFrame.")
    return Table(pd.DataFrame(columns=list(names_of(data))))


class DaskTable(PartitionedTable):
    """A Dask DataFrame as a table, whose columns stay on the workers until `release`.

    Only the columns `wanted` are loaded, and the Dask Series among `others`, such as weights.
    """

    def __init__(
        self, data: Any, wanted: Collection[Any], others: Sequence[Any], scheduler: Scheduler
    ) -> None:
        self.names = names_of(data)
        frame, self._lazy = with_series(data, others)
        self.source = ModelFrame.of(data, frame, [*wanted, *self._lazy.values()])
        self._frame = self.source.as_built
        partitions = only(frame, self.source.stamped).to_delayed()
        self._parts = Parts((task("load", _checked, part) for part in partitions), scheduler)
        outlines = self._parts.map_all(lambda part: (part.frame.index, part.checksum))
        indexes, self._checksums = zip(*outlines, strict=True)
        self.sizes, self.index = list(map(len, indexes)), indexes[0].append(list(indexes[1:]))

    def release(self) -> None:
        """Let the workers free the partitions, once the design has been built from them."""
        del self._parts

    def _calls(self, function: Callable[..., Any], flags: Array) -> Calls:
        """Prepare ``function(table, rows)`` for each partition that has rows flagged in `flags`.

        `flags` has an entry for each row of the whole data. Each call checks its partition's
        checksum.
        """
        cuts = cut(np.flatnonzero(flags), self.sizes).items()
        return {k: partial(_on_rows, function, self._checksums[k], rows) for k, (_, rows) in cuts}

    def map(self, function: Callable[..., Any], flags: Array) -> list[Any]:
        """Return ``function(table, rows)`` for each partition that has a flagged row.

        `rows` numbers the flagged rows within the partition, and is None if all are flagged.
        """
        return self._parts.map(self._calls(function, flags))

    def derive(self, function: Callable[..., Any], flags: Array) -> Parts:
        """Run `function` as `map` does, but keep the results on the workers."""
        return self._parts.derive(self._calls(function, flags))

    def _map_whole(self, function: Callable[[Table], Any]) -> list[Any]:
        """Return ``function(table)`` for each partition that has any rows, in order."""
        return self.map(lambda table, rows: function(table), np.ones(len(self), dtype=bool))

    def stamps(self) -> Array:
        """Return each row's stamp: a hash of its values in the columns that the model reads."""
        stamps = self._map_whole(partial(row_stamps, names=self.source.stamped))
        return np.concatenate([np.zeros(0, np.uint64), *stamps])

    def gathered(self, names: Sequence[Any]) -> Table:
        """Bring some columns to this process, with text as text, as a formula's code expects."""
        columns = {name: _joined(self._map_whole(partial(_plain_column, name))) for name in names}
        return Table(pd.DataFrame(columns, copy=False))

    def column(self, name: Any, where: str) -> pd.Series:
        """Bring one column to this process. `where` is the argument that named it, for errors."""
        if name not in self._lazy.values():
            self.check_name(name, where)
        pieces = self._map_whole(partial(_compact, name))
        return pd.Series(_joined(pieces) if pieces else [], self.index, copy=False)


def _read_again(
    stamped: Sequence[Any], names: Sequence[Any], frame: pd.DataFrame
) -> tuple[Array, list[pd.Series]]:
    """Return the row stamps of a partition that was computed again, and its columns `names`.

    The stamps are hashes of the columns `stamped`. They match its rows to those of the model. That
    is how columns which are named only at fitting time, such as clusters, are read.
    """
    table = Table(frame)
    return row_stamps(table, stamped), [_compact(name, table) for name in names]


def reopened(first: DaskTable, stamps: Array, wanted: list[Any]) -> Table:
    """Read the columns and Series `wanted`, such as clusters, after the model has been built.

    Dask computes the frame again, perhaps in another order. The rows are put back in the order of
    the `first` table, whose rows have the `stamps`.
    """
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
            # A Series is kept under its column's name, and is looked up later by its id.
            rows[given if isinstance(given, str) else lazy.setdefault(id(given), name)] = values
    table = PartitionedTable(rows, first.sizes, lazy, first.source.as_built)
    table.names = names_of(first.source.given) | table.names
    return table
