"""A factor's values on the rows: numbers, or levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._linalg.matrices import Array
from .._messages import listing
from ..exceptions import DataError
from .table import refuse_numbers_as_text


@dataclass
class Values:
    """A factor on the rows: numbers (rows by columns), or codes for `levels` (-1 if missing)."""

    data: Array
    missing: Array | None = None
    levels: list[Any] | None = None
    contrast: Any = None
    #: Whether the levels are to be kept even if no row has them.
    fixed: bool = False

    @property
    def is_bool(self) -> bool:
        return self.levels is not None and all(isinstance(v, bool) for v in self.levels)

    @property
    def width(self) -> int:
        return self.data.shape[1] if self.levels is None else len(self.levels)

    def keep_levels_of(self, keep: Array) -> None:
        """Forget the levels that occur only in dropped rows."""
        if self.levels is not None and not self.fixed:
            used = np.unique(self.data[keep])
            self.recode([self.levels[k] for k in used])

    def recode(self, levels: list[Any]) -> None:
        """Number the levels as in `levels`; others get -1."""
        place = {level: k for k, level in enumerate(levels)}
        self.data = np.array([*(place.get(v, -1) for v in self.levels or []), -1])[self.data]
        self.levels = levels


def classify(name: str, column: Any, text_ok: bool) -> Values:
    if isinstance(column, pd.Series):
        if column.dtype.kind in "mMc":
            raise DataError(f"{name!r} has the type {column.dtype}. Convert it to numbers.")
        if column.dtype.kind not in "if":
            values = as_levels(name, column)
            if column.dtype == object and not values.is_bool and not text_ok:
                refuse_numbers_as_text(name, values.levels)
            return values
        column = column.to_numpy()[:, None]
    return numbers(column)


def numbers(data: Array) -> Values:
    """Numeric values, rows by columns."""
    suspect = data.dtype.kind == "f" and np.isnan(data.min(initial=0))
    return Values(data, np.asarray(np.isnan(data).any(axis=1)) if suspect else None)


def as_levels(name: str, column: pd.Series, levels: Any = None) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, found = column.cat.codes.to_numpy(), column.cat.categories.tolist()
    else:
        codes, uniques = pd.factorize(column)
        found = [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()]
    values = Values(codes, codes < 0 if codes.min(initial=0) < 0 else None, found)
    if levels is not None:
        known = set(levels)
        unknown = [found[k] for k in np.unique(codes[codes >= 0]) if found[k] not in known]
        if unknown:
            raise DataError(f"{name} has values outside its levels: {listing(unknown)}. Add them.")
        values.recode(list(levels))
        values.fixed = True
    elif values.is_bool and types.infer_dtype(found) == "boolean":
        values.recode([False, True])
        values.fixed = True
    elif not isinstance(column.dtype, pd.CategoricalDtype):
        values.recode(sorted(found, key=lambda v: (isinstance(v, str), v)))
    return values
