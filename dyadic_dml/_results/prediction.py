"""Predictions. Under DML the controls' part of the index is refitted on all rows."""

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
from .._rows.dense import Dense
from .._rows.design import CONSTANT, OUTCOME, Design, Rows
from ..exceptions import DataError


@dataclass(frozen=True)
class Index:
    """Coefficients on every column of the design, in the user's units, plus a non-linear part."""

    coef: Array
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
    result = Index(coef, None if isinstance(fit, LinearIndex) else fit)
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
    named = isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")
    if named:
        matrix, complete, labels = data.blueprint.build(exog, needed)
    else:
        values = np.asarray(exog, dtype=float)
        layouts = [shown] if np.isin(needed, shown).all() else []
        layouts += [np.concatenate([data.exog, design.always, design.controls]), regressors]
        values = (
            values.reshape(-1, 1)
            if values.ndim < 2 and len(layouts[0]) == 1
            else np.atleast_2d(values)
        )
        cols = next((c for c in layouts if len(c) == values.shape[1]), None)
        if cols is None:
            raise DataError(
                f"predict() got {values.shape[1]} columns and needs {len(layouts[0])}: the "
                "targets, then the controls. Or give a frame with the model's variables."
            )
        matrix, complete = np.ones((len(values), len(design.names))), ~np.isnan(values).any(axis=1)
        matrix[:, cols] = values
    out = np.full(len(matrix), np.nan)
    if complete.any():
        out[complete] = index(replace(design, matrix=Dense(matrix[complete] - design.shift)))
    return pd.Series(out, index=labels) if named else out
