"""An event study's results read labels as labels, and their refusals give the true cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dyadic_dml import dyadic_logit, dyadic_ols
from dyadic_dml.exceptions import DataWarning, EstimationError, SpecificationError

NODES = ("i", "j")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    i, j, t = np.indices((12, 12, 6)).reshape(3, -1)
    start = rng.choice([2, 3, 4, 99], (12, 12))[i, j]
    data = pd.DataFrame({"i": i, "j": j, "year": 2000 + t, "d": 1 * (t >= start)})
    data["date"] = pd.to_datetime(data["year"].astype(str), format="%Y")
    return data.assign(y=rng.normal(size=len(i)))[i != j]


def study_of(panel, time="year"):
    model = dyadic_ols("y ~ d | i^j + year", panel, NODES)
    return model.fit_staggered("d", time, comparison="never", cov_type="pair")


def test_a_column_is_a_name_or_a_position_and_warns_if_it_could_be_a_period(panel):
    study = study_of(panel)
    events, cohorts = study.by_event, study.by_cohort
    assert_allclose(events.cov_params(column="0"), events.bse[0] ** 2)
    assert_allclose(cohorts.cov_params(column=[2004, 0]), cohorts.cov_params().iloc[[2, 0], [2, 0]])
    with pytest.warns(DataWarning, match="position.*'-4'"):
        assert_allclose(events.cov_params(column=0), events.bse.iloc[0] ** 2)
    with pytest.warns(DataWarning, match="position"):
        events.t_test({-1: 0})
    with pytest.raises(SpecificationError, match="2002"):
        cohorts.t_test({2005: 0})


@pytest.mark.parametrize(("time", "day"), [("year", ""), ("date", "-01-01")])
def test_a_cohort_that_does_not_exist_is_not_a_constant(panel, time, day):
    cohorts = study_of(panel, time).by_cohort
    for absent in (2001, 2005):
        with pytest.raises(SpecificationError, match=f"{absent} is not among"):
            cohorts.t_test(f"2002{day} = {absent}{day}")
    for text, constant in [(f"`2002{day}` = 2005", 2005), (f"2002{day} = 2", 2)]:
        tvalue = (cohorts.params.iloc[0] - constant) / cohorts.bse.iloc[0]
        assert_allclose(cohorts.t_test(text).tvalue, tvalue)


@pytest.mark.parametrize("time", ["year", "date", None])
def test_labelled_weights_are_matched_by_label(panel, time):
    plain = dyadic_ols("y ~ d + i", panel, NODES)
    fit = study_of(panel, time).by_cohort if time else plain.fit(cov_type="pair")
    row, cov = np.array([1.0, -2, 0]), fit.cov_params()
    weights, variance = pd.Series(row, fit.params.index).iloc[[1, 2, 0]], row @ cov @ row
    for given in (weights, weights.to_frame().T, [weights], (weights, 0), pd.Series(row)):
        assert_allclose(fit.t_test(given).effect, row @ fit.params)
        assert_allclose(fit.wald_test(given).statistic, (row @ fit.params) ** 2 / variance)
    assert_allclose(fit.cov_params(weights, cov_p=cov.iloc[::-1, ::-1], other=weights), variance)
    with pytest.warns(DataWarning, match="'typo' are not parameters"):
        fit.t_test(weights.set_axis([*weights.index[:2], "typo"]))


@pytest.mark.parametrize("method", ["average_effects", "get_margeff", "sensitivity"])
def test_averages_say_why_they_have_no_further_effects(panel, method):
    study, effects = study_of(panel), dyadic_ols("y ~ d", panel, NODES).fit().average_effects()
    for results in (study, study.by_event, effects):
        with pytest.raises(SpecificationError, match=r"are not coefficients|is for dyadic_ols"):
            getattr(results, method)()


def test_a_restored_model_that_dropped_rows_is_to_be_built_again(panel):
    data = panel.assign(y=panel["y"].mask(panel.index % 7 == 0))
    fit = dyadic_ols("y ~ d | i^j + year", data, NODES).fit(cov_type="pair")
    with pytest.raises(SpecificationError, match="Build the model again"):
        pickle.loads(pickle.dumps(fit)).model.fit_staggered("d", "date")


def test_separation_is_not_blamed_on_the_comparison_group(panel):
    data = panel.assign(link=1 * ((panel["y"] > 0) | (panel["d"] == 1)))
    with pytest.raises(EstimationError, match="separation"):
        dyadic_logit("link ~ d | i^j + year", data, NODES).fit_staggered("d", "year")
