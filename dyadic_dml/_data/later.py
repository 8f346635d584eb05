"""Columns that are read after a model is built, such as clusters and periods."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formula.table import Table, is_dask, plain
from .._linalg import Array
from .._messages import plural
from ..exceptions import DataError, SpecificationError
from .nodes import number_categories
from .prepared import Prepared


class Categories(NamedTuple):
    """For each row that a model uses, a place in the sorted `labels`."""

    name: str
    codes: Array
    labels: list[Any]


def read_categories(given: Any, where: str, data: Prepared, table: Table | None) -> Categories:
    """From a column's name or the rows' values. `table` is the model's data, if still at hand."""
    return categories_of(name_of(given, where), _on_rows_used(given, where, data, table), where)


def read_periods(given: Any, data: Prepared, table: Table | None) -> Categories:
    """`read_categories`, for values whose sorted order is surely that of time."""
    name, column = name_of(given, "time"), _on_rows_used(given, "time", data, table)
    periods = categories_of(name, column, "time")
    ordered = getattr(column.dtype, "ordered", False)
    if not ordered and any(isinstance(label, str) for label in periods.labels):
        raise DataError(
            f"{name!r} holds text, whose order in time is not known. Give numbers, dates "
            "(pd.to_datetime), periods or an ordered categorical."
        )
    if isinstance(column.dtype, pd.CategoricalDtype) and not ordered:
        return categories_of(name, pd.Series(np.asarray(column)), "time")
    return periods


def name_of(given: Any, otherwise: str) -> str:
    name = given if isinstance(given, str) else getattr(given, "name", None)
    return name if isinstance(name, str) and name else otherwise


def categories_of(name: str, column: pd.Series, where: str) -> Categories:
    codes, labels = number_categories(column, name)
    if n_missing := int((codes < 0).sum()):
        raise DataError(
            f"{name!r}, given as {where}, is missing in {plural(n_missing, 'row')} of the model. "
            "Fill it in, or leave those rows out with subset=."
        )
    return Categories(name, codes, labels)


def _on_rows_used(given: Any, where: str, data: Prepared, table: Table | None) -> pd.Series:
    by_name = isinstance(given, str) or is_dask(given)
    if table is None and isinstance(given, str) and given in data.variables:
        return pd.Series(data.variables[given])
    if table is None and by_name:
        raise SpecificationError(
            f"This model was restored without its frame, so {where} cannot be a name. Give the "
            "column itself."
        )
    if table is not None and (by_name or np.shape(given) == (len(table),)):
        return plain(table.aligned(given, where)[data.used])
    return plain(Table(pd.DataFrame(index=data.row_labels)).aligned(given, where))
