"""Programs that use what release 6fe3fd0 added, and the numbers that they print.

To record them, check out that release and run this file with ``tests/promises`` on the path.
"""

import pickle
import warnings
from functools import partial

import numpy as np
import programs
import programs_3ef8d83 as second
import statsmodels.formula.api as smf
from programs import CONTROLS, FIXTURES, MAKERS, build, frame
from sklearn.linear_model import Ridge

FOLDER = FIXTURES / "release_6fe3fd0"
#: Nearly collinear targets: a variable far from its zero, with its interaction or its square.
COLLINEAR = {"interaction": "y ~ dist * south", "square": "y ~ dist + I(dist ** 2)"}


def pairs(kind, n_nodes=36):
    data = frame(kind, n_nodes)
    south = 1 * ((3 * data["node_i"] + data["node_j"]) % 5 < 2)
    return data.assign(dist=9 + data["d"] / 2, south=south, bloc=data["node_i"] // 3)


def staggered(kind, n_nodes=14, n_periods=6):
    data = second.panel(kind, n_nodes, n_periods)
    start = np.array([2, 3, 4, 99, 99])[(3 * data["node_i"] + 7 * data["node_j"]) % 5]
    treaty = 1 * (data["t"] >= start)
    return data.assign(treaty=treaty, year=2000 + data["t"], y=data["y"] + treaty)


def event_study(kind, formula="y ~ treaty + x1", **options):
    model = build(kind, formula, staggered(kind), controls=None, absorb=second.EFFECTS["three-way"])
    return model.fit_staggered("treaty", "year", **options)


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def _event_studies(kind):
    options = {
        "not yet": {},
        "never": {"comparison": "never"},
        "by pair": {"cov_type": "pair"},
        "two ways": {"comparison": "never", **clustered(["node_i", "node_j"])},
    }
    for name, keywords in options.items():
        study = partial(event_study, kind, **keywords)
        yield f"event study, {name}", study
        for part in ("by_event", "by_cohort", "by_time"):
            yield f"event study, {name}, {part}", lambda s=study, p=part: getattr(s(), p)


def _clusters_and_groups(kind):
    def plain():
        instruments = {"instruments": "z1 + z2 + g"} if kind == "iv" else {}
        return build(kind, "y ~ d + g", pairs(kind), weights="w", **instruments)

    def by_group(**options):
        return plain().fit(**options).average_effects("d", by="south")

    for name, groups in (("one way", "bloc"), ("two ways", ["node_i", "node_j"])):
        ask = clustered(groups)
        yield f"clusters, {name}", lambda a=ask: plain().fit(method="mle", **a)
        yield (
            f"clusters, {name}, selection",
            lambda a=ask: plain().fit(method="double-selection", **a),
        )
    for effects in ("two-way", "nodes and years"):
        model = partial(second.absorbing, kind, effects, always="x1")
        yield f"clusters, {effects}", lambda m=model: m().fit(**clustered("node_i"))
    yield "clusters, effects", lambda: plain().fit(method="mle", **ask).average_effects()
    for method, options in (("mle", {}), ("double-selection", {}), ("dml", {"n_rep": 2})):
        yield f"by group, {method}", partial(by_group, method=method, **options)


def _several_targets(kind):
    def model(formula):
        instruments = {"instruments": "z1 + z2 + south + x7 + z1:south"} if kind == "iv" else {}
        return build(kind, formula, pairs(kind), controls=CONTROLS[:6], **instruments)

    apart = partial(model, "y ~ d + south + x7")
    for scheme in ("within", "all", "iid"):
        yield f"three targets, {scheme}", lambda s=scheme: apart().fit(crossfit=s, n_rep=3)
    yield "three targets, median", lambda: apart().fit(n_rep=3, cov_type="median")
    yield "three targets, ridge", lambda: apart().fit(n_rep=2, n_folds=2, learner=Ridge())
    yield "three targets, selection", lambda: apart().fit(method="double-selection")
    yield "three targets, effects", lambda: apart().fit(n_rep=3).average_effects()
    yield "centred interaction", lambda: model("y ~ center(d) * south").fit(n_rep=3)
    if kind == "ols":
        yield "three targets, sensitivity", lambda: apart().fit(n_rep=3).sensitivity()


def _collinear_targets(kind):
    """Each takes keywords for `fit`, since a later release needs one to give these numbers."""
    for name, formula in COLLINEAR.items():
        instruments = {"instruments": "z1 + z2 + south + z1:south"} if kind == "iv" else {}
        model = partial(build, kind, formula, pairs(kind), **instruments)
        yield name, lambda m=model, **more: m().fit(n_rep=3, **more)
        yield f"{name}, all", lambda m=model, **more: m().fit(n_rep=2, crossfit="all", **more)
        yield f"{name}, effects", lambda m=model, **more: m().fit(n_rep=2, **more).average_effects()


def _by_kind(programs_of, kinds=MAKERS):
    return {f"{kind}: {name}": run for kind in kinds for name, run in programs_of(kind)}


#: By name: a function that gives the results.
FITS = _by_kind(_event_studies, ("ols", "poisson"))
FITS |= _by_kind(_clusters_and_groups) | _by_kind(_several_targets)
COLLINEAR_FITS = _by_kind(_collinear_targets)


def numbers(fit):
    """What the results print. An event study's averages have no predictions."""
    if fit.estimator == "Sensitivity" or not _is_event_study(fit):
        return second.numbers(fit)
    estimates = {"params": fit.params, "counts": [fit.nobs, fit.n_nodes, fit.n_pairs]}
    errors = {"bse": fit.bse, "limits": fit.conf_int()}
    if hasattr(fit, "by_event") and (fit.by_event.params.index < 0).any():
        errors["pretrend"] = [fit.pretrend_test().statistic, fit.pretrend_test().pvalue]
    groups = {"estimates": estimates, "errors": errors}
    return {"names": [str(name) for name in fit.params.index]} | {
        group: {name: np.asarray(values, dtype=float).tolist() for name, values in parts.items()}
        for group, parts in groups.items()
    }


def _is_event_study(fit):
    return hasattr(fit, "by_event") or not isinstance(fit.params.index[0], str)


def _saved():
    columns = ["node_i", "node_j", "y", "dist", "south", "bloc", "x1", "x2"]
    small = pairs("logit", 24)[columns]
    collinear = smf.dyadic_logit(COLLINEAR["interaction"], small, controls="x1 + x2")
    by_bloc = smf.dyadic_logit("y ~ dist + x1", small).fit(**clustered("bloc"))
    panel = staggered("ols", 8)[["node_i", "node_j", "year", "y", "treaty"]]
    study = smf.dyadic_ols("y ~ treaty | node_i^node_j + year", panel).fit_staggered(
        "treaty", "year", comparison="never"
    )
    yield "collinear", collinear.fit(n_rep=3, n_folds=3)
    yield "clustered", by_bloc
    yield "by_group", by_bloc.average_effects("dist", by="south")
    yield "event_study", study
    yield "by_event", study.by_event


def record():
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    saved = dict(_saved())
    for name, fit in saved.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=4))
    contents = {"surface": programs.surface()}
    contents["fits"] = {name: numbers(run()) for name, run in FITS.items()}
    contents["collinear"] = {name: numbers(run()) for name, run in COLLINEAR_FITS.items()}
    contents["saved"] = {name: numbers(fit) for name, fit in saved.items()}
    contents["later"] = {
        "collinear": numbers(saved["collinear"].average_effects()),
        "clustered": numbers(saved["clustered"].average_effects()),
    }
    programs.write(FOLDER, contents)


if __name__ == "__main__":
    record()
