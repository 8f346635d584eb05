"""Unpenalised fits and their sandwiches, against statsmodels and rows-by-rows sums."""

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, KINDS, make, model, pieces, stock
from numpy.testing import assert_allclose
from oracle import meat

from dyadic_dml import cov_dyadic, regression_table
from dyadic_dml.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    CovarianceWarning,
    EstimationError,
    SeparationWarning,
    SpecificationError,
)


@pytest.mark.parametrize("kind", KINDS)
def test_equals_statsmodels(kind):
    data = make(kind)
    fit, reference = (
        model(kind, data, FORMULA, controls=None).fit(cov_type="nonrobust"),
        stock(kind, data),
    )
    pd.testing.assert_series_equal(fit.params, reference.params, rtol=1e-8)
    assert_allclose(fit.cov_params(), reference.cov_params(), rtol=1e-7)
    assert_allclose([fit.llf, fit.model.loglike(fit.params)], reference.llf)
    assert_allclose(fit.predict(data.head()), reference.predict(data.head()))
    assert_allclose(fit.model.score(fit.params), 0, atol=1e-6)
    if kind == "ols":
        assert_allclose(fit.rsquared, reference.rsquared)
        assert_allclose(fit.resid, reference.resid, atol=1e-10)
    else:
        assert_allclose(fit.model.hessian(fit.params), reference.model.hessian(reference.params))


@pytest.mark.parametrize("cov_type", ["dyadic", "node", "pair", "HC0"])
@pytest.mark.parametrize("kind", KINDS)
def test_sandwiches_equal_sums_over_pairs_of_rows(kind, cov_type):
    data = pd.concat(
        [make(kind, observed=0.6), make(kind, directed=False, rng=1)], ignore_index=True
    )
    scores, bread = pieces(stock(kind, data))
    expected = bread @ meat(scores, data["node_i"], data["node_j"], cov_type) @ bread
    fit = model(kind, data, FORMULA, controls=None).fit(cov_type=cov_type)
    assert_allclose(fit.cov_params(), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_intercept_and_controls(kind):
    data = make(kind).assign(x3=lambda f: f["x3"] + 20)
    fit = model(kind, data, "y ~ d - 1", always="x3", controls=["x1"]).fit(method="mle")
    pd.testing.assert_series_equal(fit.params, stock(kind, data, "y ~ d + x3 + x1 - 1").params)


def test_a_mean_alone():
    data = make("ols")
    assert_allclose(model("ols", data, "y ~ 1", controls=None).fit().params, data["y"].mean())
    with pytest.raises(SpecificationError, match="Add a target"):
        model("ols", data, "y ~ 1").fit()


def test_ill_conditioned_columns_keep_their_digits():
    data = make("ols").assign(t=lambda f: 2000 + 10 * f["x1"], s=lambda f: f["x1"])
    fit = model("ols", data, controls="t + I(t**2) + I(t**3) + I(t**4)").fit(
        method="mle", psd="none"
    )
    easy = model("ols", data, controls="s + I(s**2) + I(s**3) + I(s**4)").fit(
        method="mle", psd="none"
    )
    assert_allclose([fit.params["d"], fit.bse["d"]], [easy.params["d"], easy.bse["d"]], rtol=1e-5)


def test_poisson_takes_huge_and_fractional_outcomes():
    data = make("poisson")
    small, huge = (model("poisson", data.assign(y=data["y"] * k)) for k in (1, 1.234567e13))
    for options in ({"method": "mle", "psd": "none"}, {"n_rep": 2}):
        a, b = small.fit(**options), huge.fit(**options)
        assert_allclose([a.params["d"], a.bse["d"]], [b.params["d"], b.bse["d"]], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
@pytest.mark.parametrize("kind", ["logit", "probit", "poisson"])
@pytest.mark.parametrize("where", ["formula", "always"])
def test_node_dummies_and_nodes_whose_outcome_never_varies(kind, where):
    data = make(kind, theta=0.5, node_effects=False)
    dead = (data["node_i"] == 0) | (data["node_j"] == 7)
    data.loc[dead, "y"] = 0
    effects = "C(node_i) + C(node_j)"
    spec = {"formula": f"y ~ d + {effects}"} if where == "formula" else {"always": effects}
    with pytest.warns(SeparationWarning, match=f"Dropped {dead.sum()} rows"):
        fit = model(kind, data, controls=None, **spec).fit()
    reference = stock(kind, data[~dead], f"y ~ d + {effects}")
    assert fit.nobs == reference.nobs
    assert "C(node_j)[T.7]" in fit.omitted
    assert_allclose(fit.params["d"], reference.params["d"])
    raw = cov_dyadic(reference, "node_i", "node_j", psd="none")
    assert_allclose(fit.bse["d"] ** 2, raw.loc["d", "d"], rtol=1e-6)
    assert_allclose(cov_dyadic(reference, "node_i", "node_j").loc["d", "d"], raw.loc["d", "d"])
    assert np.isfinite(fit.bse).all()
    table = regression_table([fit]).as_text()
    assert "Node fixed effects" in table
    assert "C(node_j)[T.3]" not in table + str(fit.summary().tables[1])
    assert "C(node_j)[T.3]" in regression_table([fit], keep="C(node_j)").as_text()


def test_a_target_that_separates_is_an_error():
    data = make("logit").assign(rare=lambda f: 1.0 * ((f["y"] == 1) & (f["x1"] > 0.8)))
    with pytest.raises(EstimationError, match="'rare' has no finite estimate"):
        model("logit", data, "y ~ d + rare", controls=None).fit()
    with pytest.raises(EstimationError, match="predicted perfectly"):
        model("logit", data.assign(x1=data["y"] + data["x2"] / 100)).fit(method="mle")


def test_an_extreme_row_is_not_taken_for_separation():
    data = make("logit")
    data.loc[0, ["y", "d"]] = 1, 200
    fit = model("logit", data, controls=None).fit(cov_type="HC0")
    assert fit.nobs == len(data)
    assert_allclose(fit.params, stock("logit", data, "y ~ d").params)


def test_a_target_that_belongs_to_one_node_warns():
    data = make("ols").assign(usa=lambda f: (f["node_i"] == 4) | (f["node_j"] == 4))
    with pytest.warns(CovarianceWarning, match=r"node 4 hold 93% of the variation in 'usa\[T.True"):
        model("ols", data, "y ~ d + usa", controls=None).fit(cov_type="node")


def test_collinear_controls_are_left_out_and_named():
    data = make("logit").assign(x4=lambda f: f["x1"] - 2 * f["x2"])
    with pytest.warns(CollinearityWarning, match="'x4'"):
        fit = model("logit", data).fit(method="mle")
    assert fit.omitted == {"x4": "collinear"}
    assert_allclose(fit.params, stock("logit", data, "y ~ d + x1 + x2 + x3").params)


@pytest.fixture(scope="module")
def indefinite():
    return make("ols", 6, 8, node_effects=False)


def test_the_three_treatments_of_an_indefinite_matrix(indefinite):
    formula = "y ~ d + " + " + ".join(f"x{k}" for k in range(1, 9))
    built = model("ols", indefinite, formula, controls=None)
    scores, bread = pieces(stock("ols", indefinite, formula))
    raw = bread @ meat(scores, indefinite["node_i"], indefinite["node_j"]) @ bread
    values, vectors = np.linalg.eigh(raw)
    assert raw.diagonal().min() < 0
    with pytest.warns(CovarianceWarning, match="negative"):
        assert_allclose(built.fit(psd="none").cov_params(), raw, atol=1e-12)
    assert_allclose(built.fit(psd="clip").cov_params(), vectors * np.maximum(values, 0) @ vectors.T)
    moved = indefinite.assign(x1=1e9 * indefinite["x1"], x2=indefinite["x2"] + 1e6)
    with pytest.warns(CovarianceWarning, match="repaired"):
        fit, other = built.fit(), model("ols", moved, formula, controls=None).fit()
    assert np.linalg.eigvalsh(fit.cov_params()).min() > 0
    assert np.linalg.eigvalsh(fit.cov_params() - raw).min() > -1e-12
    assert_allclose(fit.tvalues[1:], other.tvalues[1:], rtol=1e-6)
    with pytest.warns(CovarianceWarning):
        assert_allclose(
            cov_dyadic(stock("ols", indefinite, formula), "node_i", "node_j"), fit.cov_params()
        )


@pytest.mark.parametrize("kind", ["logit", "probit"])
@pytest.mark.parametrize("start", [-300, -50, -20, 20, 50, 300])
def test_a_search_that_starts_where_the_likelihood_is_linear(kind, start):
    """A refit of the jackknife can. An offset on a dummy's rows only shifts its coefficient."""
    data = make(kind).assign(rare=lambda rows: 1.0 * (rows.index % 40 == 0))
    plain, shifted = (
        model(kind, data, "y ~ d + rare", controls=None, offset=offset).fit(cov_type="HC0")
        for offset in (None, start * data["rare"])
    )
    assert_allclose(shifted.params + np.array([0, 0, start]), plain.params, atol=1e-6)


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
@pytest.mark.parametrize(("kind", "start"), [("logit", 800), ("logit", -800), ("poisson", 30)])
def test_a_search_that_sees_no_curvature_has_not_converged(kind, start):
    data = make(kind).assign(rare=lambda rows: 1.0 * (rows.index % 40 == 0))
    built = model(kind, data, "y ~ d + rare", controls=None, offset=start * data["rare"])
    with pytest.warns(ConvergenceWarning, match="check that the offset is in logs"):
        built.fit(cov_type="HC0")
