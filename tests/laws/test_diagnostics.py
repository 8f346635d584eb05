"""Two laws for the diagnostics that fit again, which cost too much to run under every other."""

import random

import pytest
import refusals
from grid import AXES, MODELS, Question, attempt, whole_grid
from numpy.testing import assert_allclose
from shortfalls import check_all
from sklearn import metrics

from dyadic_dml.exceptions import EstimationError

METRICS = {
    "log loss": metrics.log_loss,
    "deviance": metrics.mean_poisson_deviance,
    "squared error": metrics.mean_squared_error,
}


def reset_is_a_fit_with_the_squared_prediction(question, fit):
    test = attempt(fit.reset_test)
    if refusals.required(question.cell, "reset"):
        refusals.check(question.cell, {"reset": test})
        return
    square = attempt(lambda: fit.predict(which="linear")) ** 2
    data = question.data.loc[square.index].assign(square=square)
    targets, always = (question.keywords[role] for role in ("targets", "always"))
    larger = attempt(question.on(data, targets="square", always=f"{always} + {targets}").fit)
    if isinstance(larger, EstimationError):
        assert isinstance(test, EstimationError)
    else:
        assert_allclose(test.statistic**0.5, abs(larger.tvalues["square"]), 1e-4, 1e-6)
        assert_allclose(test.pvalue, larger.pvalues["square"], atol=1e-4)


def held_out_predictions_have_the_out_of_fold_loss(question, fit):
    cell, predicted = question.cell, attempt(fit.nuisance_predictions)
    refusals.check(cell, {"nuisance predictions": predicted})
    if not cell.is_dml:
        return
    assert list(predicted) == list(fit.nuisance_loss.index)
    assert predicted.notna().all(axis=None) == (cell.method != "within")
    scored = question.data.loc[predicted.dropna().index]
    name = "b[T.yes]" if cell.model == "ate" else MODELS[cell.model][1]
    y = scored["b"] == "yes" if cell.model == "ate" else scored[name]
    metric, loss = fit.nuisance_loss.loc[name, ["metric", "loss"]]
    weights = scored["w"] ** ("weights" in question.keywords)
    assert_allclose(METRICS[metric](y, predicted[name].dropna(), sample_weight=weights), loss, 1e-6)


LAWS = reset_is_a_fit_with_the_squared_prediction, held_out_predictions_have_the_out_of_fold_loss


def obeys(cell):
    question = Question.of(cell)

    def fit_one_split():
        return question.model().fit(**question.options, folds=question._folds(0))

    if not isinstance(fit := attempt(fit_one_split if cell.is_dml else question.fit), Exception):
        check_all(cell, ((law, question, fit) for law in LAWS))


GRID = [cell for cell in whole_grid() if not refusals.required(cell, "fit")]
#: One cell for each model, method and set of effects, among those with DML and those with RESET.
SAMPLE = {
    (cell.is_dml, not refusals.required(cell, "reset"), axis, value): cell
    for cell in random.Random(0).sample(GRID, len(GRID))
    for axis, value in zip(AXES, cell, strict=True)
    if axis in ("model", "method", "effects")
}


@pytest.mark.parametrize("cell", list(dict.fromkeys(SAMPLE.values())), ids=str)
def test_the_sample(cell):
    obeys(cell)


@pytest.mark.slow
@pytest.mark.parametrize("cell", GRID, ids=str)
def test_the_whole_grid(cell):
    obeys(cell)
