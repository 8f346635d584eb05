"""The absorbed fit reaches the maximum on awkward data, or says that it did not."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml import dyadic_logit, dyadic_ols, dyadic_poisson
from dyadic_dml._fixef import leave_out, preconditioners
from dyadic_dml._regression.absorbed import irls
from dyadic_dml._regression.absorbed import maximum as absorbed_maximum
from dyadic_dml.exceptions import ConvergenceWarning, DataWarning, DesignSizeError

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")


def rows_of(i, j, n_periods, rng):
    i, j = np.repeat(i, n_periods), np.repeat(j, n_periods)
    frame = pd.DataFrame({"node_i": i, "node_j": j, "t": np.arange(len(i)) % n_periods})
    return frame.assign(x=rng.normal(size=len(i)))


def complete(n_nodes, n_periods, rng):
    return rows_of(*np.nonzero(~np.eye(n_nodes, dtype=bool)), n_periods, rng)


def chain(n_blocs, link, rng):
    """Blocs of four, each joined to the next by one flow that is `link` times the others."""
    inside = [
        (k + a, k + b) for k in range(0, 4 * n_blocs, 4) for a, b in np.ndindex(4, 4) if a != b
    ]
    data = rows_of(*np.array(inside + [(k, k + 5) for k in range(0, 4 * n_blocs - 4, 4)]).T, 2, rng)
    size, across = 2 * rng.normal(size=4 * n_blocs), data["node_i"] // 4 != data["node_j"] // 4
    mean = np.exp(0.3 * data["x"] + size[data["node_i"]] + size[data["node_j"]])
    return data.assign(y=mean * rng.gamma(3, 1 / 3, len(data)) * np.where(across, link, 1)), across


def assert_first_order_conditions(data, fit, *groups, tol=1e-6):
    """Each level's residuals, and those times x, sum to zero against their own size."""
    mean = fit.predict()
    data = data.loc[mean.index].assign(gap=data["y"] - mean, size=data["y"] + mean)
    assert abs(data["gap"] @ data["x"]) <= tol * (data["size"] @ data["x"].abs())
    for group in groups:
        sums = data.groupby(group)[["gap", "size"]].sum()
        assert (sums["gap"].abs() <= tol * sums["size"]).all()


@pytest.mark.parametrize("seed", range(12))
def test_rare_events_around_a_few_hubs(seed):
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(120, 1)
    relevant = (i < 5) | (j - i < 3)
    data, own = rows_of(i[relevant], j[relevant], 8, rng), 1.5 * rng.normal(size=120)
    index = -5 + 0.5 * data["x"] + own[data["node_i"]] + own[data["node_j"]]
    data["y"] = 1 * (rng.logistic(size=len(data)) < index)
    fit = dyadic_logit("y ~ x | node_i + node_j", data).fit(cov_type="pair")
    assert_first_order_conditions(data, fit, "node_i", "node_j")


@pytest.mark.parametrize("spread", [5, 40])
@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_an_offset_that_the_effects_span_changes_nothing(kind, spread):
    rng = np.random.default_rng(0)
    data = complete(10, 4, rng)
    data["y"] = 1 * (rng.logistic(size=len(data)) < data["x"])
    offset, entry = (
        spread * rng.normal(size=10)[data["node_i"]],
        getattr(dyadic_dml, f"dyadic_{kind}"),
    )
    a, b = (entry("y ~ x | node_i:node_j", data, offset=o).fit() for o in (offset, None))
    assert_allclose([*a.params, *a.bse], [*b.params, *b.bse], rtol=1e-7)


@pytest.mark.parametrize("spread", [3, 10])
@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_an_offset_that_contradicts_the_outcome(kind, spread):
    rng = np.random.default_rng(1)
    data = complete(10, 4, rng)
    data = data.assign(y=1 * (rng.logistic(size=len(data)) < data["x"]))
    data["o"], entry = spread * rng.normal(size=len(data)), getattr(dyadic_dml, f"dyadic_{kind}")
    a = entry("y ~ x | node_i + node_j", data, offset="o").fit(cov_type="pair")
    b = entry("y ~ x", data, always="C(node_i) + C(node_j)", offset="o").fit(cov_type="pair")
    assert_allclose([a.params["x"], a.bse["x"], a.llf], [b.params["x"], b.bse["x"], b.llf], 1e-6)


@pytest.mark.parametrize(("n_blocs", "link"), [(20, 1e-4), (20, 1e-8), (400, 1e-3), (400, 1)])
def test_a_chain_of_weakly_linked_blocs(n_blocs, link):
    data, across = chain(n_blocs, link, np.random.default_rng(0))
    fit = dyadic_poisson("y ~ x | node_i + node_j", data).fit(cov_type="pair")
    assert_first_order_conditions(data, fit, "node_i", "node_j")
    # A link is the only row between two halves, so it has an effect to itself.
    links = data.assign(mean=fit.predict())[across].groupby("node_i")[["y", "mean"]].sum()
    assert_allclose(links["mean"], links["y"], rtol=1e-3)
    assert_allclose(fit.average_effects().params, fit.params * data["y"].mean(), rtol=1e-6)


def test_a_chain_needs_no_factorisation_if_none_is_affordable(monkeypatch):
    built = dyadic_ols("y ~ x | node_i + node_j", chain(100, 1, np.random.default_rng(0))[0])
    expected = built.fit(cov_type="pair")
    monkeypatch.setattr(preconditioners, "_ENTRIES", 0)
    assert_allclose(built.fit(cov_type="pair").predict(), expected.predict(), atol=1e-4)


@pytest.mark.parametrize("absorb", ["node_i + node_j", "node_i:t + node_j:t + node_i:node_j"])
@pytest.mark.parametrize("orders", [12, 18])
def test_the_smallest_countries_are_fitted_as_well_as_the_largest(orders, absorb):
    rng = np.random.default_rng(2)
    data, size = complete(25, 5, rng), np.linspace(0, orders * np.log(10) / 2, 25)
    mean = np.exp(0.3 * data["x"] + size[data["node_i"]] + size[data["node_j"]])
    data["y"] = mean * rng.gamma(2, 1, len(data)) * (rng.random(len(data)) < 0.5)
    fit = dyadic_poisson(f"y ~ x | {absorb}", data).fit(cov_type="pair")
    assert_first_order_conditions(data, fit, *(term.split(":") for term in absorb.split(" + ")))


def test_an_outlier_that_agrees_with_its_outcome_does_not_hold_the_fit_back():
    rng = np.random.default_rng(3)
    data = complete(12, 2, rng)
    data["y"] = 1 * (rng.logistic(size=len(data)) < data["x"])
    data.loc[0, ["x", "y"]] = 1e6, 1
    x = np.column_stack([data["x"], np.eye(12)[data["node_i"]]])
    expected = sm.Logit(data["y"][1:], x[1:]).fit(disp=0).params.iloc[0]
    assert_allclose(dyadic_logit("y ~ x | node_i", data).fit(cov_type="pair").params, expected)


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_no_step_lowers_the_likelihood_and_stopping_short_is_said(monkeypatch, kind):
    data = chain(10, 1e-3, np.random.default_rng(4))[0]
    data["y"] = data["y"] if kind == "poisson" else 1 * (data["y"] * data["x"] ** 2 > 0.5)
    built, path = getattr(dyadic_dml, f"dyadic_{kind}")("y ~ x | node_i + node_j", data), []
    monkeypatch.setattr(absorbed_maximum, "_PATIENCE", 0)
    for n_steps in range(5):
        monkeypatch.setattr(absorbed_maximum, "MAX_STEPS", n_steps)
        with pytest.warns(ConvergenceWarning, match="gradient is not zero"):
            path.append(built.fit(cov_type="pair").llf)
    assert (np.diff(path) > 0).all()


def test_short_steps_are_not_taken_for_convergence(monkeypatch):
    data = chain(5, 1, np.random.default_rng(0))[0]
    monkeypatch.setattr(irls.BatchFit, "go", lambda fit, length: 0.0)
    monkeypatch.setattr(irls.BatchFit, "step_slopes", lambda fit, slopes: (0.0, 1.0, 0.0, 1.0))
    with pytest.warns(ConvergenceWarning):
        dyadic_poisson("y ~ x | node_i + node_j", data).fit(cov_type="pair")


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
@pytest.mark.parametrize("top", [100, 2e3, 1e8])
@pytest.mark.parametrize("effects", ["", " | node_i + node_j"])
def test_a_size_in_levels_as_the_offset_is_named(top, effects):
    rng = np.random.default_rng(0)
    data = complete(10, 3, rng).assign(y=lambda rows: rng.poisson(3, len(rows)))
    with pytest.warns(DataWarning, match="give it as exposure="):
        built = dyadic_poisson("y ~ x" + effects, data, offset=top * rng.random(len(data)))
    assert built.fit(cov_type="pair").nobs == len(data)


class TestLevelsOfNoNode:
    @pytest.fixture
    def data(self):
        rng = np.random.default_rng(0)
        data = rows_of(*np.triu_indices(210, 1), 1, rng)
        groups = {name: rng.permutation(len(data)) // 3 for name in "gh"}
        return data.assign(y=data["x"] + rng.normal(size=len(data)), **groups)

    @pytest.mark.parametrize(("absorb", "tol"), [("h", 1e-7), ("h + node_i + node_j", 0.02)])
    def test_moving_them_one_at_a_time_is_near_solving_again(self, monkeypatch, data, absorb, tol):
        built = dyadic_ols("y ~ x", data, absorb=absorb)
        with mock.patch.object(leave_out, "EXACT_UP_TO", np.inf):
            exact = built.fit().node_influence
        monkeypatch.setattr(leave_out, "_EXACT_IF_SHARED", 0)
        assert_allclose(built.fit().node_influence.std(), exact.std(), rtol=tol)

    def test_two_large_terms_of_them_are_refused_beyond_the_limit(self, monkeypatch, data):
        monkeypatch.setattr(leave_out, "_EXACT_IF_SHARED", 0)
        built = dyadic_ols("y ~ x | g + h", data)
        with pytest.raises(DesignSizeError, match='cov_type="dyadic"'):
            built.fit()
        assert built.fit(cov_type="dyadic").bse["x"] > 0
