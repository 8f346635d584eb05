"""Programs that use only what a release offered, and the numbers that they print.

To record a release, check it out and run this. Through `runpy`, saved functions hold no full path.

    python -c "import runpy; runpy.run_path('tests/promises/programs.py', run_name='__main__')" HASH
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import dyadic_dml
from dyadic_dml import PostLasso, datasets

FIXTURES = Path(__file__).parents[1] / "fixtures"
MAKERS = {
    "logit": datasets.make_logit,
    "probit": datasets.make_probit,
    "poisson": datasets.make_poisson,
    "ols": datasets.make_linear,
    "iv": lambda *args, **options: datasets.make_iv(*args, n_instruments=2, **options),
}
CONTROLS = [f"x{k}" for k in range(1, 9)]
TREES = {"n_estimators": 4, "min_samples_leaf": 30}
LEARNERS = {
    "cv": PostLasso("cv"),
    "fixed": PostLasso(0.02, post=False, l1_ratio=0.5),
    "sklearn engine": PostLasso(engine="sklearn"),
    "pipeline": make_pipeline(StandardScaler(), Ridge()),
    "array pipeline": make_pipeline(FunctionTransformer(lambda x: x[:, ::-1] ** 3), Ridge()),
    "forest": RandomForestRegressor(**TREES),
    "classifier": RandomForestClassifier(**TREES),
    "boosting": HistGradientBoostingRegressor(max_iter=4, max_depth=2),
    "no weights": KNeighborsRegressor(40),
    "LassoCV": {"target": LassoCV()},
    "search": {"target": GridSearchCV(Ridge(), {"alpha": [1, 100]}, cv=2)},
}


def frame(kind, n_nodes=36, n_controls=8, **options):
    data = MAKERS[kind](n_nodes, n_controls, rng=7, **options)
    return data.assign(
        w=1 + (data["x8"] > 0),
        g=np.array(["a", "b", "c"])[(data["node_i"] + 2 * data["node_j"]) % 3],
        year=2000 + data["node_i"] % 4,
    )


def build(kind, formula="y ~ d", data=None, **options):
    if kind == "iv":
        options.setdefault("instruments", "z1 + z2")
    options.setdefault("controls", CONTROLS)
    data = frame(kind) if data is None else data
    return getattr(smf, f"dyadic_{kind}")(formula, data, **options)


def own_score():
    """A local class, so that a saved file holds it whole."""

    class Partialling(dyadic_dml.Score):
        def fit(self, train):
            return {
                "y": train.learn(lambda rows: rows.y),
                "d": train.learn(
                    lambda rows: rows.d[:, 0], weights=lambda rows: rows.weights, role="target"
                ),
                "ends": lambda rows: rows.node_i + rows.node_j + rows.x[:, 0],
            }

        def score(self, theta, rows, eta):
            d = rows.d[:, 0] - eta["d"]
            return (rows.y - eta["y"] - d * theta[0]) * d

    return dyadic_dml.DyadicModel.from_formula(
        "y ~ d", frame("ols"), controls=CONTROLS, score=Partialling()
    )


def _arrays():
    data = frame("logit")
    y, d, ends, x = (data[c].to_numpy() for c in ("y", ["d"], ["node_i", "node_j"], CONTROLS))
    return dyadic_dml.DyadicLogit(y, sm.add_constant(d), ends, controls=x)


def _by_model(kind):
    def plain():
        return build(kind)

    def rich():
        extra = {"instruments": "z1 + z2 + g"} if kind == "iv" else {}
        return build(kind, "y ~ d + g", always="year", weights="w", **extra)

    for cov_type in ("dyadic", "nonrobust", "HC0", "pair", "node"):
        yield f"mle {cov_type}", rich, {"method": "mle", "cov_type": cov_type}
    for scheme in ("within", "all", "iid"):
        for n_rep in (1, 3):
            yield f"{scheme} x{n_rep}", plain, {"crossfit": scheme, "n_rep": n_rep}
        yield f"{scheme}, rich", rich, {"crossfit": scheme, "n_rep": 2, "use_t": True}
        if kind in ("ols", "iv"):
            yield f"{scheme}, iv-type", plain, {"crossfit": scheme, "n_rep": 2, "score": "iv-type"}
    yield "uncentred", plain, {"n_rep": 1, "center": False, "rng": 3}
    for name, learner in LEARNERS.items():
        yield name, plain, {"learner": learner, "n_rep": 1, "n_folds": 2}


def _others():
    once, two = {"n_rep": 1}, {"n_rep": 1, "n_folds": 2}
    yield "defaults", lambda: build("logit"), {}
    yield "arrays", _arrays, once
    yield "arrays, mle", _arrays, {"method": "mle"}
    yield "own score", own_score, {"n_rep": 2}
    yield "own score, all", own_score, {"crossfit": "all", **once}
    yield "own folds", lambda: build("ols"), {"folds": {node: node % 3 for node in range(36)}}
    yield "no intercept", lambda: build("ols", "y ~ 0 + d"), once
    yield "formula controls", lambda: build("logit", controls="(x1 + x2 + g) ** 2"), once
    yield "splines", lambda: build("ols", controls="bs(x1, df=4) + center(x2)"), once
    yield "penalised target", lambda: build("logit"), {"learner": PostLasso(penalize_targets=True)}
    for kind, outcome in (("logit", LogisticRegression()), ("poisson", PoissonRegressor())):
        learner = {"outcome": outcome, "target": Ridge()}
        yield f"{kind} by role", lambda k=kind: build(k), {"learner": learner, **two}
    picked = make_pipeline(make_column_transformer((StandardScaler(), [0, 1])), Ridge())
    yield "columns by position", lambda: build("ols"), {"learner": picked, **two}
    yield "iv-type, ridge", lambda: build("ols"), {"learner": Ridge(), "score": "iv-type", **two}
    for psd in ("repair", "none"):
        dummies = {"controls": None, "always": "C(node_i) + C(node_j)"}
        yield f"node dummies, {psd}", lambda o=dummies: build("logit", **o), {"psd": psd}
    shapes = {
        "wide": (30, 200, {}),
        "large": (150, 100, {}),
        "sparse": (60, 8, {"observed": 0.3, "directed": False}),
    }
    for name, (n_nodes, n_controls, options) in shapes.items():
        for kind in ("logit", "ols"):

            def shaped(kind=kind, size=(n_nodes, n_controls), options=options):
                controls = [f"x{k}" for k in range(1, size[1] + 1)]
                return build(kind, data=frame(kind, *size, **options), controls=controls)

            yield f"{name} {kind}", shaped, once


#: By name: a function that builds the model, and the keywords of `fit`.
FITS = {f"{kind}: {n}": (b, o) for kind in MAKERS for n, b, o in _by_model(kind)}
FITS |= {name: (builder, options) for name, builder, options in _others()}


def estimates(fit):
    """The numbers that do not depend on the standard errors."""
    out = {"params": fit.params, "counts": [fit.nobs, fit.n_nodes, fit.n_pairs]}
    if fit.method == "dml":
        out["splits"] = fit.splits["estimate"]
        out["selected"] = fit.selected.sum()
        out["loss"] = fit.nuisance_loss["loss"]
    if not fit.estimator.startswith("Moment"):
        out["predicted"] = np.asarray(fit.predict())[:3]
    return {name: np.asarray(values, dtype=float).tolist() for name, values in out.items()}


def errors(fit):
    """The numbers that do."""
    out = {
        "cov": np.asarray(fit.cov_params())[-4:, -4:],
        "bse": fit.bse,
        "limits": np.asarray(fit.conf_int())[:4],
        "influence": fit.node_influence.iloc[:3, :4],
        "bands": fit.simultaneous_conf_int(n_boot=200),
    }
    if fit.estimator.startswith("IV"):
        out |= {"first stage": fit.first_stage, "anderson rubin": fit.anderson_rubin()}
    if fit.method == "mle" and fit.estimator in ("Logit", "Probit", "Poisson"):
        out["effects"] = fit.get_margeff().summary_frame().iloc[:, :2]
    return {name: np.asarray(values, dtype=float).tolist() for name, values in out.items()}


def stock():
    """Dyadic errors for statsmodels' own fits."""
    formula = "y ~ d + x1 + g"
    fits = {
        "ols": smf.ols(formula, frame("ols")).fit(),
        "wls": smf.wls(formula, frame("ols"), weights=frame("ols")["w"]).fit(),
        "logit": smf.logit(formula, frame("logit")).fit(disp=0),
        "probit": smf.probit(formula, frame("probit")).fit(disp=0),
        "poisson": smf.poisson(formula, frame("poisson")).fit(disp=0),
        "glm": smf.glm(formula, frame("poisson"), family=sm.families.Poisson()).fit(),
    }
    return {
        name: dyadic_dml.with_dyadic_cov(fit, "node_i", "node_j").bse.tolist()
        for name, fit in fits.items()
    }


def _signature(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    """Every public name, with its parameters if it is a function or a class that users call."""
    out = {}
    modules = [getattr(dyadic_dml, m) for m in ("datasets", "exceptions", "plots", "replication")]
    for module in (dyadic_dml, *modules):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            handed_out = name in ("DyadicResults", "Sample", "RegressionTable")
            out[path] = _signature(item) if callable(item) and not handed_out else None
            for owner in item.__mro__[::-1] if inspect.isclass(item) else []:
                if owner.__module__.startswith("dyadic_dml"):
                    for member in (m for m in vars(owner) if not m.startswith("_")):
                        out[f"{path}.{member}"] = _signature(getattr(item, member))
    return out


def _saved():
    def stretch(x):
        return 3 * np.tanh(x)

    small = frame("logit", 16)[["node_i", "node_j", "y", "d", "x1", "x2", "g"]]
    linear = frame("ols", 16)[small.columns]
    few = {"controls": ["x1", "x2"]}
    options = {"n_rep": 2, "n_folds": 2}
    yield "postlasso", build("logit", data=small, **few).fit(learner=PostLasso(0.01), **options)
    yield "ridge", build("ols", data=linear, **few).fit(learner={"outcome": Ridge()}, **options)
    yield "functions", smf.dyadic_ols("y ~ stretch(d) + g", linear, always="center(x1)").fit()
    yield "own_score", own_score().fit(crossfit="all", n_rep=2)
    yield "iv_dml", build("iv", data=frame("iv", 20), **few).fit(**options)


def record(commit):
    warnings.simplefilter("ignore")
    folder = FIXTURES / f"release_{commit}"
    folder.mkdir()
    fits = {name: builder().fit(**options) for name, (builder, options) in FITS.items()}
    saved = dict(_saved())
    for name, fit in saved.items():
        fit.save(folder / f"{name}.pickle")
    contents = {"surface": surface(), "stock": stock()}
    for name, group in (("fits", fits), ("saved", saved)):
        contents[name] = {
            k: {"estimates": estimates(f), "errors": errors(f)} for k, f in group.items()
        }
    write(folder, contents)


def write(folder, contents):
    for name, content in contents.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(sys.argv[1])
