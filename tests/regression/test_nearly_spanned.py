"""What the effects or the other columns span, exactly or but for rounding, gets no number."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from dyadic_dml import dyadic_iv, dyadic_logit, dyadic_ols, dyadic_poisson
from dyadic_dml.exceptions import CollinearityWarning, DataWarning, EstimationError
from dyadic_dml.replication import load_fta

NODES, EFFECTS = ("i", "j"), "i^t + j^t"
SPANS = pytest.mark.parametrize(
    "span", [{"absorb": EFFECTS, "always": "c"}, {"always": "c + gdp_i + gdp_j"}], ids=str
)
FITS = pytest.mark.parametrize(
    ("entry", "formula", "keywords", "method"),
    [
        (dyadic_ols, "y ~ x + {}", {}, "mle"),
        (dyadic_poisson, "count ~ x + {}", {}, "mle"),
        (dyadic_iv, "y ~ {}", {"instruments": "z"}, "mle"),
        (dyadic_iv, "y ~ x", {"instruments": "{}"}, "mle"),
    ],
)
pytestmark = pytest.mark.filterwarnings(
    "ignore::dyadic_dml.exceptions.CovarianceWarning", "ignore:.*are weak"
)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((16, 16, 3)).reshape(3, -1).T, columns=["i", "j", "t"])
    data = data.query("i != j").reset_index(drop=True)
    data[["y", "x", "z", "c", "spare"]] = rng.normal(size=(len(data), 5))
    gdp = rng.normal(24, 2, (16, 3))
    data["gdp_i"], data["gdp_j"] = (gdp[data[end], data["t"]] for end in NODES)
    total = data["gdp_i"] + data["gdp_j"]
    return data.assign(
        x=data["x"] + data["z"],
        count=rng.poisson(3, len(data)),
        written=[float(f"{value:.6g}") for value in total],
        computed=total * (1 + 1e-8 * rng.normal(size=len(data))),
        size=np.sin(data["i"]),
        level=np.exp(data["gdp_i"] / 10 + data["gdp_j"] / 10),
        rich=np.where(data["i"] < 7, "yes", "no"),
    )


def fit(panel, name, span, entry, formula, keywords, method):
    keywords = {key: value.format(name) for key, value in keywords.items()}
    return entry(formula.format(name), panel, NODES, **span, **keywords).fit(method=method)


@SPANS
@FITS
def test_a_target_or_instrument_written_with_six_digits_is_refused(
    panel, span, entry, formula, keywords, method
):
    with pytest.raises(EstimationError, match=r"'written'.* not identified"):
        fit(panel, "written", span, entry, formula, keywords, method)


@SPANS
@FITS
def test_rounding_that_the_digits_do_not_show_is_warned_of(
    panel, span, entry, formula, keywords, method
):
    with pytest.warns(CollinearityWarning, match="spread of 'computed'. If that is rounding"):
        fit(panel, "computed", span, entry, formula, keywords, method)


@SPANS
@pytest.mark.parametrize(
    ("entry", "formula", "keywords"),
    [(dyadic_ols, "y ~ x + {}", {}), (dyadic_iv, "y ~ x", {"instruments": "{}"})],
)
def test_under_dml_too(panel, span, entry, formula, keywords):
    options = entry, formula, keywords | {"controls": "spare"}, "dml"
    with pytest.raises(EstimationError, match=r"'written'.* not identified"):
        fit(panel, "written", span, *options)
    if "absorb" in span:
        with pytest.warns(CollinearityWarning, match="spread of 'computed'"):
            fit(panel, "computed", span, *options)


@SPANS
def test_after_selection_too(panel, span):
    with pytest.raises(EstimationError, match="'written'"):
        dyadic_poisson("count ~ written", panel, NODES, controls="spare", **span).fit(
            method="double-selection"
        )


@SPANS
def test_such_a_control_is_left_out_and_changes_nothing(panel, span):
    plain = dyadic_poisson("count ~ x", panel, NODES, **span).fit()
    span = span | {"always": f"{span['always']} + written"}
    with pytest.warns(CollinearityWarning, match="Left out 1 .*'written'"):
        results = dyadic_poisson("count ~ x", panel, NODES, **span).fit()
    assert results.omitted == {"written": "collinear"}
    assert_allclose([results.params, results.bse], [plain.params, plain.bse], rtol=1e-6)


@pytest.mark.parametrize("absorb", [None, "i + j"])
def test_powers_of_a_year_are_not_taken_for_rounding(panel, absorb):
    data = panel.assign(year=2000 + np.round(3 * panel["z"], 2))
    formula = "y ~ x + year + I(year**2) + I(year**3)"
    ours = dyadic_ols(formula, data, NODES, absorb=absorb).fit()
    dummies = " + C(i) + C(j)" * bool(absorb)
    theirs = smf.ols(formula + dummies, data.assign(year=data["year"] - 2000)).fit()
    names = ["x", "I(year ** 3)"]
    assert_allclose(ours.params[names], theirs.params[names], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CollinearityWarning")
@pytest.mark.parametrize(
    ("formula", "keywords", "name"),
    [
        ("count ~ x + x:size", {"absorb": EFFECTS}, "size"),
        ("count ~ x + x:size", {"absorb": EFFECTS, "controls": "spare"}, "size"),
        ("count ~ x + x:size", {"always": "C(i)"}, "size"),
        ("count ~ x + x:size", {"always": "size + C(i)"}, "size"),
        ("count ~ x + x:written", {"absorb": EFFECTS}, "written"),
        ("count ~ x + x:np.log(level)", {"absorb": EFFECTS}, "level"),
        ("count ~ x + x:rich", {"absorb": EFFECTS}, "rich"),
    ],
)
def test_a_spanned_variable_has_no_average_effect(panel, formula, keywords, name):
    results = dyadic_poisson(formula, panel, NODES, **keywords).fit()
    with pytest.raises(EstimationError, match=f"No average effect for '{name}.* span"):
        results.average_effects(name)
    with pytest.warns(DataWarning, match="other terms span"):
        assert list(results.average_effects().params.index) == ["x"]


def test_a_variable_that_the_effects_leave_free_keeps_its_average_effect(panel):
    results = dyadic_ols("y ~ x + x:size", panel, NODES, absorb="j^t").fit()
    expected = results.params["x:size"] * panel["x"].mean()
    assert_allclose(results.average_effects("size").params, expected, rtol=1e-6)


@SPANS
@pytest.mark.parametrize(("entry", "outcome"), [(dyadic_ols, "y"), (dyadic_poisson, "count")])
def test_two_decimals_are_warned_of_unless_more_than_the_last_is_left(panel, span, entry, outcome):
    total = panel["gdp_i"] + panel["gdp_j"]
    data = panel.assign(rounded=total.round(2), varied=(total + panel["spare"] / 50).round(2))
    with pytest.warns(CollinearityWarning, match="of 'rounded' than its last digit"):
        entry(f"{outcome} ~ x + rounded", data, NODES, **span).fit()
    entry(f"{outcome} ~ x + varied", data, NODES, **span).fit()


def test_the_papers_powers_and_products_among_the_controls_are_not_suspected():
    sample = load_fta()
    model = dyadic_logit("fta ~ dist", sample.frame, controls=sample.controls)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(method="mle", cov_type="nonrobust")
    assert not [one for one in caught if "rounding" in str(one.message)]
