"""A Dask DataFrame gives the numbers of the same rows in memory, or a refusal that names why."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CONTROLS, MODELS, assert_same, make, model, partitioned
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import dyadic_dml
from dyadic_dml import DyadicModel, DyadicOLS, DyadicResults, PostLasso, Score
from dyadic_dml._design import tuning
from dyadic_dml.exceptions import (
    CollinearityWarning,
    DataWarning,
    DesignSizeError,
    SeparationWarning,
    SpecificationError,
)

SHORT = {"n_folds": 3, "n_rep": 2}


def both(kind, data, *formula, fit=(), n_partitions=3, **options):
    fits = [
        model(kind, one, *formula, **options).fit(**dict(fit))
        for one in (data, partitioned(data, n_partitions))
    ]
    assert_same(*fits, rtol=1e-8)
    assert str(fits[0].summary()) == str(fits[1].summary())
    return fits


@pytest.mark.parametrize("options", [{"method": "mle"}, {"method": "double-selection"}, SHORT])
@pytest.mark.parametrize("kind", MODELS)
def test_every_model_and_method(kind, options):
    # Shuffled, so that a pair's two rows, and a node's, lie in different partitions.
    data = make(kind, 40).sample(frac=1, random_state=0)
    local, remote = both(kind, data.assign(x2=data["x2"] + 2000), fit=options)
    assert_allclose(remote.node_influence, local.node_influence, atol=1e-8)
    pd.testing.assert_series_equal(remote.predict(), local.predict(), rtol=1e-8)
    assert_same(remote.average_effects(), local.average_effects(), rtol=1e-8)
    assert remote.model.exog is None


@pytest.mark.parametrize("cov_type", ["jackknife", "pair", "node", "HC0", "nonrobust"])
@pytest.mark.parametrize("kind", ["poisson", "iv"])
def test_every_error_with_weights_self_pairs_and_many_partitions(kind, cov_type):
    data = make(kind, 25).sample(frac=1, random_state=0).assign(w=lambda f: 1 + f["x3"] ** 2)
    data = pd.concat([data, data[:30].assign(node_j=data["node_i"][:30])], ignore_index=True)
    options = {"weights": "w", "self_pairs": "keep", "offset": "x4", "controls": "x1 + x2"}
    fit = {"method": "mle", "cov_type": cov_type}
    both(kind, data, fit=fit, n_partitions=10 if cov_type == "jackknife" else 2, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"crossfit": "all"},
        {"crossfit": "iid"},
        {"score": "iv-type"},
        {"learner": PostLasso("cv")},
        {"learner": PostLasso(0.05, l1_ratio=0.5)},
    ],
)
def test_options_of_dml(options):
    both("ols", make("ols"), "y ~ d + x1", fit=SHORT | options)


def test_gram_columns_on_demand_and_sparse_partitions(monkeypatch):
    monkeypatch.setattr(tuning, "WHOLE_GRAM", 0)
    monkeypatch.setattr(tuning, "SPARSE_FROM", 0)
    data = make("ols", 40).assign(g=lambda f: np.arange(len(f)) % 30)
    data["y"] += 5 * (data["g"] == 7)
    remote = both("ols", data, controls="x1 + x2 + C(g)", fit=SHORT)[1]
    assert remote.selected.loc["C(g)[T.7]", "y"] == 1


def test_no_intercept_and_the_likelihood():
    data = make("logit").assign(x1=lambda f: f["x1"] + 100)
    local, remote = both("logit", data, "y ~ 0 + d + x1", controls=None)
    for name in ("loglike", "score", "hessian"):
        found = (getattr(fit.model, name)(local.params * 0.9) for fit in (local, remote))
        assert_allclose(*found, rtol=1e-9)


def test_collinear_columns_and_separated_rows():
    data = make("poisson").assign(twin=lambda f: f["x1"] - f["x2"])
    data["rare"] = 1 * ((data["y"] == 0) & (data.index % 40 == 0))
    with pytest.warns(CollinearityWarning), pytest.warns(SeparationWarning):
        local, remote = both("poisson", data, controls=None, always="x1 + x2 + twin + rare")
    assert remote.omitted == {"twin": "collinear", "rare": "separating"}
    assert remote.nobs == local.nobs == len(data) - data["rare"].sum()


def test_node_dummies_are_recognised():
    data = make("ols", 15)
    local, remote = both("ols", data, "y ~ d + C(node_i)", controls=None, fit={"cov_type": "pair"})
    assert remote.node_effects == local.node_effects != []


def test_treatments_and_sensitivity():
    data = make("ols", 40).assign(d=lambda f: 1 * (f["d"] > 0), g=lambda f: f.index % 2)
    local, remote = both("ate", data, fit=SHORT, by="g", clip=0.001)
    assert_allclose(remote.sensitivity().robustness_value, local.sensitivity().robustness_value)


def test_new_rows_may_be_a_dask_frame():
    data = make("logit")
    fit = model("logit", data).fit(method="mle")
    pd.testing.assert_series_equal(fit.predict(partitioned(data)), fit.predict(data))


def test_results_are_saved_without_their_data():
    data, file = make("logit"), io.BytesIO()
    local, remote = both("logit", data, fit=SHORT)
    for attempt in (lambda: remote.save(file), lambda: pickle.dumps(remote.model)):
        with pytest.raises(SpecificationError, match="remove_data=True"):
            attempt()
    remote.save(file := io.BytesIO(), remove_data=True)
    loaded = DyadicResults.load(io.BytesIO(file.getvalue()))
    assert_same(loaded, local)
    assert_allclose(loaded.predict(data), local.predict(), rtol=1e-8)


class ReadsControls(Score):
    def fit(self, train):
        return {"first": lambda rows: rows.y * train.x[:, 0].mean()}

    def score(self, theta, rows, eta):
        return rows.y - eta["first"] - theta[0]


WIDE = [f"x{k}" for k in range(1, 61)]
REFUSED = {
    "Ridge": lambda data: model("ols", data).fit(learner={"target": Ridge()}),
    "n_jobs=": lambda data: model("ols", data).fit(n_jobs=2),
    "get_margeff": lambda data: model("logit", data).fit(method="mle").get_margeff(),
    "average_effects": lambda data: (
        dyadic_dml.dyadic_ols("y ~ " + "+".join(WIDE[:20]), data).fit(cov_type="pair")
    ).average_effects(),
    "rows.x": lambda data: DyadicModel.from_formula(
        "y ~ d", data, controls=WIDE, score=ReadsControls()
    ).fit(),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_the_rows_here_is_refused_by_name(name):
    with pytest.raises(SpecificationError, match="Dask DataFrame") as caught:
        REFUSED[name](partitioned(make("logit", 30, 60)))
    assert name in str(caught.value)


def test_without_a_client_the_limit_is_on_the_whole_design():
    data = partitioned(make("ols", 60), 10)
    with pytest.raises(DesignSizeError, match="no Dask client"):
        model("ols", data, max_gb=1e-4)
    with pytest.raises(DesignSizeError, match="no Dask client"):
        model("ols", data, controls=f"({'+'.join(CONTROLS)})**4", max_gb=3e-4)


def test_the_array_classes_say_that_they_collect():
    data = make("ols")
    lazy = partitioned(data)
    with pytest.warns(DataWarning, match="into this process"):
        DyadicOLS(lazy["y"], lazy[["d"]], data[["node_i", "node_j"]])
