"""What a scikit-learn estimator is and needs, from its tags, its routing and its parameters.

scikit-learn is imported only when an estimator is given, to keep the package's import light.
"""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

_LOSSES = ("loss", "criterion", "objective")
_COUNT_LOSSES = ("poisson", "gamma", "tweedie")
#: Parameters that refer to columns by position: scikit-learn's, then LightGBM's and XGBoost's.
_POSITIONAL = ["categorical_features", "monotonic_cst", "interaction_cst", "categorical_feature"]
_POSITIONAL += ["feature_types", "monotone_constraints", "interaction_constraints"]


def all_estimators(estimator: Any) -> dict[str, Any]:
    """Return the estimator and every estimator inside it, by the prefix of their parameters.

    For a pipeline that might be ``{"": pipeline, "scale__": scaler, "ridge__": ridge}``.
    """
    inner = {f"{name}__": value for name, value in estimator.get_params().items()}
    return {prefix: v for prefix, v in {"": estimator, **inner}.items() if _is_estimator(v)}


def _is_estimator(value: Any) -> bool:
    """Say whether `value` is an instance, and not a class, with scikit-learn's `get_params`.

    It picks out the estimators that are nested among another's parameters, such as a pipeline's
    steps.
    """
    return hasattr(value, "get_params") and not isinstance(value, type)


def seedable_parts(value: Any) -> Iterator[Any]:
    """Yield every estimator and cross-validation splitter in `value`, at any depth.

    It also looks inside lists, dicts and object arrays, where a search's grid keeps its candidates.
    """
    if _is_estimator(value):
        yield value
        value = value.get_params(deep=False)
    elif hasattr(value, "get_n_splits") and not isinstance(value, type):
        yield value
    if isinstance(value, Mapping):
        value = list(value.values())
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        for item in value:
            yield from seedable_parts(item)


def is_pipeline(estimator: Any) -> bool:
    from sklearn.pipeline import Pipeline

    return isinstance(estimator, Pipeline)


def is_classifier(estimator: Any) -> bool:
    """Say whether the estimator is tagged as a classifier, or predicts probabilities."""
    from sklearn import base

    tagged = isinstance(estimator, base.BaseEstimator) and base.is_classifier(estimator)
    return tagged or hasattr(estimator, "predict_proba")


def _count_losses(estimator: Any) -> list[str]:
    """Name the estimator's parameters that are set to a Poisson, gamma or Tweedie loss.

    Such a loss needs outcomes that are not negative. XGBoost spells it ``"count:poisson"``.
    Resetting these parameters to their defaults gives the estimator's least-squares twin.
    """
    params = estimator.get_params(deep=False)
    return [k for k in _LOSSES if str(params.get(k)).split(":")[-1] in _COUNT_LOSSES]


def _needs_counts(estimator: Any) -> bool:
    """Say whether the estimator refuses negative outcomes, by its loss or by its tags.

    Such a learner cannot fit a residual, so a regressor takes those fits in its place.
    """
    if "power" in estimator.get_params(deep=False) or _count_losses(estimator):
        return True  # A parameter called "power" marks a Tweedie regression.
    with suppress(AttributeError):
        return bool(estimator.__sklearn_tags__().target_tags.positive_only)
    with suppress(AttributeError):  # Before scikit-learn 1.6.
        return bool(estimator._get_tags()["requires_positive_y"])
    return False


def is_restricted(estimator: Any) -> bool:
    """Say whether the estimator is a classifier or a count model, and so cannot fit any number."""
    predictors = (part for part in all_estimators(estimator).values() if hasattr(part, "predict"))
    return is_classifier(estimator) or any(map(_needs_counts, predictors))


def regressor_twin(estimator: Any) -> Any:
    """Build the least-squares sibling of a classifier or a count model, with the same settings.

    ``RandomForestClassifier(max_depth=3)`` gives ``RandomForestRegressor(max_depth=3)``, and a
    count model gets its default loss back. Return None if there is no sibling, or if it lacks a
    setting that the user changed.
    """
    from sklearn.base import clone

    if is_pipeline(estimator):
        name, last = estimator.steps[-1]
        twin = regressor_twin(last)
        return None if twin is None else clone(estimator).set_params(**{name: twin})
    kind = type(estimator)
    package = importlib.import_module(kind.__module__.split("._")[0])
    sibling = getattr(package, kind.__name__.replace("Classifier", "Regressor"), kind)
    try:
        defaults, twin = kind().get_params(deep=False), sibling()
    except TypeError:
        return None
    if losses := _count_losses(estimator):
        return clone(estimator).set_params(**{name: defaults[name] for name in losses})
    if sibling is kind or any(map(is_classifier, list(all_estimators(estimator).values())[1:])):
        return None
    params = estimator.get_params(deep=False)
    chosen = {k: v for k, v in params.items() if k not in defaults or repr(v) != repr(defaults[k])}
    # The twin has its own loss. Keywords outside the signature are the library's, and so shared.
    chosen = {k: v for k, v in chosen.items() if k != "objective"}
    portable = set(twin.get_params()) - set(_LOSSES) | (set(params) - set(defaults))
    return twin.set_params(**chosen) if set(chosen) <= portable else None


def weight_keyword(estimator: Any) -> str | None:
    """Return the keyword by which the estimator's `fit` takes row weights, or None if none.

    For a pipeline that is the last step's, and for a search it is that of the estimator searched.
    """
    from sklearn import get_config
    from sklearn.utils.validation import has_fit_parameter

    if is_pipeline(estimator):
        name, last = estimator.steps[-1]
        inner = weight_keyword(last)
        routed = get_config()["enable_metadata_routing"]
        return inner if inner is None or routed else f"{name}__{inner}"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return weight_keyword(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def ignores_positions(estimator: Any) -> bool:
    """Say whether the estimator is known to treat all columns alike, whatever their order.

    Every part of it must come from a known library, and none may pick columns by position.
    """
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import FunctionTransformer

    unset = ("None", "from_dtype", "warn")
    return all(
        type(part).__module__.split(".")[0] in ("sklearn", "lightgbm", "xgboost")
        and not isinstance(part, ColumnTransformer | FunctionTransformer)
        and all(str(part.get_params(deep=False).get(name)) in unset for name in _POSITIONAL)
        for part in all_estimators(estimator).values()
    )
