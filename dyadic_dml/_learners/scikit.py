"""scikit-learn estimators as learners."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._design.design import OUTCOME, Rows
from .._glm.families import GAUSSIAN, Family
from .._linalg import Array, solve_psd
from .._messages import check_choice, warn
from ..exceptions import DataWarning, SpecificationError
from .base import Context, Learner, Predictor, Task
from .cloning import FittedEstimator, configured, fit_estimator
from .directions import Directions
from .postlasso import LassoLearner, PostLasso
from .traits import ignores_positions, is_classifier, is_restricted, regressor_twin, weight_keyword

#: Inner folds: for the linear predictor of every training row, and for linear terms.
_LINPRED_FOLDS, _SLOPE_FOLDS = 4, 2
#: Linear terms may turn each fit of an estimator into this many without a warning.
_MOST_REFITS = 20


@dataclass
class _EstimatorPredictor(Predictor):
    """A fitted estimator on the columns `features`, plus a constant and terms in `linear`.

    `model` is None where there was nothing to learn. Its means are clipped to `bounds`.
    """

    model: FittedEstimator | None
    features: Array
    family: Family
    bounds: tuple[float, float]
    linear: Array
    coef: Array
    constant: float = 0.0

    def linpred(self, rows: Rows) -> Array:
        """Return the constant and the linear terms, plus the link of the estimator's mean."""
        linpred = self.constant + rows.raw(self.linear) @ self.coef
        if self.model is None:
            return linpred
        mean = self.model.mean(rows.raw(self.features))
        return linpred + self.family.link(np.clip(mean, *self.bounds))


@dataclass
class _Shifted(Predictor):
    """Another predictor, with a constant added to its linear predictor."""

    inner: Predictor
    constant: float

    def linpred(self, rows: Rows) -> Array:
        return self.inner.linpred(rows) + self.constant


@dataclass
class _OnDirections(Predictor):
    """A fit that was given the `directions` of the targets `given`, in place of those columns."""

    inner: Predictor
    directions: Directions
    given: Array

    def __post_init__(self) -> None:
        """Turn the inner fit's slopes on the directions into slopes on the targets themselves."""
        rotation = self.directions.rotation
        self.slopes = rotation @ self.inner.slopes[: rotation.shape[1]]
        self.selected, self.alerts = self.inner.selected, self.inner.alerts

    def linpred(self, rows: Rows) -> Array:
        """Predict on `rows`, after replacing their targets by the directions as in training."""
        return self.inner.linpred(self.directions.in_place_of(self.given, rows))


@dataclass(frozen=True)
class EstimatorLearner(Learner):
    """Fits a clone of `estimator`, which sees the controls in their own units.

    `regressor` takes over where a classifier or a count model meets other outcomes. With
    `keep_order` the rows come in the data's order, as other software would pass them; otherwise
    in an order that depends on their contents alone.
    """

    estimator: Any
    role: str
    regressor: Learner | None = None
    keep_order: bool = False

    @property
    def name(self) -> str:
        return type(self.estimator).__name__

    @property
    def regresses(self) -> bool:
        """Whether any real outcome can be fitted, by the estimator or else by its `regressor`."""
        return self.regressor is not None or not is_restricted(self.estimator)

    def fit(self, rows: Rows, task: Task, context: Context) -> Predictor:
        """Fit `task` with the estimator, keeping the `given` targets and `always` controls linear.

        In a linear equation their coefficients are estimated first, and the estimator fits what
        they leave. A nonlinear one goes to `_partially_linear`. An outcome that the estimator
        cannot fit goes to the regressor.
        """
        design = rows.design
        if design.offset is not None and task.column == OUTCOME:
            raise SpecificationError(
                "A scikit-learn estimator takes no offset. Give the outcome's equation "
                "PostLasso(), or make the offset a term in always=."
            )
        if design.joint and len(task.given):
            directions = Directions.of(rows, rows.raw(task.given), task.weights)
            inner = self.fit(directions.in_place_of(task.given, rows), task, context)
            return _OnDirections(inner, directions, task.given)
        linear = np.concatenate([task.given, design.always])
        if not task.family.linear and len(linear):
            return self._partially_linear(rows, task, context)
        classifies = is_classifier(self.estimator)
        in_range = np.isin(task.y, (0, 1)).all() if classifies else task.y.min() >= 0
        if is_restricted(self.estimator) and (len(linear) or not in_range):
            return self._regression_learner().fit(rows, task, context)
        coef = self._linear_part(rows, task, context, linear) if len(linear) else np.zeros(0)
        y = task.y - rows.raw(linear) @ coef
        fit = self._fit_one(rows, replace(task, y=y), context, design.controls)
        fit.linear, fit.coef, fit.slopes = linear, coef, coef[: len(task.given)]
        return fit

    def _regression_learner(self) -> Learner:
        """Return a learner that can fit any real outcome: this one, or else its `regressor`.

        A classifier or a count model needs it for a residual or a link value, which may be any
        number.
        """
        if not is_restricted(self.estimator):
            return self
        if self.regressor is None:
            raise SpecificationError(
                f"{self.name}, the learner for {self.role!r}, cannot fit every "
                "outcome, and this model also needs a regression. Give one learner each: "
                'learner={"outcome": that one, "target": regressor}.'
            )
        return self.regressor

    def _linear_part(self, rows: Rows, task: Task, context: Context, linear: Array) -> Array:
        """Estimate the coefficients of the columns `linear` in ``y = linear' b + g(controls)``.

        This is Robinson's (1988) estimator. The estimator predicts the outcome and each linear
        column from the controls, and the outcome's held-out residuals are regressed on the
        columns'. `linear` has the numbers of the given targets and the `always` controls, which
        stay out of the estimator.
        """
        values = np.column_stack([rows.raw(linear), task.y])
        gram, controls = np.zeros((len(linear) + 1,) * 2), rows.design.controls
        for train, test in context.inner(rows, _SLOPE_FOLDS):
            inner, held_out, weights = rows.take(train), rows.take(test), task.weights[test]
            tasks = (Task(v, task.weights[train], GAUSSIAN, linear[:0]) for v in values[train].T)
            fits = [self._fit_one(inner, column_task, context, controls) for column_task in tasks]
            residual = values[test] - np.column_stack([fit.linpred(held_out) for fit in fits])
            gram += (residual.T * weights) @ residual
        return solve_psd(gram[:-1, :-1], gram[:-1, -1])

    def _partially_linear(self, rows: Rows, task: Task, context: Context) -> Predictor:
        """Fit ``link(mean) = linear terms + g(controls)`` for a binary or a count outcome.

        This is the method of Liu, Zhang and Zhou (2021), with inner splits by node. An unrestricted
        fit of the mean gives every training row an out-of-fold link value. A partially linear
        regression of those values then separates the targets and `always` controls from the
        candidates.
        """
        design = rows.design
        regression, linpred = self._regression_learner(), np.empty(len(rows))
        binary = task.family.binary and np.isin(task.y, (0, 1)).all()
        mean_learner = self if binary or not is_classifier(self.estimator) else regression
        if not isinstance(mean_learner, EstimatorLearner):
            return mean_learner.fit(rows, task, context)
        # An estimator that may pick columns must find each control where it always is.
        groups = [np.concatenate([task.given, design.always]), design.controls]
        any_order = ignores_positions(mean_learner.estimator)
        features = np.concatenate(groups if any_order else groups[::-1])
        for train, test in context.inner(rows, _LINPRED_FOLDS, every_row=True):
            inner_task = replace(task, y=task.y[train], weights=task.weights[train])
            fit = mean_learner._fit_one(rows.take(train), inner_task, context, features)
            linpred[test] = fit.linpred(rows.take(test))
        result = regression.fit(rows, Task(linpred, task.weights, GAUSSIAN, task.given), context)
        if not task.family.log_link:
            return result
        # The mean of a log is below the log of a mean, so the level is set again.
        fitted = task.weights @ task.family.mean(result.linpred(rows))
        shifted = _Shifted(result, float(np.log(task.weights @ task.y / fitted)))
        shifted.slopes, shifted.alerts = result.slopes, result.alerts
        return shifted

    def _fit_one(
        self, rows: Rows, task: Task, context: Context, cols: Array
    ) -> _EstimatorPredictor:
        """Fit one clone of the estimator to `task` on the columns `cols`, with no linear terms.

        Its predicted means are kept off the edge of the outcome's range, where the link is
        infinite. With a constant outcome, no columns or no weight, the fit is a constant.
        """
        y, weights, family = task.y, task.weights, task.family
        level = float(weights @ y / weights.sum()) if weights.any() else 0.0
        bounds = -np.inf, np.inf
        if family.binary:
            edge = max(min(level, 1 - level), 1 / len(y)) / 50
            bounds = edge, 1 - edge
        elif family.nonnegative:
            bounds = max(level, 1e-100) / 1000, np.inf
        fit = _EstimatorPredictor(None, cols, family, bounds, cols[:0], np.zeros(0))
        used = self._rows_to_fit(rows, context, weights) if weights.any() else cols[:0]
        if not len(used) or np.ptp(y[used]) == 0 or not len(cols):
            fit.constant = float(family.link(np.clip(level, *bounds)))
            return fit
        chosen, names = rows.take(used), [rows.design.names[col] for col in cols]
        model = configured(self.estimator, chosen, context)
        n_last = 0 if ignores_positions(model) else len(cols) - len(rows.design.controls)
        x = chosen.raw(cols)
        fit.model = fit_estimator(model, x, names, n_last, y[used], weights[used], self.role)
        return fit

    def _rows_to_fit(self, rows: Rows, context: Context, weights: Array) -> Array:
        """Return the positions, among `rows`, of the rows to pass to the estimator.

        Rows of zero weight are left out. Unless `keep_order`, they are sorted by their contents, so
        that the fit ignores the data's order. An estimator that takes no weights gets a systematic
        resample, in which rows repeat in proportion to `weights`.
        """
        used = np.flatnonzero(weights)
        if not self.keep_order:
            used = used[np.argsort(rows.design.rank_of_rows[rows.positions[used]])]
        if weight_keyword(self.estimator) is None and np.ptp(weights[used]) > 0:
            cumulative = np.cumsum(weights[used])
            marks = (np.arange(len(used)) + context.rng.random()) / len(used)
            used = used[np.searchsorted(cumulative, marks * cumulative[-1])]
        return used


def warn_of_refits(learners: Iterable[Learner], n_always: int, n_given: int) -> None:
    """Warn if linear terms make each fit of a scikit-learn estimator into very many.

    Each of the `n_always` controls and `n_given` targets is itself regressed on the candidates, in
    every inner fold.
    """
    names = [learner.name for learner in learners if not learner.selects]
    n_fits = 1 + _SLOPE_FOLDS * (n_always + n_given + 1)
    if names and n_fits > _MOST_REFITS:
        source = "always=" if n_always >= n_given else "the formula"
        warn(
            f"{n_always + n_given:,} columns enter linearly beside {names[0]}, which must predict "
            f"each of them, so every fit of it becomes {n_fits:,}. Move terms from {source} to "
            "controls=, or use PostLasso(), which needs no further fits.",
            DataWarning,
        )


def resolve_learners(learner: Any, roles: Sequence[str], keep_order: bool) -> dict[str, Learner]:
    """Return a `Learner` for each role, from the keyword `learner` of ``fit``.

    That is one learner for all roles, or a dict by role. Roles left out get ``PostLasso()``. With
    `keep_order`, estimators get the rows in the data's order.
    """
    if isinstance(learner, Mapping):
        for role in learner:
            check_choice("learner", role, list(roles))
        given = {role: learner.get(role) for role in roles}
    else:
        given = dict.fromkeys(roles, learner)

    def wrap(role: str, item: Any, fallback: Any = None) -> Learner:
        """Make the `Learner` for `role` from the user's `item`.

        A classifier or a count model also gets a regressor for other outcomes: its least-squares
        twin or, failing that, `fallback` if that is not restricted too.
        """
        if item is None or isinstance(item, PostLasso):
            return LassoLearner(item or PostLasso())
        _check_estimator(item, roles)
        regressor = None
        if is_restricted(item):
            twin = regressor_twin(item)
            backup = fallback if twin is None else twin
            if twin is not None or not (hasattr(backup, "get_params") and is_restricted(backup)):
                regressor = wrap(role, backup)
        return EstimatorLearner(item, role, regressor, keep_order)

    return {role: wrap(role, item, given.get("target", item)) for role, item in given.items()}


def _check_estimator(item: Any, roles: Sequence[str]) -> None:
    """Refuse an `item` that is no estimator instance, or is a classifier without probabilities.

    `roles` are the keys that ``learner={...}`` may have, which the message lists.
    """
    from sklearn.base import ClassifierMixin, RegressorMixin

    # A stack has no `predict` until it is fitted.
    predicts = hasattr(item, "predict") or isinstance(item, ClassifierMixin | RegressorMixin)
    fits = hasattr(item, "fit") and hasattr(item, "get_params")
    if isinstance(item, type) or not (predicts and fits):
        raise SpecificationError(
            f"learner={item!r} is not a learner. Give PostLasso(), an instance of a scikit-learn "
            f"estimator, or a dict of them with keys among {list(roles)}."
        )
    if is_classifier(item) and hasattr(item, "predict") and not hasattr(item, "predict_proba"):
        raise SpecificationError(
            f"{type(item).__name__} gives no probabilities. Wrap it in CalibratedClassifierCV, or "
            "use a regressor."
        )
