"""The caller's frame, as a model keeps it to read further columns from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._formula.table import Table
from .._linalg import Array
from .._messages import warn
from ..exceptions import DataError, DataWarning


class GivenTable(Table):
    """A table that keeps the caller's own object, and notes which columns are read."""

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        self.original, self.names_read = data, set[Any]()

    def column(self, name: Any, where: str) -> pd.Series:
        """Return a column, and note that the model read it, so that it can identify rows later."""
        self.names_read.add(name)
        return super().column(name, where)


@dataclass(frozen=True, eq=False)
class KeptFrame:
    """Reads columns of the user's frame after a model was built, in the model's order of rows.

    The user may have added a column to cluster by since, or sorted the frame in place.
    """

    #: The frame as it was when the model was built.
    as_built: Table
    #: The caller's own object, which may have changed since.
    original: Any
    #: The columns that the model read. Their values tell which row is which.
    keys: frozenset[Any]
    #: For each row: whether ``subset=`` chose it, and whether the model uses it.
    chosen: Array
    used: Array

    def __call__(self, wanted: list[Any]) -> Table:
        """Return a table with the columns named in `wanted`. Items that name no column are ignored.

        The table lists the names of the frame's other columns too, so that errors can suggest one.
        """
        now, names = Table(self.original), list(filter(types.is_scalar, wanted))
        known = self.as_built.names | now.names
        keys = [key for key in self.keys if key in now.names and key not in names]
        columns = {name: self._column(name, now, keys).array for name in names if name in known}
        table = Table(pd.DataFrame(columns, self.as_built.index))
        table.names = known
        return table

    def _column(self, name: Any, now: Table, keys: list[Any]) -> pd.Series:
        """Read the column `name` from the frame as it is `now`, in the order of the model's rows.

        The frame may have been sorted or filtered since the model was built, so rows are matched by
        their values in the columns `keys`. If some row that the model uses cannot be matched, the
        column is returned as it was then, with a warning; a column that is new is refused. This
        serves options that name a column after the model is built, such as ``groups`` and ``time``.
        """
        before = self.as_built.column(name, "data") if name in self.as_built.names else None
        column = (now if name in now.names else self.as_built).column(name, "data")
        if before is not None and _are_equal(before, column):
            return before
        places = _places(self.as_built, now, keys)
        matched = places >= 0
        moved = column.iloc[places[matched]]
        if before is not None and matched.any() and _are_equal(before[matched], moved):
            return before
        if matched[self.used].all():
            return pd.Series(column.array.take(places, allow_fill=True))
        cause = "The frame's rows or the model's own columns have changed since the model was built"
        remedy = "Build the model again from the frame as it is now."
        if before is None:
            raise DataError(f"{cause}, so the new column {name!r} cannot be matched. {remedy}")
        warn(f"{cause}, so {name!r} is read as it was then. {remedy}", DataWarning)
        return before


def _are_equal(first: pd.Series, second: pd.Series) -> bool:
    """Tell whether two columns have the same values in the same order, whatever their indexes.

    This tells whether a column of the user's frame is unchanged since the model was built.
    """
    return bool(first.reset_index(drop=True).equals(second.reset_index(drop=True)))


def _places(before: Table, now: Table, keys: list[Any]) -> Array:
    """Find the position in the table `now` of each row of the table `before`, or -1 if it has none.

    Rows are recognised by their values in the columns `keys`. That is tried with their index labels
    and, in case the index was reset, without. The try that matches most rows wins. A column can
    then be read in the model's order from a frame that the user has since sorted.
    """
    best = np.full(len(before), -1)
    for by_label in (True, False)[: 1 + bool(keys)]:
        old, new = (_fingerprints(table, keys, by_label) for table in (before, now))
        if old.equals(new):
            return np.arange(len(old))
        if new.is_unique and old.is_unique:
            best = max(best, new.get_indexer(old), key=lambda places: (places >= 0).sum())
    return best


def _fingerprints(table: Table, keys: list[Any], by_label: bool) -> pd.Index:
    """Hash each row's values in the columns `keys`, and its index label too if `by_label`.

    The hashes find a model's rows again in a frame that was sorted or filtered after it was built.
    """
    frame = pd.DataFrame({key: table.column(key, "data").array for key in keys}, table.index)
    return pd.Index(pd.util.hash_pandas_object(frame, index=by_label))
