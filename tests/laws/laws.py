"""Laws: two ways of asking one question give one answer.

Each takes a `Question` and its plain answer. It returns False where it does not apply.
"""

import copy
import io
import pickle
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cases import partitioned
from grid import EFFECTS, MODELS, attempt, points
from joblib import parallel_config
from numpy.testing import assert_allclose

from dyadic_dml import DyadicResults
from dyadic_dml._design import tuning
from dyadic_dml._fixef import demean
from dyadic_dml.exceptions import EstimationError, SpecificationError

LAWS = []
REAL = ["d", "x1", "x2", "x3", "x4", "x5", "z1", "z2", "o"]
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "ols": sm.families.Gaussian(),
}


def law(function):
    LAWS.append(function)
    return function


def assert_same(found, plain, tol=1e-5, without=()):
    """Estimates agree to `tol` of themselves or of their error, and refusals in their class.

    A stage may give its own, wider "tolerance" for some of its numbers.
    """
    for stage, expected in plain.items():
        if isinstance(expected, Exception) or isinstance(found[stage], Exception):
            assert type(found[stage]) is type(expected), f"{stage}: {found[stage]!r}, {expected!r}"
            continue
        for name in (name for name in expected if name not in without):
            ours, theirs = found[stage][name], expected[name]
            assert list(ours.index) == list(theirs.index), f"{stage}: the labels of {name}"
            floor = {"params": expected.get("bse"), "bse": 0, "sizes": 0}.get(name, 1)
            scale = np.fmax(np.abs(theirs), floor) + 1e-300
            allowed = max(tol, expected.get("tolerance", {}).get(name, 0))
            assert_allclose(ours / scale, theirs / scale, 0, allowed, err_msg=f"{stage}: {name}")


def _row_counts(question):
    """What may change with the number of rows."""
    return ("sizes", "bse") if question.cell.counts_rows else ("sizes",)


@law
def a_copied_or_pickled_model(question, plain):
    def fit():
        return question.fit(pickle.loads(pickle.dumps(copy.deepcopy(question.model()))))

    assert_same(question.answer(fit), plain, 1e-9)


@law
def saved_and_loaded_results(question, plain):
    def fit():
        question.fit().save(file := io.BytesIO())
        return DyadicResults.load(io.BytesIO(file.getvalue()))

    assert_same(question.answer(fit), plain, 1e-7)


@law
def two_workers(question, plain):
    if not question.cell.is_dml:
        return False
    with parallel_config("loky"):  # Unless it is named, so small a fit starts no worker.
        assert_same(question.answer(lambda: question.fit(n_jobs=2)), plain, 1e-9)


@law
def a_dask_frame(question, plain):
    import dask

    with dask.config.set(scheduler="synchronous"):
        found = question.answer(lambda: question.fit(question.model(partitioned(question.data, 2))))
    cell = question.cell
    if not question.keywords["absorb"]:
        assert_same(found, plain)
    elif (
        cell.cov != "years"
        and cell.effects in ("pairs", "blocks")
        and cell.method == "mle"
        and cell.model != "iv"
    ):
        assert_same(found, {stage: plain[stage] for stage in ("fit", "predict") if stage in plain})
    else:
        assert isinstance(found["fit"], SpecificationError), found["fit"]
        assert "Dask DataFrame" in str(found["fit"])


@law
def the_paths_of_large_data(question, plain):
    small = {"CHUNK": 2**10, "WHOLE_GRAM": 0, "SPARE": 0, "SPARSE_FROM": 0, "DIRECT_DOWNDATES": 0}
    small["BATCH"] = len(question.data) // 3
    with mock.patch.multiple(tuning, **small), mock.patch.object(demean, "FACTORISE_AFTER", 2):
        assert_same(question.answer(), plain)


@law
def other_order_index_labels_and_sides(question, plain):
    data, rng = question.data, np.random.default_rng(1)
    nodes = np.unique(data[["i", "j"]])
    labels = dict(zip(nodes, (f"n{k}" for k in rng.permutation(len(nodes))), strict=True))
    data = data.assign(i=data["i"].map(labels), j=data["j"].map(labels)).sample(
        frac=1, random_state=1
    )
    other = question.on(data.set_axis([f"r{k}" for k in range(len(data))]), nodes=("j", "i"))
    assert_same(replace(other, labels=labels).answer(), plain)


@law
def other_units_and_types(question, plain):
    data = question.data
    # With an interaction or a square another origin gives other coefficients: see the next law.
    origin = -50 if question.cell.terms == "sum" else 0
    data = data.assign(d=1e4 * (data["d"] - origin), x2=1e-9 * data["x2"], x3=1e6 + data["x3"])
    data = data.assign(x1=(2000 + data["x1"]).astype("int16"), z1=-1e9 * data["z1"])
    types = {"b": "category", "t": "category", "w": "int8", "link": bool, "i": float, "j": "Int64"}
    found = question.on(data.astype(types)).answer()
    if isinstance(slopes := found.get("effects at"), dict):
        slopes |= {name: 1e4 * slopes[name] for name in ("params", "bse")}
    for numbers in (one for one in found.values() if isinstance(one, dict) and "params" in one):
        for name in ("params", "bse"):
            firsts = (str(label).split(":")[0] for label in numbers[name].index)
            numbers[name] = numbers[name] * [{"d": 1e4, "I(d ** 2)": 1e8}.get(f, 1) for f in firsts]
    assert_same(found, plain)


@law
def another_origin_and_reference_level(question, plain):
    """The same predictions, average effects and sums of coefficients, with the same errors."""
    cell, data = question.cell, question.data
    if cell.terms == "sum" or cell.model == "ate" or isinstance(plain["fit"], Exception):
        return False
    levels = pd.Categorical(data["b"], ["yes", "no"])
    other = question.on(data.assign(d=data["d"] - 9, b=levels, z1=data["z1"] + 20))
    if cell.is_dml or cell.method == "selection":
        other = replace(other, options=other.options | {"joint": True})
    fit = attempt(other.fit)
    found = other.answer(lambda: fit)
    if isinstance(effects := found["average effects"], dict):
        effects["params"] *= np.where(effects["params"].index == "b[T.no]", -1, 1)
        effects |= {name: one.rename({"b[T.no]": "b[T.yes]"}) for name, one in effects.items()}
    # The raw coefficients, as sums of the other spelling's.
    if cell.terms == "square":
        sums = {"d": "d - 18 * I(d ** 2)", "I(d ** 2)": "I(d ** 2)", "b[T.yes]": "-b[T.no]"}
    else:
        sums = {"d": "d + d:b[T.no]", "d:b[T.yes]": "-d:b[T.no]"}
        sums["b[T.yes]"] = "9 * d:b[T.no] - b[T.no]"
    names = plain["fit"]["params"].index
    test = attempt(fit.t_test, ", ".join(sums.get(name, name) for name in names))
    found["fit"] |= {"params": pd.Series(test.effect, names), "bse": pd.Series(test.sd, names)}
    expected = {stage: plain[stage] for stage in plain if stage != "sensitivity"}
    # A nonlinear jackknife refits the nodes that move a coefficient, so it is only near refitting.
    near = cell.cov == "jackknife" and cell.model not in ("ols", "iv")
    assert_same(found, expected, 0.1 if near else 1e-4)
    assert_same(found, expected, 1e-4, without=("bse",))


def _with_spanned_control(question):
    """One that the other controls span, with the effects if there are any."""
    data, always = question.data, question.keywords["always"]
    part = np.sqrt(1 + data["i"]) + np.sqrt(1 + data["j"]) if question.keywords["absorb"] else 0
    return question.on(data.assign(extra=26 + data["x1"] / 3 + part), always=f"{always} + extra")


@law
def single_precision(question, plain):
    other = _with_spanned_control(question)
    narrow = other.data.astype(dict.fromkeys([*REAL, "extra"], "float32"))
    assert_same(other.on(narrow).answer(), plain, 2e-3)


@law
def a_control_and_a_term_that_the_others_span(question, plain):
    other, absorb = _with_spanned_control(question), question.keywords["absorb"]
    if absorb:
        coarser = "t + i + j" if ":t" in absorb else "one"
        other = other.on(other.data.assign(one=1), absorb=f"node(j, i) + {absorb} + {coarser}")
    assert_same(other.answer(), plain)


def _dummies(question):
    """A column for each level of each absorbed term, and another for its slope."""
    data, columns = question.data, []
    low, high = (end(data["i"], data["j"]) for end in (np.minimum, np.maximum))
    for term in filter(None, (question.keywords["absorb"] or "").split(" + ")):
        term, _, slope = term.removesuffix("]").partition("[")
        if term == "node(i, j)":
            nodes = np.unique(data[["i", "j"]])
            columns.append(sum(1.0 * (data[[end]].to_numpy() == nodes) for end in "ij"))
        else:
            keys = [low, high] if term == "pair(i, j)" else term.split(":")
            columns.append(1.0 * pd.get_dummies(data.groupby(keys).ngroup()).to_numpy())
        if slope:
            columns.append(columns[-1] * (data[[slope]] - data[slope].mean()).to_numpy())
    return np.hstack([np.ones((len(data), 1)), *columns])


@law
def dummies_in_place_of_effects(question, plain):
    if question.cell.method != "mle" or not question.keywords["absorb"]:
        return False
    dummies = pd.DataFrame(_dummies(question)[:, 1:]).add_prefix("level")
    other = question.on(question.data.join(dummies), absorb=None, always=["x1", *dummies])
    found = other.answer()
    if question.cell.cov == "jackknife":
        # A curved mean is linearised in the dummies' changes, or in the effects' first-order ones.
        # Each keeps its step if refits would move the error by under a tenth, so the two can differ
        # by a fifth. Of a linear model's averages, only a prediction depends on those changes.
        curved = ("average effects", "effects by group", "effects at")
        curved = () if question.cell.model in ("ols", "iv") else curved
        averages = {k: v for k, v in plain.items() if k in (*curved, "average predictions")}
        assert_same(found, averages, 0.25 if curved else 0.02)
        assert_same(found, averages, without=("bse",))
        plain = {stage: plain[stage] for stage in plain if stage not in averages}
    # Other software has other small-sample factors for dummies than for absorbed effects.
    assert_same(found, plain, without=("bse",) * (question.cell.cov in ("cluster", "years")))


@law
def statsmodels_on_the_rows_used(question, plain):
    cell = question.cell
    if cell.method != "mle" or cell.model not in FAMILIES or "predict" not in plain:
        return False
    used = plain["predict"]["used"]
    data = question.data.loc[used.index].assign(b=lambda rows: 1.0 * (rows["b"] == "yes"))
    ours, errors = plain["fit"]["params"], plain["fit"]["bse"]
    columns = {"d": data["d"], "b[T.yes]": data["b"], "I(d ** 2)": data["d"] ** 2}
    targets = pd.DataFrame(columns | {"d:b[T.yes]": data["d"] * data["b"]})[ours.index]
    # The other columns are made orthonormal, so that statsmodels meets no redundant one.
    others = np.hstack([data[REAL[1:6]], _dummies(question)[used.index]])
    u, values, _ = np.linalg.svd(others, full_matrices=False)
    x = np.hstack([targets, u[:, values > 1e-9 * values[0]]])
    weights, offset = (question.keywords.get(name) for name in ("weights", "offset"))
    weights, offset = data[weights or "w"] ** bool(weights), data["o"] * bool(offset)
    coef = np.linalg.lstsq(x, used - offset, rcond=None)[0]
    assert_allclose(x @ coef + offset, used, atol=1e-6 * np.abs(used).max())
    # statsmodels clips means below this linear predictor, where a row's residual is its outcome.
    y, seen = data[MODELS[cell.model][1]], (used > -30) | (cell.model == "ols")
    model = sm.GLM(y[seen], x[seen], FAMILIES[cell.model], offset[seen], var_weights=weights[seen])
    score = model.score(coef, 1) + (weights * y)[~seen] @ x[~seen]
    # The likelihood is concave, so this is its maximum if statsmodels' step from here is none.
    information = -model.hessian(coef, scale=1, observed=False)
    unit = np.sqrt(information.diagonal())
    step = np.linalg.lstsq(information / unit / unit[:, None], score / unit, 1e-15)[0]
    theirs = (coef + step / unit)[: len(ours)]
    assert_allclose((ours - theirs) / np.fmax(ours.abs(), errors), 0, atol=1e-5)


@law
def pairs_listed_in_both_directions(question, plain):
    # The three-way Poisson correction is for flows with a direction, and refuses these.
    if question.cell.method == "iid" or question.cell[:2] == ("poisson", "corrected"):
        return False
    directed, undirected = EFFECTS[question.cell.effects]
    data, absorb = question.data, question.keywords["absorb"]
    once = question.on(data, absorb=absorb and absorb.replace(directed, undirected))
    both = pd.concat([data, data.rename(columns={"i": "j", "j": "i"})], ignore_index=True)
    expected = plain if once.keywords == question.keywords else once.answer()
    assert_same(once.on(both).answer(), expected, without=_row_counts(question))


@law
def repeated_rows_in_place_of_weights(question, plain):
    if "weights" not in question.keywords or question.cell.method == "iid":
        return False
    data = question.data
    repeated = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    assert_same(question.on(repeated, weights=None).answer(), plain, without=_row_counts(question))


@law
def an_exposure_in_place_of_an_offset(question, plain):
    if "offset" not in question.keywords or question.cell.model != "poisson":
        return False
    data = question.data.assign(size=np.exp(question.data["o"])).drop(columns="o")
    assert_same(question.on(data, offset=None, exposure="size").answer(), plain)


@law
def an_average_effect_is_what_predict_shows(question, plain):
    """After selection or a bias correction, only a linear model's has nothing added."""
    cell, effects = question.cell, plain.get("average effects")
    if not isinstance(effects, dict) or (cell.method != "mle" and cell.model not in ("ols", "iv")):
        return False
    fit, data = attempt(question.fit), question.data.loc[plain["predict"]["used"].index]

    def mean(within=1, **changed):
        weights = within * (data["w"] if "weights" in question.keywords else np.ones(len(data)))
        return np.average(attempt(fit.predict, data.assign(**changed)), weights=weights)

    slope = (mean(d=data["d"] + 1e-5) - mean(d=data["d"] - 1e-5)) / 2e-5
    expected = pd.Series({"d": slope, "b[T.yes]": mean(b="yes") - mean(b="no")})
    assert_allclose(effects["params"][expected.index], expected, rtol=1e-5)
    up, down = (mean(data["half"], d=data["d"] + step) for step in (1e-5, -1e-5))
    assert_allclose(plain["effects by group"]["params"]["d:half[1]"], (up - down) / 2e-5, rtol=1e-5)


@law
def an_average_prediction_is_the_mean_of_predict(question, plain):
    cell, levels = question.cell, plain.get("average predictions")
    if cell.method != "mle" or not isinstance(levels, dict):
        return False
    fit, data = attempt(question.fit), question.data.loc[plain["predict"]["used"].index]
    weights = data["w"] ** ("weights" in question.keywords)
    means = [
        np.average(attempt(fit.predict, data.assign(d=value)), weights=weights * in_group)
        for value in points(question.data)
        for in_group in (data["half"] == half for half in np.unique(data["half"]))
    ]
    assert_allclose(levels["params"], means, rtol=1e-6)


@law
def a_difference_of_predictions_is_an_average_effect(question, plain):
    """Selection gives each its own controls, and DML its own median, so there it is only near."""
    cell, effects = question.cell, plain.get("average effects")
    if not isinstance(plain.get("average predictions"), dict) or "b[T.yes]" not in effects["bse"]:
        return False
    levels = attempt(attempt(question.fit).average_predictions, {"b": ["no", "yes"]})
    gap = levels.params.diff().iloc[1] - effects["params"]["b[T.yes]"]
    is_exact = cell.method in ("mle", "corrected") or cell.model in ("ols", "iv")
    assert abs(gap) < (1e-6 if is_exact else 0.5) * effects["bse"]["b[T.yes]"]


@law
def the_jackknife_is_refitting_without_each_node(question, plain):
    """For the nodes that matter most: exactly in a linear model, and nearly in the others."""
    cell, data = question.cell, question.data
    if (cell.method, cell.cov) != ("mle", "jackknife") or isinstance(plain["fit"], Exception):
        return False
    names = plain["fit"]["params"].index
    changes = attempt(question.fit).node_influence[names]
    scale = np.sqrt((changes**2).sum())
    for node in (changes / scale).abs().max(axis=1).nlargest(3).index:
        without = question.on(data[(data["i"] != node) & (data["j"] != node)])
        refit = attempt(replace(without, options={"method": "mle", "cov_type": "HC0"}).fit)
        if isinstance(refit, EstimationError):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                question.fit()
            assert any("is not identified" in str(one.message) for one in caught)
            continue
        gap = plain["fit"]["params"] - refit.params[names] - changes.loc[node]
        assert_allclose(gap / scale, 0, atol=1e-6 if cell.model in ("ols", "iv") else 0.15)


def _by_hand(question, fit):
    """Return the question for fits by hand: any selection is fixed, with no jackknife."""
    options = {k: v for k, v in question.options.items() if k != "cov_kwds"} | {"cov_type": "HC0"}
    if question.cell.method != "selection":
        return replace(question, options=options)
    chosen = [name for name in REAL[2:6] if fit.selected.loc[name].any()]
    fixed = question.on(question.data, controls=" + ".join(chosen) or None)
    return replace(fixed, options=options | {"method": "mle"})


@law
def the_exact_jackknife_is_a_loop_of_fits_by_hand(question, plain):
    """For every node, in the coefficients and the average effects, wherever they have estimates."""
    cell, data = question.cell, question.data
    if cell.cov != "exact" or isinstance(plain["fit"], Exception):
        return False
    stages = {"fit": lambda fit: fit}
    if cell.method == "mle" and isinstance(plain["average effects"], dict):
        stages["average effects"] = lambda fit: attempt(fit.average_effects)
    if cell.method == "mle" and isinstance(plain.get("average predictions"), dict):
        stages["levels"] = lambda fit: attempt(fit.average_predictions, {"d": points(data)})
        levels = stages["levels"](attempt(question.fit))
        plain = plain | {"levels": {"params": levels.params, "bse": levels.bse}}
    # Where rounding leaves the refits' errors unsettled, it is these changes that it moves.
    allowed = plain["fit"].get("tolerance", {}).get("bse", 1e-6)
    fit = attempt(question.fit)
    by_hand, n_compared = _by_hand(question, fit), 0
    changes = {stage: read(fit).node_influence for stage, read in stages.items()}
    for node in changes["fit"].index:
        refit = attempt(by_hand.on(data[(data["i"] != node) & (data["j"] != node)]).fit)
        for stage, read in stages.items():
            if isinstance(refit, Exception) or isinstance(without := read(refit), Exception):
                continue
            # An average that some refit loses has no error. By hand it is of other cohorts there.
            errors = plain[stage]["bse"].dropna()
            params = plain[stage]["params"][errors.index]
            gap = params - without.params[params.index] - changes[stage].loc[node, params.index]
            scale = np.fmax(params.abs(), errors)
            assert_allclose(gap / scale, 0, atol=allowed, err_msg=f"{stage}, without {node}")
            n_compared += 1
    assert n_compared
