"""Absorbed effects against dummy variables, pyfixest and published figures."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import MODELS, assert_same, make, model, separation_examples
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import Ridge

import dyadic_dml
from dyadic_dml import datasets, dyadic_logit, dyadic_ols, dyadic_poisson, regression_table
from dyadic_dml._fixef import demean, leave_out
from dyadic_dml.exceptions import (
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    SeparationWarning,
    SpecificationError,
)

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
THREE_WAY = "node_i:t + node_j:t + pair(node_i, node_j)"
#: Each way of absorbing, and the same effects as dummies.
EFFECTS = {
    "node_i + node_j + t": "C(node_i) + C(node_j) + C(t)",
    THREE_WAY: "C(node_i):C(t) + C(node_j):C(t) + C(pair)",
    "pair(node_i, node_j)": "C(pair)",
    "node(node_i, node_j):t + bloc": "ends + C(bloc)",
}


def panel(kind, n_nodes=11, n_periods=4, n_controls=4):
    """Unbalanced, with self-pairs and weights."""
    periods = [
        make(kind, n_nodes, n_controls, theta=0.5, rng=t).assign(t=t) for t in range(n_periods)
    ]
    data = pd.concat(periods, ignore_index=True)
    loops = (
        data.groupby(["node_i", "t"])
        .head(1)
        .assign(node_j=lambda f: f["node_i"], d=lambda f: f["x3"])
    )
    data = pd.concat([data, loops]).sample(frac=0.9, random_state=0).reset_index(drop=True)
    low, high = data[["node_i", "node_j"]].min(axis=1), data[["node_i", "node_j"]].max(axis=1)
    return data.assign(pair=100 * low + high, bloc=(low + high) % 3, w=np.exp(data["x4"] / 2))


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("kind", MODELS)
def test_it_equals_the_fit_with_dummies(kind, absorb):
    data = panel(kind)
    ends = sum(np.eye(44)[4 * data[end] + data["t"]] for end in ("node_i", "node_j"))  # noqa: F841
    entry, spec = getattr(dyadic_dml, f"dyadic_{kind}"), {"weights": "w"}
    spec |= {"instruments": "z1 + x3"} if kind == "iv" else {}
    absorbed = entry("y ~ d", data, always="x1", absorb=absorb, **spec)
    dummies = entry("y ~ d", data, always=f"x1 + {EFFECTS[absorb]}", self_pairs="keep", **spec)
    for cov_type in ("jackknife", "dyadic", "pair", "node", "HC0", "nonrobust"):
        a, b = absorbed.fit(cov_type=cov_type), dummies.fit(cov_type=cov_type)
        assert_allclose(a.params, b.params[["d", "x1"]], rtol=1e-6)
        assert_allclose(a.conf_int().loc["d"], b.conf_int().loc["d"], rtol=1e-5)
        if kind == "iv":
            assert_allclose(a.first_stage, b.first_stage, rtol=1e-5)
    assert (a.nobs, a.df_resid) == (b.nobs, b.df_resid)
    assert_allclose(a.predict(), b.predict(), atol=1e-5)
    assert_allclose(a.predict(data), b.predict().reindex(data.index), atol=1e-5)
    assert kind == "iv" or a.llf == pytest.approx(b.llf)


@pytest.mark.parametrize("kind", ["ols", "poisson", "logit"])
def test_it_equals_pyfixest(kind):
    pyfixest = pytest.importorskip("pyfixest")
    data, formula = panel(kind, 30, 6), "y ~ d + x1 | node_i^t + node_j^t + pair"
    data["y"] = data["y"] if kind != "poisson" else data["y"] * np.exp(data["node_i"] / 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "ols":
            reference = pyfixest.feols(formula, data)
        elif kind == "poisson":
            reference = pyfixest.fepois(formula, data, iwls_tol=1e-12, iwls_maxiter=100)
        else:
            reference = pyfixest.feglm(formula, data, family=kind, iwls_tol=1e-12, iwls_maxiter=100)
    assert_allclose(
        model(kind, data, formula, controls=None).fit(cov_type="pair").params,
        reference.coef(),
        atol=1e-6,
    )


@pytest.mark.parametrize("absorb", ["node_i + node_j + t", THREE_WAY, "node(node_i, node_j):t"])
@pytest.mark.parametrize("kind", ["poisson", "iv"])
def test_updating_each_partner_alone_is_near_solving_again(monkeypatch, kind, absorb):
    built = model(kind, panel(kind, 30), controls=None, absorb=absorb)
    exact = built.fit()
    monkeypatch.setattr(leave_out, "EXACT_UP_TO", 0)
    assert_allclose(built.fit().bse, exact.bse, rtol=0.02)


def test_the_spellings_and_the_defaults():
    data = panel("ols")
    fit = dyadic_ols("y ~ d", data, absorb=THREE_WAY).fit()
    assert (fit.cov_type, fit.use_t, fit.nobs, list(fit.params.index)) == (
        "jackknife",
        True,
        len(data),
        ["d"],
    )
    renamed = data.rename(columns={"pair": "the pair"})
    keys = data.assign(a=9 * data["node_i"] + data["t"], b=9 * data["node_j"] + data["t"])[
        ["a", "b", "pair"]
    ]
    for built in (
        dyadic_ols("y ~ d | node_i^t + node_j^t + pair", data),
        dyadic_ols("y ~ 0 + d", renamed, absorb=["C(t):node_i", "node_j : t", "the pair"]),
        dyadic_ols("y ~ d | t^node_i + t^node_j + Q('the pair')", renamed.iloc[::-1]),
        dyadic_dml.DyadicOLS(
            data["y"], sm.add_constant(data["d"]), data[["node_i", "node_j"]], absorb=keys
        ),
    ):
        assert_same(built.fit(), fit, rtol=1e-6)
    dropped = dyadic_ols("y ~ d", data, absorb=THREE_WAY, self_pairs="drop").fit()
    assert dropped.dropped == {"self-pair": (data["node_i"] == data["node_j"]).sum()}
    assert dyadic_ols(
        "y ~ d | t", data.assign(t=data["t"].where(data.index > 4))
    ).fit().dropped == {"missing": 5}


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ({"absorb": "x1"}, {}, "controls="),
        ({"absorb": "tt"}, {}, "Did you mean 't'"),
        ({"absorb": "t * bloc"}, {}, "not a column, node"),
        ({"absorb": "node(node_i)"}, {}, "two columns"),
        ({"absorb": 3}, {}, "sum of terms"),
        ({"absorb": "t", "formula": "y ~ d | t"}, {}, "one place"),
        ({"formula": "y ~ d | t | d ~ x1"}, {}, "instruments="),
        ({"absorb": "node_i"}, {"method": "dml"}, "double-selection"),
        ({"absorb": "t"}, {"bias_correction": True}, "No correction is known"),
        ({"absorb": "node_i + node_j"}, {"bias_correction": True}, "no such bias"),
        ({"absorb": THREE_WAY}, {"bias_correction": True}, "each direction"),
        ({}, {"method": "mle", "bias_correction": True}, "absorb="),
        ({"always": "C(node_i)"}, {}, "absorb="),
    ],
)
def test_mistakes(spec, options, message):
    with pytest.raises(SpecificationError, match=message):
        model("poisson", panel("poisson"), self_pairs="keep", **spec).fit(**options)


@pytest.mark.parametrize("method", ["mle", "double-selection"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_target_that_the_effects_span(kind, method):
    data = panel(kind).assign(
        policy=lambda f: (f["node_i"] == 7) * (f["t"] > 1) + np.sqrt(f["pair"])
    )
    extra = {"instruments": "z1 + policy"} if kind == "iv" else {}
    with pytest.raises(EstimationError, match="effects span the target 'policy'"):
        model(kind, data, "y ~ d + policy", absorb=THREE_WAY, **extra).fit(method=method)


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(demean, "MAX_ITERATIONS", 1)
    for kind in ("ols", "iv"):
        with pytest.warns(ConvergenceWarning):
            model(kind, panel(kind), controls=None, absorb=THREE_WAY).fit(cov_type="pair")


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_separation_by_a_column_and_the_effects_together(kind):
    data = panel(kind, 20)
    marked = (data["y"] == 0) & (data["x2"] > 0.5)
    data["v"] = np.sqrt(data["node_i"]) + marked * (1 + data["x1"] ** 2)
    with pytest.raises(EstimationError, match="'v' has no finite estimate"):
        model(kind, data, "y ~ d + v | node_i + node_j", controls=None).fit()
    with pytest.warns(SeparationWarning, match=f"Dropped {marked.sum()} rows"):
        fit = model(kind, data, "y ~ d | node_i + node_j", controls=None, always="v").fit()
    assert_same(
        fit, model(kind, data[~marked], "y ~ d | node_i + node_j", controls=None).fit(), 1e-6
    )
    with pytest.warns(DataWarning, match=f"nothing of {marked.sum()} rows"):
        assert fit.predict(data).isna().equals(marked)


def test_every_file_of_ppmlhdfe(public_data):
    examples = list(separation_examples(public_data))
    for name, data, xs, ids in examples:
        data = data.assign(one=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            built = dyadic_poisson("y ~ 1", data, always=xs, absorb=ids or "one")
            kept = built.fit(cov_type="HC0").predict().index
        assert list(kept) == list(data.index[data["separated"] == 0]), name
    assert len(examples) == 18


@pytest.mark.parametrize("options", [{"method": "mle"}, {}, {"method": "dml", "n_rep": 2}], ids=str)
def test_effects_predictions_and_saving(options):
    data = panel("ols", 16)
    seen = data[data["pair"] != 102]
    fit = model("ols", seen, absorb=THREE_WAY, controls=["x1"]).fit(**options)
    effects = fit.fixed_effects
    assert list(effects) == fit.absorbed == ["node_i:t", "node_j:t", "pair(node_i, node_j)"]
    keys = [
        seen[["node_i", "t"]],
        seen[["node_j", "t"]],
        pd.DataFrame(np.sort(seen[["node_i", "node_j"]])),
    ]
    total = sum(
        own.loc[pd.MultiIndex.from_frame(key)].to_numpy()
        for own, key in zip(effects.values(), keys, strict=True)
    )
    assert_allclose(fit.predict(seen.assign(d=0, x1=0)), total, atol=1e-8)
    assert_allclose((seen["y"] - fit.predict()).groupby(seen["pair"]).mean(), 0, atol=1e-6)
    expected, summary = fit.predict(), str(fit.summary())
    for lean in (False, True):
        if lean:
            fit.remove_data()
        loaded = pickle.loads(pickle.dumps(fit))
        with pytest.warns(DataWarning, match="never saw"):
            assert_allclose(loaded.predict(data), expected.reindex(data.index))
        assert str(loaded.summary()) == summary
        assert loaded.fixed_effects["node_i:t"].equals(effects["node_i:t"])


def test_a_row_that_joins_two_unconnected_groups_is_not_predicted():
    data = make("ols", 20)
    apart = (data["node_i"] < 10) == (data["node_j"] < 10)
    fit = dyadic_ols("y ~ d | node_i + node_j", data[apart]).fit()
    with pytest.warns(DataWarning):
        assert fit.predict(data).notna().equals(apart)


def test_the_table_has_a_row_for_each_set_of_effects():
    data = panel("ols")
    fits = [dyadic_ols("y ~ d", data, absorb=a).fit() for a in ("t:node_i", "node_i:t + bloc")]
    text = " ".join(regression_table(fits, labels={"bloc": "Bloc FE"}).as_text().split())
    assert "t:node_i effects Yes Yes Bloc FE No Yes" in text


@pytest.mark.parametrize("kind", MODELS)
def test_selection_finds_the_confounders(kind):
    data, names = panel(kind, 30, 4, 30), [f"x{k}" for k in range(1, 31)]
    data = data.assign(d=data["d"] + data["x20"], spanned=np.sqrt(data["pair"]))
    fit = model(kind, data, controls=[*names, "spanned"], absorb=THREE_WAY).fit()
    chosen = fit.selected.index[fit.selected.any(axis=1)].tolist()
    assert fit.method == "double-selection"
    assert {"x1", "x20"} <= set(chosen) < set(names)
    assert len(chosen) < 12
    refit = model(kind, data, controls=chosen, absorb=THREE_WAY).fit(method="mle")
    assert_allclose(fit.conf_int().loc["d"], refit.conf_int().loc["d"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["ols", "iv"])
def test_dml_runs_on_the_cleared_columns(kind):
    data = panel(kind, 20)
    columns = [name for name in ("y", "d", "z1", "x1", "x2", "x3", "x4") if name in data]
    cleared = data.assign(
        **{c: smf.ols(f"{c} ~ C(node_i) + C(node_j)", data).fit().resid for c in columns}
    )
    built = model(kind, data, absorb="node_i + node_j")
    assert_same(
        built.fit(method="dml", n_rep=2), model(kind, cleared, self_pairs="keep").fit(n_rep=2), 1e-6
    )
    with pytest.raises(SpecificationError, match="double-selection"):
        built.fit(method="dml", learner=Ridge())


@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_the_correction_for_undirected_node_effects_equals_its_formula(kind):
    data = make(kind, 30, directed=False, node_effects=False)
    built = model(kind, data, controls=None, absorb="node(node_i, node_j)")
    plain, corrected = built.fit(), built.fit(bias_correction=True)
    index, ends = (
        plain.predict(which="linear").to_numpy(),
        np.eye(30)[data["node_i"]] + np.eye(30)[data["node_j"]],
    )
    p = special.expit(index) if kind == "logit" else special.ndtr(index)
    w = p * (1 - p) if kind == "logit" else np.exp(-(index**2)) / (2 * np.pi * p * (1 - p))
    x = sm.WLS(data["d"].to_numpy(), ends, weights=w).fit().resid
    curve = w * (1 - 2 * p if kind == "logit" else -index)
    assert_allclose(
        corrected.params - plain.params, ((curve * x) @ ends / (w @ ends)).sum() / 2 / (w @ x**2)
    )
    assert "bias_correction=True" in str(plain.summary())
    assert "are corrected" in str(corrected.summary())
    assert kind == "probit" or corrected.predict().mean() == pytest.approx(data["y"].mean())


def test_memory_is_linear_in_the_rows_of_a_sparse_panel():
    rng = np.random.default_rng(0)
    i = rng.integers(0, 4000, 8000).repeat(5)
    data = pd.DataFrame({"node_i": i, "node_j": (i + rng.integers(1, 4000, 8000).repeat(5)) % 4000})
    data = data.assign(t=data.index % 5, d=rng.normal(size=40_000), y=rng.normal(size=40_000))
    tracemalloc.start()
    dyadic_ols("y ~ d | node(node_i, node_j)^t + pair(node_i, node_j)", data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * len(data)


#: How near the docs say that the jackknife is to that from refitting without each country.
REFIT_TOL = 0.02


class TestPublishedFigures:
    @pytest.fixture
    def read(self, public_data):
        return lambda name: pd.read_csv(public_data / "gravity" / f"{name}.csv.gz")

    def test_the_advanced_guide(self, read):
        data = read("agtpa").query("year % 4 == 2")
        borders = {
            f"b{y}": 1 * ((data["year"] == y) & (data["exporter"] != data["importer"]))
            for y in range(1986, 2003, 4)
        }
        data, lags = data.assign(**borders), ["rta_lag4", "rta_lag8", "rta_lag12"]
        pairs = " + pair(exporter, importer)"
        rows = [
            ("np.log(dist) + cntg + lang + clny", "", "drop", 28_152, "0.1907", 0.0658, 0.120361),
            (None, pairs, None, 28_482, "0.5571853", 0.1022, 0.134000),
            (lags, pairs, None, 28_482, "0.2914", 0.0892, 0.077969),
            ([*lags, *borders], pairs, None, 28_482, "0.1157", 0.0867, 0.063572),
        ]
        for always, more, self_pairs, nobs, rta, by_pair, sandwich in rows:
            absorb, nodes = "exporter:year + importer:year" + more, ("exporter", "importer")
            built = dyadic_poisson(
                "trade ~ rta", data, nodes, always=always, absorb=absorb, self_pairs=self_pairs
            )
            fit = built.fit(cov_type="pair")
            assert (fit.nobs, f"{fit.params['rta']:.{len(rta) - 2}f}") == (nobs, rta)
            assert_allclose(
                fit.bse["rta"] * np.sqrt(fit.n_pairs / (fit.n_pairs - 1)), by_pair, atol=5e-5
            )
            assert_allclose(built.fit(cov_type="dyadic").bse["rta"], sandwich, atol=1e-6)
            assert always or built.fit().bse["rta"] == pytest.approx(0.1835, rel=REFIT_TOL)

    def test_weidner_and_zylkin(self, read):
        data, formula = (
            read("weidner_zylkin"),
            "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp",
        )
        built = dyadic_poisson(
            formula, data, ("isoexp", "isoimp"), subset=data["category"] == "MANUF"
        )
        fit, corrected = built.fit(), built.fit(bias_correction=True)
        assert fit.nobs == 20_600
        assert_allclose([*fit.params, *corrected.params], [0.1780290, 0.1703722], atol=5e-8)
        assert_allclose(built.fit(cov_type="dyadic").bse, 0.066670, atol=1e-6)
        assert_allclose(fit.bse, 0.0860, rtol=REFIT_TOL)

    def test_penppml(self, read):
        data, effects = read("penppml_trade"), {"absorb": "exp:time + imp:time + exp:imp"}
        fit = dyadic_poisson("export ~ I(id > 0)", data, ("exp", "imp"), **effects).fit(
            cov_type="pair"
        )
        assert_allclose(fit.params, 0.1356440, atol=5e-8)
        formula = "export ~ ad_prov_14 + tf_prov_45 + inv_prov_22"
        built = dyadic_poisson(formula, data[data["americas"] == 1], ("exp", "imp"), **effects)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeparationWarning)
            found = built.fit(cov_type="pair").params
        assert [round(v, d) for v, d in zip(found, (4, 4, 3), strict=True)] == [
            0.4593,
            0.2362,
            0.161,
        ]

    def test_lazega(self, network):
        formula = (
            "advice ~ same_status + same_gender + same_office + diff_tenure + diff_age | i + j"
        )
        built = dyadic_logit(formula, network("lazega_siena"), ("i", "j"))
        assert built.fit().nobs == 4831
        assert built.fit().params.round(4).tolist() == [0.9577, 0.2438, 2.2098, -0.0401, -0.0165]
        assert built.fit(bias_correction=True).params.round(4).tolist() == [
            0.92,
            0.2337,
            2.1087,
            -0.0382,
            -0.0157,
        ]


def test_the_generated_panel_has_the_coefficients_that_it_states():
    panel = datasets.make_gravity(120, 4, 4, theta=0.7)
    formula = "trade ~ rta + log_dist + x1 + x2 + x3 + x4 + I(exporter == importer)"
    fit = dyadic_poisson(
        formula, panel, ("exporter", "importer"), absorb="exporter:year + importer:year"
    ).fit()
    truth = {"rta": 0.7, "log_dist": -1, "x1": 0.3, "x2": 0.3, "x3": 0.3, "x4": 0}
    assert_allclose(fit.params[list(truth)], list(truth.values()), atol=0.1)
    assert fit.nobs == 120 * 120 * 4
