"""Simulations. The bounds leave three Monte Carlo standard errors around what the docs claim."""

import numpy as np
import pytest
from cases import MODELS, make, model
from scipy import stats

from dyadic_dml.replication import simulation_table

pytestmark = pytest.mark.filterwarnings("ignore")
CONTROLS = [f"x{k}" for k in range(1, 26)]


def margin(rate, draws):
    return 3 * np.sqrt(rate * (1 - rate) / draws)


@pytest.mark.slow
def test_table_1():
    table = simulation_table(200, n_jobs=-1, progress=False).set_index("Method")
    dyadic = table.loc["Dyadic DML"]
    assert (dyadic["95%"] > 0.93 - margin(0.93, 200)).all()
    assert (dyadic["RMSE"] < dyadic["Published RMSE"] + 3 * dyadic["MCSE RMSE"]).all()
    assert (dyadic["Bias"].abs() < dyadic["Published Bias"] + 3 * dyadic["MCSE bias"]).all()
    assert (table.loc["Conventional DML", "95%"] < 0.6).all()
    assert (table.loc["All pairs (extension)", "95%"] > 0.93 - margin(0.93, 200)).all()


def fits(kind, n_nodes, seeds, **options):
    """On the paper's design, where the true coefficient is 1."""
    for seed in seeds:
        yield model(kind, make(kind, n_nodes, 25, rng=seed), controls=CONTROLS).fit(**options)


def covers(fit):
    low, high = fit.conf_int().loc["d"]
    return low < 1 < high


@pytest.mark.slow
def test_the_default_fit_covers():
    """The docs have 0.92 to 0.95 for each model, and 0.93 on average. No two share a seed."""
    draws = 400
    rates = {
        kind: np.mean([covers(fit) for fit in fits(kind, 50, range(k * draws, (k + 1) * draws))])
        for k, kind in enumerate(MODELS)
    }
    assert min(rates.values()) > 0.92 - margin(0.92, draws), rates
    assert np.mean(list(rates.values())) > 0.93 - margin(0.93, draws * len(rates)), rates


def test_double_selection_needs_its_quarter_of_the_nodes_as_degrees_of_freedom():
    n_nodes, draws = 20, 1000
    found = [
        (covers(fit), abs(fit.params["d"] - 1) / fit.bse["d"])
        for fit in fits("ols", n_nodes, range(draws), method="double-selection")
    ]
    covered, t = np.transpose(found)
    assert abs(covered.mean() - 0.95) < margin(0.95, draws)
    assert np.mean(t < stats.t.ppf(0.975, n_nodes - 1)) < 0.95 - margin(0.95, draws)


@pytest.mark.slow
@pytest.mark.parametrize("n_nodes", [20, 50])
def test_one_split_of_all_pairs_needs_its_small_sample_factor(n_nodes):
    """Without the factor 1 + 60 / N, the standard error is about the plain node jackknife's."""
    draws = 1000
    found = [
        (covers(fit), abs(fit.params["d"] - 1) / np.linalg.norm(fit.node_influence["d"]))
        for fit in fits("ols", n_nodes, range(draws), crossfit="all", n_rep=1)
    ]
    covered, t = np.transpose(found)
    assert covered.mean() > 0.95 - margin(0.95, draws)
    assert np.mean(t < 1.96) < 0.95 - margin(0.95, draws)
