"""Read the options of a model and of its fit that change its numbers, for the footer's rows."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.base.model import Model

from .._estimators.estimate import ScenarioFacts
from .._messages import plural
from .._results.fitted import Fitted, fitted_of
from .._results.sensitivity import Sensitivity
from .estimates import attribute


class Fingerprint(bytes):
    """A hash that stands for values too many to print. A table gives each distinct one a letter."""


class Variable(str):
    """The name of a column in the user's data, which takes its label in the footer."""


class Phrase(tuple[str, ...]):
    """A footer's cell in pieces, of which some are a `Variable`."""

    @classmethod
    def listing(cls, items: Iterable[Sequence[str]], end: str = "") -> "Phrase":
        """Join the `items`, each in pieces of its own, with commas, and put `end` after them."""
        return cls([*(piece for item in items for piece in (", ", *item)), end][1:])


def _column(name: Any) -> Phrase | None:
    """Return the cell that names one column of the data, or None if there is no `name`."""
    return Phrase([Variable(name)]) if name else None


def _fingerprint(arrays: Iterable[Any]) -> Fingerprint | None:
    """Hash the arrays' contents, so that a table can tell whether two models used the same values.

    Arrays that are None or empty, as after ``remove_data``, are skipped. If all are, return None.
    The footer prints a letter for each distinct hash, in rows such as "Sample".
    """
    given = [np.ascontiguousarray(a) for a in arrays if a is not None and np.size(a)]
    packed = (repr(a.tolist()).encode() if a.dtype == object else a.tobytes() for a in given)
    return Fingerprint(hashlib.sha256(b"".join(packed)).digest()) if given else None


def settings_of(result: Any) -> dict[str, Any]:
    """Return the options behind a result, by the name of the footer row that prints each.

    A row that does not apply to the result is left out, or None.
    """
    if isinstance(result, Sensitivity):
        return {"confounder": f"cf_y {result.cf_y:g}, cf_d {result.cf_d:g}, rho {result.rho:g}"}
    if fitted := fitted_of(result):
        values = _model_settings(fitted) | _fit_settings(fitted)
    elif isinstance(attribute(result, "model"), Model):
        values = _statsmodels_settings(result)
    else:
        return {}
    df = attribute(result, "df_resid_inference") or attribute(result, "df_resid")
    values["distribution"] = f"t({df:g})" if attribute(result, "use_t") and df else "Normal"
    return values


def _model_settings(fitted: Fitted) -> dict[str, Any]:
    """Return the footer's values for the options with which one of this package's models was built.

    Up to three excluded instruments are named, and more are counted. Weights and offsets show their
    column's name, or else a flag. Node dummies have a row of their own, so they are not counted
    among the controls that are always included.
    """
    data, sample = fitted.spec.data, fitted.estimate.sample
    design, sources = data.design, data.offset_sources
    excluded = np.setdiff1d(design.instruments, design.targets)
    instruments = sorted({data.blueprint.recipes[col].term for col in excluded})
    n_dummies = np.isin(design.always, data.node_dummies).sum() * data.has_node_intercepts
    controls = [sorted(design.names[c] for c in cols) for cols in (design.always, design.controls)]
    return {
        "instruments": len(excluded) if len(instruments) > 3 else ", ".join(instruments) or None,
        "weights": _column(data.weights_source) or sample.weighted,
        "offset": _column(sources.get("offset")) or "offset" in sources,
        "exposure": _column(sources.get("exposure")) or "exposure" in sources,
        "n_always": max(sample.n_always - int(n_dummies), 0),
        "clip": fitted.spec.treatment and f"{fitted.spec.treatment[1]:g}",
        "sample": _fingerprint([data.row_labels]),
        "control_set": _fingerprint([repr(controls)]),
        "instrument_set": _fingerprint(instruments),
        "weight_set": _fingerprint([design.weights]),
        "offset_set": _fingerprint([data.offset]),
        "cluster_set": _fingerprint(design.clusters.values()),
    }


def _fit_settings(fitted: Fitted) -> dict[str, Any]:
    """Return the footer's values for the options of ``fit``, for one of this package's results."""
    estimate = fitted.estimate
    group, estimand = estimate.compared_with, estimate.estimand or ""
    title = estimand.upper() if estimand in ("ate", "att") else estimand.capitalize()
    if estimate.set_columns:
        title += f" at chosen {', '.join(estimate.set_columns)}"
    values: dict[str, Any] = {
        "bias_correction": estimate.regression.bias_corrected,
        "comparison": group and f"{group.capitalize()} treated",
        "window": estimate.window and "{:g} to {:g}".format(*estimate.window),
        "balanced": group and estimate.balanced,
        "anticipation": group and estimate.anticipation,
        "psd": estimate.inference.psd,
        "estimand": title or None,
    }
    if estimate.scenario:
        values |= _scenario_settings(estimate.scenario, "combinations" in estimand)
    if estimate.estimand == "by event" and len(estimate.names) > 1:
        values["period_length"] = f"{np.diff(np.array(estimate.names, dtype=float)).min():g}"
    if selection := estimate.selection:
        # Strip the parentheses, nested up to three deep: a learner's settings can fill a line.
        values["learner"] = re.sub(r"\((?:[^()]|\((?:[^()]|\(.*?\))*\))*\)", "", selection.learner)
        values["tuning"] = selection.learner
        values["joint"] = selection.joint
    if splits := estimate.splits:
        has_score = fitted.spec.family.linear and fitted.spec.has_coefficients
        values |= {
            "score": splits.score if has_score else None,
            "center": splits.center,
            "seed": splits.seed,
            "fold_set": _fingerprint([splits.fold_labels]),
        }
    return values


def _scenario_settings(facts: ScenarioFacts, is_combined: bool) -> dict[str, Any]:
    """Return the footer's values for an outcome of a counterfactual, or for combinations of it."""
    variables: list[Sequence[str]] = [[Variable(name)] for name in facts["changed_variables"]]
    flows = plural(facts["n_changed_pairs"], "flow")
    at = ([Variable(name), f" {value}"] for name, value in facts["at"].items())
    return {
        "percent_change": facts["outcome"].capitalize() + " (combined)" * is_combined,
        "estimand": None,  # The row of percent changes says it.
        "changed": Phrase.listing(variables or [["Nothing"]], f" ({flows})"),
        "policy": Fingerprint(facts["digest"].encode()),
        "cross_section": Phrase.listing(at) or None,
        "elasticity": f"{facts['elasticity']:g}",
        "deficits": facts["deficits"].capitalize(),
        "baseline": facts["baseline"].capitalize(),
    }


def _statsmodels_settings(result: Any) -> dict[str, Any]:
    """Return the footer's values for the options of a statsmodels result and of its model.

    Options that have no row of their own, such as a quantile or a working correlation, are listed
    together under "tuning".
    """
    model, cov_kwds = result.model, attribute(result, "cov_kwds") or {}
    # The `weights` of a GLM or a robust regression are those of its last iteration.
    weights = [attribute(model, "weights")] if type(model).__name__ in ("WLS", "GEE") else []
    weights += [attribute(model, "freq_weights"), attribute(model, "var_weights")]
    weights = [values for values in weights if values is not None and np.any(values != 1)]
    offsets = {name: attribute(model, name) for name in ("offset", "exposure")}
    tuning = {name: attribute(model, name) for name in ("loglike_method", "inflation")}
    tuning |= {name: cov_kwds.get(name) for name in ("maxlags", "use_correction")}
    tuning |= {name: attribute(result, name) for name in ("q", "reml")}
    if type(attribute(model, "family")).__name__ in ("Poisson", "Binomial", "NegativeBinomial"):
        tuning["scale"] = f"{result.scale:.3g}"
    parts = (attribute(model, name) for name in ("cov_struct", "M", "distr"))
    named = [attribute(part, "name") or type(part).__name__ for part in parts if part is not None]
    named += [f"{name}={value}" for name, value in tuning.items() if value is not None]
    return {
        **{name: bool(np.any(offset)) for name, offset in offsets.items()},
        "weights": bool(weights),
        "psd": cov_kwds.get("psd"),
        "tuning": ", ".join(named) or "Default",
        "sample": _fingerprint([model.data.row_labels]),
        "weight_set": _fingerprint(weights),
        "offset_set": _fingerprint(offsets.values()),
        "cluster_set": _fingerprint([cov_kwds.get("groups"), attribute(model, "groups")]),
    }
