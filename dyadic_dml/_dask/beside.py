"""Values given beside a Dask DataFrame, such as weights, and how they meet its rows."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._formula.table import Table, is_dask
from .._linalg import Array
from .._messages import warn
from ..exceptions import DataError, DataWarning


def _is_in_step(data: Any, values: Any) -> bool:
    """Whether `values` has the partitions of `data`. Otherwise Dask would join them on labels."""
    return type(getattr(data.assign(values=values), "expr", None)).__name__ != "AssignAlign"


def with_series(data: Any, others: Iterable[Any]) -> tuple[Any, dict[int, str]]:
    """The frame with those Dask Series that come from it as columns, and their names by `id`.

    As columns, they keep in step with the rows however those are computed.
    """
    names = (f"<Series {k}>" for k in itertools.count() if f"<Series {k}>" not in data.columns)
    series = (one for one in others if is_dask(one) and one.ndim == 1 and _is_in_step(data, one))
    lazy = dict(zip(names, series, strict=False))
    return data.assign(**lazy) if lazy else data, {id(v): name for name, v in lazy.items()}


class PartitionedTable(Table):
    """Rows that came in partitions, each of which may count its index from 0."""

    #: The columns that `with_series` added.
    _lazy: dict[int, str]
    #: Each partition's number of rows.
    sizes: list[int]

    def _has_restarted_index(self) -> bool:
        """Whether one label is in several partitions."""
        if self.index.is_unique:
            return False
        ends = pd.Series(self.sizes).cumsum()
        parts = (self.index[end - size : end] for size, end in zip(self.sizes, ends, strict=True))
        return sum(len(own.unique()) for own in parts) > len(self.index.unique())

    def _collected(self, values: Any, where: str) -> Any:
        if not is_dask(values):
            return values
        if id(values) in self._lazy:
            return self.column(self._lazy[id(values)], where)
        if values.ndim != 1:
            raise DataError(f"{where} must be the name of a column, or a Dask Series.")
        return values.compute()

    def aligned(self, values: Any, where: str) -> pd.Series:
        values = self._collected(values, where)
        by_label = isinstance(values, pd.Series) and not values.index.equals(self.index)
        # Labels that the user set, such as a pair's id in every year's partition, have a name.
        unsure = by_label and (self.index.name is None or len(values) == len(self))
        if unsure and not values.index.isin(self.index).all() and self._has_restarted_index():
            raise DataError(
                f"{where} is a Series, which is matched by index, but the Dask DataFrame repeats "
                "its labels from one partition to the next, as read_csv's does. Put it in the "
                "data as a column, or pass .to_numpy() to match rows by position."
            )
        return super().aligned(values, where)

    def subset(self, subset: Any) -> Array:
        subset = self._collected(subset, "subset")
        flags = super().subset(subset)
        by_label = not isinstance(subset, str | None) and np.size(subset) != len(self)
        if by_label and self.index.name is None and self._has_restarted_index():
            warn(
                "subset is matched by index, and the Dask DataFrame repeats its labels from one "
                f"partition to the next, so it picks {flags.sum():,} rows. If that is not what "
                "you meant, give True or False for each row.",
                DataWarning,
            )
        return flags


class Collected(PartitionedTable):
    """Some columns of every partition, in this process."""

    def __init__(self, frame: pd.DataFrame, sizes: list[int], lazy: dict[int, str]) -> None:
        super().__init__(frame)
        self.sizes, self._lazy = sizes, lazy
