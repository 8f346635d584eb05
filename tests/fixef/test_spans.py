"""Rank, levels and reference categories are decided as they are with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import assert_same
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml import dyadic_iv, dyadic_ols, dyadic_poisson
from dyadic_dml._design.effects import Effects, EffectTerm
from dyadic_dml._design.network import Network
from dyadic_dml._fixef import rank
from dyadic_dml.exceptions import (
    CollinearityWarning,
    DataError,
    DataWarning,
    EstimationError,
    SpecificationError,
)

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
PAIRS = "C(node_i):C(node_j)"


def panel(n_nodes=9, n_years=4):
    rng = np.random.default_rng(0)
    rows = [(i, j, 2000 + t) for i, j, t in np.ndindex(n_nodes, n_nodes, n_years) if i != j]
    data = pd.DataFrame(rows, columns=["node_i", "node_j", "year"])
    x, z, u = rng.normal(size=(3, len(data)))
    member = (rng.random((n_nodes, n_nodes)) < 0.4)[data["node_i"], data["node_j"]]
    return data.assign(x=x + z + u, z=z, y=x + z + 2 * u, member=1 * member)


def random_terms(rng):
    n_nodes, n_rows = rng.integers(4, 14), rng.integers(10, 500)
    i, j, t, k = (rng.integers(0, size, n_rows) for size in (n_nodes, n_nodes, 5, 3))
    if rng.random() < 0.3:
        j = i // 4 * 4 + j % 4
    low, high = np.minimum(i, j), np.maximum(i, j)
    menu = [
        [i],
        [j],
        [t],
        [5 * i + t],
        [5 * j + t],
        [20 * i + j],
        [20 * low + high],
        [i, j],
        [5 * i + t, 5 * j + t],
        [3 * i + k],
        [15 * j + 3 * t + k],
        [60 * i + 3 * j + k],
        [rng.integers(0, n_rows // 2, n_rows)],
    ]
    chosen = (menu[m] for m in rng.choice(len(menu), rng.integers(1, 6), replace=False))
    terms = [EffectTerm(np.column_stack(sides), int(np.max(sides)) + 1) for sides in chosen]
    return Effects(terms), Network(i, j, 16)


@pytest.mark.parametrize("small", [0, 1000])
def test_the_rank_of_the_effects_is_that_of_their_dummies(monkeypatch, small):
    monkeypatch.setattr(rank, "_SMALL_CORE", small)
    rng = np.random.default_rng(0)
    for _ in range(200):
        effects, network = random_terms(rng)
        expected = np.linalg.matrix_rank(effects.incidence().toarray())
        assert rank.absorbed_rank(effects, network) == expected


def test_effects_for_unordered_pairs_leave_a_core_of_about_the_nodes(monkeypatch):
    """Without the rows' directions it has every exporter-year and importer-year, 960 here."""
    widths, gram_rank = [], rank._gram_rank
    monkeypatch.setattr(rank, "_gram_rank", lambda g: widths.append(g.shape[0]) or gram_rank(g))
    absorb = "node_i:year + node_j:year + pair(node_i, node_j)"
    fit = dyadic_ols("y ~ x", panel(60, 8), absorb=absorb).fit(cov_type="HC0")
    assert fit.nobs - 1 - fit.df_resid == 2 * 60 * 8 + 30 * 59 - 60 - 8
    assert max(widths) <= 2 * 60 + 8


@pytest.mark.parametrize(
    ("absorb", "n_free"),
    [
        ("node_i:year + node_j:year + node_i:node_j", 2 * 60 * 8 + 60 * 59 - 2 * 60 - 8 + 1),
        ("node(node_i, node_j):year + pair(node_i, node_j) + year", 60 * 8 + 30 * 59 - 60),
    ],
)
def test_the_degrees_of_freedom_of_a_large_panel(absorb, n_free):
    data = panel(60, 8)
    assert (
        dyadic_ols("y ~ x", data, absorb=absorb).fit(cov_type="HC0").df_resid
        == len(data) - 1 - n_free
    )


@pytest.mark.parametrize("degree", [3, 4])
@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_a_polynomial_in_calendar_years_is_one_in_centred_years(kind, degree):
    data = panel(6, 21).eval("t = year - 2010")
    data["x"] += (data["t"] / 8) ** degree
    data["y"] = np.exp((data["y"] + 3 * (data["t"] / 8) ** degree) / 5)
    entry = getattr(dyadic_dml, f"dyadic_{kind}")
    trends = (" + ".join(f"I({v} ** {k + 1})" for k in range(degree)) for v in ("year", "t"))
    a, b = (entry("y ~ x | node_i:node_j", data, always=trend).fit() for trend in trends)
    assert_allclose([a.params["x"], a.bse["x"]], [b.params["x"], b.bse["x"]], rtol=1e-5)


def test_so_it_is_with_instruments_and_the_lassos_say_that_they_cannot():
    data = panel(12, 21).eval("t = year - 2010")
    data = data.assign(z=data["z"] + (data["t"] / 8) ** 3, y=data["y"] + (data["t"] / 4) ** 3)
    trends = (f"{v} + I({v} ** 2) + I({v} ** 3)" for v in ("year", "t"))
    spec = {"instruments": "z", "controls": "member:t"}
    years, centred = (dyadic_iv("y ~ x | node_i", data, always=t, **spec) for t in trends)
    a, b = years.fit(method="mle"), centred.fit(method="mle")
    assert_allclose([a.params["x"], a.bse["x"]], [b.params["x"], b.bse["x"]], rtol=1e-4)
    for method in ("double-selection", "dml"):
        with pytest.warns(CollinearityWarning, match="Centre the variable"):
            years.fit(method=method)


class TestSinglePrecision:
    @pytest.fixture
    def data(self):
        data, size = panel(10), np.random.default_rng(1).normal(26, 0.2, (10, 4))
        a, b = (size[data[end], data["year"] - 2000] for end in ("node_i", "node_j"))
        data = data.assign(a=a, b=b, both=a + b, product=np.exp(a + b), y=np.exp(data["y"] / 4))
        return data.astype(dict.fromkeys(["a", "b", "both", "product", "year"], "float32"))

    @pytest.mark.parametrize("method", ["mle", "double-selection", "dml"])
    @pytest.mark.parametrize("target", ["both", "np.log(product)"])
    @pytest.mark.parametrize("spec", [{"always": "a + b"}, {"absorb": "node_i:year + node_j:year"}])
    def test_a_target_that_is_spanned_but_for_rounding(self, data, spec, target, method):
        for rows in (data, data.astype(float)):
            with pytest.raises(EstimationError, match="not identified"):
                dyadic_ols(f"y ~ x + {target}", rows, controls="z", **spec).fit(method=method)

    def test_whole_numbers_are_exact(self):
        data = panel(6, 21).astype({"year": "float32"})
        assert not dyadic_ols("y ~ x", data, always="year + I(year**2) + I(year**3)").fit().omitted

    @pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")
    @pytest.mark.parametrize(
        "spec", [{"always": "v + a"}, {"always": "v", "absorb": "node_i:year"}]
    )
    def test_separation_that_rounding_would_hide(self, data, spec):
        marked = data["z"] > 1.5
        data = data.assign(y=data["y"].mask(marked | (data["z"] < -1), 0))
        data["v"] = (data["a"].astype(float) / 3 + marked * data["z"]).astype("float32")
        assert dyadic_poisson("y ~ x", data, **spec).fit().nobs == (~marked).sum()


class TestReferenceLevels:
    @pytest.mark.parametrize("member", ["member", "C(member)", "I(member > 0)"])
    @pytest.mark.parametrize(("years", "reference"), [("", 2000), (", Treatment(2001)", 2001)])
    def test_an_event_study_leaves_out_its_reference_year(self, years, reference, member):
        data = panel()
        made = [f"I(member * (year == {t}))" for t in range(2000, 2004) if t != reference]
        fit = dyadic_ols(f"y ~ C(year{years}):{member} | year + node_i:node_j", data).fit()
        expected = smf.ols(f"y ~ {' + '.join(made)} + C(year) + {PAIRS}", data).fit().params
        assert_allclose(fit.params, expected.filter(like="member"))
        assert not any(f"{reference}]" in name for name in fit.params.index)

    def test_a_margin_that_two_terms_span_together(self):
        data = panel().eval("size = node_i ** 2 - node_j ** 0.5")
        fit = dyadic_ols("y ~ size:C(year) | node_i + node_j", data).fit()
        assert list(fit.params.index) == [f"size:C(year)[T.{t}]" for t in (2001, 2002, 2003)]

    def test_a_margin_that_is_not_spanned_keeps_every_level(self):
        assert len(dyadic_ols("y ~ x:C(year) | year + node_i", panel()).fit().params) == 4

    def test_a_control_keeps_the_reference_that_it_asks_for(self):
        always = "C(year, Treatment(2001)):member"
        fit = dyadic_ols("y ~ x | node_i:node_j", panel(), always=always).fit()
        assert [name.split("[T.")[1][:4] for name in fit.params.index[1:]] == [
            "2000",
            "2002",
            "2003",
        ]

    @pytest.mark.parametrize("contrast", ["Treatment(-1)", "Sum(omit=-1)"])
    @pytest.mark.parametrize("kind", [int, str])
    def test_a_number_that_is_read_as_a_position_is_said(self, kind, contrast):
        data = panel().assign(since=lambda rows: (2 * (rows["year"] - 2002)).astype(kind))
        with pytest.warns(DataWarning, match="read as a position, and the reference is '?2"):
            dyadic_ols(f"y ~ C(since, {contrast})", data)

    def test_a_position_among_words_is_plain(self):
        data = panel().assign(era=lambda rows: np.where(rows["year"] > 2001, "late", "early"))
        assert "[T.early]" in dyadic_ols("y ~ C(era, Treatment(1))", data).exog_names[1]


@pytest.mark.parametrize("options", [{"method": "mle"}, {"method": "double-selection"}], ids=str)
@pytest.mark.parametrize("spec", [{"absorb": "year"}, {"always": "C(year)"}], ids=str)
def test_an_instrument_that_is_spanned_is_left_out_if_others_remain(spec, options):
    data, spec = panel(12).eval("trend = year ** 2"), spec | {"controls": "member"}
    with pytest.warns(CollinearityWarning, match="Left out 1 instrument .* 'trend'"):
        fit = dyadic_iv("y ~ x", data, instruments="trend + z", **spec).fit(**options)
    assert_same(fit, dyadic_iv("y ~ x", data, instruments="z", **spec).fit(**options))
    with pytest.raises(EstimationError, match="instrument 'trend'"):
        dyadic_iv("y ~ x", data, instruments="trend", **spec).fit(**options)


def test_r_squared_is_centred_if_the_columns_span_a_constant():
    data = panel().eval("y = y + 10")
    for formula in ("y ~ 0 + C(year) + x", "y ~ 0 + member + I(1 - member)", "y ~ 0 + x"):
        assert_allclose(
            dyadic_ols(formula, data).fit().rsquared, smf.ols(formula, data).fit().rsquared
        )


class TestAbsorbedColumns:
    def fit(self, sector, term="sector"):
        return dyadic_ols(f"y ~ x | {term}", panel().assign(sector=sector)).fit()

    def sectors(self, *labels):
        return np.array(labels, dtype=object)[panel()["year"] - 2000]

    @pytest.mark.parametrize("dtype", [object, "string", "category"])
    def test_blanks_are_missing(self, dtype):
        with pytest.warns(DataWarning, match="'sector' is blank in 144 rows"):
            fit = self.fit(pd.Series(self.sectors("", "food", " ", "wood"), dtype=dtype))
        assert_same(fit, self.fit(self.sectors(None, "food", None, "wood")))
        assert list(fit.fixed_effects["sector"].index) == ["food", "wood"]

    def test_a_value_as_a_number_and_as_text_is_refused(self):
        with pytest.raises(DataError, match="as a number and as text"):
            self.fit(self.sectors(1, "1", 2, 3))
        assert len(self.fit(self.sectors(1, "other", 2, 3)).fixed_effects["sector"]) == 4

    def test_spellings_that_look_alike_are_said(self):
        with pytest.warns(DataWarning, match="differ only in case"):
            self.fit(self.sectors("Food", "food ", "metal", "wood"))

    def test_fractions_must_be_declared_as_categories(self):
        quarters = 2000 + (panel()["year"] - 2000) / 4
        with pytest.raises(SpecificationError, match=r"C\(sector\)"):
            self.fit(quarters)
        expected = self.fit(0, "node_i:year")
        assert_same(self.fit(quarters, "node_i:C(sector)"), expected)
        assert_same(self.fit(quarters.astype("category"), "node_i:sector"), expected)
