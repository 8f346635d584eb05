"""Treatment effects and sensitivity, against DoubleML."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import CONTROLS, assert_same, make, model
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from dyadic_dml import dyadic_ate, plots, regression_table
from dyadic_dml._scores.aipw import AIPWScore
from dyadic_dml._scores.base import Moment
from dyadic_dml.exceptions import (
    CovarianceWarning,
    DataWarning,
    EstimationError,
    SpecificationError,
)

TREES = {"n_estimators": 5, "min_samples_leaf": 40, "random_state": 0}
LEARNERS = {
    "linear": (LinearRegression(), LogisticRegression()),
    "forest": (RandomForestRegressor(**TREES), RandomForestClassifier(**TREES)),
}


def treated(n_nodes=40, slope=1.0, **options):
    data, rng = make("ols", n_nodes, theta=0, **options), np.random.default_rng(0)
    data["d"] = 1 * (rng.random(len(data)) < special.expit(slope * data["x1"]))
    data["g"] = np.where(data["x2"] > 0, "b", "a")
    return data.assign(y=data["y"] + data["d"] * (1 + data["x1"] + (data["g"] == "b")))


def both(kind, learners, n_rep):
    """Our fit and DoubleML's, on the same folds."""
    doubleml, data = pytest.importorskip("doubleml"), treated()
    folds = [np.random.default_rng(k).permutation(len(data)) % 3 for k in range(n_rep)]
    outcome, target = LEARNERS[learners]
    theirs = doubleml.DoubleMLData(data, "y", "d", CONTROLS)
    if kind == "ols":
        target, built = outcome, model("ols", data)
        reference = doubleml.DoubleMLPLR(theirs, outcome, target)
    else:
        built = dyadic_ate("y ~ d", data, controls=CONTROLS, estimand=kind)
        reference = doubleml.DoubleMLIRM(
            theirs, outcome, target, score={"ate": "ATE", "att": "ATTE"}[kind]
        )
    reference.set_sample_splitting(
        [[(np.flatnonzero(f != k), np.flatnonzero(f == k)) for k in range(3)] for f in folds]
    )
    learner = {"outcome": outcome, "target": target}
    return built.fit(crossfit="iid", folds=folds, learner=learner), reference.fit()


@pytest.mark.parametrize("n_rep", [1, 3])
@pytest.mark.parametrize("learners", LEARNERS)
@pytest.mark.parametrize("kind", ["ate", "att", "ols"])
def test_estimates_bounds_and_robustness_values_equal_doublemls(kind, learners, n_rep):
    fit, reference = both(kind, learners, n_rep)
    assert_allclose(fit.params, reference.coef, rtol=1e-8)
    assert_allclose(fit.splits["se"].T, reference.all_se, rtol=1e-8)
    found = fit.sensitivity(0.05, 0.02, 0.8)
    theirs = reference.sensitivity_analysis(0.05, 0.02, 0.8, level=0.975).sensitivity_params
    assert_allclose(
        found.bounds().T, [theirs["theta"]["lower"], theirs["theta"]["upper"]], rtol=1e-8
    )
    if n_rep == 1:
        # DoubleML's scaled score is minus the influence function, which exchanges the two errors.
        reach = abs(found.conf_int().to_numpy() - found.bounds().to_numpy()) / stats.norm.isf(0.025)
        assert_allclose(reach.T, [theirs["se"]["upper"], theirs["se"]["lower"]], rtol=1e-7)
    # DoubleML's search stops within 1e-5 of the root, so its bound at ours is the exact check.
    value = found.robustness_value.iloc[0]
    assert value == pytest.approx(theirs["rv"][0], abs=1e-5)
    there = reference.sensitivity_analysis(value, value, 0.8).sensitivity_params
    assert there["theta"]["lower"][0] == pytest.approx(0, abs=1e-8)


def test_the_bounds_errors_follow_their_influence_functions():
    rng = np.random.default_rng(0)
    data = make("ols", 60).assign(d=lambda f: rng.exponential(size=len(f)))
    data["y"] = data["d"] * rng.exponential(size=len(data))
    fit = model("ols", data, controls=None).fit(method="dml", crossfit="iid", n_rep=1)
    found = fit.sensitivity(0.3, 0.3)
    d = data["d"] - data["d"].mean()
    residual = data["y"] - data["y"].mean() - fit.params["d"] * d
    scale = residual.std() / d.std() * 0.3 / np.sqrt(0.7)
    moves = scale / 2 * (residual**2 / residual.var() - d**2 / d.var())
    errors = [(d * residual / d.var() + s * moves).std() / np.sqrt(len(d)) for s in (-1, 1)]
    reach = abs(found.conf_int().to_numpy() - found.bounds().to_numpy())[0] / stats.norm.isf(0.025)
    assert errors[1] > 1.2 * errors[0]
    assert_allclose(reach, errors, rtol=0.05)


@pytest.mark.parametrize("kind", ["ate", "ols"])
def test_a_benchmark_equals_doublemls(kind):
    fit, reference = both(kind, "linear", 1)
    found = fit.sensitivity(benchmark=["x1", ["x2", "x3"]]).benchmark
    assert_allclose(found.loc["x1"], reference.sensitivity_benchmark(["x1"]), rtol=1e-6)
    assert_allclose(found.loc["x2 + x3"], reference.sensitivity_benchmark(["x2", "x3"]), rtol=1e-5)


def test_the_bound_is_the_bias_from_leaving_a_known_confounder_out():
    data = make("ols", 100, confounding=0.3, node_effects=False)
    residual = {
        (left, right): smf.ols(f"{left} ~ {right}", data).fit().ssr
        for left, right in (("y", "d + x1"), ("y", "d + x1 + x2"), ("d", "x1"), ("d", "x1 + x2"))
    }
    short_y, long_y, short_d, long_d = residual.values()
    found = model("ols", data, controls=None, always="x1").fit(
        method="dml", crossfit="all", n_rep=2
    )
    found = found.sensitivity(1 - long_y / short_y, 1 - long_d / short_d)
    assert_allclose(
        found.bounds()["lower"], smf.ols("y ~ d + x1 + x2", data).fit().params["d"], atol=0.01
    )


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_effects_by_group_and_their_joint_test(estimand):
    data = treated(90, node_effects=False)
    fit = dyadic_ate("y ~ d", data, controls=CONTROLS, estimand=estimand, by="g").fit(n_rep=3)
    rows = data if estimand == "ate" else data[data["d"] == 1]
    truth = (1 + rows["x1"] + (rows["g"] == "b")).groupby(rows["g"]).mean().to_numpy()
    assert list(fit.params.index) == ["d:g[a]", "d:g[b]"]
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    test = fit.wald_test_terms().table.loc["equal across groups"]
    assert_allclose(test["statistic"], fit.wald_test([1, -1]).statistic)
    assert f"p-value of {test['pvalue']:.3f}" in " ".join(str(fit.summary()).split())
    assert (fit.sensitivity().robustness_value > 0.1).all()


def test_clipping_is_counted_and_poor_overlap_warns():
    data = treated(slope=6).assign(treaty=lambda f: f["d"] == 1)
    built = dyadic_ate("y ~ treaty", data, controls=CONTROLS, clip=0.05)
    with pytest.warns(DataWarning, match="Overlap is poor"):
        fit = built.fit(crossfit="all", n_rep=1)
    assert list(fit.params.index) == ["treaty"]
    clipped = int(
        " ".join(str(fit.summary()).split()).split("touched ")[1].split()[0].replace(",", "")
    )
    assert clipped == pytest.approx((abs(6 * data["x1"]) > special.logit(0.95)).sum(), rel=0.2)
    assert len(plots.overlap(fit).patches) == 2


def test_tables_plots_and_saving():
    fit = dyadic_ate("y ~ d", treated(), controls=CONTROLS, estimand="att").fit(n_rep=2)
    found = fit.sensitivity(benchmark="x1")
    loaded = pickle.loads(pickle.dumps(fit))
    assert (
        repr(loaded.sensitivity(benchmark="x1"))
        == repr(pickle.loads(pickle.dumps(found)))
        == repr(found)
    )
    assert b"dyadic_dml._" not in pickle.dumps(found)
    assert_allclose(found.conf_int(found.pvalues["d"]).loc["d", 0], 0, atol=1e-8)
    assert (
        f"{found.conf_int().loc['d', 0]:.3f}"
        in regression_table([loaded, found], stat="ci").as_text()
    )
    frame = plots.coefficient_frame([loaded, found])
    assert frame["lower"][1] < frame["lower"][0]
    assert "lower bound" in plots.sensitivity(found).get_title("left")
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(fit.summary())


def test_mistakes():
    data = treated()
    calls = {
        "0s and 1s": lambda: dyadic_ate("y ~ x1", data),
        "Did you mean 'ate'": lambda: dyadic_ate("y ~ d", data, estimand="ATE"),
        "clip=": lambda: dyadic_ate("y ~ d", data, clip=0.6),
        "only method": lambda: dyadic_ate("y ~ d", data).fit(method="mle"),
        "no absorb": lambda: dyadic_ate("y ~ d | g", data),
        "dyadic_ols and dyadic_ate": lambda: model("ols", data).fit(method="mle").sensitivity(),
        "must be shares": lambda: model("ols", data).fit(n_rep=1).sensitivity(cf_d=1),
        "Did you mean 'x1'": lambda: model("ols", data).fit(n_rep=1).sensitivity(benchmark="X1"),
    }
    for message, call in calls.items():
        with pytest.raises(SpecificationError, match=message):
            call()


SHORT = {"n_rep": 2, "n_folds": 3}


@pytest.mark.parametrize(
    ("term", "levels", "name", "sign"),
    [
        ("t", ("No FTA", "FTA"), "t[T.No FTA]", -1),
        ("t", ("untreated", "treated"), "t[T.untreated]", -1),
        ("C(t)", ("ally", "rival"), "C(t)[T.rival]", 1),
        ("t", ("no", "yes"), "t", 1),
        ("t", ("control", "treated"), "t", 1),
        ("C(t, levels=['No FTA', 'FTA'])", ("No FTA", "FTA"), "C(t, levels=['No FTA', 'FTA'])", 1),
    ],
)
def test_the_row_names_the_treated_level_unless_it_is_evident(term, levels, name, sign):
    data = treated().assign(t=lambda f: np.array(levels)[f["d"]])
    fit, expected = (dyadic_ate(f"y ~ {k}", data, always="x1").fit(**SHORT) for k in (term, "d"))
    assert_allclose(fit.params[name], sign * expected.params["d"])
    grouped = dyadic_ate(f"y ~ {term}", data, always="x1", by="g").fit(**SHORT)
    assert grouped.params.index[0] == f"{name}:g[a]"


def with_group(data, flags, size=60):
    chosen = data[flags].sample(size, random_state=0).index
    return data.assign(g=data["g"].mask(data.index.isin(chosen), "odd"))


@pytest.mark.parametrize(
    ("estimand", "value", "lacks"),
    [("ate", 0, "treated"), ("ate", 1, "untreated"), ("att", 1, "untreated"), ("att", 0, None)],
)
def test_a_group_with_one_arm(estimand, value, lacks):
    data = treated()
    data = with_group(data, data["d"] == value, 15)
    built = dyadic_ate("y ~ d", data, always="x1", by="g", estimand=estimand)
    if lacks is None:
        with pytest.raises(EstimationError, match=r"No pair is treated for 'd:g\[odd\]'"):
            built.fit(**SHORT)
    else:
        with pytest.warns(DataWarning, match=rf"No pair is {lacks} for 'd:g\[odd\]'"):
            built.fit(**SHORT)


def test_a_group_with_two_treated_pairs():
    data = treated()
    data = with_group(with_group(data, data["d"] == 0), data["d"] == 1, 2)
    with pytest.warns(DataWarning, match=r"Overlap is poor for 'd:g\[odd\]':") as caught:
        dyadic_ate("y ~ d", data, always="x1", by="g").fit(**SHORT)
    assert "The treated pairs of 'd:g[odd]' number 2 " in str(caught[-1].message)


def test_a_group_on_one_node():
    data = treated(60)
    data = with_group(data, (data["node_i"] == 0) | (data["node_j"] == 0), 100)
    with pytest.warns(CovarianceWarning, match=r"'d:g\[odd\]' share one node"):
        dyadic_ate("y ~ d", data, always="x1", by="g").fit(**SHORT)


def skewed():
    """Undirected pairs, of which a few untreated ones were almost sure to be treated."""
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(45, 1)
    x = np.exp(1.5 * rng.normal(size=len(i))) / 5
    d = 1 * (rng.logistic(size=len(i)) < -2 + 1.5 * np.minimum(x, 2))
    columns = {"node_i": i, "node_j": j, "x": x, "d": d, "y": d + rng.normal(size=len(i))}
    return pd.DataFrame(columns).assign(w=rng.integers(1, 4, len(i)))


def test_a_few_heavy_pairs_warn_however_the_pairs_are_listed():
    def fit(data, **options):
        built = dyadic_ate("y ~ d", data, always="x", estimand="att", **options)
        with pytest.warns(DataWarning, match="a few pairs carry the comparison") as caught:
            found = built.fit(crossfit="all", **SHORT)
        return found, [str(one.message) for one in caught]

    data = skewed()
    mirrored = data.rename(columns={"node_i": "node_j", "node_j": "node_i"})
    for first, second in (
        (fit(data), fit(pd.concat([data, mirrored]))),
        (fit(data, weights="w"), fit(data.loc[data.index.repeat(data["w"])])),
    ):
        assert_same(first[0], second[0], rtol=1e-6)
        assert first[1] == second[1]


def test_overlap_among_allies(public_data):
    data = pd.read_csv(public_data / "studies" / "russett_oneal.csv.gz")
    controls = "smldmat + smldep + lcaprat2 + noncontg + logdstab"

    def fit(controls):
        nodes = "statea", "stateb"
        return dyadic_ate("dispute1 ~ allies", data, nodes, always=controls, estimand="att").fit()

    assert fit(controls).params["allies"] < 0
    # Allies share many more international organisations, so few other pairs are like them.
    with pytest.warns(DataWarning, match="untreated pairs of 'allies'"):
        fit(f"{controls} + minrpwrs + py + smigoabi")


@pytest.mark.parametrize("crossfit", ["within", "all", "iid"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_sums_by_group_equal_those_of_the_whole_jacobian(monkeypatch, estimand, crossfit):
    data = treated()
    data = pd.concat([data, data[::50].assign(node_j=lambda f: f["node_i"])])
    built = dyadic_ate("y ~ d", data, always="x1", by="g", estimand=estimand, self_pairs="keep")
    fit = built.fit(crossfit=crossfit, **SHORT)
    monkeypatch.setattr(AIPWScore, "by_group", Moment.by_group)
    expected = built.fit(crossfit=crossfit, **SHORT)
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-9, atol=1e-15)
    assert_allclose(fit.node_influence, expected.node_influence, atol=1e-12)
