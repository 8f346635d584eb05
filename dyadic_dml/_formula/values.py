"""A factor's values on the rows: numbers, or levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._linalg import Array
from .._messages import listing
from ..exceptions import DataError
from .parse import Factor


@dataclass
class Values:
    """A factor on the rows: numbers (rows by columns), or codes for `levels` (-1 if missing)."""

    data: Array
    missing: Array | None = None
    levels: list[Any] | None = None
    contrast: Any = None
    #: Whether the levels are to be kept even if no row has them.
    fixed: bool = False
    #: If given, `data` has these rows alone, in increasing order. On the others it would be 0.
    support: Array | None = None
    #: Whether it is categorical only for being text, and so may be numbers that were misread.
    is_text: bool = False
    #: Whether it was made from numbers that had been rounded to single precision.
    is_single: bool = False

    @property
    def is_bool(self) -> bool:
        """Whether the factor is categorical, with no levels but True and False."""
        return self.levels is not None and all(isinstance(v, bool) for v in self.levels)

    @property
    def width(self) -> int:
        """The number of the factor's numeric columns, or of its levels."""
        return self.data.shape[1] if self.levels is None else len(self.levels)

    def on(self, rows: Array | slice) -> Array:
        """Return `data` on the positions `rows`, with zeros filled in if it is stored sparsely.

        A slice must have its start and its stop.
        """
        if self.support is None:
            return self.data[rows]
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        places = np.searchsorted(self.support, rows)
        is_stored = np.append(self.support, -1)[places] == rows
        out = np.zeros((len(rows), *self.data.shape[1:]), self.data.dtype)
        out[is_stored] = self.data[places[is_stored]]
        return out

    def keep_levels_of(self, keep: Array) -> None:
        """Forget the levels that no row flagged in `keep` has, unless the levels are fixed."""
        if self.levels is not None and not self.fixed:
            used = np.unique(self.data[keep])
            self.recode([self.levels[k] for k in used])

    def recode(self, levels: list[Any]) -> None:
        """Number the factor's levels again, by their positions in `levels`. Any other gets -1."""
        place = {level: k for k, level in enumerate(levels)}
        self.data = np.array([*(place.get(v, -1) for v in self.levels or []), -1])[self.data]
        self.levels = levels


#: The values of each factor of a model.
FactorValues = Mapping[Factor, Values]


def levels_of(values: FactorValues) -> dict[Factor, list[Any]]:
    """Return the levels of each factor that is categorical."""
    return {factor: levels for factor in values if (levels := values[factor].levels) is not None}


def classify(name: str, column: Any) -> Values:
    """Turn the factor `name`, a Series or a matrix, into `Values`: levels unless it holds numbers.

    Text, flags and categories are categorical. Dates and complex numbers are refused.
    """
    if isinstance(column, pd.Series):
        if column.dtype.kind in "mMc":
            raise DataError(f"{name!r} has the type {column.dtype}. Convert it to numbers.")
        if column.dtype.kind not in "if":
            values = as_levels(name, column)
            values.is_text = column.dtype == object and not values.is_bool
            return values
        column = column.to_numpy()[:, None]
    return numbers(column)


def as_stored(column: pd.Series) -> Values | None:
    """Wrap a column of a narrow or sparse type as `Values`, without copying it to 64 bits.

    The result is None for any other column, or one with missing values, which `classify` must read.
    """
    dtype, support = column.dtype, None
    fill = dtype.fill_value if isinstance(dtype, pd.SparseDtype) else pd.NA
    if fill is not pd.NA and fill == 0:
        data, support = column.array.sp_values, column.array.sp_index.to_int_index().indices
    elif isinstance(dtype, np.dtype) and dtype.itemsize < 8:
        data = column.to_numpy()
    else:
        return None
    if data.dtype.kind == "b":
        return Values(data.view(np.int8), levels=[False, True], fixed=True, support=support)
    if data.dtype.kind not in "iuf" or (data.dtype.kind == "f" and np.isnan(data).any()):
        return None
    return Values(data[:, None], support=support)


def numbers(data: Array) -> Values:
    """Wrap an array of rows by columns as numeric `Values`. A row with a NaN is missing."""
    suspect = data.dtype.kind == "f" and np.isnan(data.min(initial=0))
    return Values(data, np.asarray(np.isnan(data).any(axis=1)) if suspect else None)


def looks_single(column: pd.Series) -> bool:
    """Tell whether a column's numbers were once rounded to float32, whatever their type is now.

    They then survive a cast to float32, and use its last bits. Whole numbers and quarters, which
    float32 holds exactly, do not use those bits.
    """
    if column.dtype.kind != "f":
        return False
    for rows in (column.iloc[:64], column):  # The first few rule out most columns cheaply.
        values = rows.to_numpy(dtype=float, na_value=np.nan)
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)
        if not np.array_equal(narrow, values, equal_nan=True):
            return False
    rounded = (values != np.round(values)) | (np.abs(values) > 2**24)
    return bool((narrow[rounded & np.isfinite(values)].view(np.uint32) & 0xFF).any())


def in_order(levels: list[Any]) -> list[Any]:
    """Sort levels, with numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def as_levels(name: str, column: pd.Series, levels: Any = None) -> Values:
    """Code the column of the factor `name` as categorical `Values`.

    The levels are `levels` if they are given, and a value outside them is refused. Otherwise they
    are False and True for flags, a categorical's own in their order, or the sorted distinct values.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, seen = column.cat.codes.to_numpy(), column.cat.categories.tolist()
    else:
        codes, uniques = pd.factorize(column)
        seen = [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()]
    values = Values(codes, codes < 0 if codes.min(initial=0) < 0 else None, seen)
    if levels is not None:
        known = set(levels)
        unknown = [seen[k] for k in np.unique(codes[codes >= 0]) if seen[k] not in known]
        if unknown:
            raise DataError(f"{name} has values outside its levels: {listing(unknown)}. Add them.")
        values.recode(list(levels))
        values.fixed = True
    elif values.is_bool and types.infer_dtype(seen) == "boolean":
        values.recode([False, True])
        values.fixed = True
    elif not isinstance(column.dtype, pd.CategoricalDtype):
        values.recode(in_order(seen))
    return values
