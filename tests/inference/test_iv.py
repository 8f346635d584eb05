"""2SLS, first stages and Anderson-Rubin sets."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import CONTROLS, assert_same, make, model
from numpy.testing import assert_allclose
from oracle import meat
from scipy import stats
from statsmodels.sandbox.regression.gmm import IV2SLS

from dyadic_dml import PostLasso, with_dyadic_cov
from dyadic_dml.exceptions import SpecificationError, WeakInstrumentWarning

Z = "z1 + z2 + z3"


@pytest.fixture(scope="module")
def data():
    frame = make("iv", 40, n_instruments=3)
    return frame.assign(
        e=frame["z1"] - frame["z3"] + frame["x4"] + frame["y"] / 20, x4=frame["x3"] ** 2
    )


def dyadic_wald(data, left, instruments=Z):
    fit = with_dyadic_cov(smf.ols(f"{left} ~ {instruments} + x1", data).fit(), "node_i", "node_j")
    restriction = ", ".join(f"{name} = 0" for name in instruments.split(" + "))
    return float(fit.wald_test(restriction, scalar=True).statistic)


def test_2sls_with_two_endogenous_targets_and_three_instruments(data):
    x, z = (
        np.column_stack([np.ones(len(data)), data[c]])
        for c in (["d", "e", "x1"], ["z1", "z2", "z3", "x1"])
    )
    reference = IV2SLS(data["y"].to_numpy(), x, z).fit()
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    bread = np.linalg.inv(fitted.T @ fitted)
    expected = (
        bread @ meat(fitted * reference.resid[:, None], data["node_i"], data["node_j"]) @ bread
    )
    built = model("iv", data, "y ~ d + e", instruments=Z, always="x1", controls=None)
    assert_allclose(built.fit().params, reference.params)
    assert_allclose(built.fit().cov_params(), expected)
    assert_allclose(built.fit(cov_type="nonrobust").bse, reference.bse)
    assert_same(
        built.fit(),
        model("iv", data, "y ~ d + e + x1", instruments=f"{Z} + x1", controls=None).fit(),
    )


def test_the_first_stage_is_the_dyadic_wald_statistic(data):
    fit = model("iv", data, instruments=Z, always="x1", controls=None).fit()
    assert_allclose(fit.first_stage.loc["d", "F"], dyadic_wald(data, "d") / 3)
    assert "First stage" in str(fit.summary())


def test_the_conditional_first_stage_sees_that_two_targets_share_one_instrument(data):
    twin = data.assign(e=data["d"] + data["x2"])
    with pytest.warns(WeakInstrumentWarning):
        fit = model("iv", twin, "y ~ d + e", instruments=Z, always="x1", controls=None).fit()
    assert dyadic_wald(twin, "e") / 3 > 10
    assert fit.first_stage["F"].max() < 5


@pytest.mark.parametrize("instruments", ["z1", Z])
def test_anderson_rubin_limits_are_where_the_test_starts_to_reject(data, instruments):
    fit = model("iv", data, instruments=instruments, always="x1", controls=None).fit(
        cov_type="dyadic"
    )
    ((low, high),) = fit.anderson_rubin(alpha=0.1)
    critical = stats.chi2.ppf(0.9, instruments.count("z"))
    for limit in (low, high):
        assert_allclose(dyadic_wald(data, f"I(y - {limit} * d)", instruments), critical)


@pytest.mark.parametrize("method", ["mle", "dml"])
def test_weak_instruments_warn_and_give_an_unbounded_set(method):
    with pytest.warns(WeakInstrumentWarning, match="anderson_rubin"):
        fit = model("iv", make("iv", strength=0)).fit(method=method, cov_type="dyadic")
    pieces = fit.anderson_rubin()
    assert (pieces[0][0], pieces[-1][1]) == (-np.inf, np.inf)


@pytest.mark.parametrize("scheme", ["within", "all"])
def test_with_strong_instruments_the_set_is_near_the_usual_interval(scheme):
    fit = model("iv", make("iv", 80, strength=6)).fit(crossfit=scheme, n_rep=1)
    assert_allclose(fit.anderson_rubin()[0], fit.conf_int().loc["d"], atol=0.2 * fit.bse["d"])


def test_the_projected_set_contains_the_usual_interval(data):
    fit = model("iv", data, "y ~ d + e", instruments=Z).fit(n_rep=1, crossfit="all")
    ((low, high),) = fit.anderson_rubin("d")
    assert (
        low
        < fit.params["d"] - fit.bse["d"]
        < fit.params["d"] + fit.bse["d"]
        < high
        < low + 12 * fit.bse["d"]
    )
    with pytest.raises(SpecificationError, match="which endogenous"):
        fit.anderson_rubin()


def test_dml_with_several_targets_and_more_instruments_is_near_2sls():
    data = make("iv", 150, n_instruments=3, directed=False)
    built = model(
        "iv", data.assign(e=data["z1"] - data["z3"] + data["x3"] ** 2), "y ~ d + e", instruments=Z
    )
    plain = built.fit(method="mle", cov_type="jackknife")
    for score in ("partialling-out", "iv-type"):
        fit = built.fit(crossfit="all", n_rep=2, learner=PostLasso(0), score=score)
        assert (abs(fit.params - plain.params[fit.params.index]) < 0.5 * fit.bse).all()
        assert_allclose(fit.bse, plain.bse[fit.params.index], rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": None}, "0 excluded instruments"),
        ({"formula": "y ~ d + e"}, "2 endogenous targets but 1 excluded instrument"),
        ({"instruments": "d"}, "dyadic_ols"),
        ({"controls": [*CONTROLS, "z1"]}, "both an instrument"),
    ],
)
def test_unidentified_models_are_refused(data, options, message):
    with pytest.raises(SpecificationError, match=message):
        model("iv", data, **options)
