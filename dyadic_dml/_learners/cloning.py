"""One fit of a user's estimator: a seeded clone, with inner splits by node."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._design.design import Rows
from .._linalg import Array
from ..exceptions import SpecificationError
from .base import Context
from .traits import held, is_classifier, is_pipeline, parts, sees_other_rows, weight_keyword

#: A partition holds out two folds at a time, so it needs more of them.
_TUNING_FOLDS, _PARTITION_FOLDS = 3, 5


def configured(estimator: Any, rows: Rows, context: Context) -> Any:
    """A clone, with unset seeds drawn from the fit's and cross-validation split by node."""
    from sklearn.base import clone

    model = clone(estimator)
    found = parts(model)
    for prefix, part in found.items():
        own = part.get_params(deep=False)
        _seed(part, context.rng)
        if "cv" not in own:
            continue
        nested = sees_other_rows(prefix, found)
        if not nested and (splits := _own_splits(part, own["cv"], rows, context)) is not None:
            part.set_params(cv=splits)
        else:
            _seed(own["cv"], context.rng)  # `clone` has copied the splitter.
    # A grid's candidates draw from a stream of their own, so they move no split.
    aside = np.random.default_rng(deepcopy(context.rng).integers(2**63))
    for part in held(model):
        _seed(part, aside)
    return model


def _seed(part: Any, rng: np.random.Generator) -> None:
    """Seed an estimator, or a splitter that shuffles, unless the user has."""
    if hasattr(part, "get_params"):
        if part.get_params(deep=False).get("random_state", 0) is None:
            part.set_params(random_state=int(rng.integers(2**31 - 1)))
    elif getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
        part.random_state = int(rng.integers(2**31 - 1))


def _own_splits(part: Any, cv: Any, rows: Rows, context: Context) -> list[Any] | None:
    """Splits by node, where the user gave only a number of folds or asked for groups."""
    from sklearn.calibration import CalibratedClassifierCV
    from sklearn.ensemble import StackingClassifier, StackingRegressor

    routed = hasattr(cv, "get_metadata_routing")
    grouped = routed and cv.get_metadata_routing().consumes("split", ["groups"])
    stack = isinstance(part, StackingClassifier | StackingRegressor)
    predicts = stack or hasattr(part, "score")
    if not grouped and not (context.dyadic and predicts and isinstance(cv, Integral | None)):
        return None
    n_folds = getattr(cv, "n_splits", None) if grouped else cv and int(cv)
    # These predict every row once, so they need a partition.
    if stack or (isinstance(part, CalibratedClassifierCV) and not part.ensemble):
        return context.inner(rows, max(n_folds or _PARTITION_FOLDS, 3), every_row=True)
    return context.inner(rows, n_folds or _TUNING_FOLDS)


def keeping_last_columns(model: Any, x: Any, y: Array, n_last: int) -> Any:
    """If a pipeline's transformers would drop the last columns, pass those around them."""
    from sklearn.base import clone
    from sklearn.compose import ColumnTransformer
    from sklearn.pipeline import Pipeline

    if not is_pipeline(model):
        if hasattr(model, "refit") and hasattr(model, "estimator"):
            model.set_params(estimator=keeping_last_columns(model.estimator, x, y, n_last))
        return model
    if len(model.steps) < 2:
        return model
    head, first = model[:-1], list(range(x.shape[1] - n_last))
    widths = []
    for some in (x, x.iloc[:, first] if hasattr(x, "iloc") else x[:, first]):
        with suppress(ValueError, IndexError):
            widths.append(clone(head).fit_transform(some, y).shape[1])
    if len(widths) == 2 and widths[0] > widths[1]:
        return model
    around = ColumnTransformer([("controls", head, first)], remainder="passthrough")
    return Pipeline([(f"before {model.steps[-1][0]}", around), model.steps[-1]])


@dataclass(frozen=True)
class Fit:
    """A fitted estimator, and how it takes its columns: as an array, or in a frame with `names`."""

    model: Any
    names: list[str] | None

    def mean(self, x: Array) -> Array:
        given = x if self.names is None else _frame(x, self.names)
        if not is_classifier(self.model):
            return np.ravel(self.model.predict(given)).astype(float)
        return self.model.predict_proba(given)[:, 1].astype(float)


def _frame(x: Array, names: list[str]) -> Any:
    import pandas as pd

    return pd.DataFrame(x, columns=names, copy=False)


def fit_estimator(
    model: Any, x: Array, names: list[str], n_last: int, y: Array, weights: Array, role: str
) -> Fit:
    """Fit on an array or, if the estimator refuses that, on a frame with the columns' names."""
    from sklearn.base import clone

    failures = []
    for labels in (None, names):
        given = x if labels is None else _frame(x, labels)
        try:
            fresh = clone(model) if labels else model
            fresh = keeping_last_columns(fresh, given, y, n_last) if n_last else fresh
            keyword = weight_keyword(fresh) if np.ptp(weights) > 0 else None
            fresh.fit(given, y, **({keyword: weights / weights.mean()} if keyword else {}))
            return Fit(fresh, labels)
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
