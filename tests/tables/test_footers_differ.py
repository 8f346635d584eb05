"""Two columns whose numbers differ by an option have footers that differ."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import folds_of, make, model
from sklearn.linear_model import Ridge

from dyadic_dml import PostLasso, datasets, dyadic_poisson, regression_table, with_dyadic_cov
from dyadic_dml.exceptions import SpecificationError


def footer(fits, **options):
    lines = regression_table(fits, **options).as_markdown().replace("\\", "").splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    firsts = "Percent change in", "Dependent variable", "Estimator"
    start = next(k for k, row in enumerate(cells) if row[0] in firsts)
    return {row[0]: row[1:] for row in cells[start:]}


def assert_told_apart(fits, **options):
    for pair in combinations(fits, 2):
        rows = footer(pair, **options)
        assert any(left != right for left, right in rows.values()), rows


@pytest.fixture(scope="module")
def data():
    frame = make("iv")
    rng, size = np.random.default_rng(0), len(frame)
    return frame.assign(
        w=rng.uniform(1, 2, size),
        v=rng.uniform(1, 2, size),
        g=rng.integers(40, size=size),
        h=rng.integers(40, size=size),
        count=rng.poisson(2, size),
        z2=frame["z1"] + rng.normal(size=size),
    )


def test_the_options_of_a_model(data):
    options = [{}, {"always": "x1"}, {"always": "x2"}, {"controls": "x1"}, {"controls": "x2"}]
    options += [{"subset": data.index % 2 == k} for k in (0, 1)]
    for name in ("weights", "offset", "exposure"):
        options += [
            {name: given} for given in ("w", "v", data["w"].to_numpy() ** 2, data["v"] ** 2)
        ]
    fits = [dyadic_poisson("count ~ d", data, **one).fit(method="mle") for one in options]
    assert_told_apart(fits)
    assert footer([fits[0], fits[7], fits[9]])["Weights"] == ["No", "w", "Yes"]
    assert footer(fits[9:11])["Set of weights"] == ["A", "B"]
    assert list(footer([fits[0]] * 2)) == list(footer(fits[0]))
    fits = [model("iv", data, controls=None, instruments=z).fit() for z in ("z1", "z2")]
    assert footer(fits)["Instruments"] == ["z1", "z2"]


def test_the_options_of_a_fit(data):
    built = model("ols", data)
    groups = ("g", "h", ["g", "h"], data["g"].to_numpy(), data["h"].to_numpy())
    options = [{}, {"use_t": True}, {"psd": "clip"}, {"cov_type": "pair"}]
    options += [{"cov_type": "cluster", "cov_kwds": {"groups": one}} for one in groups]
    options += [{"cov_type": "jackknife", "cov_kwds": {"exact": flag}} for flag in (False, True)]
    assert_told_apart([built.fit(method="mle", **one) for one in options])
    options = [{}, {"rng": 1}, {"score": "iv-type"}, {"center": False}, {"cov_type": "median"}]
    options += [{"folds": folds_of(data, 2, rng), "n_folds": 5} for rng in (1, 2)]
    options += [{"learner": one} for one in (Ridge(), Ridge(9), PostLasso(post=False))]
    fits = [
        built.fit(**one if "folds" in one else {"n_folds": 2, "n_rep": 1} | one) for one in options
    ]
    assert_told_apart([*fits, fits[0].sensitivity(), fits[0].sensitivity(0.1)])
    assert footer([fits[0], fits[-3]])["Learner"] == ["PostLasso", "Ridge"]


def test_targets_fitted_jointly(data):
    built = model("ols", data, "y ~ d + w")
    fits = [built.fit(n_folds=2, n_rep=1, joint=flag) for flag in (False, True)]
    assert footer(fits)["Targets fitted jointly"] == ["No", "Yes"]


def test_the_options_of_a_treatment_effect():
    data = make("ols").assign(d=lambda frame: 1 * (frame["x4"] > 0))
    options = ({}, {"estimand": "att"}, {"clip": 0.1})
    built = (model("ate", data, controls="x1", **one) for one in options)
    assert_told_apart([one.fit(n_folds=2, n_rep=1) for one in built])


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
def test_corrections_and_comparison_groups():
    formula = "trade ~ rta | exporter^year + importer^year + exporter^importer"
    built = dyadic_poisson(formula, datasets.make_gravity(n_nodes=12), ("exporter", "importer"))
    fits = [built.fit(cov_type="pair", bias_correction=flag) for flag in (False, True)]
    assert footer(fits)["Bias correction"] == ["No", "Yes"]
    studies = [
        built.fit_staggered("rta", "year", comparison=group, cov_type="pair")
        for group in ("not yet", "never")
    ]
    for shown in (studies, [study.by_event for study in studies]):
        assert footer(shown)["Comparison group"] == ["Not yet treated", "Never treated"]
    assert_told_apart([studies[0].by_cohort, studies[0].by_time])


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
def test_the_rows_of_event_studies_in_years_and_in_dates():
    frame = datasets.make_gravity(n_nodes=12)
    frame["year"] = 1990 + 4 * pd.factorize(frame["year"], sort=True)[0]
    frame["date"] = pd.to_datetime(frame["year"].astype(str))
    built = dyadic_poisson(
        "trade ~ rta | year + exporter^importer", frame, ("exporter", "importer")
    )
    years = built.fit_staggered("rta", "year", comparison="never", cov_type="pair")
    dates = built.fit_staggered("rta", "date", comparison="not yet", cov_type="pair")
    assert footer([years.by_event, dates.by_event])["Event time per period"] == ["4", "1"]
    assert "Event time per period" not in footer([years.by_event] * 2)
    assert footer([years.by_cohort, dates.by_time])["Estimand"] == ["By cohort", "By time"]

    def heads(result, **options):
        lines = regression_table(result, footer=[], **options).as_markdown().splitlines()
        return [line.split("|")[1].strip() for line in lines if "|" in line][2::2]

    assert heads(years.by_event, keep=[0, 4.0, 8], drop=np.int64(8), order=4) == ["4", "0"]
    first, last = dates.by_time.params.index[[0, -1]]
    shown = heads(dates.by_time, keep=[first, f"{last:%Y-%m-%d}"], labels={first: "First"})
    assert shown == ["First", f"{last:%Y-%m-%d}"]


def test_the_options_of_statsmodels(data):
    options = [{}, {"offset": data["w"]}, {"offset": data["v"]}, {"exposure": data["w"]}]
    options += [{"var_weights": data[name]} for name in "wv"]
    built = [smf.glm("count ~ d", data, family=sm.families.Poisson(), **one) for one in options]
    fits = [one.fit() for one in built] + [built[0].fit(scale="X2"), built[0].fit(use_t=True)]
    assert_told_apart(fits)
    ols = smf.ols("y ~ d", data)
    fits = [ols.fit(cov_type="cluster", cov_kwds={"groups": data[name]}) for name in "gh"]
    fits += [ols.fit(cov_type="HAC", cov_kwds={"maxlags": lags}) for lags in (1, 2)]
    fits += [with_dyadic_cov(ols.fit(), "node_i", "node_j", psd) for psd in ("repair", "clip")]
    fits += [smf.wls("y ~ d", data, weights=data[name]).fit() for name in "wv"]
    assert_told_apart(fits + [smf.quantreg("y ~ d", data).fit(q) for q in (0.25, 0.5)])


def test_no_model_is_denied_slopes_or_effects_that_it_holds():
    panel, nodes = datasets.make_gravity(20), ("exporter", "importer")
    panel["far"] = np.cos(panel["exporter"] + panel["importer"])

    def fit(absorb, data=panel, ids=nodes, **options):
        built = dyadic_poisson(f"trade ~ rta | {'^'.join(ids)} + {absorb}", data, ids, **options)
        return built.fit(cov_type="HC0")

    def cells(*fits):
        lines = str(regression_table(list(fits), footer=["absorbed"])).splitlines()
        return {word for line in lines for word in line.split()} & {"Yes", "No"}

    assert cells(fit("year[far]"), fit("year", always="C(year, Treatment):far")) == {"Yes"}
    shuffled = panel.sample(frac=1, random_state=0, ignore_index=True)
    table = str(regression_table([fit("exporter[year]"), fit("exporter^year", shuffled)]))
    assert next(line for line in table.splitlines() if "slopes" in line).count("Yes") == 2
    renamed = panel.rename(columns={"exporter": "o", "importer": "d"}).eval(
        "o = o + 99\nd = d + 99"
    )
    assert cells(fit("year"), fit("year", renamed, ("o", "d"))) == {"Yes"}


def test_effects_whose_columns_get_the_same_labels_share_a_row():
    panel, labels = datasets.make_gravity(20), {"o": "exporter", "d": "importer"}
    renamed = panel.rename(columns={"exporter": "o", "importer": "d"}).eval(
        "o = o + 99\nd = d + 99"
    )
    fits = [
        dyadic_poisson(f"trade ~ rta | {i}^{j}[year]", data, (i, j)).fit(cov_type="HC0")
        for data, i, j in ((panel, "exporter", "importer"), (renamed, "o", "d"))
    ]
    lines = str(regression_table(fits, footer=["absorbed"], labels=labels)).splitlines()
    assert [line.count("Yes") for line in lines if "importer" in line] == [2, 2]


def test_the_assumptions_of_a_counterfactual():
    panel = datasets.make_gravity(30)
    formula = "trade ~ rta | exporter^year + importer^year + exporter^importer"
    fit = dyadic_poisson(formula, panel, ("exporter", "importer")).fit()
    usual = {"elasticity": 4, "at": {"year": 2004}}
    options = [{}, {"elasticity": 7}, {"at": {"year": 2003}}]
    options += [{"deficits": "multiplicative"}, {"baseline": "fitted"}]
    worlds = [fit.counterfactual(panel.assign(rta=0), **usual | one) for one in options]
    for sign in (1, -1):
        worlds.append(fit.counterfactual(panel.assign(rta=panel["rta"] * (1 + sign / 2)), **usual))
    assert_told_apart([world.welfare for world in worlds], stat="ci", stars=False)
    loaded = pickle.loads(pickle.dumps(worlds[1].real_wage))
    rows = footer([worlds[0].welfare, loaded, fit], stat="ci", stars=False)
    assert rows["Percent change in"] == ["Welfare", "Real wage", ""]
    assert rows["Trade elasticity"] == ["4", "7", ""]
    assert rows["Cross-section"] == ["year 2004", "year 2004", ""]
    means = [one.combine({"Mean": np.mean}) for one in (worlds[0].welfare, worlds[0].imports)]
    combined = footer(means, stat="ci", stars=False)["Percent change in"]
    assert combined == ["Welfare (combined)", "Imports (combined)"]
    assert rows["Changed"][0] == f"rta ({panel.query('year == 2004')['rta'].sum():.0f} flows)"
    labelled = footer([loaded], stat="ci", stars=False, labels={"rta": "Agreement"})
    assert labelled["Changed"] == [rows["Changed"][0].replace("rta", "Agreement")]


def test_marginal_effects_are_sent_to_average_effects():
    fit = model("logit", make("logit"), controls=None).fit(cov_type="jackknife")
    with pytest.raises(SpecificationError, match=r"Pass the average_effects\(\)"):
        regression_table(fit.get_margeff())
