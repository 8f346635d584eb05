"""Terms split among the roles are one formula: against statsmodels on the joined formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import assert_same, make
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml import dyadic_ols, dyadic_poisson, regression_table
from dyadic_dml.exceptions import (
    CovarianceWarning,
    DataWarning,
    EstimationError,
    KeywordError,
    SpecificationError,
)

pytestmark = pytest.mark.filterwarnings("ignore:The dyadic covariance was indefinite")
RNG = np.random.default_rng(0)
DATA = make("ols", 30).assign(
    g=RNG.choice(list("abc"), 870), h=RNG.integers(0, 2, 870), flag=RNG.random(870) < 0.4
)
FACTORS = ["d", "x1", "np.exp(x2)", "g", "C(h, Sum)", "flag", "center(x3)"]
TERMS = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True)


@settings(max_examples=150)
@given(
    st.lists(TERMS, min_size=1, max_size=6, unique_by=frozenset),
    st.lists(st.sampled_from(["targets", "always", "controls"]), min_size=5, max_size=5),
    st.booleans(),
    st.booleans(),
)
def test_any_split_of_a_formula_among_the_roles(terms, roles, intercept, as_lists):
    by_role = {"targets": [], "always": [], "controls": []}
    for term, role in zip(terms, ["targets", *roles], strict=False):
        by_role[role].append(":".join(term))
    start = "y ~ " if intercept else "y ~ 0 + "
    reference = smf.ols(start + " + ".join(t for own in by_role.values() for t in own), DATA).fit()
    others = {
        role: own if as_lists and set(own) <= set(DATA) else " + ".join(own)
        for role, own in by_role.items()
        if own and role != "targets"
    }
    built = dyadic_ols(start + " + ".join(by_role["targets"]), DATA, **others)
    fit = built.fit(method="mle", cov_type="nonrobust")
    names = [
        name.replace("flag", "flag[T.True]") if name == "flag" else name
        for name in fit.params.index
    ]
    assert sorted(names) == sorted(reference.params.index)
    assert_allclose(fit.params, reference.params[names], rtol=1e-6, atol=1e-9)
    assert_allclose(fit.bse, reference.bse[names], rtol=1e-6)
    assert_allclose(fit.predict(DATA.iloc[::-97]), reference.predict(DATA.iloc[::-97]), atol=1e-9)


def test_instruments_are_coded_with_the_controls():
    data = make("iv").assign(g=DATA["g"])
    fit = dyadic_dml.dyadic_iv("y ~ 0 + d", data, instruments="z1:g", always=["g"]).fit()
    dummies = pd.get_dummies(data["g"], dtype=float)
    x, z = dummies.assign(d=data["d"]), np.column_stack([dummies, dummies.mul(data["z1"], axis=0)])
    projected = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    assert_allclose(fit.params["d"], np.linalg.lstsq(projected, data["y"], rcond=None)[0][-1])


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + C(g, Sum)", "y ~ 0 + d + one", "y ~ C(C(g), Helmert)"]
)
def test_what_patsy_accepts(formula):
    data = DATA.assign(one=1)
    pd.testing.assert_series_equal(
        dyadic_ols(formula, data).fit().params, smf.ols(formula, data).fit().params
    )


def test_categories_in_arrays_need_a_constant():
    nodes = DATA[["node_i", "node_j"]]
    with pytest.raises(SpecificationError, match="add_constant"):
        dyadic_dml.DyadicOLS(DATA["y"], DATA["d"], nodes, always=DATA[["g"]]).fit()
    fit = dyadic_dml.DyadicOLS(
        DATA["y"], sm.add_constant(DATA["d"]), nodes, always=DATA[["g"]]
    ).fit()
    assert_same(fit, dyadic_ols("y ~ d", DATA, always="g").fit())


@pytest.mark.parametrize("method", ["dml", "double-selection"])
@pytest.mark.parametrize("controls", ["d * g", "x1 + d:x1", "x1 + I(d ** 2)"])
def test_a_candidate_that_involves_a_target_warns(controls, method):
    with pytest.warns(DataWarning, match="'d' is part of the candidate.*always="):
        dyadic_ols("y ~ d", DATA, controls=controls).fit(method=method)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(a * b)",
        "np.log(np.square(a))",
        "I(a * b > 1e23)",
        "np.log(product(a, b))",
        "center(a ** 2)",
        "np.log(Q('a') * b)",
        "np.log(huge)",
    ],
)
def test_integers_do_not_overflow(term):
    def product(first, second):
        return first * second

    data = DATA.assign(
        **{k: (3e11 * np.exp(DATA[x])).astype("int64") for k, x in (("a", "x1"), ("b", "x2"))}
    )
    data["huge"] = data["a"].astype("uint64") + np.uint64(2**63) * data["flag"].astype("uint64")
    floats = data.astype(dict.fromkeys(["a", "b", "huge"], float))
    fit, reference = dyadic_ols(f"y ~ {term}", data).fit(), dyadic_ols(f"y ~ {term}", floats).fit()
    assert_same(fit, reference)
    assert_allclose(fit.predict(data.head()), reference.predict(floats.head()))


@pytest.mark.parametrize("term", ["C(h + 1)", "I(code % 3)", "I(year.astype(str).str[-1] == '1')"])
def test_integers_stay_integers(term):
    data = DATA.assign(code=2**60 + DATA.index, year=2000 + DATA["h"])
    fit, reference = dyadic_ols(f"y ~ {term}", data).fit(), smf.ols(f"y ~ {term}", data).fit()
    pd.testing.assert_series_equal(fit.params, reference.params)


GAPS = DATA.assign(z=DATA["x1"].where(DATA.index % 5 > 0), w=DATA["x2"].where(DATA.index % 7 > 0))
GAPS = GAPS.assign(
    f=(GAPS["z"] > 0).astype("boolean").mask(GAPS["z"].isna()), t=GAPS["g"].where(GAPS["z"].notna())
)
Z, W = GAPS["z"].notna(), GAPS["w"].notna()


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("I(z.fillna(0) * (w > 0))", W),
        ("z.shift()", Z.shift(fill_value=False)),
        ("I(1.0 * (z > 0).shift())", Z.shift(fill_value=False)),
        ("np.where(z.shift() > 0, 1, 0)", Z.shift(fill_value=False)),
        ("z.ffill()", GAPS.index > 0),
        ("z.combine_first(w)", Z | W),
        ("I(np.log(x1) > -1)", GAPS["x1"] > 0),
        ("z.gt(0)", Z),
        ("t.isin(['a'])", Z),
        ("I(t == 'a')", Z),
        ("(z > 0).astype(int)", Z),
        ("positive(z)", Z),
        ("np.digitize(z, [0])", Z),
        ("I(~f)", Z),
        ("I(z.notna() & (z > 0))", Z | ~Z),
        ("np.where(z.isna(), 2, z > 0)", Z | ~Z),
        ("np.nan_to_num(z)", Z | ~Z),
    ],
)
def test_a_row_is_missing_where_the_result_is_or_a_comparison_swallowed_a_gap(term, kept):
    def positive(x):
        return x > 0

    term = f"I({term})" if term.startswith("(") else term
    assert dyadic_ols(f"y ~ {term}", GAPS).fit().predict().index.equals(GAPS.index[kept])


def panel():
    data = pd.concat([make("poisson", 12, rng=t).assign(t=t) for t in range(3)], ignore_index=True)
    return data.assign(y=data["y"] + 1, policy=1.0 * ((data["node_i"] == 7) & (data["t"] > 0)))


@pytest.mark.parametrize("where", ["always", "formula"])
def test_a_one_country_target_is_a_target(where):
    def fit(effects):
        spec = {"always": effects} if where == "always" else {}
        return dyadic_poisson(
            "y ~ d + policy" + f" + {effects}" * (not spec), panel(), **spec
        ).fit()

    with pytest.raises(EstimationError, match="'policy' is a linear combination"):
        fit("C(node_i):C(t)")
    with pytest.warns(CovarianceWarning, match="of the variation in 'policy'"):
        found = fit("C(node_i) + C(node_j)")
    assert "policy" in str(found.summary().tables[1])
    assert "policy" in regression_table(found).as_text()
    assert len(found.node_effects) == 22


@pytest.mark.parametrize(
    ("spec", "options", "place"),
    [
        ({}, {"nodes": ("a", "b")}, r"build the model: dyadic_logit\(formula, data, nodes="),
        ({}, {"controls": "x1"}, "build the model"),
        ({"cov_type": "pair"}, {}, r"Give it to fit\(\)"),
        ({"n_folds": 3}, {}, r"\.fit\(n_folds="),
        ({}, {"penalty": "cv"}, r"PostLasso\(penalty="),
        ({"instruments": "x1"}, {}, "dyadic_iv"),
    ],
)
def test_an_option_in_the_wrong_place(spec, options, place):
    with pytest.raises(KeywordError, match=place):
        dyadic_ols("y ~ d", DATA, **spec).fit(**options)
