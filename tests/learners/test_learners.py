"""scikit-learn estimators as learners."""

import warnings

import numpy as np
import pytest
from cases import MODELS, assert_same, folds_of, make, model
from numpy.testing import assert_allclose
from scipy import special
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    LassoCV,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC

from dyadic_dml import PostLasso
from dyadic_dml._learners.base import Context
from dyadic_dml.exceptions import SpecificationError

SMALL = {"n_estimators": 5, "min_samples_leaf": 30}
LEARNERS = {
    "pipeline": make_pipeline(StandardScaler(), Ridge()),
    "forest": RandomForestRegressor(**SMALL),
    "classifier": RandomForestClassifier(**SMALL),
    "boosting": HistGradientBoostingRegressor(max_iter=8, max_depth=3, learning_rate=0.3),
    "no weights": KNeighborsRegressor(40),
}


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("kind", MODELS)
def test_one_estimator_serves_every_nuisance_of_every_model(kind, name):
    data = make(kind, 60, node_effects=False, theta=0.5).assign(w=lambda f: 1 + (f["x4"] > 0))
    fit = model(kind, data, weights="w").fit(learner=LEARNERS[name], n_rep=1, n_folds=2)
    assert abs(fit.params["d"] - 0.5) < 3 * fit.bse["d"] < 0.8
    assert list(fit.nuisance_loss.index) == ["y", "d", "z1"][: 2 + (kind == "iv")]
    assert fit.selected.empty


def curved(kind):
    data, rng = make("ols", 90, node_effects=False), np.random.default_rng(1)
    bend = 2 * data["x1"] ** 2
    data["d"] += bend
    index = 0.5 * data["d"] - bend
    y = (
        rng.random(len(data)) < special.expit(index)
        if kind == "logit"
        else index + rng.normal(size=len(data))
    )
    return data.assign(y=y)


@pytest.mark.parametrize("kind", ["logit", "ols"])
def test_a_flexible_learner_removes_confounding_that_a_linear_one_cannot(kind):
    def quadratic(last):
        return make_pipeline(PolynomialFeatures(2), last)

    outcome = LogisticRegression(C=100) if kind == "logit" else Ridge()
    built, options = model(kind, curved(kind)), {"n_rep": 1, "n_folds": 4, "crossfit": "all"}
    flexible = built.fit(
        learner={"outcome": quadratic(outcome), "target": quadratic(Ridge())}, **options
    )
    linear = built.fit(**options)
    assert abs(flexible.params["d"] - 0.5) < 3 * flexible.bse["d"]
    assert abs(linear.params["d"] - 0.5) > 6 * linear.bse["d"]
    assert (flexible.nuisance_loss["loss"] < linear.nuisance_loss["loss"]).all()


def test_least_squares_equals_an_unpenalised_lasso_and_reports_its_loss():
    data = make("ols").assign(w=lambda f: np.exp(f["x2"]))
    folds, built = folds_of(data), model("ols", data, "y ~ d + x1", weights="w")
    fit = built.fit(learner=LinearRegression(), folds=folds)
    assert_same(fit, built.fit(learner=PostLasso(0), folds=folds))
    first, second, x = (
        data["node_i"].map(folds),
        data["node_j"].map(folds),
        data[["x2", "x3", "x4"]],
    )
    for k in range(3):
        train, test = (first != k) & (second != k), (first == k) & (second == k)
        reference = LinearRegression().fit(x[train], data["y"][train], data["w"][train])
        data.loc[test, "error"] = data["y"][test] - reference.predict(x[test])
    scored = data.dropna()
    assert_allclose(
        fit.nuisance_loss.loc["y", "loss"], np.average(scored["error"] ** 2, weights=scored["w"])
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [("logit", {}), ("poisson", {}), ("ols", {}), ("ols", {"score": "iv-type"})],
)
def test_several_targets_and_unpenalised_controls_with_an_estimator(kind, options):
    built = model(kind, make(kind, 70, node_effects=False), "y ~ d + x1", always="x2")
    options = {"n_rep": 1, "n_folds": 3, **options}
    outcome = {"logit": LogisticRegression(), "poisson": LEARNERS["boosting"], "ols": Ridge()}[kind]
    fit, reference = (
        built.fit(learner={"outcome": outcome, "target": Ridge()}, **options),
        built.fit(**options),
    )
    assert (abs(fit.params - reference.params) < 1.5 * reference.bse).all()
    assert np.corrcoef(fit.predict(), reference.predict())[0, 1] > 0.95


@pytest.mark.parametrize(
    "learner",
    [
        {"outcome": PoissonRegressor(alpha=0), "target": Ridge()},
        HistGradientBoostingRegressor(loss="poisson", max_iter=15, max_depth=2, learning_rate=0.3),
    ],
    ids=["glm", "boosting"],
)
def test_poisson_losses(learner):
    fit = model("poisson", make("poisson", 60, node_effects=False)).fit(
        learner=learner, n_rep=1, n_folds=2
    )
    assert abs(fit.params["d"] - 1) < 3 * fit.bse["d"] < 0.5


def test_learners_are_seeded_from_rng_and_left_unfitted():
    data, forest = make("ols"), RandomForestRegressor(**SMALL)
    options = {"learner": forest, "folds": folds_of(data)}
    first = model("ols", data).fit(rng=1, **options)
    assert_same(
        first, model("ols", data.sample(frac=1, random_state=0)).fit(rng=1, **options), rtol=1e-10
    )
    assert first.params["d"] != model("ols", data).fit(rng=2, **options).params["d"]
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


@pytest.mark.parametrize(
    "learner",
    [
        PostLasso("cv"),
        HistGradientBoostingClassifier(max_iter=2),
        {"outcome": LogisticRegression(), "target": make_pipeline(StandardScaler(), LassoCV())},
        GridSearchCV(Ridge(), {"alpha": [1, 10]}, cv=2),
    ],
    ids=["cv", "classifier", "LassoCV", "search"],
)
def test_every_inner_split_is_by_node(monkeypatch, learner):
    overlaps, original = [], Context.inner

    def spy(context, rows, *args, **options):
        parts = original(context, rows, *args, **options)
        ends = np.column_stack([rows.network.i, rows.network.j])
        overlaps.extend(len(np.intersect1d(ends[a], ends[b])) for a, b in parts)
        return parts

    monkeypatch.setattr(Context, "inner", spy)
    model("logit", make("logit", 50)).fit(learner=learner, n_rep=1, n_folds=2)
    assert len(overlaps) >= 12
    assert not any(overlaps)


def test_a_search_gets_the_node_splits():
    seen = []

    class SpyCV(LassoCV):
        def fit(self, x, y):
            seen.append(self.cv)
            return super().fit(x, y)

    model("ols", make("ols")).fit(learner=SpyCV(), n_rep=1, n_folds=2)
    assert [len(cv) for cv in seen] == [3] * 4


def test_a_learners_warning_reaches_the_user_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model("ols", make("ols")).fit(
            learner=MLPRegressor(hidden_layer_sizes=(3,), max_iter=2), n_rep=2
        )
    assert [w.category for w in caught] == [ConvergenceWarning]


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(), "also needs a regression"),
        (LinearSVC(), "no probabilities"),
        (Ridge, "not a learner"),
        ("lasso", "not a learner"),
        ({"outcom": Ridge()}, "Did you mean 'outcome'"),
    ],
)
def test_bad_learners(learner, message):
    with pytest.raises(SpecificationError, match=message):
        model("logit", make("logit")).fit(learner=learner)
