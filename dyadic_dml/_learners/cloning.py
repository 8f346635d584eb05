"""One fit of a user's estimator: a seeded clone, with inner splits by node."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Rows
from .._linalg import Array
from ..exceptions import SpecificationError
from .base import Context
from .traits import all_estimators, is_classifier, is_pipeline, seedable_parts, weight_keyword

#: The default numbers of inner folds. Predicting every row takes more of them than tuning does,
#: because it holds out two folds at a time.
_TUNING_FOLDS, _PARTITION_FOLDS = 3, 5


def configured(estimator: Any, rows: Rows, context: Context) -> Any:
    """Return a clone of `estimator` that is ready to be fitted on `rows`.

    Seeds that the user left unset are drawn from `context`, so that the fit can be repeated. Any
    cross-validation inside the estimator is given splits by node, where that is possible.
    """
    from sklearn.base import clone

    model = clone(estimator)
    nested = all_estimators(model)
    for prefix, part in nested.items():
        params = part.get_params(deep=False)
        _seed(part, context.rng)
        if "cv" not in params:
            continue
        resampled = _sees_other_rows(prefix, nested)
        splits = None if resampled else _splits_by_node(part, params["cv"], rows, context)
        if splits is not None:
            part.set_params(cv=splits)
        else:
            _seed(params["cv"], context.rng)  # `clone` has copied the splitter.
    # A grid's candidates draw from a stream of their own, so they move no split.
    aside = np.random.default_rng(deepcopy(context.rng).integers(2**63))
    for part in seedable_parts(model):
        _seed(part, aside)
    return model


def _sees_other_rows(prefix: str, nested: dict[str, Any]) -> bool:
    """Say whether an inner estimator may be fitted on other rows than the whole model is.

    `nested` maps parameter prefixes such as ``"ridge__"`` to a model's estimators, and `prefix`
    names the one in question. It sees other rows if an estimator around it cross-validates or
    resamples. Splits given to it as row positions would then be wrong.
    """
    from sklearn.feature_selection import RFE, SelectFromModel
    from sklearn.multiclass import OneVsRestClassifier

    for outer, part in nested.items():
        if outer == prefix or not prefix.startswith(outer):
            continue
        params, slot = part.get_params(deep=False), prefix[len(outer) :].partition("__")[0]
        # A meta-estimator fits this parameter as it likes. A step's name is no parameter.
        wraps = slot in params and slot.endswith("estimator")
        passes_rows_on = isinstance(part, RFE | SelectFromModel | OneVsRestClassifier)
        if "cv" in params or (wraps and not passes_rows_on):
            return True
    return False


def _seed(part: Any, rng: np.random.Generator) -> None:
    """Give an estimator, or a shuffling splitter, a `random_state` from `rng` if it has none.

    The seed of a fit then fixes the randomness of the user's learner too.
    """
    if hasattr(part, "get_params"):
        if part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=int(rng.integers(2**31 - 1)))
    elif getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
        part.random_state = int(rng.integers(2**31 - 1))


def _splits_by_node(estimator: Any, cv: Any, rows: Rows, context: Context) -> list[Any] | None:
    """Return splits of `rows` by node to replace an estimator's parameter `cv`, or None to keep it.

    Rows that share a node are dependent, so random folds of rows would reward overfitting. `cv` is
    replaced if it is a splitter that needs groups or, in a dyadic fit, if it only gives a number of
    folds.
    """
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.ensemble import StackingClassifier, StackingRegressor

    routed = hasattr(cv, "get_metadata_routing")
    grouped = routed and cv.get_metadata_routing().consumes("split", ["groups"])
    stack = isinstance(estimator, StackingClassifier | StackingRegressor)
    predicts = stack or hasattr(estimator, "score")
    if not grouped and not (context.dyadic and predicts and isinstance(cv, Integral | None)):
        return None
    n_folds = getattr(cv, "n_splits", None) if grouped else cv and int(cv)
    # These predict every row once, so they need a partition.
    if stack or (isinstance(estimator, CalibratedClassifierCV) and not estimator.ensemble):
        return context.inner(rows, max(n_folds or _PARTITION_FOLDS, 3), every_row=True)
    return context.inner(rows, n_folds or _TUNING_FOLDS)


def keeping_last_columns(model: Any, x: Any, y: Array, n_last: int) -> Any:
    """Return `model`, rebuilt if need be so that it cannot drop the last `n_last` columns of `x`.

    Those are the targets and the `always` controls. A pipeline that picks columns by position or
    name would never see them. That shows when its transformers give no more features with those
    columns than without, and the columns are then passed around the transformers to the last step.
    `y` serves only those trial fits.
    """
    from sklearn.base import clone
    from sklearn.compose import ColumnTransformer
    from sklearn.pipeline import Pipeline

    if not is_pipeline(model):
        if hasattr(model, "refit") and hasattr(model, "estimator"):
            model.set_params(estimator=keeping_last_columns(model.estimator, x, y, n_last))
        return model
    if len(model.steps) < 2:
        return model
    transformers, controls = model[:-1], list(range(x.shape[1] - n_last))
    widths = []
    for columns in (x, x.iloc[:, controls] if hasattr(x, "iloc") else x[:, controls]):
        with suppress(ValueError, IndexError):
            widths.append(clone(transformers).fit_transform(columns, y).shape[1])
    if len(widths) == 2 and widths[0] > widths[1]:
        return model
    around = ColumnTransformer([("controls", transformers, controls)], remainder="passthrough")
    return Pipeline([(f"before {model.steps[-1][0]}", around), model.steps[-1]])


@dataclass(frozen=True)
class FittedEstimator:
    """A fitted estimator, and how it takes its columns: as an array, or in a frame with `names`."""

    model: Any
    names: list[str] | None

    def mean(self, x: Array) -> Array:
        """Predict the mean for each row of `x`: for a classifier, the probability of a 1."""
        given = x if self.names is None else pd.DataFrame(x, columns=self.names, copy=False)
        if not is_classifier(self.model):
            return np.ravel(self.model.predict(given)).astype(float)
        return self.model.predict_proba(given)[:, 1].astype(float)


def fit_estimator(
    model: Any, x: Array, names: list[str], n_last: int, y: Array, weights: Array, role: str
) -> FittedEstimator:
    """Fit `model` to `y` on the array `x` or, if it refuses that, on a frame with column `names`.

    A pipeline may not drop the last `n_last` columns. Weights are passed on only if they vary. If
    both tries fail, the error gives their reasons and names the learner's `role`.
    """
    from sklearn.base import clone

    failures = []
    for labels in (None, names):
        given = x if labels is None else pd.DataFrame(x, columns=labels, copy=False)
        try:
            fresh = clone(model) if labels else model
            fresh = keeping_last_columns(fresh, given, y, n_last) if n_last else fresh
            keyword = weight_keyword(fresh) if np.ptp(weights) > 0 else None
            fresh.fit(given, y, **({keyword: weights / weights.mean()} if keyword else {}))
            return FittedEstimator(fresh, labels)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            failures.append(error)
    reasons = dict.fromkeys(" ".join(str(error).split())[:300].rstrip(".") for error in failures)
    raise SpecificationError(
        f"{type(model).__name__}, the learner for {role!r}, failed on {len(y):,} training rows "
        f"with outcomes from {y.min():.3g} to {y.max():.3g}: {'; and on a frame: '.join(reasons)}. "
        f"Mend it, or give that role another with learner={{{role!r}: ...}}."
    ) from failures[-1]
