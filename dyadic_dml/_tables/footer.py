"""The rows under the coefficients."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.schemes import SCHEMES
from .._inference.covariances import COVARIANCES
from .._messages import check_choice
from .._results.fitted import fitted_of
from ..exceptions import SpecificationError
from .effects import absorbed_sets, has_node_dummies, has_node_effects, held
from .estimates import attribute
from .layout import Cell, Figure, Row, Text
from .rounding import to_scale
from .settings import DETAILS, MEANINGS, SETTINGS, Fingerprint, settings_of
from .terms import label_of

TITLES = {
    "depvar": "Dependent variable",
    "estimator": "Estimator",
    "cov_type": "Standard errors",
    "crossfit": "Cross-fitting",
    "n_folds": "Folds",
    "n_rep": "Repetitions",
    "n_controls": "Controls",
    **{name: setting.title for name, setting in SETTINGS.items()},
    "node_effects": "Node fixed effects",
    "absorbed": "",
    "nobs": "Observations",
    "n_pairs": "Pairs",
    "n_nodes": "Nodes",
    "rsquared": "R²",
    "rsquared_adj": "Adjusted R²",
    "prsquared": "Pseudo R²",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "first_stage_f": "First-stage F",
    **MEANINGS,
    **DETAILS,
}
_ON_REQUEST = {"n_pairs", "rsquared_adj", "prsquared", "llf", "aic", "bic", "first_stage_f"}
_COUNTS = {"n_folds", "n_rep", "n_controls", "nobs", "n_pairs", "n_nodes"}
#: By row: the registry of its values; and then the values that other packages have.
_REGISTRIES: dict[str, Mapping[str, Any]] = {"cov_type": COVARIANCES, "crossfit": SCHEMES}
_FOREIGN = {("cov_type", "robust"): "Robust"}
_USUAL_LINKS = {("Gaussian", "identity"), ("Binomial", "logit"), ("Poisson", "log")}


def builtin_rows(
    results: Sequence[Any], names: Sequence[str] | None, labels: Mapping[str, Text], digits: int
) -> list[Row]:
    """The rows named, or with `names` None the default rows that some model has."""
    settings, rows = list(map(settings_of, results)), list[Row]()
    for name in [n for n in TITLES if n not in _ON_REQUEST] if names is None else names:
        check_choice("footer", name, list(TITLES))
        if name == "absorbed":
            rows += _absorbed_rows(results, labels, required=names is not None)
            continue
        is_setting = name in {*SETTINGS, *MEANINGS, *DETAILS}
        values = (
            [one.get(name) for one in settings] if is_setting else [read(r, name) for r in results]
        )
        if names is None and not _is_shown(name, values, results, rows):
            continue
        if all(value is None for value in values):
            raise SpecificationError(f"footer: none of the results has {name!r}. Leave it out.")
        cells = tuple(
            label_of(value, labels) if name == "depvar" and value else cell(value, digits)
            for value in _lettered(values)
        )
        rows.append(Row(labels.get(name, Text.of(TITLES[name])), cells))
    return rows


def _is_shown(name: str, values: list[Any], results: Sequence[Any], above: list[Row]) -> bool:
    """Whether a row belongs in the default footer, under the rows `above`."""
    if name == "node_effects":
        return any(map(has_node_dummies, results))  # Absorbed effects have rows of their own.
    if name in MEANINGS:
        return len(set(values) - {None}) > 1
    if name in DETAILS:
        known = [(tuple(row.cells[k] for row in above), value) for k, value in enumerate(values)]
        distinct = {(footer, value) for footer, value in known if value is not None}
        return len(distinct) > len({footer for footer, _ in distinct})
    usual = SETTINGS[name].usual if name in SETTINGS else 0 if name == "n_controls" else None
    return any(value not in (None, usual) for value in values)


def _lettered(values: list[Any]) -> list[Any]:
    """With A, B, ... in place of the distinct fingerprints."""
    distinct = dict.fromkeys(value for value in values if isinstance(value, Fingerprint))
    letters = {value: chr(ord("A") + k % 26) * (1 + k // 26) for k, value in enumerate(distinct)}
    return [letters.get(value, value) for value in values]


def absorbed_terms(results: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(t for result in results for t in attribute(result, "absorbed") or []))


def _absorbed_rows(results: Sequence[Any], labels: Mapping[str, Text], required: bool) -> list[Row]:
    """A row for each set of absorbed effects, which says of every model whether it holds them."""
    groups = absorbed_sets(results, labels)
    if required and not groups:
        raise SpecificationError("footer: none of the results has 'absorbed'. Leave it out.")
    models, rows = list(map(held, results)) if groups else [], []
    for group in groups:
        answers = [{model.spans(effects) for effects in group} for model in models]
        name = next((one.name for one in group if one.name in labels), group[0].name)
        # Yes for any of the row's sets outweighs the rest, and a doubt outweighs a No.
        verdicts = (next(v for v in (True, None, False) if v in said) for said in answers)
        title = labels.get(name) or label_of(name, labels) + Text.of(" effects")
        rows.append(Row(title, tuple(cell(verdict, 0) for verdict in verdicts)))
    return rows


def cell(value: Any, digits: int, escape: bool = True) -> Cell:
    """A footer value as it is printed."""
    if _is_missing(value):
        return Text()
    if isinstance(value, bool | np.bool_):
        return Text.of("Yes" if value else "No")
    if isinstance(value, Integral):
        return Figure(f"{int(value):,}")
    if isinstance(value, Real):
        return Figure(to_scale(float(value), float(value), digits))
    return Text.of(value, escape)


def read(result: Any, name: str) -> Any:
    """A result's value for a built-in row, or None."""
    model = attribute(result, "model")
    if name == "depvar":
        endog = attribute(model, "endog_names")
        # A binomial model of a two-level outcome lists both columns, and explains the first.
        endog = endog[0] if isinstance(endog, list | tuple) else endog
        return None if endog is None else str(endog)
    if name == "estimator":
        own = attribute(result, "estimator")
        return own if isinstance(own, str) else _stock_estimator(model)
    if name == "cov_type" and type(model).__name__ == "QuantReg":
        return "Kernel"  # It reports "nonrobust" even for its robust covariance.
    if name == "bic" and attribute(result, "bic_llf") is not None:
        return result.bic_llf  # A GLM's `bic` can be deviance-based, unlike other models'.
    if name == "cov_type" and (own := fitted_of(result)) and own.estimate.inference.clusters:
        return f"By {' and '.join(own.estimate.inference.clusters)}"
    if name == "first_stage_f":
        own = fitted_of(result)
        return float(result.first_stage["F"].min()) if own and own.estimate.endogenous else None
    if name == "node_effects":
        return has_node_effects(result)
    value = attribute(result, name)
    if _is_missing(value):
        return None
    if name in _COUNTS and float(value).is_integer():
        return int(value)
    known = _REGISTRIES.get(name, {}).get(value)
    return known.label if known else _FOREIGN.get((name, value), value)


def _stock_estimator(model: Any) -> str | None:
    if model is None:
        return None
    name, family = type(model).__name__, attribute(model, "family")
    if name not in ("GLM", "GEE") or family is None:
        return name
    kind, link = type(family).__name__, type(family.link).__name__.lower()
    return f"{kind} {name}" if (kind, link) in _USUAL_LINKS else f"{kind} {name} ({link})"


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))
