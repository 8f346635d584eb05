"""Predictions. Under DML the controls' part of the index is refitted on all rows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from .._data.prepared import Prepared
from .._estimators.estimate import Estimate
from .._learners.base import Context, Predictor
from .._learners.postlasso import LinearIndex
from .._learners.scikit import resolve_learners
from .._learners.training import Column, Training
from .._linalg.matrices import Array
from .._losses.families import GAUSSIAN, Family
from .._messages import plural, warn
from .._rows.dense import Dense
from .._rows.design import CONSTANT, OUTCOME, Design, Rows
from .._rows.rank import null_space
from ..exceptions import DataError, DataWarning


@dataclass(frozen=True)
class Index:
    """Coefficients on every column of the design, in the user's units, plus a non-linear part."""

    coef: Array
    #: Combinations of columns that are zero on every row fitted, and so have no coefficient.
    aliases: Array | None = None
    rest: Predictor | None = None

    def __call__(self, design: Design) -> Array:
        index = design.index(np.arange(len(self.coef)), self.coef)
        return index if self.rest is None else index + self.rest.index(Rows(design))


def refit_controls(design: Design, family: Family, estimate: Estimate, learner: Any) -> Index:
    """The outcome equation fitted on all rows, with the targets' coefficients set to `params`."""
    learners = resolve_learners(learner, ("outcome", "target", "instrument"), keep_order=False)
    rows, coef = Rows(design), np.zeros(len(design.names))
    train = Training(rows, learners, Context(np.random.default_rng(0), estimate.crossfit != "iid"))
    coef[design.targets] = estimate.params
    if family is GAUSSIAN:
        fit = train.learn(lambda rows: rows.y - rows.d @ estimate.params).predictor
    else:
        fit = train.learn(Column(OUTCOME), family=family, given=design.targets).predictor
        coef[design.targets] -= fit.slopes
    if isinstance(fit, LinearIndex):
        coef += fit.coef
        coef[CONSTANT] -= fit.coef @ design.shift
    result = Index(coef, None, None if isinstance(fit, LinearIndex) else fit)
    if design.intercept and family is not GAUSSIAN:
        # New slopes move the level, so it is set to match the outcome's mean again.
        index, weights = result(design), rows.weights
        reach = np.abs(index).max() + abs(family.link(np.average(rows.y, weights=weights))) + 1
        coef[CONSTANT] += optimize.brentq(
            lambda level: weights @ (rows.y - family.mean(index + level)),
            -reach,
            reach,
            maxiter=999,
        )
    return result


def predict_new(data: Prepared, index: Index, exog: Any, shown: Array) -> Any:
    """The index on new rows; NaN where a value that it needs is missing.

    A bare array holds the model's `exog` (the columns `shown`) or, if the index needs more,
    the targets, the `always` controls and the candidates, in that order.
    """
    design = data.design
    regressors = np.concatenate([design.targets, design.always, design.controls])
    needed = regressors if index.rest is not None else regressors[index.coef[regressors] != 0]
    if not (isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")):
        matrix, complete = _from_array(data, exog, needed, shown)
        return _evaluate(design, index, matrix, complete)
    aliases = np.zeros((0, len(design.names))) if index.aliases is None else index.aliases
    # A column that was left out need not be given. If it is, it is checked.
    known = data.blueprint.available(exog)
    aliases = (
        aliases[[bool(known[alias != 0].all()) for alias in aliases]] if len(aliases) else aliases
    )
    matrix, complete, labels = data.blueprint.build(exog, np.union1d(needed, aliases.nonzero()[1]))
    return pd.Series(_evaluate(design, replace(index, aliases=aliases), matrix, complete), labels)


def _from_array(data: Prepared, exog: Any, needed: Array, shown: Array) -> tuple[Array, Array]:
    design, values = data.design, np.asarray(exog, dtype=float)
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


def _evaluate(design: Design, index: Index, matrix: Array, complete: Array) -> Array:
    unknown = np.zeros(len(matrix), dtype=bool)
    for alias in [] if index.aliases is None else index.aliases:
        terms = matrix[:, alias != 0] * alias[alias != 0]
        unknown |= complete & (np.abs(terms.sum(axis=1)) > 1e-6 * np.abs(terms).sum(axis=1))
    if unknown.any():
        warn(
            f"The fit says nothing of {plural(int(unknown.sum()), 'row')}, whose predictions are "
            "NaN. They need a column that was left out (see `omitted`): a cell with no data, or "
            "one whose outcome never varied.",
            DataWarning,
        )
    out, use = np.full(len(matrix), np.nan), complete & ~unknown
    if use.any():
        out[use] = index(replace(design, matrix=Dense(np.nan_to_num(matrix[use] - design.shift))))
    return out


def unpenalised_index(design: Design, coef: Array, omitted: Iterable[str]) -> Index:
    """The index, with each omitted column as the combination of the others that it is."""
    lost = np.flatnonzero(np.isin(design.names, list(omitted)))
    if not len(lost):
        return Index(coef)
    rows, kept = Rows(design), np.union1d(np.flatnonzero(coef), design.constant)
    aliases = null_space(rows, np.concatenate([kept, lost]))
    aliases[:, CONSTANT] -= aliases @ design.shift
    return Index(coef, aliases)
