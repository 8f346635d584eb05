"""A law: any method of any result answers as a plain result with those numbers would."""

import io
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import refusals
from grid import Question, attempt, covering_sample, points, whole_grid
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from shortfalls import check_all
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import dyadic_dml
from dyadic_dml import DyadicResults, plots, regression_table
from dyadic_dml.exceptions import SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore")


def is_refused(cell):
    return bool(refusals.required(cell, "fit"))


def plain_twin(results, places):
    """statsmodels' results for the parameters at these places alone."""
    names = [f"p{k}" for k in places]
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
    cov = results.cov_params().to_numpy()[np.ix_(places, places)]
    twin = LikelihoodModelResults(model, results.params.to_numpy()[places], cov)
    twin.use_t, twin.df_resid = results.use_t, results.df_resid_inference
    return twin


def check_tests(results, known):
    twin = plain_twin(results, known)
    labels, names = results.params.index, results.node_influence.columns
    identity, some = np.eye(len(labels)), known[-2:]
    assert_allclose(results.conf_int().iloc[known], twin.conf_int())
    assert_allclose(results.pvalues.iloc[known], twin.pvalues)
    rows = identity[some] + 2 * identity[some[0]]
    text = ", ".join(f"`{names[k]}` + 2 * `{names[some[0]]}` = 0.5" for k in some)
    forms = [
        (text, (rows[:, known], np.full(len(some), 0.5))),
        (rows, rows[:, known]),
        ({labels[some[0]]: 1}, {f"p{some[0]}": 1}),
    ]
    for ours, theirs in forms:
        assert_allclose(results.t_test(ours).summary_frame(), twin.t_test(theirs).summary_frame())
        assert_allclose(results.f_test(ours).pvalue, twin.f_test(theirs).pvalue, 1e-5)
        assert_allclose(results.wald_test(ours).pvalue, twin.wald_test(theirs).pvalue, 1e-5)
    table = results.wald_test_terms().table
    for name, pvalue in zip(names, results.pvalues, strict=True):
        if name in table.index and table.loc[name, "df_constraint"] == 1:
            assert_allclose(table.loc[name, "pvalue"], pvalue, 1e-6, np.finfo(float).tiny)


def check_combinations(results, known):
    """A sum is the `t_test`, as text and as a function, and a product has its literal error."""
    labels, names = results.params.index, results.node_influence.columns
    a, b = known[0], known[-1]
    text = f"`{names[a]}` + 2 * `{names[b]}`"
    combined = results.combine(
        {
            "text": text,
            "function": lambda params: params.loc[[labels[a], labels[b]]] @ [1, 2],
            "product": f"`{names[a]}` * `{names[b]}`",
        }
    )
    test = results.t_test(text).summary_frame().to_numpy()[0]
    ours = np.column_stack([combined.params, combined.bse, combined.tvalues, combined.pvalues])
    assert_allclose(np.column_stack([ours, combined.conf_int()])[:2], [test, test])
    slopes, cov = results.params.to_numpy()[[b, a]], results.cov_params(column=[a, b])
    assert_allclose(combined.bse["product"] ** 2, slopes @ cov @ slopes)


def check_joint_inference(results, known):
    labels = results.params.index
    for method in (results.simultaneous_conf_int, results.romano_wolf):
        every, alone = (method(terms=terms, n_boot=200) for terms in (labels, labels[known]))
        assert list(every.index) == list(labels)
        assert_allclose(every.iloc[known], alone)
        assert np.isfinite(alone.to_numpy()).all() and len(every.dropna()) == len(known)
        assert set(method(n_boot=200).index) <= set(labels)


def check_reports(results, known):
    label, place = results.params.index[known[-1]], known[-1]
    for summary in (results.summary(), results.summary2()):
        assert all(len(getattr(summary, f"as_{form}")()) for form in ("text", "html", "latex"))
    assert_allclose(results.summary2().tables[1].iloc[:, 1], results.bse)
    assert regression_table(results).as_text() and str(summary_col([results]))
    for term in (label, results.node_influence.columns[place]):
        frame = plots.coefficient_frame(results, [term])
        assert_allclose(frame[["lower", "upper"]], results.conf_int().iloc[[place]])
    assert len(plots.coefficients(results, [label], ax=Figure().subplots()).containers) == 1
    (bar,) = plots.influence(results, label, top=1, ax=Figure().subplots()).patches
    largest = results.node_influence.iloc[:, place].abs().max()
    assert_allclose(abs(bar.get_width()), largest / results.bse.iloc[place])


def check_storage(results):
    copy = pickle.loads(pickle.dumps(results))
    copy.save(file := io.BytesIO(), remove_data=True)
    again = DyadicResults.load(io.BytesIO(file.getvalue()))
    assert list(again.params.index) == list(results.params.index)
    assert_allclose(again.cov_params(), results.cov_params())
    pd.testing.assert_frame_equal(again.node_influence, results.node_influence)
    assert_allclose(again.romano_wolf(n_boot=200), results.romano_wolf(n_boot=200))
    assert str(again.summary()) == str(results.summary())


def check_unknown_errors(results):
    for place in np.flatnonzero(np.isnan(np.diag(results.cov_params()))):
        row = np.eye(len(results.params))[[place]]
        assert np.isnan([results.t_test(row).pvalue, results.wald_test(row).pvalue]).all()


def checks_of(results):
    yield from ((check, results) for check in (check_storage, check_unknown_errors))
    if len(known := np.flatnonzero(results.bse.notna())):
        for check in (check_tests, check_combinations, check_joint_inference, check_reports):
            yield check, results, known


def obeys(results):
    for check, *arguments in checks_of(results):
        check(*arguments)


def kinds_of_result(fit, data):
    yield fit
    yield fit.combine({"Bounded": lambda params: np.arctan(params.iloc[-1])})
    yield attempt(fit.average_effects)
    yield attempt(lambda: fit.average_effects("d", by=data["half"] - 1.5))
    if "I(d ** 2)" in fit.params:
        yield attempt(fit.average_predictions, {"d": points(data)})
    yield from (getattr(fit, name, None) for name in ("by_event", "by_cohort", "by_time"))


def cell_obeys(cell):
    question = Question.of(cell)
    if not isinstance(fit := attempt(question.fit), Exception):
        kinds = kinds_of_result(fit, question.data)
        found = (one for one in kinds if not isinstance(one, Exception | None))
        check_all(cell, (call for one in found for call in checks_of(one)))


#: One cell for each method and covariance, and one for each model.
SAMPLE = {
    key: cell
    for cell in covering_sample(is_refused)
    for key in ((cell.method, cell.cov), cell.model)
    if not is_refused(cell)
}


@pytest.mark.parametrize("cell", list(dict.fromkeys(SAMPLE.values())), ids=str)
def test_the_sample(cell):
    cell_obeys(cell)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [cell for cell in whole_grid() if not is_refused(cell)], ids=str)
def test_the_whole_grid(cell):
    cell_obeys(cell)


ODD = ["(a) = b", "-1", "x, y", "$_%", "1e3", "2 * 3"]
PERIODS = {
    "negative": np.arange(-4, 2),
    "floats": 2000 + np.arange(6) / 4,
    "dates": pd.date_range("2001-01-01", periods=6, freq="MS"),
    "hours": pd.date_range("2001-01-01", periods=6, freq="12h", tz="Europe/Paris"),
    "days": pd.date_range("2001-01-01", periods=6).date,
    "quarters": pd.period_range("2001", periods=6, freq="Q"),
    "years": pd.period_range("2001", periods=6, freq="Y"),
    "durations": pd.to_timedelta(np.arange(-3, 3), "D"),
    "intervals": pd.cut(np.arange(6) + 0.5, np.arange(7)),
    "text": pd.Categorical(ODD, ODD, ordered=True),
    "tuples": pd.MultiIndex.from_product([[2001, 2002], [1, 2, 3]]),
}


@pytest.fixture(scope="module")
def panel():
    """The last cohort is one node's agreements, so it has no standard error."""
    rng = np.random.default_rng(0)
    i, j, t = np.indices((10, 10, 6)).reshape(3, -1)
    start = np.where((i == 0) & (j < 5), 4, rng.choice([2, 3, 99], (10, 10))[i, j])
    data = pd.DataFrame({"i": i, "j": j, "t": t, "d": 1 * (t >= start)})
    return data.assign(y=rng.normal(size=len(i)), x=rng.normal(size=len(i)))[i != j]


def study_of(panel, periods):
    model = dyadic_dml.dyadic_ols("y ~ d + x | i^j + t", panel, ("i", "j"))
    time = periods[panel["t"].to_numpy()]
    return model.fit_staggered("d", time, comparison="never", cov_type="node")


@pytest.mark.parametrize("periods", PERIODS.values(), ids=PERIODS)
def test_any_labels(panel, periods):
    study = study_of(panel, periods)
    assert list(study.by_cohort.params.index) == list(periods[2:5])
    assert study.by_cohort.bse.isna().tolist() == [False, False, True]
    for results in (study, study.by_event, study.by_cohort, study.by_time):
        obeys(results)
    plots.event_study(study, ax=Figure().subplots())
    model = dyadic_dml.dyadic_ols("y ~ x", panel, ("i", "j"))
    obeys(model.fit().average_effects(by=periods[panel["t"].to_numpy()]))


@pytest.mark.parametrize("kind", [kind for kind in PERIODS if kind != "negative"])
def test_a_name_needs_no_backticks(panel, kind):
    cohorts = study_of(panel, PERIODS[kind]).by_cohort
    first, second, _ = cohorts.node_influence.columns
    test = cohorts.t_test(f"{second} - 0.5 * {first} = 0.25")
    assert_allclose(test.tvalue, cohorts.t_test(([-0.5, 1, 0], 0.25)).tvalue)


def test_a_test_that_could_mean_two_things_or_none_is_refused(panel):
    study = study_of(panel, PERIODS["floats"])
    with pytest.raises(SpecificationError, match="backticks"):
        study.by_event.t_test("0.25 = 0")
    assert_allclose(study.by_event.t_test("`.25` = 0").pvalue, study.by_event.pvalues[0.25])
    for text in ("1999 = 0", "`1999` = 0", "2000.5 * 2000.75 = 0", "rta = 0"):
        with pytest.raises(SpecificationError, match=r"2000\.5"):
            study.by_cohort.t_test(text)
    with pytest.raises(SpecificationError, match="no standard error"):
        plots.influence(study.by_cohort, 2001)
