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
#: Parameters that refer to columns by position.
_POSITIONAL = (
    "categorical_features", "monotonic_cst", "interaction_cst", "categorical_feature",
    "feature_types", "monotone_constraints", "interaction_constraints",
)  # fmt: skip


def parts(estimator: Any) -> dict[str, Any]:
    """The estimator and those inside it, by the prefix of their parameters."""
    inner = {f"{name}__": value for name, value in estimator.get_params().items()}
    found = {"": estimator, **inner}
    return {k: v for k, v in found.items() if _is_estimator(v)}


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def held(value: Any) -> Iterator[Any]:
    """Every estimator and splitter in a value, also in lists and dicts, as a search's grid has."""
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
            yield from held(item)


def is_pipeline(estimator: Any) -> bool:
    from sklearn.pipeline import Pipeline

    return isinstance(estimator, Pipeline)


def sees_other_rows(prefix: str, found: Mapping[str, Any]) -> bool:
    """Whether the part `prefix` of `parts` is inside one that splits or may resample the rows."""
    from sklearn.feature_selection import RFE, SelectFromModel
    from sklearn.multiclass import OneVsRestClassifier

    for outer, part in found.items():
        if outer == prefix or not prefix.startswith(outer):
            continue
        own, slot = part.get_params(deep=False), prefix[len(outer) :].partition("__")[0]
        # A meta-estimator fits this parameter as it likes. A step's name is no parameter.
        wraps = slot in own and slot.endswith("estimator")
        passes_rows_on = isinstance(part, RFE | SelectFromModel | OneVsRestClassifier)
        if "cv" in own or (wraps and not passes_rows_on):
            return True
    return False


def is_classifier(estimator: Any) -> bool:
    from sklearn import base

    tagged = isinstance(estimator, base.BaseEstimator) and base.is_classifier(estimator)
    return tagged or hasattr(estimator, "predict_proba")


def _count_losses(estimator: Any) -> list[str]:
    """Its parameters that choose a loss for outcomes that are not negative."""
    own = estimator.get_params(deep=False)
    return [k for k in _LOSSES if str(own.get(k)).split(":")[-1] in _COUNT_LOSSES]


def _is_tagged_positive(estimator: Any) -> bool:
    with suppress(AttributeError):
        return bool(estimator.__sklearn_tags__().target_tags.positive_only)
    with suppress(AttributeError):  # Before scikit-learn 1.6.
        return bool(estimator._get_tags()["requires_positive_y"])
    return False


def _needs_counts(estimator: Any) -> bool:
    tweedie = "power" in estimator.get_params(deep=False)
    return tweedie or _is_tagged_positive(estimator) or bool(_count_losses(estimator))


def is_restricted(estimator: Any) -> bool:
    """Whether there are outcomes that it cannot fit."""
    predictors = (part for part in parts(estimator).values() if hasattr(part, "predict"))
    return is_classifier(estimator) or any(map(_needs_counts, predictors))


def regressor_twin(estimator: Any) -> Any:
    """A classifier's or count model's least-squares sibling, with its settings; or None."""
    from sklearn.base import clone

    if is_pipeline(estimator):
        name, last = estimator.steps[-1]
        twin = regressor_twin(last)
        return None if twin is None else clone(estimator).set_params(**{name: twin})
    kind = type(estimator)
    package = importlib.import_module(kind.__module__.split("._")[0])
    other = getattr(package, kind.__name__.replace("Classifier", "Regressor"), kind)
    try:
        defaults, twin = kind().get_params(deep=False), other()
    except TypeError:
        return None
    if losses := _count_losses(estimator):
        return clone(estimator).set_params(**{name: defaults[name] for name in losses})
    if other is kind or any(map(is_classifier, list(parts(estimator).values())[1:])):
        return None
    own = estimator.get_params(deep=False)
    chosen = {k: v for k, v in own.items() if k not in defaults or repr(v) != repr(defaults[k])}
    # The twin has its own loss. Keywords outside the signature are the library's, and so shared.
    chosen = {k: v for k, v in chosen.items() if k != "objective"}
    portable = set(twin.get_params()) - set(_LOSSES) | (set(own) - set(defaults))
    return twin.set_params(**chosen) if set(chosen) <= portable else None


def weight_keyword(estimator: Any) -> str | None:
    """The keyword by which `fit` takes row weights, if it does."""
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
    """Whether it is known to treat all columns alike: a library's own, with no part that picks."""
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import FunctionTransformer

    def is_plain(part: Any) -> bool:
        own = part.get_params(deep=False)
        return (
            type(part).__module__.split(".")[0] in ("sklearn", "lightgbm", "xgboost")
            and not isinstance(part, ColumnTransformer | FunctionTransformer)
            and all(str(own.get(name)) in ("None", "from_dtype", "warn") for name in _POSITIONAL)
        )

    return all(map(is_plain, parts(estimator).values()))
