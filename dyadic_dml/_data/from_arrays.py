"""Arrays, as the model classes take them, turned into a table and lists of names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._design.design import CONSTANT
from .._formula.parse import Side
from .._formula.table import is_dask
from .._glm.families import Family
from .._messages import warn
from ..exceptions import DataError, DataWarning, SpecificationError
from .prepare import Request, prepare
from .prepared import Prepared
from .source import LocalSource, Reopener

#: For each role, the start of the names that its unnamed columns get, as in x1, x2, ...
_STEMS = {"targets": "x", "instruments": "z", "always": "a", "controls": "c"}
#: The model classes' argument for a role, where it has another name.
_ARGUMENTS = {"targets": "exog"}


def _frame(values: Any, stem: str, where: str, index: pd.Index) -> pd.DataFrame:
    """Turn one array argument of a model class into a DataFrame on the outcome's `index`.

    `where` is the argument's name, for errors. As in statsmodels, unnamed columns are called `stem`
    and a number (x1, x2, ...), and a column of ones in ``exog`` is called "const".
    """
    if isinstance(values, str):
        raise SpecificationError(f"{where} must be an array here. For formulas, use from_formula.")
    if isinstance(values, pd.Series):
        values = values.to_frame(f"{stem}1" if values.name is None else values.name)
    if sparse.issparse(values):
        values = _from_sparse(values, stem, index)
    if not isinstance(values, pd.DataFrame):
        array = np.asarray(values)
        if array.ndim not in (1, 2):
            raise DataError(f"{where} must have one or two dimensions, not {array.ndim}.")
        values = pd.DataFrame(array, index=index if len(array) == len(index) else None, copy=False)
        numbers = iter(range(1, values.shape[1] + 1))
        values.columns = [
            "const" if stem == "x" and _is_all_ones(column) else f"{stem}{next(numbers)}"
            for _, column in values.items()
        ]
    if len(values) != len(index):
        raise DataError(f"{where} has {len(values):,} rows, but endog has {len(index):,}.")
    if not values.index.equals(index):
        raise DataError(f"The indexes of endog and {where} differ. Align them, or pass arrays.")
    if not values.columns.is_unique:
        raise DataError(f"{where} has repeated column names, or two constants. Drop or rename one.")
    return values


def _from_sparse(values: Any, stem: str, index: pd.Index) -> Any:
    """Convert a scipy.sparse matrix to a frame of sparse columns, if it holds candidate controls.

    `stem` starts the columns' names, and tells their role. Other roles are stored densely in any
    case, so they get an array. A matrix of the wrong length gets a plain index, for the caller to
    refuse.
    """
    if stem != _STEMS["controls"] or values.ndim == 1:
        return values.toarray()
    values = sparse.csc_matrix(values, dtype=float, copy=True)
    values.sum_duplicates()
    columns = {
        f"{stem}{k + 1}": pd.arrays.SparseArray.from_spmatrix(values[:, [k]])
        for k in range(values.shape[1])
    }
    n_rows = values.shape[0]
    return pd.DataFrame(columns, index if n_rows == len(index) else range(n_rows), copy=False)


def _is_all_ones(column: pd.Series) -> bool:
    """Tell whether a column is all ones. Its first few rows rule out most columns cheaply.

    Such a column among a model's arrays is taken for the intercept.
    """
    return bool(len(column)) and bool((column.iloc[:9] == 1).all()) and bool((column == 1).all())


def prepare_arrays(
    endog: Any, arrays: Mapping[str, Any], nodes: Any, family: Family, max_gb: float, **options: Any
) -> tuple[Prepared, Reopener]:
    """Prepare the data of a model that was given arrays in place of a formula.

    `arrays` maps each role to its array or None, with ``exog`` under "targets". They are joined
    into one table, which `prepare` reads as it would a user's frame. `options` are fields of
    `Request`.
    """
    if any(map(is_dask, (endog, *arrays.values()))):
        warn(
            "The model classes bring Dask's arrays into this process's memory. To leave the data "
            "on the workers, give a Dask DataFrame and a formula.",
            DataWarning,
        )
    labelled = [v for v in (endog, *arrays.values()) if isinstance(v, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(len(endog))
    outcome = _frame(endog, "y", "endog", index)
    if outcome.shape[1] != 1:
        raise DataError(f"endog has {outcome.shape[1]} columns. Give one.")
    y_name = "y" if outcome.columns[0] == "y1" else str(outcome.columns[0])
    columns, by_role = {y_name: outcome.iloc[:, 0]}, dict[str, list[str]]()
    constant: tuple[int, str] | None = None  # The place and the name of exog's column of ones.
    for role, stem in _STEMS.items():
        where, names = _ARGUMENTS.get(role, role), []
        given = {} if arrays[role] is None else _frame(arrays[role], stem, where, index)
        for place, (label, column) in enumerate(given.items()):
            name = str(label)
            if role in ("targets", "instruments") and _is_all_ones(column):
                constant = constant or ((place, name) if role == "targets" else None)
                continue
            if role == "instruments":
                # A target that is its own instrument is known by its values, and keeps its name.
                name = next((t for t in by_role["targets"] if columns[t].equals(column)), name)
            if name in columns and not columns[name].equals(column):
                raise DataError(f"{where} has another column named {name!r}. Rename one of them.")
            columns[name] = column
            names.append(name)
        by_role[role] = names
    if options["absorb"] is not None:
        effects = _frame(options["absorb"], "f", "absorb", index).rename(columns=str)
        if clash := [name for name in effects if name in columns]:
            raise DataError(f"absorb has another column named {clash[0]!r}. Rename one of them.")
        columns, options["absorb"] = columns | dict(effects.items()), list(effects)
    sides = {role: Side(names, _ARGUMENTS.get(role, role)) for role, names in by_role.items()}
    sides["targets"].outcome = y_name
    frame = pd.DataFrame({k: v.array for k, v in columns.items()}, index=index, copy=False)
    source = LocalSource(frame, {}, max_gb)
    data = prepare(Request(sides, nodes, family, **options), source, None)
    is_pandas = any(isinstance(v, pd.Series | pd.DataFrame) for v in (endog, arrays["targets"]))
    data = replace(data, labelled=is_pandas)
    if constant is not None and not data.absorbed:
        data.design.names[CONSTANT] = constant[1]
        exog = np.insert(data.exog[data.exog != CONSTANT], constant[0], CONSTANT)
        data = replace(data, exog=exog)
    return data, source.reopener()
