"""What moves in an average effect, against statsmodels' predictions on changed data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import assert_same, make, model, stock
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml.exceptions import DataWarning, EstimationError, SpecificationError

pytestmark = pytest.mark.filterwarnings(
    "ignore::dyadic_dml.exceptions.CovarianceWarning",
    "ignore::dyadic_dml.exceptions.CollinearityWarning",
)
TIERS = ["low", "mid", "high"]
METHODS = [{"method": "mle"}, {"method": "double-selection"}, {"method": "dml", "n_rep": 1}]


def pairs(kind="logit"):
    data, rng = make(kind, 30, node_effects=False), np.random.default_rng(1)
    n, age, office = len(data), rng.integers(20, 60, 30), rng.integers(1, 4, 30)
    i, j = data["node_i"], data["node_j"]
    return data.assign(
        a=age[i],
        b=age[j],
        p=office[i],
        q=office[j],
        gap=abs(age[i] - age[j]),
        same=1 * (office[i] == office[j]),
        k=rng.integers(0, 2, n),
        count=rng.integers(0, 8, n),
        size=rng.uniform(1, 3, n),
        year=rng.integers(2000, 2003, n),
        aid=np.where(rng.random(n) < 0.4, 0, np.exp(rng.normal(14, 2.5, n))),
        tier=pd.Categorical(rng.choice(TIERS, n), TIERS, ordered=True),
    )


def fitted(data, terms, kind="logit", **options):
    return model(kind, data, f"y ~ {terms}", controls=None, **options).fit()


def effects(data, terms, *names, **options):
    return fitted(data, terms, **options).average_effects(names or None)


def slope(fit, data, name, step=1e-6):
    up, down = (fit.predict(data.assign(**{name: data[name] + h})) for h in (step, -step))
    return (up - down).mean() / (2 * step)


def change(fit, data, name, low=0, high=1):
    return (
        fit.predict(data.assign(**{name: high})) - fit.predict(data.assign(**{name: low}))
    ).mean()


def apart(a, b):
    return np.hypot(a - b, 0)


@pytest.mark.parametrize(
    ("terms", "by_column"),
    [
        ("abs(a - b) + I((a - b) ** 2)", "gap + I(gap ** 2)"),
        ("I(np.abs(b - a) ** 2) + I((a - b).abs())", "gap + I(gap ** 2)"),
        ("I(np.maximum(a, b) - np.minimum(a, b)) + np.square((b - a) / 3)", "gap + I(gap ** 2)"),
        ("I((a - b) ** 2)", "I(gap ** 2)"),
        ("np.log1p(a.sub(b).abs())", "np.log1p(gap)"),
        ("np.log1p(apart(Q('a'), b))", "np.log1p(gap)"),
        ("center(abs(a - b)) + I(center(abs(b - a)) ** 2)", "gap + I(gap ** 2)"),
    ],
)
def test_a_gap_is_one_variable_in_any_spelling(terms, by_column):
    data = pairs()
    found = dyadic_dml.dyadic_logit(f"y ~ {terms}", data).fit().average_effects().params
    assert_allclose(
        found.tolist(), [slope(stock("logit", data, f"y ~ {by_column}"), data, "gap")], 1e-5
    )


def test_a_gap_beside_its_columns_and_in_other_units():
    data = pairs()
    found = effects(data, "a + I(abs(a - b) / 10)").params
    assert list(found.index) == ["a", "I(abs(a - b) / 10)"]
    assert_allclose(
        found.iloc[1], 10 * slope(stock("logit", data, "y ~ a + gap"), data, "gap"), 1e-6
    )


def test_a_quadratic_in_a_signed_difference_has_no_gap():
    data, terms = pairs(), "I(x1 - x2) + I((x1 - x2) ** 2)"
    found, reference = effects(data, terms).params, stock("logit", data, f"y ~ {terms}")
    assert list(found.index) == ["x1", "x2"]
    assert_allclose(found, [slope(reference, data, name) for name in found.index], 1e-6)


@pytest.mark.parametrize("dtype", [int, "float32", str, "category"])
@pytest.mark.parametrize(
    "terms",
    [
        "I(1 * (p == q)) + d + d:I(p != q)",
        "np.where(p == q, 1, 0) + d + I(d * (q == p))",
        "p.eq(q).astype(float) + np.where(p == q, d, 0) + np.where(p != q, d, 0)",
    ],
)
def test_a_comparison_moves_in_every_term(terms, dtype):
    data = pairs()
    found = effects(data.astype({"p": dtype, "q": dtype}), terms).params
    reference = stock("logit", data, "y ~ same * d")
    assert_allclose(found["d"], slope(reference, data, "d"), 1e-6)
    assert_allclose(np.abs(found.drop("d")).tolist(), [abs(change(reference, data, "same"))], 1e-6)


@pytest.mark.parametrize("step", ["I(count > 3)", "I(1 * (count > 3))", "np.floor(count / 4)"])
def test_a_slope_holds_a_step_on_which_rows_sit(step):
    data = pairs().assign(high=lambda f: 1 * (f["count"] > 3))
    found, reference = (
        effects(data, f"count + {step}").params,
        stock("logit", data, "y ~ count + high"),
    )
    assert len(found) == 2
    expected = slope(reference, data, "count"), change(reference, data, "high")
    assert_allclose(found[["count", step]], expected, 1e-6)


def test_a_jump_inside_a_factor_gives_each_row_its_own_side():
    data = pairs().assign(high=lambda f: 1 * (f["count"] > 3))
    found = effects(data, "count + I(count * (count > 3))").params
    reference = stock("logit", data, "y ~ count + count:high")
    assert_allclose(found.tolist(), [slope(reference, data, "count")], 1e-6)


def test_a_rounded_value_is_the_variable():
    data = pairs().assign(whole=lambda f: np.round(f["d"]))
    found = effects(data, "I(np.round(d) ** 2) + np.round(d)").params
    reference = stock("logit", data, "y ~ whole + I(whole ** 2)")
    assert list(found.index) == ["np.round(d)"]
    assert_allclose(found, slope(reference, data, "whole"), 1e-6)
    with pytest.raises(EstimationError, match="only through steps"):
        effects(data, "np.round(d)", "d")


@pytest.mark.parametrize(
    "term", ["np.minimum(d, 0.3)", "d.clip(-1, 1)", "np.where(d > 0, d, 0)", "I(abs(d) ** 1.5)"]
)
def test_kinks(term):
    data = pairs()
    expected = slope(stock("logit", data, f"y ~ {term}"), data, "d", 1e-7)
    assert_allclose(effects(data, term).params.tolist(), [expected], 1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("term", "derivative"),
    [
        ("np.log1p(aid / {})", lambda aid: 1 / (1 + aid)),
        ("np.log(aid / {} + 1e-6)", lambda aid: 1 / (aid + 1e-6)),
        ("np.log(np.maximum(aid / {}, 1))", lambda aid: (aid > 1) / np.maximum(aid, 1)),
    ],
)
def test_each_row_has_its_own_step(term, derivative, scale):
    data = pairs()
    reference = stock("logit", data, "y ~ " + term.format(1))
    chance = reference.predict()
    expected = (reference.params.iloc[1] * chance * (1 - chance) * derivative(data["aid"])).mean()
    found = effects(data.assign(aid=data["aid"] * scale), term.format(scale)).params
    assert_allclose(found * scale, expected, 1e-6)


@pytest.mark.parametrize(("shift", "scale"), [(2000, 1), (-1e9, 1), (1e9, -1e6), (0, 1e-9)])
def test_they_follow_a_shift_a_rescaling_and_a_shuffle(shift, scale):
    data, terms = pairs(), "count + np.exp((count - {}) / {} / 4) + k"
    moved = data.assign(count=shift + scale * data["count"], k=shift + abs(scale) * data["k"])
    found = effects(moved.sample(frac=1, random_state=0), terms.format(shift, scale))
    plain = effects(data, terms.format(0, 1))
    assert_allclose(found.params * [scale, 1], plain.params, 1e-5)
    assert_allclose(found.bse * [abs(scale), 1], plain.bse, 1e-5)


def test_a_root_at_zero_has_an_elasticity_and_no_slope():
    data, terms = pairs(), "d + np.sqrt(count)"
    fit, reference = fitted(data, terms), stock("logit", data, f"y ~ {terms}")
    with pytest.warns(DataWarning, match="'count'.*no finite slope"):
        assert_allclose(fit.average_effects().params.tolist(), [slope(reference, data, "d")], 1e-6)
    with pytest.raises(EstimationError, match="no finite slope"):
        fit.average_effects(["d", "count"])
    ratio = reference.predict(data.assign(count=data["count"] * (1 + 1e-6))) / reference.predict(
        data
    )
    found = fit.average_effects("count", elasticity=True).params
    assert_allclose(found, np.log(ratio).mean() / 1e-6, 1e-5)


@pytest.mark.parametrize(
    "terms", ["d.fillna(0)", "np.nan_to_num(d)", "np.where(d.isna(), 0, d) + d.isna()"]
)
def test_a_filled_gap_has_no_slope(terms):
    data = pairs().assign(d=lambda f: f["d"].mask(f["count"] < 2))
    found, reference = effects(data, terms), stock("logit", data, f"y ~ {terms}")
    assert_allclose(found.params["d"], slope(reference, data, "d"), 1e-6)
    assert (found.bse > 0).all()


@pytest.mark.parametrize(
    "coded",
    [
        lambda k: k + 1,
        lambda k: 2 * k - 1,
        lambda k: (k / 3).astype("float32"),
        lambda k: k > 0,
        lambda k: k.map({0: "no", 1: "yes"}),
        lambda k: (k + 1).astype("category"),
    ],
)
def test_two_values_give_the_change_however_they_are_coded(coded):
    data = pairs()
    found = effects(data.assign(k=coded(data["k"])), "k * d", "k")
    assert_allclose(found.params, change(stock("logit", data, "y ~ k * d"), data, "k"), 1e-6)
    assert_same(found, effects(data, "k * d", "k"), 1e-6)


@pytest.mark.parametrize("term", ["I(tier >= 'mid')", "I(1 * (tier >= 'mid'))", "tier.cat.codes"])
def test_categories_keep_their_order_also_when_saved(term):
    data = pairs()
    fit, reference = fitted(data, term), stock("logit", data, f"y ~ {term}")
    means = reference.predict(data).groupby(data["tier"], observed=True).mean()
    expected = means.iloc[1:] - means.iloc[0]
    found = pickle.loads(pickle.dumps(fit)).average_effects()
    assert_allclose(found.params.tolist(), expected[: 1 + ("codes" in term)], 1e-6)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("name", ["size", "k"])
@pytest.mark.parametrize("kind", ["ols", "iv"])
def test_a_linear_models_offset_adds_one(kind, name, options):
    extra = {"instruments": "z1 + size + k"} if kind == "iv" else {}
    fit = model(kind, pairs(kind), "y ~ d + size + k", offset=name, **extra).fit(**options)
    found = fit.average_effects()
    names = found.params.index
    assert_allclose(found.params, fit.params[names] + (names == name), 1e-6)
    assert_allclose(found.bse, fit.bse[names], 1e-6)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize("name", ["size", "k"])
@pytest.mark.parametrize("kind", ["logit", "probit", "poisson"])
def test_an_offset_that_a_coefficient_undoes_changes_nothing(kind, name, options):
    moved, plain = (
        model(kind, pairs(kind), "y ~ d + size + k", offset=offset).fit(**options).average_effects()
        for offset in (name, None)
    )
    assert (abs(moved.params - plain.params) < 1e-3 * plain.bse).all()
    assert_allclose(moved.bse, plain.bse, 1e-3)


@pytest.mark.parametrize("elasticity", [False, True])
def test_a_variable_moves_in_the_exposure(elasticity):
    data = pairs("poisson")
    reference = smf.poisson("y ~ d + size", data, exposure=data["size"]).fit(disp=0)
    up, down = (
        reference.predict(data.assign(size=size), exposure=size)
        for size in (data["size"] + 1e-6, data["size"] - 1e-6)
    )
    expected = (np.log(up / down) * data["size"] if elasticity else up - down).mean() / 2e-6
    fit = fitted(data, "d + size", "poisson", exposure="size")
    assert_allclose(fit.average_effects("size", elasticity=elasticity).params, expected, 1e-6)


@pytest.mark.parametrize("absorb", ["year", "year^k"])
@pytest.mark.parametrize("term", ["C(year)", "I(year - 2000)", "I(year > 2000)"])
def test_an_absorbed_variable_has_no_row(term, absorb):
    data, terms = pairs(), f"d + d:{term}"
    fit = fitted(data, terms, absorb=absorb)
    with pytest.warns(DataWarning, match="year.*absorbed term"):
        found = fit.average_effects().params
    dummies = ":".join(f"C({name})" for name in absorb.split("^"))
    expected = slope(stock("logit", data, f"y ~ {terms} + {dummies}"), data, "d")
    assert_allclose(found.tolist(), [expected], 1e-6)
    with pytest.raises(EstimationError, match="absorbed term"):
        fit.average_effects("year")


def test_node_ids_are_absorbed_but_a_comparison_of_two_ends_is_not():
    data = pairs("ols")
    fit = fitted(data, "d + d:node_i + I(p == q)", "ols", absorb="node(node_i, node_j) + p + q")
    with pytest.warns(DataWarning, match="'node_i'.*absorbed term"):
        found = fit.average_effects().params
    assert sorted(found.index) == ["I(p == q)", "d"]
    assert_allclose(found["I(p == q)"], fit.params["I(p == q)[T.True]"])


def test_a_step_in_categories_moves_only_with_them():
    data, terms = pairs(), "C(year) + d + d:I(year > 2000)"
    with pytest.warns(DataWarning, match="while 'year' stays"):
        found = effects(data, terms).params
    expected = change(stock("logit", data, f"y ~ {terms}"), data, "year", 2000, 2002)
    assert_allclose(found["year[T.2002]"], expected, 1e-6)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_main_effect_that_node_effects_span_leaves_the_other_rows(options):
    built = model("ols", pairs("ols"), "y ~ d + d:a", always="a", absorb="node_i")
    fit = built.fit(**options)
    with pytest.warns(DataWarning, match="'a'.*needs a coefficient"):
        found = fit.average_effects().params
    assert list(found.index) == ["d"]
    assert_allclose(
        found,
        fit.params[["d", "d:a"]] @ [1, pairs()["a"].mean()],
        1e-6 if options["method"] != "dml" else 0.02,
    )


def test_an_empty_cell_takes_only_the_rows_that_need_it():
    data = pairs().assign(k=lambda f: f["k"] * (f["tier"] != "high"))
    with pytest.warns(DataWarning, match="needs a coefficient"):
        found = effects(data, "k + tier", always="k:tier").params
    reference = stock("logit", data, "y ~ k + tier + I(k * (tier == 'mid'))")
    assert list(found.index) == ["tier[T.mid]"]
    assert_allclose(found, change(reference, data, "tier", "low", "mid"), 1e-6)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_term_that_the_others_span_changes_nothing(options):
    data = pairs()
    plain, padded = (
        model("logit", data, always=always).fit(**options).average_effects()
        for always in ("I(d ** 2)", "I(d ** 2) + I(1 - 3 * d ** 2)")
    )
    assert_same(plain, padded, 1e-6)


def test_a_part_of_a_date_is_a_number_and_outside_data_have_no_row():
    data = pairs().assign(day=lambda f: pd.to_datetime(f["year"].astype(str)))
    outside = data[["x1"]]
    fit = dyadic_dml.dyadic_logit("y ~ day.dt.year + outside.x1", data).fit()
    with pytest.warns(DataWarning, match="'outside.x1'.*no column of the data"):
        found = fit.average_effects().params
    reference = stock("logit", data.assign(x1=outside["x1"]), "y ~ I(year - 2000) + x1")
    assert_allclose(found.tolist(), [slope(reference, data, "year", 1e-4)], 1e-6)


@pytest.mark.parametrize("term", ["I(count - count.min())", "I(count / count.max())"])
def test_other_rows_are_noticed_in_any_order(term):
    data = pairs()
    for rows in (data, data.sort_values("count"), data.sort_values("count", ascending=False)):
        with pytest.raises(SpecificationError, match="depends on other rows"):
            effects(rows, term)
