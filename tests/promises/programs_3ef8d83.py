"""Programs that use what release 3ef8d83 added, and the numbers that they print.

To record them, check out that release and run this file with ``tests/promises`` on the path.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import programs
import statsmodels.formula.api as smf
from programs import CONTROLS, FIXTURES, MAKERS, build, frame
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

import dyadic_dml
from dyadic_dml import datasets

FOLDER = FIXTURES / "release_3ef8d83"
EFFECTS = {
    "two-way": "node_i + node_j",
    "nodes and years": "node(node_i, node_j) + t",
    "three-way": "node_i:t + node_j:t + node_i:node_j",
    "pairs": "pair(node_i, node_j)",
}
GRAVITY = "trade ~ rta | exporter^year + importer^year + exporter^importer"


def panel(kind, n_nodes=24, n_periods=5):
    periods = (MAKERS[kind](n_nodes, 8, theta=0.5, rng=t).assign(t=t) for t in range(n_periods))
    data = pd.concat(periods, ignore_index=True)
    data = data[np.arange(len(data)) % 11 > 0]
    groups = np.array(["a", "b", "c"])[(data["node_i"] + 2 * data["node_j"] + data["t"]) % 3]
    return data.assign(w=1 + (data["x8"] > 0), g=groups, size=np.exp(data["x7"] / 4))


def absorbing(kind, effects, formula="y ~ d", **options):
    options.setdefault("controls", None)
    return build(kind, formula, panel(kind), absorb=EFFECTS[effects], **options)


def gravity(**options):
    data = datasets.make_gravity(30, 5, 4)
    return smf.dyadic_poisson(GRAVITY, data, ("exporter", "importer"), **options)


def treated(**options):
    data = frame("ols", 50)
    data["treaty"] = 1 * (data["x1"] + np.random.default_rng(0).logistic(size=len(data)) > 0)
    data["y"] += data["treaty"]
    return smf.dyadic_ate("y ~ treaty", data, controls=CONTROLS, **options)


def _sparse_controls():
    data = frame("logit")
    dummies = sparse.csr_matrix(1.0 * (data[CONTROLS].to_numpy() > 0.7))
    ends = data[["node_i", "node_j"]]
    return dyadic_dml.DyadicLogit(data["y"], data["d"], ends, controls=dummies)


def _by_model(kind):
    def rich(**options):
        extra = {"instruments": "z1 + z2 + g"} if kind == "iv" else {}
        return build(kind, "y ~ d + g", always="year", weights="w", **extra, **options)

    yield "jackknife", lambda: rich().fit(method="mle", cov_type="jackknife")
    yield "default", lambda: build(kind).fit()
    yield "every pair", lambda: build(kind).fit(crossfit="all", n_rep=3)
    yield "selection", lambda: rich().fit(method="double-selection")
    yield "selection, pair", lambda: rich().fit(method="double-selection", cov_type="pair")
    yield "offset", lambda: build(kind, offset="x8", controls=CONTROLS[:4]).fit(n_rep=2)
    for effects in EFFECTS:
        yield effects, lambda e=effects: absorbing(kind, e, always="x1", weights="w").fit()
    for cov_type in ("dyadic", "nonrobust", "HC0", "pair", "node"):
        yield f"two-way, {cov_type}", lambda c=cov_type: absorbing(kind, "two-way").fit(cov_type=c)
    yield "two-way, selection", lambda: absorbing(kind, "two-way", controls=CONTROLS).fit()
    for method in ("mle", "double-selection", "dml"):
        yield f"effects, {method}", lambda m=method: rich().fit(method=m).average_effects()
    yield "effects, absorbed", lambda: absorbing(kind, "two-way").fit().average_effects()
    yield (
        "effects, absorbed selection",
        lambda: absorbing(kind, "two-way", controls=CONTROLS).fit().average_effects(),
    )
    if kind in ("ols", "iv"):
        yield (
            "two-way, dml",
            lambda: absorbing(kind, "two-way", controls=CONTROLS).fit(method="dml"),
        )
    if kind in ("logit", "probit"):
        for effects in ("two-way", "nodes and years"):
            yield (
                f"corrected, {effects}",
                lambda e=effects: absorbing(kind, e).fit(bias_correction=True),
            )
        yield (
            "effects, corrected",
            lambda: absorbing(kind, "two-way").fit(bias_correction=True).average_effects(),
        )


def _others():
    curved = "y ~ d + I(d ** 2) + np.log(w + x1 ** 2) + I(x2 > 0) + abs(x3 - x4)"
    yield "curves", lambda: build("logit", curved, controls=None).fit().average_effects()
    yield (
        "elasticities",
        lambda: (
            absorbing("poisson", "two-way", "y ~ np.log(size) + g")
            .fit()
            .average_effects(elasticity=True)
        ),
    )
    yield "exposure", lambda: absorbing("poisson", "two-way", exposure="size").fit()
    yield "gravity", lambda: gravity().fit()
    yield "gravity, corrected", lambda: gravity().fit(bias_correction=True)
    yield "gravity, selection", lambda: gravity(controls=CONTROLS[:4]).fit()
    yield "sparse controls", lambda: _sparse_controls().fit(n_rep=2)
    yield "ate", lambda: treated().fit(n_rep=3)
    yield "att", lambda: treated(estimand="att", clip=0.05).fit(n_rep=3, crossfit="all")
    yield "ate by group", lambda: treated(by="g").fit(n_rep=3)
    learners = {"outcome": Ridge(), "target": LogisticRegression()}
    yield "ate, learners", lambda: treated().fit(n_rep=2, learner=learners)
    yield "sensitivity", lambda: build("ols").fit(n_rep=3).sensitivity(0.05, 0.02, benchmark="x1")
    yield "sensitivity, ate", lambda: treated().fit(n_rep=2).sensitivity(benchmark="x1")


#: By name: a function that gives the results.
FITS = {f"{kind}: {name}": run for kind in MAKERS for name, run in _by_model(kind)}
FITS |= dict(_others())


def numbers(fit):
    """What the results print: estimates, and what depends on the standard errors."""
    estimates, errors = {"params": fit.params}, {"bse": fit.bse, "limits": fit.conf_int()}
    if fit.estimator == "Sensitivity":
        estimates |= {"bounds": fit.bounds(), "benchmark": fit.benchmark}
        errors["robustness"] = fit.robustness_value
    else:
        estimates["counts"] = [fit.nobs, fit.n_nodes, fit.n_pairs, fit.df_resid]
        errors["influence"] = fit.node_influence.iloc[:3, :3]
        errors["bands"] = fit.simultaneous_conf_int(n_boot=200)
        if not fit.estimator.endswith(("effects", "elasticities")):
            if not fit.estimator.startswith("AT"):
                estimates["predicted"] = np.asarray(fit.predict())[:3]
            if fit.estimator.startswith("IV"):
                errors["first stage"] = fit.first_stage
    groups = {"estimates": estimates, "errors": errors}
    return {"names": list(fit.params.index)} | {
        group: {name: np.asarray(values, dtype=float).tolist() for name, values in own.items()}
        for group, own in groups.items()
    }


def stock():
    """The jackknife for statsmodels' own fits."""
    fits = {kind: getattr(smf, kind)("y ~ d + g", frame(kind)) for kind in MAKERS if kind != "iv"}
    fits = {k: built.fit() if k == "ols" else built.fit(disp=0) for k, built in fits.items()}
    return {
        name: dyadic_dml.with_dyadic_cov(fit, "node_i", "node_j", kind="jackknife").bse.tolist()
        for name, fit in fits.items()
    }


def _saved():
    small = panel("logit", 12, 3)[["node_i", "node_j", "t", "y", "d", "x1", "x2", "g", "size"]]
    counts = panel("poisson", 12, 3)[small.columns]
    corrected = smf.dyadic_logit("y ~ d + g | node_i + node_j", small).fit(bias_correction=True)
    selecting = smf.dyadic_poisson("y ~ d | node_i^t", counts, controls="x1 + x2", exposure="size")
    pairs = frame("ols", 24)[["node_i", "node_j", "y", "x1", "x2", "g"]].eval("treaty = x2 > 0")
    ate = smf.dyadic_ate("y ~ treaty", pairs, controls="x1", by="g").fit(n_rep=2, crossfit="all")
    yield "corrected", corrected
    yield "selection", selecting.fit()
    yield "effects", corrected.average_effects()
    yield "ate", ate
    yield "sensitivity", ate.sensitivity(benchmark="x1")


#: The first release's fits in which glmnet's rounding let a column in.
ROUNDED = ("logit: cv", "iv: cv")
#: Its fits with repeated splits of nodes, whose default standard errors were too large.
REPEATED = [
    name
    for name, (_, options) in programs.FITS.items()
    if options.get("method") != "mle"
    and options.get("crossfit") != "iid"
    and options.get("n_rep", 10) > 1
    and "folds" not in options
    and not name.startswith("node dummies")
]


def corrections():
    """The numbers of the first release's programs that this release put right, and no others."""
    out = {}
    for name in (*ROUNDED, *REPEATED):
        builder, options = programs.FITS[name]
        fit = builder().fit(**options)
        out[name] = {"errors": programs.errors(fit)}
        if name in ROUNDED:
            out[name]["estimates"] = programs.estimates(fit)
    return out


def record():
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    saved = dict(_saved())
    for name, fit in saved.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))
    contents = {"surface": programs.surface(), "stock": stock(), "corrections": corrections()}
    contents["fits"] = {name: numbers(run()) for name, run in FITS.items()}
    contents["saved"] = {name: numbers(fit) for name, fit in saved.items()}
    contents["later"] = {
        name: numbers(saved[name].average_effects()) for name in ("corrected", "selection")
    }
    programs.write(FOLDER, contents)


if __name__ == "__main__":
    record()
