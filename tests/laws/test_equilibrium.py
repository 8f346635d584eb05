"""A law: after any fit, a counterfactual is the equilibrium of the change that `predict` shows."""

import numpy as np
import pandas as pd
import pytest
import refusals
from grid import Question, attempt, whole_grid
from numpy.testing import assert_allclose

from dyadic_dml._postestimation.equilibrium import counterfactual
from dyadic_dml._postestimation.equilibrium.economy import Economy
from dyadic_dml.exceptions import SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore")
#: The grid's networks have no domestic flows, so each combination of options gets one that has.
CELLS = list(
    dict.fromkeys(
        cell._replace(network="complete")
        for cell in whole_grid()
        if cell.model in ("poisson", "ols", "iv") and not refusals.required(cell, "fit")
    )
)


def obeys(cell):
    question = Question.of(cell)
    abroad = question.data
    at_home = abroad.drop_duplicates(["i", "t"]).eval(
        "j = i\nflow = flow + 90\namount = amount + 4"
    )
    data = pd.concat([abroad, at_home.assign(s=0)], ignore_index=True)
    fit = question.on(data).fit()
    changed = data.assign(
        d=data.d + 0.3 * (data.i < data.j), b=data.b.where(data.i == data.j, "no")
    )
    assumed = {"elasticity": 4, "at": {"t": 2}, "deficits": "multiplicative"}
    world = attempt(lambda: fit.counterfactual(changed, **assumed))
    if cell.method in ("staggered", "window") or cell.effects in ("no effects", "pairs"):
        assert isinstance(world, SpecificationError)
        return
    flows = data.flow if cell.model == "poisson" else np.exp(data.amount)
    change = (fit.predict(changed, which="linear") - fit.predict(data, which="linear")).fillna(0)
    last = data.assign(flows=flows, change=change).query("t == 2").pivot(index="i", columns="j")
    economy = Economy(last["flows"].to_numpy(float), list(last.index), 4, True)
    expected = economy.outcomes(economy.solve(last["change"].to_numpy(float), economy.baseline))
    assert_allclose([world.welfare.params, world.imports.params], expected[[0, 4]], atol=1e-6)
    assert (world.welfare.bse > 0).all() and world.welfare.cov_type == fit.cov_type


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(counterfactual, "N_DRAWS", 4)


@pytest.mark.parametrize("cell", CELLS[:: len(CELLS) // 30], ids=str)
def test_the_sample(cell):
    obeys(cell)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_whole_grid(cell):
    obeys(cell)
