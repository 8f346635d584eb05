"""A law: the rows that a model drops change no other row's cohort or time since treatment."""

from dataclasses import replace

import numpy as np
import pytest
import refusals
from grid import MODELS, Question, attempt, pairs_of, whole_grid
from numpy.testing import assert_allclose
from scipy import special

CELLS = [c for c in whole_grid() if c.method == "staggered" and not refusals.required(c, "fit")]
MEANS = {"logit": special.expit, "probit": special.ndtr, "poisson": np.exp, "ols": np.positive}


def covering(cells):
    """Cells that hold every option, and every model on every network."""
    sample, seen = [], set()
    for cell in (cells[k] for k in np.random.default_rng(0).permutation(len(cells))):
        holds = {*cell, *(p for p in pairs_of(cell) if {p[0][0], p[1][0]} == {"model", "network"})}
        sample += [cell] * (not holds <= seen)
        seen |= holds
    return sample


def ways_to_drop(question, gone):
    data, outcome = question.data, MODELS[question.cell.model][1]
    weights = data["w"] if "weights" in question.keywords else 1.0
    yield question.on(data.assign(**{outcome: data[outcome].mask(gone)}))
    yield question.on(data.assign(x1=data["x1"].mask(gone)))
    yield question.on(data.assign(w=weights * ~gone), weights="w")
    yield question.on(data, subset=~gone)


def obeys(cell):
    """The outcome has no noise, and an effect that tells the time since treatment."""
    question = Question.of(cell)
    data = question.data
    pair = [data[end] for end in (("low", "high") if cell.effects == "pairs" else "ij")]
    start = data["t"].where(data["s"] == 1).groupby(pair).transform("min")
    since = data["t"] - start
    effect = (0.4 + 0.3 * since).where(data["s"] == 1, 0)
    offset = data["o"] * ("offset" in question.keywords)
    mean = MEANS[cell.model](0.1 * data["d"] + 0.05 * np.cos(data["t"]) + effect + offset)
    question = question.on(data.assign(**{MODELS[cell.model][1]: mean}))
    # The covariance plays no part in the law, and the jackknife is slow.
    if cell.cov == "jackknife":
        question = replace(question, options=question.options | {"cov_type": "pair"})
    gone = np.random.default_rng(0).random(len(data)) < np.where(since == 0, 0.4, 0.05)
    fits = [attempt(one.fit) for one in ways_to_drop(question, gone)]
    for fit in fits:
        assert not isinstance(fit, Exception), fit
        events = fit.by_event.params
        assert_allclose(events, (0.4 + 0.3 * events.index) * (events.index >= 0), atol=1e-5)
        assert set(fit.by_cohort.params.index) <= set(start.dropna())
        assert fit.nobs == fits[0].nobs
        assert_allclose(fit.by_cohort.params, fits[0].by_cohort.params, atol=1e-5)


@pytest.mark.parametrize("cell", covering(CELLS), ids=str)
def test_the_sample(cell):
    obeys(cell)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_whole_grid(cell):
    obeys(cell)
