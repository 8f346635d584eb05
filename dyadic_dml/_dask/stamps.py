"""Finds a model's rows again when Dask computes their frame a second time.

Dask joins partitions by how many columns are read, and a sort or a merge leaves ties in any order.
So a row is known by its stamp, which is a hash of its values in the columns that the model reads.
Rows that share a stamp are alike to the model, and may take each other's places.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._formula.table import Table, plain
from .._linalg import Array
from ..exceptions import DataError
from .beside import with_series


def in_another_order() -> DataError:
    """Make the error for rows that Dask computed a second time, and that no longer match."""
    return DataError(
        "Dask had to compute the data again, and the rows came out different or in another order. "
        "Write the data with to_parquet(), and fit on read_parquet()."
    )


def row_stamps(table: Table, names: Iterable[Any]) -> Array:
    """Hash each row's values in the columns `names` into one 64-bit number, its stamp."""
    stamps = np.zeros(len(table), dtype=np.uint64)
    for name in names:
        stamps = pd.util.hash_array(stamps) + _hashes(table.column(name, "data"))
    return stamps


def _hashes(column: pd.Series) -> Array:
    """Hash each value of a column to 64 bits, so that equal values of any dtype hash alike.

    One missing value turns a partition's integers into floats, and Dask may cut the partitions
    differently the next time. So 3 and 3.0 must get one hash, and so must all missing values. The
    hashes make up the stamps by which rows are recognised when Dask computes them again.
    """
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        hashes = pd.util.hash_array(np.where(np.isnan(numbers), np.nan, numbers))
        if column.dtype.kind in "iu":  # Long ids may differ only in digits that floats lose.
            is_long = np.abs(numbers) >= 2**53
            hashes[is_long] = pd.util.hash_array(column[is_long].astype(str).to_numpy(object))
        return hashes
    codes, distinct = pd.factorize(column)
    values = plain(pd.Series(np.asarray(distinct, dtype=object), dtype=object))
    is_number = values.dtype.kind in "bif"
    hashes = _hashes(values) if is_number else pd.util.hash_array(values.map(str).to_numpy(object))
    return np.append(hashes, pd.util.hash_array(np.array([np.nan])))[codes]


def places_among(stamps: Array, computed_again: Array) -> Array:
    """Find where each row with one of the `stamps` now stands, among the stamps `computed_again`.

    Rows that share a stamp get different places. It is an error if a stamp is not there as many
    times as before.
    """
    rows = np.flatnonzero(pd.Series(computed_again).isin(stamps))
    rows = rows[np.argsort(computed_again[rows], kind="stable")]
    order = stamps.argsort(kind="stable")
    if not np.array_equal(computed_again[rows], stamps[order]):
        raise in_another_order()
    places = np.empty_like(rows)
    places[order] = rows
    return places


def names_of(data: Any) -> dict[Any, None]:
    """Return a frame's column names, and its index's name if it has one, as the keys of a dict."""
    return dict.fromkeys([*data.columns, *filter(None, [data.index.name])])


def only(data: Any, wanted: Iterable[Any]) -> Any:
    """Return the frame with only the columns `wanted`. Names that it lacks are ignored."""
    names = set(wanted)
    return data[[name for name in dict.fromkeys(data.columns) if name in names]]


@dataclass(frozen=True)
class ModelFrame:
    """The Dask DataFrame that was `given`, to which its owner may add columns.

    `as_built` is that frame when the model was built, with the Series given beside it. The columns
    `stamped` are those that the model reads.
    """

    given: Any
    as_built: Any
    stamped: list[Any]

    @classmethod
    def of(cls, given: Any, with_beside: Any, wanted: Iterable[Any]) -> "ModelFrame":
        """Record the frame as `given`, and as it is with the Series beside it added as columns.

        Those of its columns that are among the names `wanted` will make the rows' stamps.
        """
        names = set(wanted)
        return cls(given, with_beside.copy(), [n for n in names_of(with_beside) if n in names])

    def with_later(self, wanted: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Add the names and Series `wanted` at fitting time, such as clusters, to the frame.

        A name stands for that column as it is now, since the user may have added or changed it. The
        results are the frame and each item's column in it, or None if the item cannot be one.
        """
        names = [item if isinstance(item, str) else None for item in wanted]
        current = {name: self.given[name] for name in names if name in list(self.given.columns)}
        series = list(map(current.get, names, wanted))
        frame, lazy = with_series(self.as_built, series)
        if any(id(column) not in lazy for column in current.values()):
            # A column was added by a join on labels, so it is not in step with the frame as built.
            frame, lazy = with_series(self.given, wanted)
        return frame, list(map(lazy.get, map(id, series), names))
