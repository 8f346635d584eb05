"""Reads columns from whatever holds the data, in a few plain types."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._linalg import Array
from .._messages import nearest
from ..exceptions import DataError, SpecificationError

#: A number as people write one, perhaps with a currency, separators or a percent sign.
_NUMBER = re.compile(r"\s*[-+\u2212$€£]*\s*[\d.,'\s]*\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")


def is_dask(value: Any) -> bool:
    """Tell whether a value is a Dask collection, without importing Dask."""
    return callable(getattr(type(value), "__dask_graph__", None))


#: It takes values for the rows, and the name of the argument or method that they belong to.
OrderCheck = Callable[[Any, str], None]


def ignore_order(values: Any, where: str) -> None:
    """Rows in memory have one order, so there is nothing to check."""


class Table:
    """A pandas or polars frame, or a dict of arrays. It is never written to."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            columns = {k: v for k, v in data.items() if np.ndim(v) == 1}
            try:
                data = pd.DataFrame(columns, copy=False) if columns else pd.DataFrame([dict(data)])
            except ValueError as error:
                raise DataError(f"The arrays in data must have one length: {error}.") from None
        self._data = data
        if isinstance(data, pd.DataFrame):
            levels = [name for name in data.index.names if name is not None]
            self.index, self.names = data.index, dict.fromkeys([*data.columns, *levels])
        elif hasattr(data, "get_column"):
            self.index, self.names = pd.RangeIndex(len(data)), dict.fromkeys(data.columns)
        else:
            raise DataError(
                f"data is a {type(data).__name__}. Give a pandas, polars or Dask DataFrame, or a "
                "dict of arrays."
            )

    def __len__(self) -> int:
        return len(self.index)

    def snapshot(self) -> "Table":
        """Return a shallow copy, whose rows keep their order if the frame is sorted in place."""
        is_pandas = isinstance(self._data, pd.DataFrame)
        return Table(self._data.copy(deep=False) if is_pandas else self._data.clone())

    def check_name(self, name: Any, where: str) -> None:
        """Refuse a `name` that is no column. `where` names the argument that asked for it."""
        if name not in self.names:
            raise SpecificationError(
                f"{name!r} in {where} is not a column of the data. {nearest(name, self.names)}"
            )

    def column(self, name: Any, where: str) -> pd.Series:
        """Return a column, or a named level of the index, as a Series in its stored type.

        `where` names the argument that asked for it, for errors.
        """
        self.check_name(name, where)
        if not isinstance(self._data, pd.DataFrame):
            return _from_polars(self._data.get_column(name))
        if name not in self._data.columns:
            return pd.Series(self.index.get_level_values(name), index=self.index)
        column = self._data[name]
        if column.ndim > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename or drop one.")
        return column

    def order_check(self) -> OrderCheck:
        """Return a function that warns of values matched by position to rows in no fixed order.

        Rows in memory have a fixed order, so here it does nothing.
        """
        return ignore_order

    def aligned(self, values: Any, where: str) -> pd.Series:
        """Return a Series with a value for each row, from a column's name or from `values`.

        A Series is matched by its index, and anything else by position. `where` names the argument.
        """
        if isinstance(values, str) or np.ndim(values) == 0:
            return self.column(values, where)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not values.index.is_unique or not self.index.isin(values.index).all():
                raise DataError(
                    f"{where} is a Series whose index does not match the data's. Put it in the "
                    "data as a column, or pass .to_numpy() to match rows by position."
                )
            return values.reindex(self.index)
        if np.shape(values) != (len(self),):
            raise DataError(
                f"{where} has shape {np.shape(values)}, but the data have {len(self):,} rows. "
                "Give one value per row, or a column's name."
            )
        return values if isinstance(values, pd.Series) else pd.Series(values, index=self.index)

    def subset(self, subset: Any) -> Array:
        """Flag the rows that ``subset=`` chooses: by flags, a column of flags, or index labels."""
        if subset is None:
            return np.ones(len(self), dtype=bool)
        if not isinstance(subset, str):
            given = pd.Series(subset if types.is_list_like(subset) else [subset])
            if types.infer_dtype(given, skipna=True) != "boolean":
                if not given.isin(self.index).all() or not given.is_unique:
                    raise SpecificationError(
                        "subset must be True or False for each row, or distinct labels from the "
                        "data's index. For a column of 0s and 1s, write data[name] == 1."
                    )
                return np.asarray(self.index.isin(given))
        flags = self.aligned(subset, "subset")
        if types.infer_dtype(flags, skipna=True) != "boolean":
            raise SpecificationError(f"subset={subset!r} must name a column of True and False.")
        return flags.astype("boolean").to_numpy(dtype=bool, na_value=False)


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars Series to a pandas one. An Enum keeps the order of its categories."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    return pd.Series(column.to_numpy(), copy=False)


def plain(column: pd.Series) -> pd.Series:
    """Convert a column to float64, int64, bool, category or object, with NaN for what is missing.

    Narrow types are widened, since the square of a Stata byte overflows.
    """
    dtype = column.dtype
    is_plain = dtype in (np.float64, np.int64, np.bool_) or isinstance(dtype, pd.CategoricalDtype)
    if is_plain or dtype.kind in "mMc":  # Dates and complex numbers are left for callers to judge.
        return column
    missing = column.isna().to_numpy()
    kind = types.infer_dtype(column[~missing] if missing.any() else column)
    small = kind == "integer" and np.abs(column.dropna().astype(float)).max() < 2**63
    if (kind == "boolean" or small) and not missing.any():
        return column.astype(bool if kind == "boolean" else np.int64)
    if dtype.kind in "iuf":
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    values = column.to_numpy(dtype=object, copy=True)
    values[missing] = np.nan
    numeric = kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty")
    return pd.Series(values, index=column.index, dtype=float if numeric else object)


def refuse_numbers_as_text(name: str, values: Any) -> None:
    """Refuse the text column `name` if at least half of its distinct `values` look like numbers.

    It was probably misread from a file, and would otherwise become thousands of dummies.
    """
    numbers = [v for v in values if isinstance(v, Real | Decimal) or _NUMBER.fullmatch(str(v))]
    if not numbers or 2 * len(numbers) < len(values):
        return
    texts = [v for v in values if isinstance(v, str)]
    odd = [v for v in texts if np.isnan(pd.to_numeric(v, errors="coerce"))]
    raise DataError(
        f"{name!r} holds numbers stored as text, such as {(odd or texts or numbers)[0]!r}. Convert "
        "it with pd.to_numeric, or read the file with decimal=, thousands= or na_values=. If "
        f"these are categories, write C({name}) or use .astype('category')."
    )


def read_numbers(column: pd.Series, name: str, where: str) -> Array:
    """Return the column `name` as floats. If it holds no numbers, refuse it as argument `where`."""
    column = plain(column)
    if column.dtype.kind not in "bif":
        raise DataError(f"{name!r} must hold numbers to serve as {where}. Use pd.to_numeric.")
    return column.to_numpy(dtype=float)
