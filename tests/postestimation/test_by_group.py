"""average_effects(by=)."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import make, model
from numpy.testing import assert_allclose

from dyadic_dml import regression_table
from dyadic_dml.exceptions import CovarianceWarning, DataError, SpecificationError


def frame(kind):
    data = make(kind, 40)
    return data.assign(g=np.where(data["x1"] > 0.2, "high", "low"), one=1)


@pytest.mark.parametrize("cov_type", ["HC0", "pair"])
def test_a_logit_s_are_the_literal_influence_functions(cov_type):
    data = frame("logit")
    found = smf.dyadic_logit("y ~ d + x1", data).fit(cov_type=cov_type).average_effects("d", by="g")
    stock = smf.logit("y ~ d + x1", data).fit(disp=0)
    x, p, influence = stock.model.exog, stock.predict(), []
    each, bread = stock.params["d"] * p * (1 - p), stock.cov_params().to_numpy()
    for level in ("high", "low"):
        share = (data["g"] == level).to_numpy() / (data["g"] == level).sum()
        gradient = (share * each * (1 - 2 * p)) @ x + [0, share @ (p * (1 - p)), 0]
        influence.append(share * (each - share @ each) + (data["y"] - p) * (x @ bread @ gradient))
        assert_allclose(found.params[f"d:g[{level}]"], share @ each, rtol=1e-6)
    ends = np.sort(data[["node_i", "node_j"]], axis=1).T
    sums = np.array([own if cov_type == "HC0" else own.groupby([*ends]).sum() for own in influence])
    assert_allclose(found.cov_params(), sums @ sums.T, rtol=1e-5)
    test = found.t_test("d:g[high] = d:g[low]")
    assert_allclose(test.sd.item(), np.linalg.norm(sums[0] - sums[1]), rtol=1e-5)
    assert "high" in regression_table(found).as_text()


@pytest.mark.parametrize("method", ["mle", "double-selection", "dml"])
def test_one_group_is_the_overall_effect_and_two_average_to_it(method):
    fit = model("logit", frame("logit")).fit(method=method, cov_type="dyadic")
    overall, one, two = (fit.average_effects(by=by) for by in (None, "one", "g"))
    assert_allclose([*one.params, *one.bse], [*overall.params, *overall.bse])
    # After selection each effect chooses its own controls, so they add up only nearly.
    gap = (
        two.params.to_numpy() @ frame("logit").groupby("g").size() / fit.nobs - overall.params["d"]
    )
    assert abs(gap) < (1e-12 if method == "mle" else overall.bse["d"] / 2)


def test_under_dml_a_linear_interaction_gives_each_group_s_slope():
    data = frame("ols").eval("y = y + d * x1")
    fit = model("ols", data, "y ~ d + d:x1", controls="x2 + x3 + x4", always="x1").fit(
        n_rep=1, crossfit="all"
    )
    slopes = fit.params["d"] + fit.params["d:x1"] * data.groupby("g")["x1"].mean()
    assert_allclose(fit.average_effects("d", by="g").params, slopes, rtol=1e-6)


def test_groups_of_one_node_are_warned_of_and_bad_groups_refused():
    data = frame("logit").eval("hub = node_i == 0")
    fit = smf.dyadic_logit("y ~ d", data).fit(cov_type="jackknife")
    with pytest.warns(CovarianceWarning, match=r"hub\[True\]' share one node"):
        assert np.isfinite(fit.average_effects(by="hub").bse).all()
    with pytest.raises(SpecificationError, match="not a column"):
        fit.average_effects(by="region")
    with pytest.raises(DataError, match="missing in 1 row"):
        fit.average_effects(by=data["g"].where(data.index > 0))
