"""The node jackknife against refits without each node."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, KINDS, make, model, pieces, stock
from numpy.testing import assert_allclose
from oracle import jackknife, remove_double_count
from scipy import stats

from dyadic_dml import cov_dyadic, regression_table, with_dyadic_cov
from dyadic_dml.exceptions import CovarianceWarning, SpecificationError


def without(data, node):
    return data[(data["node_i"] != node) & (data["node_j"] != node)]


def refits(fit, data):
    whole = fit(data)
    return pd.DataFrame(
        [whole - fit(without(data, n)) for n in np.unique(data[["node_i", "node_j"]])]
    )


@pytest.mark.parametrize("node_effects", [True, False])
@pytest.mark.parametrize("kind", ["ols", "iv"])
def test_it_equals_refitting_a_linear_model(kind, node_effects):
    extra = {"n_instruments": 3} if kind == "iv" else {}
    data = make(kind, 20, observed=0.7, node_effects=node_effects, **extra)
    spec = {"controls": None, "always": "x2 + I(x3 + 100)", "weights": "w"}
    spec |= {"instruments": "z1 + z2 + z3 + x1"} if kind == "iv" else {}

    def fit(rows, cov_type="pair"):
        rows = rows.assign(w=np.exp(rows["x4"]))
        return model(kind, rows, "y ~ d + x1", **spec).fit(cov_type=cov_type)

    changes, found, targets = (
        refits(lambda r: fit(r).params, data),
        fit(data, "jackknife"),
        ["d", "x1"],
    )
    assert_allclose(found.node_influence, changes, rtol=1e-6, atol=1e-10)
    expected = remove_double_count(
        jackknife(changes[targets]), fit(data).cov_params().loc[targets, targets]
    )
    assert_allclose(found.cov_params().loc[targets, targets], expected, rtol=1e-6)
    assert np.linalg.eigvalsh(found.cov_params()).min() > 0


def test_it_equals_refitting_with_node_dummies_and_fewer_rows_to_a_node_than_columns():
    data, formula = make("ols", 14), "y ~ d + x1 + C(node_i) + C(node_j)"
    changes = refits(lambda rows: stock("ols", rows, formula).params[["d", "x1"]], data)
    fit = model("ols", data, formula, controls=None).fit(cov_type="jackknife")
    assert_allclose(fit.node_influence[["d", "x1"]], changes, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_one_newton_step_with_the_whole_hessian_unless_that_is_far_off(kind):
    data = make(kind)
    reference, steps = stock(kind, data), []
    scores = pieces(reference)[0]
    for node in range(30):
        rest = stock(kind, without(data, node)).model
        hessian = rest.exog.T @ rest.exog if kind == "ols" else -rest.hessian(reference.params)
        own = ((data["node_i"] == node) | (data["node_j"] == node)).to_numpy()
        steps.append(np.linalg.solve(hessian, scores[own].sum(axis=0)))
    fit = model(kind, data, FORMULA, controls=None).fit(cov_type="jackknife")
    exact, steps = np.array(refits(lambda rows: stock(kind, rows).params, data)), np.array(steps)
    far = (np.abs(exact - steps) > 0.1 * np.linalg.norm(steps, axis=0))[:, 1:].any(axis=1)
    assert far.sum() <= 1
    assert_allclose(fit.node_influence, np.where(far[:, None], exact, steps), rtol=1e-5)
    assert_allclose(
        cov_dyadic(reference, "node_i", "node_j", kind="jackknife"), fit.cov_params(), 1e-5
    )
    wrapped = with_dyadic_cov(reference, "node_i", "node_j", kind="jackknife")
    assert_allclose(wrapped.conf_int(), fit.conf_int(), rtol=1e-5)
    assert_allclose(fit.conf_int()[1], fit.params + stats.t.ppf(0.975, 29) * fit.bse)
    assert not model(kind, data).fit(method="mle", cov_type="jackknife", use_t=False).use_t
    assert "Jackknife" in regression_table(fit).as_text()


def test_the_first_stage_and_anderson_rubin_use_it():
    data = make("iv")
    fit = model("iv", data, controls=None, always="x1").fit(cov_type="jackknife")

    def reduced(left):
        built = model("ols", data, f"{left} ~ z1", controls=None, always="x1")
        return built.fit(cov_type="jackknife")

    assert_allclose(fit.first_stage.loc["d", "F"], reduced("d").tvalues["z1"] ** 2)
    for limit in fit.anderson_rubin()[0]:
        assert_allclose(reduced(f"I(y - {limit} * d)").pvalues["z1"], 0.05)


def test_marginal_effects_use_it():
    data = make("logit", 50)

    def effects(rows, cov_type="pair"):
        return model("logit", rows, controls=None, always="x1").fit(cov_type=cov_type).get_margeff()

    changes = refits(lambda rows: effects(rows).margeff, data)
    expected = remove_double_count(jackknife(changes), effects(data).margeff_cov)
    assert_allclose(effects(data, "jackknife").margeff_cov, expected, rtol=0.03)


@pytest.mark.parametrize("kind", ["ols", "logit", "iv"])
def test_a_node_that_a_target_needs_is_named(kind):
    data = make(kind).assign(one=lambda f: (f["node_i"] == 4) * f["x1"])
    extra = {"instruments": "z1 + one"} if kind == "iv" else {}
    with pytest.warns(CovarianceWarning) as caught:
        model(kind, data, "y ~ d + one", controls=None, **extra).fit(cov_type="jackknife")
    lost = [str(w.message) for w in caught if "not identified" in str(w.message)]
    assert len(lost) == 1
    assert "node 4, the coefficient of 'one'" in lost[0]


def test_the_summary_gives_it_where_the_sandwich_is_much_smaller():
    for n_nodes, said in ((15, True), (150, False)):
        built = model("ols", make("ols", n_nodes), controls=None)
        fit, error = built.fit(cov_type="dyadic"), built.fit(cov_type="jackknife").bse["d"]
        fit.remove_data()
        assert (error > 1.1 * fit.bse["d"]) == said
        assert (
            f"jackknife gives {error:.4f} for d" in " ".join(str(fit.summary()).split())
        ) == said


def test_memory_does_not_grow_as_rows_times_columns_squared():
    data = make("ols", 100, 60)
    built = model("ols", data, controls=list(data.columns[4:]))
    tracemalloc.start()
    built.fit(method="mle", cov_type="jackknife")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * data.to_numpy().nbytes


def test_where_it_does_not_apply():
    with pytest.raises(SpecificationError, match="does not apply"):
        model("ols", make("ols")).fit(cov_type="jackknife")
    with pytest.raises(SpecificationError, match="only to"):
        cov_dyadic(stock("ols", make("ols")), "node_i", "node_j", "clip", kind="jackknife")
