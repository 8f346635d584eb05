"""``cov_kwds={"exact": True}``, where the laws do not reach: its options, refusals and reports."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import parallel_config
from numpy.testing import assert_allclose

from dyadic_dml import DyadicResults, with_dyadic_cov
from dyadic_dml._limits import LIMITS
from dyadic_dml.exceptions import CovarianceWarning, DesignSizeError, SpecificationError

NODES = ("node_i", "node_j")
EXACT = {"cov_type": "jackknife", "cov_kwds": {"exact": True}}
THREE_WAY = "node_i:t + node_j:t + node_i:node_j"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.indices((9, 9, 4)).reshape(3, -1).T, columns=[*NODES, "t"])
    frame = frame.query("node_i != node_j").reset_index(drop=True)
    frame["d"], frame["x"] = rng.normal(size=(2, len(frame)))
    frame["y"] = rng.poisson(np.exp(1 + 0.5 * frame["d"]) * rng.gamma(4, 0.25, len(frame)))
    frame["s"] = 1 * (frame["t"] >= rng.integers(1, 7, (9, 9))[frame["node_i"], frame["node_j"]])
    return frame.assign(link=1 * (frame["y"] > 2))


def without(data, node):
    return data[(data[list(NODES)] != node).all(axis=1)]


def by_hand(estimate, data):
    """Each node's change in ``estimate(rows)``, from separate fits."""
    return np.array([estimate(data) - estimate(without(data, node)) for node in range(9)])


def notes(results):
    return " ".join(str(results.summary()).split())


def test_the_formula_and_the_summary_survive_saving(data):
    build = partial(smf.dyadic_poisson, "y ~ d | node_i + node_j")
    changes = by_hand(lambda rows: build(rows).fit(cov_type="HC0").params["d"], data)
    pair = pair_variance(data)
    expected = pair + max(7 / 9 * ((changes - changes.mean()) ** 2).sum() - 2 * pair, 0)
    build(data).fit(**EXACT).save(file := io.BytesIO())
    fit = DyadicResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(fit.node_influence["d"], changes, atol=1e-8)
    assert_allclose(fit.bse["d"] ** 2, expected, rtol=1e-6)
    assert "It is exact" in notes(fit) and "It is exact" in notes(fit.average_effects())
    assert "It is exact" not in notes(build(data).fit(cov_kwds={"exact": False}))


def pair_variance(data):
    """statsmodels' pair-clustered variance, with dummies for the effects."""
    pair = 9 * data[list(NODES)].min(axis=1) + data[list(NODES)].max(axis=1)
    model = smf.glm("y ~ d + C(node_i) + C(node_j)", data, family=sm.families.Poisson())
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": pair, "use_correction": False})
    return fit.bse["d"] ** 2


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")
def test_zeros_that_are_separated_only_without_a_node(data):
    """Node 0 has all the positive flows among the rows with w = 1."""
    data["w"] = 1 * (data["x"] > 0.5)
    data["y"] *= (data["w"] == 0) | (data["node_i"] == 0)
    build = partial(smf.dyadic_poisson, "y ~ d | node_i + node_j", always="w")
    with pytest.warns(CovarianceWarning, match="node 0, the coefficient of 'w' is not identified"):
        fit = build(data).fit(**EXACT)
    changes = by_hand(lambda rows: build(rows).fit(cov_type="HC0").params["d"], data)
    assert_allclose(fit.node_influence["d"], changes, atol=1e-8)


def test_targets_that_are_collinear_without_a_node_are_both_named(data):
    data["e"] = data["d"] + data["x"] * (data["node_i"] == 0)
    for formula in ("y ~ d + e", "y ~ d + e | node_i + node_j"):
        with pytest.warns(CovarianceWarning, match="'d' is not identified. Nor is that of 'e'"):
            smf.dyadic_poisson(formula, data).fit(**EXACT)


def test_marginal_effects_are_refitted(data):
    build = partial(smf.dyadic_logit, "link ~ d + x")
    changes = by_hand(
        lambda rows: smf.logit("link ~ d + x", rows).fit(disp=0).get_margeff().margeff, data
    )
    fit = build(data).fit(**EXACT)
    assert_allclose(fit.average_effects().node_influence, changes, atol=1e-8)
    assert_allclose(fit.get_margeff().margeff_se, fit.average_effects().bse)


def test_average_effects_after_selection_are_exact(data):
    build = partial(smf.dyadic_poisson, "y ~ d", data.assign(x=data["x"] + data["d"]))
    effects = build(controls="x").fit(method="double-selection", **EXACT).average_effects()
    whole = build(always="x").fit(**EXACT).average_effects("d")
    assert_allclose(effects.node_influence, whole.node_influence, atol=1e-8)


def test_average_effects_say_that_they_are_not_exact_after_a_bias_correction(data):
    fit = smf.dyadic_logit("link ~ d | node_i + node_j", data).fit(bias_correction=True, **EXACT)
    with pytest.warns(CovarianceWarning, match="average effects is not exact"):
        assert "linear in them" in notes(fit.average_effects())


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
def test_workers_change_no_number_and_a_bar_counts_the_nodes(data, capsys):
    event_study = smf.dyadic_poisson(f"y ~ s | {THREE_WAY}", data).fit_staggered
    for fit in (
        smf.dyadic_poisson("y ~ d", data).fit,
        smf.dyadic_poisson(f"y ~ d | {THREE_WAY}", data).fit,
        smf.dyadic_iv("y ~ d | node_i", data.eval("z = d + x"), instruments="z").fit,
        partial(event_study, "s", "t"),
    ):
        with parallel_config("loky"):  # Unless it is named, so small a fit starts no worker.
            shared = fit(n_jobs=2, progress=True, **EXACT)
        assert "9/9" in capsys.readouterr().err
        assert_allclose(shared.bse, fit(**EXACT).bse, rtol=1e-10)
    assert "It is exact" in notes(shared.by_event)


def test_statsmodels_own_fits(data):
    exact = partial(with_dyadic_cov, node_i="node_i", node_j="node_j", kind="jackknife")
    for stock, ours in ((smf.poisson, smf.dyadic_poisson), (smf.ols, smf.dyadic_ols)):
        fit = exact(stock("y ~ d", data).fit(disp=0), cov_kwds={"exact": True})
        assert_allclose(fit.bse, ours("y ~ d", data).fit(**EXACT).bse, rtol=1e-6)
        assert "It is exact" in fit.cov_kwds["description"]
    other = smf.glm("y ~ d", data, family=sm.families.NegativeBinomial(alpha=1)).fit()
    with pytest.raises(SpecificationError, match="leave cov_kwds out"):
        exact(other, cov_kwds={"exact": True})
    with pytest.raises(SpecificationError, match='only to kind="jackknife"'):
        exact(other, kind="dyadic", cov_kwds={"exact": True})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dml", "cov_kwds": {"exact": True}}, "DML has none"),
        ({"method": "mle", "cov_kwds": {"exact": True}}, 'only to cov_type="jackknife"'),
        ({"method": "mle", **EXACT, "cov_type": "cluster"}, 'only to cov_type="jackknife"'),
        ({"method": "mle", **EXACT, "cov_kwds": {"exact": "yes"}}, "True or False"),
        ({"method": "mle", **EXACT, "cov_kwds": {"exakt": True}}, "takes only"),
        ({"method": "mle", **EXACT, "cov_kwds": True}, "takes only"),
        ({"method": "mle", **EXACT, "n_jobs": 0}, "n_jobs=0"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(SpecificationError, match=message):
        smf.dyadic_ols("y ~ d", data, controls="x").fit(**options)


def test_too_many_refits_are_refused(data, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows refitted", 1000)
    with pytest.raises(DesignSizeError, match="Leave cov_kwds out"):
        smf.dyadic_poisson("y ~ d", data).fit(**EXACT)
