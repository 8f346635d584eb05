"""Predictions for new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.offsets import new_offset
from .._data.prepared import Prepared
from .._design.dense import Dense
from .._design.design import CONSTANT
from .._design.effects import Effects
from .._formula.table import Table, is_dask
from .._linalg import Array
from .._messages import plural, warn
from .._postestimation.predictor import LinearPredictor
from ..exceptions import DataError, DataWarning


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
    _warn_of_unknown(unknown)
    values += new_offset(data.offset_sources, offsets, table)
    return pd.Series(values, table.index) if _is_named(exog) else values


def _is_named(exog: Any) -> bool:
    if is_dask(exog):
        return hasattr(exog, "columns")
    return isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")


def _needed(data: Prepared, predictor: LinearPredictor) -> Array:
    design = data.design
    regressors = np.concatenate([design.targets, design.always, design.controls])
    return regressors if predictor.rest is not None else regressors[predictor.coef[regressors] != 0]


def _on_partitions(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array, offsets: Mapping[str, Any]
) -> tuple[Array, Array, Table]:
    """`_without_offset` for Dask's rows. Of those, the table keeps only what the offsets need."""
    from .._dask.beside import Collected, with_series

    if not _is_named(exog):
        found = [
            _without_offset(data, predictor, part.compute(), shown) for part in exog.partitions
        ]
        values, unknown = (np.concatenate([own[k] for own in found]) for k in (0, 1))
        return values, unknown, Table(pd.DataFrame(index=pd.RangeIndex(len(values))))
    frame, lazy = with_series(exog, offsets.values())
    given = [*offsets.values(), *data.offset_sources.values(), *lazy.values()]
    names = {name for name in given if isinstance(name, str)}
    rowwise = data.blueprint.is_rowwise(_needed(data, predictor), [*exog.columns, exog.index.name])
    if not rowwise:  # A term may depend on other rows, so all must be here at once.
        names |= _variables(data)
    results, kept = [], []
    for part in (part.compute() for part in frame.partitions):
        kept.append(part[[name for name in dict.fromkeys(part.columns) if str(name) in names]])
        if rowwise:
            results.append(_without_offset(data, predictor, part, shown)[:2])
    results = results or [_without_offset(data, predictor, pd.concat(kept), shown)[:2]]
    values, unknown = map(np.concatenate, zip(*results, strict=True))
    return values, unknown, Collected(kept, lazy)


def _variables(data: Prepared) -> set[str]:
    """Every name that may be a column that the model reads."""
    blueprint, cols = data.blueprint, data.all_columns
    words = {word for factor in blueprint.factors(cols) for word in factor.contents}
    absorbed = {name for term in data.absorbed for part in term.parts for name in part.columns}
    return {*blueprint.variables(cols), *words, *absorbed}


def _without_offset(
    data: Prepared, predictor: LinearPredictor, exog: Any, shown: Array
) -> tuple[Array, Array, Table]:
    """The linear predictor, flags for complete rows that have none, and the table."""
    design, width, needed = data.design, len(data.design.names), _needed(data, predictor)
    aliases = np.zeros((0, width)) if predictor.aliases is None else predictor.aliases
    if _is_named(exog):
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
    if design.effects is not None and predictor.effects is not None:
        effects = Effects([term.codes(table) for term in data.absorbed], design.effects.sizes)
        unknown = (np.hstack(effects.codes) < 0).any(axis=1) | np.isnan(
            effects.times(predictor.effects)
        )
    for alias in aliases:
        unknown |= _is_off(alias, matrix, effects)
    out, use = np.full(len(matrix), np.nan), np.flatnonzero(complete & ~unknown)
    if len(use):
        rows = Dense(np.nan_to_num(matrix[use] - design.shift))
        out[use] = predictor(replace(design, matrix=rows, effects=effects and effects.take(use)))
    return out, unknown & complete, table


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
