"""The options of a model and of its fit that change its numbers, as rows of the footer."""

import hashlib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.base.model import Model

from .._estimators.options import Options
from .._results.fitted import Fitted, fitted_of
from .._results.sensitivity import Sensitivity
from .estimates import attribute


class Setting(NamedTuple):
    """A row's title, and the value that goes without saying."""

    title: str
    usual: Any = None


#: These show by default if some column departs from the usual value.
SETTINGS = {
    "bias_correction": Setting("Bias correction", False),
    "comparison": Setting("Comparison group"),
    "instruments": Setting("Instruments"),
    "weights": Setting("Weights", False),
    "offset": Setting("Offset", False),
    "exposure": Setting("Exposure", False),
    "n_always": Setting("Always included", 0),
    "learner": Setting("Learner", "PostLasso"),
    "score": Setting("Score", Options.score),
    "center": Setting("Targets centred", Options.center),
    "joint": Setting("Targets fitted jointly", False),
    "clip": Setting("Propensities clipped at"),
    "psd": Setting("If indefinite", Options.psd),
    "confounder": Setting("Confounder"),
}
#: These say what the rows of estimates mean, and show by default if columns differ in them.
MEANINGS = {"estimand": "Estimand", "period_length": "Event time per period"}
#: These show by default only to tell apart columns whose footers are otherwise the same.
DETAILS = {
    "distribution": "Tests",
    "seed": "Seed",
    "tuning": "Settings",
    "sample": "Sample",
    "control_set": "Set of controls",
    "instrument_set": "Set of instruments",
    "weight_set": "Set of weights",
    "offset_set": "Set of offsets",
    "cluster_set": "Set of clusters",
    "fold_set": "Set of folds",
}


class Fingerprint(bytes):
    """Stands for values that are too many to print. A table gives each distinct one a letter."""


def _fingerprint(arrays: Iterable[Any]) -> Fingerprint | None:
    """None if there are no values, as after ``remove_data``."""
    given = [np.ascontiguousarray(one) for one in arrays if one is not None and np.size(one)]
    packed = (repr(a.tolist()).encode() if a.dtype == object else a.tobytes() for a in given)
    return Fingerprint(hashlib.sha256(b"".join(packed)).digest()) if given else None


def settings_of(result: Any) -> dict[str, Any]:
    """By row, a result's values. A row that does not apply to it is left out, or None."""
    if isinstance(result, Sensitivity):
        return {"confounder": f"cf_y {result.cf_y:g}, cf_d {result.cf_d:g}, rho {result.rho:g}"}
    if fitted := fitted_of(result):
        values = _of_model(fitted) | _of_fit(fitted)
    elif isinstance(attribute(result, "model"), Model):
        values = _of_statsmodels(result)
    else:
        return {}
    df = attribute(result, "df_resid_inference") or attribute(result, "df_resid")
    return values | {
        "distribution": f"t({df:g})" if attribute(result, "use_t") and df else "Normal"
    }


def _of_model(fitted: Fitted) -> dict[str, Any]:
    data, sample = fitted.spec.data, fitted.estimate.sample
    design, sources = data.design, data.offset_sources
    excluded = np.setdiff1d(design.instruments, design.targets)
    instruments = sorted({data.blueprint.recipes[col].term for col in excluded})
    n_dummies = np.isin(design.always, data.node_dummies).sum() * data.has_node_intercepts
    controls = [sorted(design.names[c] for c in cols) for cols in (design.always, design.controls)]
    return {
        "instruments": len(excluded) if len(instruments) > 3 else ", ".join(instruments) or None,
        "weights": data.weights_source or sample.weighted,
        "offset": sources.get("offset") or "offset" in sources,
        "exposure": sources.get("exposure") or "exposure" in sources,
        "n_always": max(sample.n_always - int(n_dummies), 0),
        "clip": fitted.spec.treatment and f"{fitted.spec.treatment[1]:g}",
        "sample": _fingerprint([data.row_labels]),
        "control_set": _fingerprint([repr(controls)]),
        "instrument_set": _fingerprint(instruments),
        "weight_set": _fingerprint([design.weights]),
        "offset_set": _fingerprint([data.offset]),
        "cluster_set": _fingerprint(design.clusters.values()),
    }


def _of_fit(fitted: Fitted) -> dict[str, Any]:
    estimate = fitted.estimate
    group, estimand = estimate.compared_with, estimate.estimand or ""
    values: dict[str, Any] = {
        "bias_correction": estimate.regression.bias_corrected,
        "comparison": group and f"{group.capitalize()} treated",
        "psd": estimate.inference.psd,
        "estimand": estimand.upper()
        if estimand in ("ate", "att")
        else estimand.capitalize() or None,
    }
    if estimate.estimand == "by event" and len(estimate.names) > 1:
        values["period_length"] = f"{np.diff(np.array(estimate.names, dtype=float)).min():g}"
    if selection := estimate.selection:
        # The row has the classes alone, since their settings can fill a line.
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


def _of_statsmodels(result: Any) -> dict[str, Any]:
    model, cov_kwds = result.model, attribute(result, "cov_kwds") or {}
    # The `weights` of a GLM or a robust regression are those of its last iteration.
    given = ["weights"] * (type(model).__name__ in ("WLS", "GEE")) + ["freq_weights", "var_weights"]
    weights = [attribute(model, name) for name in given]
    weights = [one for one in weights if one is not None and np.any(one != 1)]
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
        **{name: bool(np.any(one)) for name, one in offsets.items()},
        "weights": bool(weights),
        "psd": cov_kwds.get("psd"),
        "tuning": ", ".join(named) or "Default",
        "sample": _fingerprint([model.data.row_labels]),
        "weight_set": _fingerprint(weights),
        "offset_set": _fingerprint(offsets.values()),
        "cluster_set": _fingerprint([cov_kwds.get("groups"), attribute(model, "groups")]),
    }
