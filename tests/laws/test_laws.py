"""Each cell of the grid obeys every law, or is refused as `refusals` says."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import refusals
from grid import (
    AFTERWARDS,
    AT_VALUES,
    AXES,
    SLOW_EFFECTS,
    Cell,
    Question,
    attempt,
    coefficients,
    covering_sample,
    pairs_of,
    whole_grid,
)
from laws import FAMILIES, LAWS, single_precision
from shortfalls import check_all

from dyadic_dml.exceptions import EstimationError

SAMPLE = covering_sample(lambda cell: bool(refusals.required(cell, "fit")))


def _rounds_to_one(cell):
    """Whether some row's fitted chance of one outcome or the other is 1 in double precision."""
    fit = attempt(Question.of(cell).fit)
    if isinstance(fit, Exception):
        return False
    furthest = fit.predict(which="linear").abs().max()
    return FAMILIES[cell.model].fitted(np.array([furthest]))[0] == 1


def _near_separation(cell):
    """Stages for a binary outcome with three rows to an effect, where probabilities round to 1.

    No digit of a double settles such a row's linear predictor, which an average effect shifts. That
    happens without some node, and beside a bias correction (as it warns, several times the slopes).
    """
    usual, mean, stages = dict(AFTERWARDS), FAMILIES[cell.model].fitted, {}
    tolerance = {"bse": 0.02} if cell.cov in ("jackknife", "exact") else {"bse": 0}
    if cell.method == "corrected" and _rounds_to_one(cell):
        tolerance = {"params": 0.2, "bse": 0.2}
        stages["predict"] = lambda *fit: {k: v.map(mean) for k, v in usual["predict"](*fit).items()}
    for name in ("average effects", "effects by group", *AT_VALUES.keys() & usual):
        stages[name] = lambda *fit, run=usual[name]: run(*fit) | {"tolerance": pd.Series(tolerance)}
    return stages


def obeys(cell):
    is_near = cell.effects == "three-way" and cell.model in ("logit", "probit")
    stages, wider = _near_separation(cell) if is_near else {}, {}
    if is_near and cell.method in refusals.STUDIES and cell.cov in ("jackknife", "exact"):
        # An event study averages effects, which such rows leave unsettled in a refit too.
        wider, study = {"tolerance": pd.Series({"bse": 1e-3})}, AFTERWARDS["event study"]
        stages["event study"] = lambda *fit: study(*fit) | wider
    with (
        mock.patch.dict(AFTERWARDS, stages),
        mock.patch("grid.coefficients", lambda fit: coefficients(fit) | wider),
    ):
        _obeys(cell)


def _obeys(cell):
    question = Question.of(cell)
    plain = question.answer()
    refusals.check(cell, plain)
    if refusals.required(cell, "fit"):
        return
    check_all(cell, ((law, question, plain) for law in LAWS))


def _marked(cell):
    is_slow = cell.effects in SLOW_EFFECTS and not refusals.required(cell, "fit")
    return pytest.param(cell, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("cell", list(map(_marked, SAMPLE)), ids=str)
def test_the_sample(cell):
    obeys(cell)


@pytest.mark.parametrize(
    "cell",
    [
        "logit, window, pair, three-way, weights, offset, complete, square",
        "logit, selection, HC0, slopes, weights, offset, three nodes, square",
    ],
)
def test_the_rounding_of_a_spanned_control_separates_no_row_and_selects_nothing(cell):
    single_precision(question := Question.of(Cell(*cell.split(", "))), question.answer())


def test_absorbed_slopes():
    obeys(Cell("poisson", "mle", "dyadic", "slopes", "weights", "offset", "complete"))


def test_a_node_on_the_edge_of_a_refit_is_judged_alike_on_every_path():
    """Node 10's second step is so near the limit that a rough one can fall on either side."""
    obeys(Cell("probit", "selection", "jackknife", "blocks", "weights", "no offset", "three nodes"))


def test_the_last_step_of_a_fit_sees_a_weak_link():
    obeys(
        Cell(
            "poisson",
            "corrected",
            "dyadic",
            "three-way",
            "weights",
            "offset",
            "blocs",
            "interaction",
        )
    )


def test_a_nearly_separated_refit_converges_on_every_path():
    """Without one node, a level holds 1e-21 of the curvature."""
    obeys(Cell("probit", "mle", "jackknife", "three-way", "no weights", "no offset", "hubs"))


def test_a_refit_that_separates_all_rows_but_one():
    obeys(
        Cell("logit", "corrected", "jackknife", "three-way", "no weights", "no offset", "complete")
    )


def test_a_corrected_average_that_no_row_comes_near_is_refused():
    """This change in probability would be 4e29."""
    cell = Cell("probit", "corrected", "pair", "three-way", "no weights", "no offset", "complete")
    fit = attempt(Question.of(cell).fit)
    with pytest.raises(EstimationError, match="larger than its value on any row"):
        fit.average_effects("b")


@pytest.mark.parametrize(("effects", "n_warnings"), [("three-way", 1), ("two-way", 0)])
def test_the_exact_jackknife_warns_where_a_refit_cannot_be_corrected(effects, n_warnings):
    cell = Cell("probit", "corrected", "exact", effects, "weights", "offset", "hubs")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Question.of(cell).fit()
    assert sum("may be far too large" in str(one.message) for one in caught) == n_warnings


@pytest.mark.parametrize(
    "cell",
    [
        "logit, within, dyadic, no effects, weights, offset, hubs, interaction",
        "poisson, all, dyadic, no effects, no weights, no offset, flows, square",
        "poisson, all, median, no effects, weights, offset, rare events, square",
    ],
)
def test_nonlinear_models_whose_targets_are_solved_together(cell):
    obeys(Cell(*cell.split(", ")))


@pytest.mark.parametrize(
    "cell",
    [
        "iv, mle, nonrobust, two-way, weights, offset, hubs, interaction",
        "poisson, selection, dyadic, no effects, weights, offset, complete, square",
        "logit, all, median, no effects, no weights, no offset, components, interaction",
        "ols, all, dyadic, pairs, no weights, no offset, blocs, sum",
        "ols, mle, nonrobust, no effects, weights, offset, hubs, interaction",
    ],
)
@mock.patch.dict(AFTERWARDS, AT_VALUES)
def test_averages_at_chosen_values(cell):
    obeys(Cell(*cell.split(", ")))


def test_the_sample_has_every_pair_of_options():
    options = [[(axis, name) for name in values] for axis, values in AXES.items()]
    wanted = {
        pair for a, b in itertools.combinations(options, 2) for pair in itertools.product(a, b)
    }
    assert set().union(*map(pairs_of, SAMPLE)) == wanted


@pytest.mark.slow
@pytest.mark.parametrize("cell", whole_grid(), ids=str)
@mock.patch.dict(AFTERWARDS, AT_VALUES)
def test_the_whole_grid(cell):
    obeys(cell)
