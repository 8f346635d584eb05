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
    return DataError(
        "Dask had to compute the data again, and the rows came out different or in another order. "
        "Write the data with to_parquet(), and fit on read_parquet()."
    )


def row_stamps(table: Table, names: Iterable[Any]) -> Array:
    stamps = np.zeros(len(table), dtype=np.uint64)
    for name in names:
        stamps = pd.util.hash_array(stamps) + _hashes(table.column(name, "data"))
    return stamps


def _hashes(column: pd.Series) -> Array:
    """They ignore the column's type, which a gap elsewhere in the partition can change."""
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        hashes = pd.util.hash_array(np.where(np.isnan(numbers), np.nan, numbers))
        if column.dtype.kind in "iu":  # Long ids may differ only in digits that floats lose.
            long = np.abs(numbers) >= 2**53
            hashes[long] = pd.util.hash_array(column[long].astype(str).to_numpy(object))
        return hashes
    codes, distinct = pd.factorize(column)
    values = plain(pd.Series(np.asarray(distinct, dtype=object), dtype=object))
    is_number = values.dtype.kind in "bif"
    hashes = _hashes(values) if is_number else pd.util.hash_array(values.map(str).to_numpy(object))
    return np.append(hashes, pd.util.hash_array(np.array([np.nan])))[codes]


def places_among(stamps: Array, computed_again: Array) -> Array:
    """For each of the `stamps`, a row of its own among those `computed_again`."""
    rows = np.flatnonzero(pd.Series(computed_again).isin(stamps))
    rows, order = (
        rows[np.argsort(computed_again[rows], kind="stable")],
        stamps.argsort(kind="stable"),
    )
    if not np.array_equal(computed_again[rows], stamps[order]):
        raise in_another_order()
    places = np.empty_like(rows)
    places[order] = rows
    return places


def names_of(data: Any) -> dict[Any, None]:
    return dict.fromkeys([*data.columns, *filter(None, [data.index.name])])


def only(data: Any, wanted: Iterable[Any]) -> Any:
    """With those of the columns `wanted` that it has."""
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
        names = set(wanted)
        return cls(given, with_beside.copy(), [n for n in names_of(with_beside) if n in names])

    def with_later(self, wanted: Sequence[Any]) -> tuple[Any, list[Any]]:
        """A frame that also has these names and Series as they are now; and each one's column.

        That is None for whatever cannot be one.
        """
        names = [one if isinstance(one, str) else None for one in wanted]
        series = [
            self.given[name] if name in list(self.given.columns) else one
            for name, one in zip(names, wanted, strict=True)
        ]
        frame, lazy = with_series(self.as_built, series)
        if any(
            id(now) not in lazy for now, one in zip(series, wanted, strict=True) if now is not one
        ):
            frame, lazy = with_series(self.given, wanted)  # Dask joined it by label.
        return frame, [lazy.get(id(one), name) for name, one in zip(names, series, strict=True)]
