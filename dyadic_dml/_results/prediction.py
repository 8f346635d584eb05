"""Predictions for new rows, in whatever form they are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.offsets import new_offset
from .._data.prepared import Prepared
from .._design.design import CONSTANT
from .._formula.table import Table, is_dask
from .._linalg import Array
from .._postestimation.new_rows import (
    needed_columns,
    on_matrix,
    on_table,
    variables_of,
    warn_of_unknown,
)
from .._postestimation.predictor import LinearPredictor
from ..exceptions import DataError, SpecificationError


def predict_new(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array, offsets: Mapping[str, Any]
) -> Any:
    """Compute the linear predictor, with its offset, on the new rows `exog`.

    It is NaN where a value is missing or the fit does not identify it. `offsets` has what the user
    gave as ``offset`` and ``exposure``.

    A bare array holds the model's `exog` (the columns `shown`) or, if the predictor needs more,
    the targets, the `always` controls and the candidates, in that order.
    """
    if is_dask(exog):
        values, unknown, table = _on_partitions(data, predictor, exog, shown, offsets)
    else:
        values, unknown, table = _without_offset(data, predictor, exog, shown)
        offsets = {k: v.compute() if is_dask(v) else v for k, v in offsets.items()}
    warn_of_unknown(int(unknown.sum()))
    values += new_offset(data.offset_sources, offsets, table)
    labelled = pd.Series(values, table.index, copy=False)
    table.order_check()(labelled, "The result of predict()")
    return labelled if _is_named(exog) else values


def _is_named(exog: Any) -> bool:
    """Say whether new rows have named columns, as a frame or a dict has and an array has not.

    The formula is then run on them, and their predictions are a Series, not an array.
    """
    if is_dask(exog):
        return hasattr(exog, "columns")
    return isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")


def _on_partitions(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array, offsets: Mapping[str, Any]
) -> tuple[Array, Array, Table]:
    """Compute the linear predictor, without its offset, on new rows in a Dask collection.

    Partitions are read one at a time, unless a term may depend on other rows. Also returned are
    flags for the rows whose prediction is not identified, and a table with the rows' index and the
    columns that `offsets` need. A bare array's columns are by default the design's `shown`.
    """
    from .._dask.beside import PartitionedTable, with_series
    from .._dask.parts import each_partition

    if not _is_named(exog):
        parts = [_without_offset(data, predictor, p.compute(), shown)[:2] for p in exog.partitions]
        values, unknown = map(np.concatenate, zip(*parts, strict=True))
        return values, unknown, Table(pd.DataFrame(index=pd.RangeIndex(len(values))))
    frame, lazy = with_series(exog, offsets.values())
    given = [*offsets.values(), *data.offset_sources.values(), *lazy.values()]
    names = {name for name in given if isinstance(name, str)}
    needed = needed_columns(data, predictor)
    rowwise = data.blueprint.is_rowwise(needed, [*exog.columns, exog.index.name])
    if not rowwise:  # A term may depend on other rows, so all must be here at once.
        names |= variables_of(data)
    results, kept = [], []
    for part in each_partition(frame):
        kept.append(part[[name for name in dict.fromkeys(part.columns) if str(name) in names]])
        if rowwise:
            results.append(_on_partition(data, predictor, Table(part)))
    table = PartitionedTable(pd.concat(kept), list(map(len, kept)), lazy, exog)
    results = results or [on_table(data, predictor, table)]
    values, unknown = map(np.concatenate, zip(*results, strict=True))
    return values, unknown, table


def _on_partition(data: Prepared, predictor: LinearPredictor, table: Table) -> tuple[Array, Array]:
    """Compute the linear predictor on one partition of new rows, and flag the unidentified ones.

    A spline raises an error if its variable is missing throughout the partition. No row is complete
    then, so all predictions are NaN and the error is dropped.
    """
    try:
        return on_table(data, predictor, table)
    except SpecificationError:
        names = data.blueprint.variables(needed_columns(data, predictor))
        if not any(table.column(name, "the model").isna().all() for name in names):
            raise
        return np.full(len(table), np.nan), np.zeros(len(table), dtype=bool)


def _without_offset(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array
) -> tuple[Array, Array, Table]:
    """Compute the linear predictor, without its offset, on new rows `exog` that are in memory.

    Also returned are flags for the complete rows whose prediction is not identified, and the rows
    as a table. A bare array's columns are by default the design's `shown`.
    """
    if _is_named(exog):
        table = Table(exog.to_frame().T if isinstance(exog, pd.Series) else exog)
        return *on_table(data, predictor, table), table
    matrix, complete = _from_array(data, exog, needed_columns(data, predictor), shown)
    table = Table(pd.DataFrame(index=pd.RangeIndex(len(matrix))))
    return *on_matrix(data, predictor, matrix, complete, table), table


def _from_array(data: Prepared, exog: Any, needed: Array, shown: Array) -> tuple[Array, Array]:
    """Spread a bare array of new rows over the design's columns, and flag its complete rows.

    Its width tells which columns it holds. They are the model's `exog` (`shown`), if that has all
    the columns `needed` to predict; or that and all controls; or the regressors without a constant.
    The design's other columns are NaN.
    """
    design = data.design
    values = np.asarray(exog.toarray() if sparse.issparse(exog) else exog, dtype=float)
    regressors = np.concatenate([design.targets, design.always, design.controls])
    layouts = [shown] * bool(np.isin(needed, shown).all()) + [data.all_columns, regressors]
    one_column = values.ndim < 2 and len(layouts[0]) == 1
    values = values.reshape(-1, 1) if one_column else np.atleast_2d(values)
    cols = next((c for c in layouts if len(c) == values.shape[1]), None)
    if cols is None:
        raise DataError(
            f"predict() got {values.shape[1]} columns and needs {len(layouts[0])}: the targets, "
            "then the controls. Or give a frame with the model's variables."
        )
    matrix = np.full((len(values), len(design.names)), np.nan)
    matrix[:, CONSTANT], matrix[:, cols] = 1, values
    return matrix, ~np.isnan(values).any(axis=1)
