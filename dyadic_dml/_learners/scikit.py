"""scikit-learn estimators as learners."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.matrices import Array, solve_psd
from .._losses.families import GAUSSIAN, POISSON, Family
from .._messages import check_choice
from .._rows.design import Rows
from ..exceptions import SpecificationError
from .base import Context, Learner, Predictor, Task
from .postlasso import LassoLearner, PostLasso

#: Inner folds: for the index of every training row, for linear terms, and for a `*CV` estimator.
_INDEX_FOLDS, _SLOPE_FOLDS, _TUNING_FOLDS = 4, 2, 3


def _is_classifier(estimator: Any) -> bool:
    return hasattr(estimator, "predict_proba")


def _needs_counts(estimator: Any) -> bool:
    """Whether its loss refuses negative outcomes."""
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    losses = [getattr(last, name, None) for name in ("loss", "criterion")]
    return "poisson" in losses or type(last).__name__ in ("PoissonRegressor", "TweedieRegressor")


def _is_restricted(estimator: Any) -> bool:
    return _is_classifier(estimator) or _needs_counts(estimator)


def _regressor_twin(estimator: Any) -> Any:
    """A classifier's or count model's least-squares sibling, with its settings; or None."""
    from sklearn.base import clone

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        twin = _regressor_twin(last)
        return None if twin is None else clone(estimator).set_params(**{name: twin})
    for name in ("loss", "criterion"):
        if getattr(estimator, name, None) == "poisson":
            return clone(estimator).set_params(**{name: "squared_error"})
    kind = type(estimator)
    package = importlib.import_module(kind.__module__.split("._")[0])
    other = getattr(package, kind.__name__.replace("Classifier", "Regressor"), kind)
    if other is kind or any(map(_is_classifier, estimator.get_params(deep=False).values())):
        return None
    try:
        defaults, twin = kind().get_params(deep=False), other()
    except TypeError:
        return None
    chosen = {k: v for k, v in estimator.get_params(deep=False).items() if v != defaults[k]}
    portable = set(twin.get_params()) - {"criterion", "loss", "objective"}
    return twin.set_params(**chosen) if set(chosen) <= portable else None


def _weight_keyword(estimator: Any) -> str | None:
    """The keyword by which `fit` takes row weights, if it does."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return None if inner is None else f"{name}__{inner}"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return _weight_keyword(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


@dataclass
class _EstimatorIndex(Predictor):
    """A fitted estimator (or None) plus a constant and linear terms in the columns `linear`."""

    model: Any
    features: Array
    family: Family
    bounds: tuple[float, float]
    linear: Array
    coef: Array
    constant: float = 0.0

    def index(self, rows: Rows) -> Array:
        index = self.constant + rows.raw(self.linear) @ self.coef
        if self.model is None:
            return index
        x = rows.raw(self.features)
        if _is_classifier(self.model):
            mean = self.model.predict_proba(x)[:, 1]
        else:
            mean = np.ravel(self.model.predict(x))
        return index + self.family.link(np.clip(mean.astype(float), *self.bounds))


@dataclass
class _Shifted(Predictor):
    inner: Predictor
    constant: float

    def index(self, rows: Rows) -> Array:
        return self.inner.index(rows) + self.constant


@dataclass(frozen=True)
class EstimatorLearner(Learner):
    """Fits a clone of `estimator`, which sees the controls in their own units.

    `regressor` takes over where a classifier or a count model meets other outcomes. With
    `keep_order` the rows come in the data's order, as other software would pass them; otherwise
    in an order that depends on their contents alone.
    """

    estimator: Any
    regressor: Learner | None = None
    keep_order: bool = False

    def fit(self, rows: Rows, task: Task, context: Context) -> Predictor:
        design = rows.design
        linear = np.concatenate([task.given, design.always])
        if task.family is not GAUSSIAN and len(linear):
            return self._partially_linear_index(rows, task, context)
        fits = (
            np.isin(task.y, (0, 1)).all() if _is_classifier(self.estimator) else task.y.min() >= 0
        )
        if _is_restricted(self.estimator) and (len(linear) or not fits):
            return self._regression().fit(rows, task, context)
        coef = self._slopes(rows, task, context, linear) if len(linear) else np.zeros(0)
        y = task.y - rows.raw(linear) @ coef
        fit = self._plain(rows, context, y, task.weights, task.family, design.controls)
        fit.linear, fit.coef, fit.slopes = linear, coef, coef[: len(task.given)]
        return fit

    def _regression(self) -> Learner:
        if not _is_restricted(self.estimator):
            return self
        if self.regressor is None:
            raise SpecificationError(
                f"{type(self.estimator).__name__} cannot fit every outcome, and this model also "
                'needs a regression. Give one learner each: learner={"outcome": that one, '
                '"target": regressor}.'
            )
        return self.regressor

    def _slopes(self, rows: Rows, task: Task, context: Context, linear: Array) -> Array:
        """Robinson's estimate of the linear terms, from residuals on held-out nodes."""
        values = np.column_stack([rows.raw(linear), task.y])
        gram, controls = np.zeros((len(linear) + 1,) * 2), rows.design.controls
        for train, test in context.inner(rows, _SLOPE_FOLDS):
            inner, held_out, weights = rows.take(train), rows.take(test), task.weights[test]
            fits = [
                self._plain(inner, context, v, task.weights[train], GAUSSIAN, controls)
                for v in values[train].T
            ]
            residual = values[test] - np.column_stack([fit.index(held_out) for fit in fits])
            gram += (residual.T * weights) @ residual
        return solve_psd(gram[:-1, :-1], gram[:-1, -1])

    def _partially_linear_index(self, rows: Rows, task: Task, context: Context) -> Predictor:
        """The method of Liu, Zhang and Zhou (2021), with inner splits by node.

        An unrestricted fit of the mean gives every training row an out-of-fold index. A
        partially linear regression of that index then separates the targets from the controls.
        """
        design = rows.design
        features = np.concatenate([task.given, design.always, design.controls])
        regression, index = self._regression(), np.empty(len(rows))
        first = self if task.family.binary or not _is_classifier(self.estimator) else regression
        if not isinstance(first, EstimatorLearner):
            return first.fit(rows, task, context)
        for train, test in context.inner(rows, _INDEX_FOLDS, "all"):
            inner = rows.take(train)
            fit = first._plain(
                inner, context, task.y[train], task.weights[train], task.family, features
            )
            index[test] = fit.index(rows.take(test))
        result = regression.fit(rows, Task(index, task.weights, GAUSSIAN, task.given), context)
        if task.family is not POISSON:
            return result
        # The mean of a log is below the log of a mean, so the level is set again.
        fitted = task.weights @ POISSON.mean(result.index(rows))
        shifted = _Shifted(result, float(np.log(task.weights @ task.y / fitted)))
        shifted.slopes, shifted.alerts = result.slopes, result.alerts
        return shifted

    def _plain(
        self,
        rows: Rows,
        context: Context,
        y: Array,
        weights: Array,
        family: Family,
        features: Array,
    ) -> _EstimatorIndex:
        """One fit of the estimator. Its means are kept off the edge, where the link is infinite."""
        level = float(weights @ y / weights.sum()) if weights.any() else 0.0
        bounds = -np.inf, np.inf
        if family.binary:
            edge = max(min(level, 1 - level), 1 / len(y)) / 50
            bounds = edge, 1 - edge
        elif family is POISSON:
            bounds = max(level, 1e-100) / 1000, np.inf
        fit = _EstimatorIndex(None, features, family, bounds, features[:0], np.zeros(0))
        used = self._rows_to_fit(rows, context, weights) if weights.any() else features[:0]
        if not len(used) or np.ptp(y[used]) == 0 or not len(features):
            fit.constant = float(family.link(np.clip(level, *bounds)))
            return fit
        keyword, options = _weight_keyword(self.estimator), {}
        if keyword is not None and np.ptp(weights[used]) > 0:
            options[keyword] = weights[used] / weights[used].mean()
        chosen = rows.take(used)
        fit.model = self._configured(chosen, context)
        fit.model.fit(chosen.raw(features), y[used], **options)
        return fit

    def _rows_to_fit(self, rows: Rows, context: Context, weights: Array) -> Array:
        """Positions of the rows. An estimator that takes no weights gets a weighted resample."""
        used = np.flatnonzero(weights)
        if not self.keep_order:
            used = used[np.argsort(rows.design.rank_of_rows[rows.index[used]])]
        if _weight_keyword(self.estimator) is None and np.ptp(weights[used]) > 0:
            reach = np.cumsum(weights[used])
            marks = (np.arange(len(used)) + context.rng.random()) / len(used)
            used = used[np.searchsorted(reach, marks * reach[-1])]
        return used

    def _configured(self, rows: Rows, context: Context) -> Any:
        """A clone, with unset seeds drawn from the fit's and cross-validation split by node."""
        from sklearn.base import clone

        model = clone(self.estimator)
        parts = {"": model, **{f"{k}__": v for k, v in model.get_params().items()}}
        for prefix, part in parts.items():
            if not hasattr(part, "get_params") or isinstance(part, type):
                continue
            own = part.get_params(deep=False)
            if own.get("random_state", 0) is None:
                part.set_params(random_state=int(context.rng.integers(2**31 - 1)))
            tunes = type(part).__name__.endswith("CV") and "cv" in own
            # An estimator nested in a search sees other rows, which these positions do not fit.
            nested = "estimator__" in prefix
            if context.dyadic and tunes and not nested and isinstance(own["cv"], int | None):
                part.set_params(cv=context.inner(rows, own["cv"] or _TUNING_FOLDS))
        return model


def resolve_learners(learner: Any, roles: Sequence[str], keep_order: bool) -> dict[str, Learner]:
    """One learner per role, from ``fit``'s `learner`. Roles left out get ``PostLasso()``."""
    if isinstance(learner, Mapping):
        for role in learner:
            check_choice("learner", role, list(roles))
        given = {role: learner.get(role) for role in roles}
    else:
        given = dict.fromkeys(roles, learner)

    def wrap(item: Any, fallback: Any = None) -> Learner:
        if item is None or isinstance(item, PostLasso):
            return LassoLearner(item or PostLasso())
        if isinstance(item, type) or not all(
            hasattr(item, name) for name in ("fit", "predict", "get_params")
        ):
            raise SpecificationError(
                f"learner={item!r} is not a learner. Give PostLasso(), an instance of a "
                f"scikit-learn estimator, or a dict of them with keys among {list(roles)}."
            )
        if not _is_restricted(item):
            from sklearn.base import is_classifier

            if is_classifier(item):
                raise SpecificationError(
                    f"{type(item).__name__} gives no probabilities. Wrap it in "
                    "CalibratedClassifierCV, or use a regressor."
                )
            return EstimatorLearner(item, None, keep_order)
        twin = _regressor_twin(item)
        if twin is None and _is_restricted(fallback):
            return EstimatorLearner(item, None, keep_order)
        return EstimatorLearner(item, wrap(fallback if twin is None else twin), keep_order)

    return {role: wrap(item, given.get("target", item)) for role, item in given.items()}
