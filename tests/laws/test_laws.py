"""Each cell of the grid obeys every law, or is refused as `refusals` says."""

import itertools

import pytest
import refusals
from grid import AXES, Cell, Question, covering_sample, pairs_of, whole_grid
from laws import LAWS

from dyadic_dml.exceptions import ConvergenceWarning

SAMPLE = covering_sample(lambda cell: bool(refusals.required(cell, "fit")))


def obeys(cell):
    question = Question.of(cell)
    plain = question.answer()
    refusals.check(cell, plain)
    if refusals.required(cell, "fit") or isinstance(plain["fit"], ConvergenceWarning):
        return
    for law in LAWS:
        try:
            law(question, plain)
        except AssertionError as error:
            raise AssertionError(f"{law.__name__}: {error}") from error


@pytest.mark.parametrize("cell", SAMPLE, ids=str)
def test_the_sample(cell):
    obeys(cell)


def test_a_node_on_the_edge_of_a_refit_is_judged_alike_on_every_path():
    """Node 10's second step is so near the limit that a rough one can fall on either side."""
    obeys(Cell("probit", "selection", "jackknife", "blocks", "weights", "no offset", "three nodes"))


def test_the_sample_has_every_pair_of_options():
    options = [[(axis, name) for name in values] for axis, values in AXES.items()]
    wanted = {
        pair for a, b in itertools.combinations(options, 2) for pair in itertools.product(a, b)
    }
    assert set().union(*map(pairs_of, SAMPLE)) == wanted


@pytest.mark.slow
@pytest.mark.parametrize("cell", whole_grid(), ids=str)
def test_the_whole_grid(cell):
    obeys(cell)
