"""Results that are derived from a fit by a Jacobian, against statsmodels' linear tests."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from dyadic_dml import DyadicResults, dyadic_ate, dyadic_ols, plots, regression_table
from dyadic_dml._postestimation.derived import derive
from dyadic_dml.datasets import make_logit

DATA = make_logit(24, 4).assign(treated=lambda data: 1 * (data["d"] > 0))
DATA["group"] = DATA.index % 40
FIXTURES = Path(__file__).parents[1] / "fixtures"


def combined(results, jacobian):
    parent, jacobian = results._estimate, np.array(jacobian, dtype=float)
    names = [f"c{k}" for k in range(len(jacobian))]
    values = jacobian @ parent.params
    return results._derived(derive(parent, "average effects", names, values, jacobian))


def model():
    return dyadic_ols("y ~ d + x1", DATA, controls=["x2", "x3", "x4"])


@pytest.mark.parametrize("method", ["mle", "double-selection"])
@pytest.mark.parametrize("cov_type", ["dyadic", "jackknife", "pair", "node", "HC0", "cluster"])
def test_a_linear_function_equals_t_test(method, cov_type):
    groups = {"groups": "group"} if cov_type == "cluster" else None
    fit = model().fit(method=method, cov_type=cov_type, cov_kwds=groups)
    jacobian = np.random.default_rng(0).normal(size=(2, len(fit.params)))
    derived, expected = combined(fit, jacobian), fit.t_test(jacobian)
    assert_allclose(derived.bse, expected.sd)
    assert_allclose(derived.conf_int(), expected.conf_int())
    assert_allclose(derived.node_influence, fit.node_influence @ jacobian.T)


def test_each_split_has_the_error_of_a_fit_on_that_split_alone():
    fit = model().fit(n_rep=1)
    splits = combined(pickle.loads(pickle.dumps(fit)), [[1, -2]]).splits
    expected = fit.t_test([[1, -2]])
    assert_allclose(splits.iloc[0], [expected.effect.item(), expected.sd.item()])


def test_without_the_splits_covariances_only_single_parameters_have_errors_by_split():
    fit = model().fit(n_rep=3)
    estimate = fit._estimate
    fit._fitted.estimate = replace(estimate, splits=replace(estimate.splits, split_covs=None))
    splits = combined(fit, [[-2, 0], [1, 1]]).splits
    assert_allclose(splits["estimate"]["c1"], fit.splits["estimate"].sum(axis=1))
    assert_allclose(splits["se"]["c0"], 2 * fit.splits["se"]["d"])
    assert splits["se"]["c1"].isna().all()


@pytest.mark.parametrize("method", ["mle", "double-selection", "dml", "ate"])
def test_a_singular_covariance_gives_results_of_the_usual_kind(method):
    if method == "ate":
        fit = dyadic_ate("y ~ treated", DATA, always="x4", clip=1e-3).fit(n_rep=2)
    else:
        fit = model().fit(method=method)
    row = np.linspace(1, 2, len(fit.params))
    once, thrice = combined(fit, [row]), combined(fit, [row, -row, 3 * row])
    thrice = pickle.loads(pickle.dumps(thrice))
    # Three multiples of one estimate are one hypothesis.
    assert_allclose(thrice.simultaneous_conf_int()[:1], once.simultaneous_conf_int(), atol=0.02)
    assert_allclose(thrice.t_test("c0 - c1").sd, 2 * once.bse.iloc[0])
    assert "c2" in str(thrice.summary()) and "c2" in regression_table(thrice).as_text()
    assert plots.coefficients(thrice, ax=Figure().subplots()).containers


def test_an_unknown_variance_spoils_only_what_depends_on_it():
    fit = model().fit(method="double-selection")
    estimate, cov = fit._estimate, fit.cov_params().to_numpy().copy()
    cov[1], cov[:, 1] = np.nan, np.nan
    fit._fitted.estimate = replace(estimate, inference=replace(estimate.inference, cov=cov))
    assert_allclose(combined(fit, [[2, 0], [1, 1]]).bse, [2 * cov[0, 0] ** 0.5, np.nan])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("results_*.pickle")), ids=lambda p: p.stem)
def test_results_saved_in_every_format_can_be_derived_from(path):
    fit = DyadicResults.load(path)
    total = np.ones((1, len(fit.params)))
    derived = combined(fit, total)
    assert_allclose(derived.bse, np.ravel(fit.t_test(total).sd))
    assert "c0" in str(derived.summary())
