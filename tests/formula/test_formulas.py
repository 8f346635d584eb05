"""The design's columns against patsy's own."""

import warnings

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CONTROLS, MODELS, assert_same, make, model, quick
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel

import dyadic_dml
from dyadic_dml.exceptions import DataError, DataWarning, SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")


@pytest.fixture(scope="module")
def data():
    frame = make("ols", 20)
    return frame.assign(
        g=np.resize(list("abc"), len(frame)).astype(object), h=frame.index % 4, flag=frame["x1"] > 0
    )


@pytest.mark.parametrize(
    "right",
    [
        "(d + x1 + x2) ** 2 - x1:x2 + x3",
        "d + x1 - 1 + x2 + x3",
        "0 + d + x1 + 1 + x2",
        "d + x1 + x2 - x1 + x3 + x1",
        "x1 + g * C(h) + flag",
        "0 + g:d + C(h, Treatment(2))",
        "g / x1 + C(h, Sum) + C(g, levels=['c', 'a', 'b']):x2",
        "bs(d, df=4) * flag + standardize(x2) + np.exp(x3)",
        "I((x1 > 0) | (x2 > 0)) + C(h, Poly):x4",
    ],
)
def test_names_values_and_predictions_equal_patsys(data, right):
    expected = patsy.dmatrix(right, data, return_type="dataframe")
    built = dyadic_dml.dyadic_ols(f"y ~ {right}", data)
    assert built.exog_names == list(expected.columns)
    assert_allclose(built.exog, expected, atol=1e-14)
    fit = built.fit()
    assert_allclose(fit.predict(data.iloc[5:7]), expected.iloc[5:7] @ fit.params)


def test_predicting_a_new_level_or_a_missing_value(data):
    fit = dyadic_dml.dyadic_ols("y ~ d + g", data).fit(cov_type="pair")
    assert fit.predict({"d": [1, np.nan], "g": ["a", "b"]}).isna().tolist() == [False, True]
    with pytest.raises(DataError, match="never saw: 'z'"):
        fit.predict({"d": [1], "g": ["z"]})


@pytest.mark.parametrize("method", ["mle", "dml"])
@pytest.mark.parametrize("kind", MODELS)
def test_the_classes_take_arrays(kind, method):
    data = make(kind)
    data.loc[3, "x2"] = np.nan
    reference = model(kind, data).fit(**quick(method))
    built = type(reference.model)
    assert issubclass(built, LikelihoodModel)
    assert getattr(smf, f"dyadic_{kind}") is getattr(dyadic_dml, f"dyadic_{kind}")
    for convert in (lambda x: x, np.asarray):
        extra = {"instruments": convert(data["z1"])} if kind == "iv" else {}
        arrays = data["y"], sm.add_constant(data[["d"]]), data[["node_i", "node_j"]]
        fit = built(*map(convert, arrays), controls=convert(data[CONTROLS]), **extra).fit(
            **quick(method)
        )
        assert_same(fit, reference)
        assert isinstance(fit.params, np.ndarray) == (convert is np.asarray)
        assert "Nodes" in str(fit.summary())
        new = data[["d", *CONTROLS]].head(2)
        assert_allclose(fit.predict(convert(new)), reference.predict(new))


def test_arrays_that_do_not_line_up(data):
    nodes = data["node_i"], data["node_j"]
    with pytest.raises(DataError, match="indexes of endog and exog differ"):
        dyadic_dml.DyadicOLS(data["y"], data["d"].iloc[::-1], nodes)
    with pytest.raises(DataError, match="controls has 5 rows"):
        dyadic_dml.DyadicOLS(data["y"], data["d"], nodes, controls=np.ones((5, 2)))


def test_a_constant_among_the_controls_is_the_intercept(data):
    nodes, expected = (
        data[["node_i", "node_j"]].to_numpy().tolist(),
        model("ols", data).fit(method="mle"),
    )
    for exog in (data[["d"]], sm.add_constant(data[["d"]])):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = dyadic_dml.DyadicOLS(
                data["y"], exog, nodes, always=sm.add_constant(data[CONTROLS])
            ).fit()
        assert_allclose([fit.params["d"], fit.bse["d"]], [expected.params["d"], expected.bse["d"]])
    named = model(
        "ols", data.rename(columns={"x1": "Intercept"}), controls=["Intercept", *CONTROLS[1:]]
    )
    assert_same(named.fit(method="mle"), expected)


def test_powers_as_other_languages_write_them(data):
    with pytest.raises(SpecificationError, match="XOR"):
        model("ols", data, "y ~ d + I(h ^ 2)")
    with pytest.warns(DataWarning, match=r"write I\(d \*\* 2\)"):
        model("ols", data, "y ~ d + d ** 2")


def is_gap(values):
    return np.isnan(values)


def filled(values):
    return np.where(values.isna(), 0, values)


def is_high(values):
    return values > 0


@pytest.fixture(scope="module")
def gappy(data):
    return data.assign(z=data["x2"].where(data["flag"]))


@pytest.mark.parametrize(
    "term",
    [
        "np.isnan(z)",
        "I(~np.isfinite(z))",
        "I(1 * np.isnan(z * x3))",
        "I(np.isnan(z) | (z > 0))",
        "I(z != z)",
        "z.mask(np.isnan(z), 0)",
        "np.fmax(z, 0)",
        "np.nansum([z, x3], axis=0)",
        "np.where(flag, z, 0)",
        "is_gap(z)",
        "filled(z)",
        "zeroed(z)",
    ],
)
def test_a_term_that_marks_or_fills_gaps_keeps_their_rows(gappy, term):
    zeroed = np.nan_to_num  # noqa: F841
    built = dyadic_dml.dyadic_ols(f"y ~ d + {term}", gappy)
    assert_allclose(built.exog, patsy.dmatrix(f"d + {term}", gappy, NA_action="raise"))


@pytest.mark.parametrize(
    "term",
    [
        "I(z > 0)",
        "is_high(z)",
        "np.where(z > 0, 1, 0)",
        "np.digitize(z, [0])",
        "I(np.isfinite(x3) & (z > 0))",
    ],
)
def test_a_gap_that_decides_a_comparison_drops_its_row(gappy, term):
    assert len(dyadic_dml.dyadic_ols(f"y ~ d + {term}", gappy).endog) == gappy["flag"].sum()


@pytest.mark.parametrize("term", ["t", "I(t + u)", "t:x1", "C(t)"])
@pytest.mark.parametrize("dtype", [bool, "boolean", object, "category"])
def test_new_rows_may_hold_flags_where_the_fit_had_numbers(data, term, dtype):
    numbers = data.assign(t=1 * data["flag"], u=1 * (data["x2"] > 0))
    fit = dyadic_dml.dyadic_ols(f"y ~ {term}", numbers).fit(cov_type="pair")
    new = numbers.astype({"t": bool, "u": bool}).astype({"t": dtype})
    if dtype == "category" and term == "I(t + u)":
        with pytest.raises(SpecificationError, match="failed with TypeError"):
            fit.predict(new)
    else:
        assert_allclose(fit.predict(new), fit.predict())


def test_new_rows_of_another_type(data):
    fit = dyadic_dml.dyadic_ols("y ~ h + g.str.upper()", data).fit(cov_type="pair")
    assert_allclose(fit.predict(data.astype({"h": "category"})), fit.predict())
    assert fit.predict(data.assign(g=None)).isna().all()
    with pytest.raises(DataError, match="held numbers in the fit, but here has 'many'"):
        fit.predict(data.assign(h="many"))


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("log(h)", r"log\(\) .* not a known function. Write np.log\("),
        ("ln(h)", r"np.log\("),
        ("I(2 * sqrt(h))", r"np.sqrt\("),
        ("i(h, x1, ref=0)", r"write C\("),
        ("factor(h)", r"write C\("),
        ("x1(x2 + x3)", "It is a column"),
        ("centre(x1)", "Did you mean 'center'"),
        ("math.log(h)", "import it"),
    ],
)
def test_an_unknown_function_is_called_one(data, term, remedy):
    i = 3  # noqa: F841
    with pytest.raises(SpecificationError, match=remedy):
        dyadic_dml.dyadic_ols(f"y ~ {term}", data)
