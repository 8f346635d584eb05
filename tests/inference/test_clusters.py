"""cov_type="cluster", against statsmodels, pyfixest and published tables."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CONTROLS, make, model, partitioned
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml import DyadicResults, datasets, regression_table
from dyadic_dml.exceptions import (
    CovarianceWarning,
    DataError,
    EstimationError,
    SpecificationError,
)

NODES, LAGS = ("exporter", "importer"), "rta + rta_lag4 + rta_lag8 + rta_lag12"


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def frame(kind="ols"):
    data = make(kind)
    return data.assign(a=data["node_i"] // 2, b=data["node_j"] % 17, w=1 + data["node_i"] % 3)


@pytest.fixture(scope="module")
def panel():
    data = datasets.make_gravity(16, 5, 2).sample(frac=0.8, random_state=0)
    data["pair"] = data.groupby(list(NODES)).ngroup()
    data["bloc"] = data["exporter"] // 2
    return data.assign(y=np.log1p(data["trade"]), z=data["rta"] + np.sin(np.arange(len(data))))


@pytest.mark.parametrize("groups", [["a"], ["a", "b"]])
@pytest.mark.parametrize("kind", ["ols", "logit", "probit", "poisson"])
def test_without_effects_they_are_statsmodels(kind, groups):
    data, options = frame(kind), {} if kind == "ols" else {"disp": 0}
    ours = getattr(smf, f"dyadic_{kind}")("y ~ d + x1", data).fit(**clustered(groups))
    theirs = getattr(smf, kind)("y ~ d + x1", data).fit(
        **clustered(data[groups].to_numpy().squeeze()), **options
    )
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert ours.df_resid_inference == theirs.df_resid_inference


def test_weights_and_student_s_t_are_statsmodels():
    data = frame()
    ours = smf.dyadic_ols("y ~ d", data, weights="w").fit(**clustered("a"), use_t=True)
    theirs = smf.wls("y ~ d", data, weights=data["w"]).fit(**clustered(data["a"]), use_t=True)
    assert_allclose(ours.conf_int(), theirs.conf_int())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("groups", ["pair", "bloc", "year", "exporter + importer", "pair + year"])
@pytest.mark.parametrize(
    "effects", ["exporter", "exporter + importer", "exporter^year + importer^year + pair"]
)
def test_a_linear_model_with_effects_is_pyfixest_s(panel, effects, groups):
    pyfixest = pytest.importorskip("pyfixest")
    formula = f"y ~ rta + z | {effects}"
    ours = smf.dyadic_ols(formula, panel, NODES).fit(**clustered(groups.split(" + ")), psd="none")
    theirs = pyfixest.feols(formula, panel, vcov={"CRV1": groups})
    assert_allclose(ours.bse, theirs.se(), rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.confint(), rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("effects", ["", " | exporter + year"])
def test_two_stages_and_the_first_stage_are_pyfixest_s(panel, effects):
    pyfixest = pytest.importorskip("pyfixest")
    ours = smf.dyadic_iv(f"y ~ rta{effects}", panel, NODES, instruments="z", self_pairs="keep")
    ours, vcov = ours.fit(**clustered("pair")), {"CRV1": "pair"}
    theirs = pyfixest.feols(f"y ~ 1{effects} | rta ~ z", panel, vcov=vcov)
    first = pyfixest.feols(f"rta ~ z{effects}", panel, vcov=vcov)
    assert_allclose(ours.bse["rta"], theirs.se()["rta"], rtol=1e-6)
    assert_allclose(ours.first_stage["F"], first.tstat()["z"] ** 2, rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("formula", "domestic", "published"),
    [
        ("rta + np.log(dist) + cntg + lang + clny | {}", False, 0.0658),
        ("rta | {} + pair_id", True, 0.1022),
        (f"{LAGS} | {{}} + pair_id", True, 0.0892),
        (f"{LAGS} + C(year):I(exporter != importer) | {{}} + pair_id", True, 0.0867),
    ],
)
def test_the_guide_s_standard_errors(public_data, formula, domestic, published):
    data = pd.read_csv(public_data / "gravity" / "agtpa.csv.gz").query("year % 4 == 2")
    data = data if domestic else data.query("exporter != importer")
    formula = "trade ~ " + formula.format("exporter^year + importer^year")
    fit = smf.dyadic_poisson(formula, data, NODES).fit(**clustered("pair_id"))
    assert round(fit.bse["rta"], 4) == published


@pytest.mark.filterwarnings("ignore")
def test_weidner_and_zylkin_s_standard_error(public_data):
    data = pd.read_csv(public_data / "gravity" / "weidner_zylkin.csv.gz").query(
        "category == 'MANUF'"
    )
    formula = "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp"
    built = smf.dyadic_poisson(formula, data, ("isoexp", "isoimp"))
    fit = built.fit(**clustered(data["isoexp"] + data["isoimp"]))
    assert_allclose(fit.bse["fta"], 0.0350079, atol=1e-7)


def test_three_ways_are_the_literal_sum_over_rows_that_share_any():
    data = make("ols", 14).assign(c=lambda rows: np.arange(len(rows)) % 9)
    ways, x = ["node_i", "node_j", "c"], sm.add_constant(data[["d"]]).to_numpy()
    fit = smf.dyadic_ols("y ~ d | one", data.assign(one=1)).fit(**clustered(ways), psd="none")
    influence = (np.linalg.pinv(x) * sm.OLS(data["y"], x).fit().resid.to_numpy())[1]
    linked = np.any([np.equal.outer(*[data[way].to_numpy()] * 2) for way in ways], axis=0)
    factor = 9 / 8 * (len(x) - 1) / (len(x) - 2)
    assert_allclose(fit.bse["d"] ** 2, factor * influence @ linked @ influence)


def test_every_form_of_groups_finds_its_rows():
    data = frame().set_axis(labels := np.arange(len(frame()))[::-1] * 3)
    data.loc[labels[:7], "d"] = np.nan
    built, kept = smf.dyadic_ols("y ~ d", data), data.iloc[7:]
    one = smf.ols("y ~ d", kept).fit(**clustered(kept["a"])).bse
    two = smf.ols("y ~ d", kept).fit(**clustered(kept[["a", "b"]].to_numpy())).bse
    text = "g" + data["a"].astype(str)
    for groups in (
        "a",
        ["a"],
        data["a"].sort_index(),
        kept["a"],
        kept["a"].to_numpy(),
        text,
        text.tolist(),
        data["a"].tolist(),
        data["a"].astype("category"),
    ):
        assert_allclose(built.fit(**clustered(groups)).bse, one)
    for groups in (("a", "b"), data[["a", "b"]], data[["a", "b"]].to_numpy(), ["a", kept["b"]]):
        assert_allclose(built.fit(**clustered(groups)).bse, two)
    arrays = dyadic_dml.DyadicOLS(data["y"], sm.add_constant(data["d"]), data[["node_i", "node_j"]])
    assert_allclose(arrays.fit(**clustered(data["a"].to_numpy())).bse, one)
    data.sort_values("x1", inplace=True)
    assert_allclose(pickle.loads(pickle.dumps(built)).fit(**clustered("a")).bse, one)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dask_frame_gives_the_same(lazy):
    data = frame("logit")
    spread, expected = partitioned(data, 3), smf.dyadic_logit("y ~ d", data)
    found = smf.dyadic_logit("y ~ d", spread).fit(**clustered([spread["a"] if lazy else "a", "b"]))
    assert_allclose(found.bse, expected.fit(**clustered(["a", "b"])).bse)


def test_they_reach_selection_average_effects_tables_and_files():
    data = frame("ols").rename(columns={"a": "a_&"})
    fit = model("ols", data).fit(method="double-selection", **clustered(["a_&", "b"]))
    chosen = [name for name in CONTROLS if fit.selected.loc[name].any()]
    refit = sm.OLS(data["y"], sm.add_constant(data[["d", *chosen]]))
    assert_allclose(fit.bse["d"], refit.fit(**clustered(data[["a_&", "b"]].to_numpy())).bse["d"])
    fit.save(file := io.BytesIO())
    again = DyadicResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(again.average_effects().bse, fit.bse)
    assert "clustered by a_& (" in " ".join(str(again.summary()).split())
    assert r"By a\_\& and b" in regression_table([again]).as_latex()
    with pytest.raises(SpecificationError, match="without its frame"):
        again.model.fit(method="mle", **clustered("b"))


def test_a_logit_s_average_effect_has_the_clustered_influence_function():
    data = frame("logit")
    effect = smf.dyadic_logit("y ~ d", data).fit(**clustered("a")).average_effects()
    stock = smf.logit("y ~ d", data).fit(disp=0)
    x, p, slope = stock.model.exog, stock.predict(), stock.params["d"]
    each = slope * p * (1 - p)
    gradient = (each * (1 - 2 * p)) @ x / len(x) + [0, np.mean(p * (1 - p))]
    rows = (each - each.mean()) / len(x) + (data["y"] - p) * (x @ stock.cov_params() @ gradient)
    sums, n = rows.groupby(data["a"]).sum(), len(x)
    factor = len(sums) / (len(sums) - 1) * (n - 1) / (n - 2)
    assert_allclose(effect.bse["d"] ** 2, factor * sums @ sums, rtol=1e-6)


def test_an_indefinite_matrix_is_repaired_with_a_warning():
    data = frame().assign(a=lambda rows: rows["a"] % 3, b=lambda rows: rows["b"] % 3)
    built = smf.dyadic_ols("y ~ d + x1 + x2 + x3 + x4", data)
    with pytest.warns(CovarianceWarning, match="multiway covariance was indefinite"):
        fit = built.fit(**clustered(["a", "b"]))
    assert np.linalg.eigvalsh(fit.cov_params()).min() > -1e-12
    assert "With only 3 clusters" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cov_type": "cluster"}, SpecificationError, "needs cov_kwds="),
        (clustered([]), SpecificationError, "needs cov_kwds="),
        ({"cov_kwds": {"groups": "a"}}, SpecificationError, "applies only to"),
        (clustered("aa"), SpecificationError, "not a column"),
        (clustered(np.arange(5)), DataError, "one value per row"),
        (clustered("gap"), DataError, "missing in 1 row"),
        (clustered("one"), EstimationError, "one cluster"),
        (clustered("a") | {"method": "dml"}, SpecificationError, "folds are of nodes"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "a", "use_correction": False}},
            SpecificationError,
            "no option 'use_correction'",
        ),
    ],
)
def test_refusals(options, error, words):
    data = frame().assign(one=1, gap=lambda rows: rows["a"].where(rows.index != 3))
    with pytest.raises(error, match=words):
        smf.dyadic_ols("y ~ d", data).fit(**options)


@pytest.mark.parametrize("groups", ["exporter", ["exporter", "bloc"]], ids=["one way", "nested"])
def test_the_clusters_own_dummies_do_not_make_a_sum_of_squares_indefinite(groups):
    """With nested ways, the covariance is the one-way covariance of the coarser."""
    data = pd.DataFrame(np.indices((25, 25, 3)).reshape(3, -1).T, columns=["exporter", "j", "t"])
    data = data.query("exporter != j").assign(bloc=lambda frame: frame["exporter"] // 2)
    data[["y", "x"]] = np.random.default_rng(0).normal(size=(len(data), 2))
    model = smf.dyadic_ols("y ~ x", data, ("exporter", "j"), always="C(exporter)")
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    coarsest = {"groups": data[np.atleast_1d(groups)[-1]]}
    expected = smf.ols("y ~ x + C(exporter)", data).fit(cov_type="cluster", cov_kwds=coarsest)
    assert_allclose(fit.bse["x"], expected.bse["x"], rtol=1e-8)
    assert "repaired" not in str(fit.summary())
