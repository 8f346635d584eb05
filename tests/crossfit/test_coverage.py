"""Long simulations. The bounds leave three Monte Carlo errors around what the docs claim."""

import numpy as np
import pytest
from cases import MODELS, make, model

from dyadic_dml.replication import simulation_table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def margin(rate, draws):
    return 3 * np.sqrt(rate * (1 - rate) / draws)


def test_table_1():
    table = simulation_table(200, n_jobs=-1, progress=False).set_index("Method")
    dyadic = table.loc["Dyadic DML"]
    assert (dyadic["95%"] > 0.93 - margin(0.93, 200)).all()
    assert (dyadic["RMSE"] < dyadic["Published RMSE"] + 3 * dyadic["MCSE RMSE"]).all()
    assert (dyadic["Bias"].abs() < dyadic["Published Bias"] + 3 * dyadic["MCSE bias"]).all()
    assert (table.loc["Conventional DML", "95%"] < 0.6).all()
    assert (table.loc["All pairs (extension)", "95%"] > 0.93 - margin(0.93, 200)).all()


@pytest.mark.parametrize("kind", MODELS)
def test_the_default_fit_covers(kind):
    controls = [f"x{k}" for k in range(1, 26)]
    fits = (
        model(kind, make(kind, 50, 25, rng=seed), controls=controls).fit() for seed in range(150)
    )
    covered = [abs(fit.params["d"] - 1) < 1.96 * fit.bse["d"] for fit in fits]
    assert np.mean(covered) > 0.92 - margin(0.92, 150)
