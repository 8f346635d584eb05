"""Predictions for new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.offsets import new_offset
from .._data.prepared import Prepared
from .._formula.table import Table, is_dask
from .._linalg.matrices import Array
from .._messages import plural, warn
from .._rows.dense import Dense
from .._rows.design import CONSTANT
from .._rows.effects import Effects
from ..exceptions import DataError, DataWarning
from .index import Index


def predict_new(
    data: Prepared, index: Index, exog: Any, shown: Array, offsets: Mapping[str, Any]
) -> Any:
    """The index on new rows; NaN where a value that it needs is missing, or it is not known.

    A bare array holds the model's `exog` (the columns `shown`) or, if the index needs more,
    the targets, the `always` controls and the candidates, in that order. Dask's rows come here
    one partition at a time.
    """
    if is_dask(exog):
        parts = (part.compute() for part in exog.partitions)
        found = [predict_new(data, index, part, shown, offsets) for part in parts]
        return pd.concat(found) if isinstance(found[0], pd.Series) else np.concatenate(found)
    design, width = data.design, len(data.design.names)
    regressors = np.concatenate([design.targets, design.always, design.controls])
    needed = regressors if index.rest is not None else regressors[index.coef[regressors] != 0]
    aliases = np.zeros((0, width)) if index.aliases is None else index.aliases
    named = isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")
    if named:
        table = Table(exog.to_frame().T if isinstance(exog, pd.Series) else exog)
        # A column that was left out need not be given. If it is, it is checked.
        aliases = aliases[
            ~(aliases[:, :width] != 0)[:, ~data.blueprint.available(table)].any(axis=1)
        ]
        matrix, complete = data.blueprint.build(
            table, np.union1d(needed, aliases[:, :width].nonzero()[1])
        )
    else:
        matrix, complete = _from_array(data, exog, needed, shown)
        table = Table(pd.DataFrame(index=pd.RangeIndex(len(matrix))))
    effects, unknown = None, np.zeros(len(matrix), dtype=bool)
    if design.effects is not None and index.effects is not None:
        effects = Effects([term.codes(table) for term in data.absorbed], design.effects.sizes)
        unknown = (np.hstack(effects.codes) < 0).any(axis=1) | np.isnan(
            effects.times(index.effects)
        )
    for alias in aliases:
        unknown |= _is_off(alias, matrix, effects)
    _warn_of_unknown(unknown & complete)
    out, use = np.full(len(matrix), np.nan), np.flatnonzero(complete & ~unknown)
    if len(use):
        rows = Dense(np.nan_to_num(matrix[use] - design.shift))
        out[use] = index(replace(design, matrix=rows, effects=effects and effects.take(use)))
    out += new_offset(data.offset_sources, offsets, table)
    return pd.Series(out, table.index) if named else out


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


def _is_off(alias: Array, matrix: Array, effects: Effects | None) -> Array:
    """The rows on which a combination that was zero on every fitted row is not."""
    cols = np.flatnonzero(alias[: matrix.shape[1]])
    terms = matrix[:, cols] * alias[cols]
    value, size = terms.sum(axis=1), np.abs(terms).sum(axis=1)
    if effects is not None:
        # These aliases are of size 1, and have the solver's digits.
        value, size = value + effects.times(alias[matrix.shape[1] :]), size + 100
    return np.abs(value) > 1e-6 * size


def _warn_of_unknown(unknown: Array) -> None:
    if unknown.any():
        warn(
            f"The fit says nothing of {plural(int(unknown.sum()), 'row')}, whose predictions are "
            "NaN. They need an effect or a column that was not estimated (see `omitted`): a group "
            "that it never saw, or one whose outcome never varied.",
            DataWarning,
        )
