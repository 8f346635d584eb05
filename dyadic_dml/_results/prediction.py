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
    """The linear predictor on new rows; NaN where a value is missing, or it is not identified.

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
    if is_dask(exog):
        return hasattr(exog, "columns")
    return isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")


def _on_partitions(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array, offsets: Mapping[str, Any]
) -> tuple[Array, Array, Table]:
    """`_without_offset` for Dask's rows. Of those, the table keeps only what the offsets need."""
    from .._dask.beside import Collected, with_series
    from .._dask.parts import each_partition

    if not _is_named(exog):
        found = [
            _without_offset(data, predictor, part.compute(), shown) for part in exog.partitions
        ]
        values, unknown = (np.concatenate([own[k] for own in found]) for k in (0, 1))
        return values, unknown, Table(pd.DataFrame(index=pd.RangeIndex(len(values))))
    frame, lazy = with_series(exog, offsets.values())
    given = [*offsets.values(), *data.offset_sources.values(), *lazy.values()]
    names = {name for name in given if isinstance(name, str)}
    rowwise = data.blueprint.is_rowwise(
        needed_columns(data, predictor), [*exog.columns, exog.index.name]
    )
    if not rowwise:  # A term may depend on other rows, so all must be here at once.
        names |= variables_of(data)
    results, kept = [], []
    for part in each_partition(frame):
        kept.append(part[[name for name in dict.fromkeys(part.columns) if str(name) in names]])
        if rowwise:
            results.append(_on_partition(data, predictor, Table(part)))
    table = Collected(pd.concat(kept), list(map(len, kept)), lazy, exog)
    results = results or [on_table(data, predictor, table)]
    values, unknown = map(np.concatenate, zip(*results, strict=True))
    return values, unknown, table


def _on_partition(data: Prepared, predictor: LinearPredictor, table: Table) -> tuple[Array, Array]:
    """`on_table`. A spline fails where its variable has no value, and no such row is complete."""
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
    """The linear predictor, flags for complete rows that have none, and the table."""
    if _is_named(exog):
        table = Table(exog.to_frame().T if isinstance(exog, pd.Series) else exog)
        return *on_table(data, predictor, table), table
    matrix, complete = _from_array(data, exog, needed_columns(data, predictor), shown)
    table = Table(pd.DataFrame(index=pd.RangeIndex(len(matrix))))
    return *on_matrix(data, predictor, matrix, complete, table), table


def _from_array(data: Prepared, exog: Any, needed: Array, shown: Array) -> tuple[Array, Array]:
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
