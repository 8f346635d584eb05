"""Stacks, searches, pipelines, LightGBM and XGBoost."""

import numpy as np
import pytest
import sklearn
from cases import MODELS, assert_same, make, model
from joblib import parallel_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import (
    BaggingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
)
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RandomizedSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC

from dyadic_dml import PostLasso
from dyadic_dml._design.design import Rows
from dyadic_dml._learners.base import Context
from dyadic_dml._learners.cloning import configured
from dyadic_dml.exceptions import DataWarning, SpecificationError

ONCE = {"n_rep": 1, "n_folds": 3}


def boosters(name, kind):
    library = pytest.importorskip(name)
    settings = {"n_estimators": 12, "max_depth": 2, "learning_rate": 0.4, "n_jobs": 1}
    settings |= {"verbose": -1} if name == "lightgbm" else {}
    stem = {"lightgbm": "LGBM", "xgboost": "XGB"}[name]
    if kind == "poisson":
        settings["objective"] = {"lightgbm": "poisson", "xgboost": "count:poisson"}[name]
    binary = kind in ("logit", "probit")
    return getattr(library, stem + ("Classifier" if binary else "Regressor"))(**settings)


@pytest.mark.parametrize("name", ["lightgbm", "xgboost"])
@pytest.mark.parametrize("kind", MODELS)
def test_boosting_libraries_recover_the_truth(kind, name):
    built = model(kind, make(kind, 60, node_effects=False, theta=0.5))
    fit = built.fit(learner=boosters(name, kind), n_rep=1, n_folds=2)
    assert abs(fit.params["d"] - 0.5) < 3 * fit.bse["d"] < 0.6


@pytest.mark.parametrize(
    "learner",
    [
        StackingRegressor([("a", Ridge())]),
        StackingRegressor([("a", LassoCV())], final_estimator=Ridge(), cv=3),
        {"outcome": StackingClassifier([("a", LogisticRegression())], cv=4)},
        {"outcome": CalibratedClassifierCV(LinearSVC(), ensemble=False)},
        GridSearchCV(Ridge(), {"alpha": [1]}, cv=GroupKFold(2)),
    ],
    ids=["stack", "stack of CV", "classifiers", "calibrated", "groups"],
)
def test_estimators_that_split_do_so_by_node(monkeypatch, learner):
    calls, original = [], Context.inner
    monkeypatch.setattr(Context, "inner", lambda *a, **k: calls.append(1) or original(*a, **k))
    kind = "logit" if isinstance(learner, dict) else "ols"
    built = model(kind, make(kind, 60, node_effects=False))
    fit, reference = built.fit(learner=learner, n_rep=1, n_folds=2), built.fit(n_rep=1, n_folds=2)
    assert abs(fit.params["d"] - reference.params["d"]) < reference.bse["d"]
    assert len(calls) >= 4


@pytest.mark.parametrize("kind", ["ols", "logit"])
@pytest.mark.parametrize(
    "picker",
    [
        make_column_transformer(("passthrough", [0, 2])),
        make_column_transformer(("passthrough", ["x1", "x3"])),
        make_column_transformer(("passthrough", make_column_selector("x[13]"))),
        FunctionTransformer(lambda x: x[:, [0, 2]]),
    ],
    ids=["position", "name", "pattern", "function"],
)
def test_a_pipeline_picks_the_same_controls_in_every_fit(picker, kind):
    data = make(kind, 40)
    fit = model(kind, data).fit(learner=make_pipeline(picker, Ridge()), **ONCE)
    assert_same(fit, model(kind, data, controls=["x1", "x3"]).fit(learner=Ridge(), **ONCE))


def test_a_users_estimator_finds_each_control_in_its_place():
    data, firsts = make("logit"), []

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            firsts.append(np.isin(x[:, 0], data["x1"]).all())
            self.inner_ = Ridge().fit(x, y)
            return self

        def predict(self, x):
            return self.inner_.predict(x)

    model("logit", data).fit(learner=Spy(), **ONCE)
    assert len(firsts) > 30
    assert all(firsts)


def test_a_shuffling_splitter_is_seeded_from_rng():
    built, learner = model("ols", make("ols")), LassoCV(cv=KFold(3, shuffle=True))
    assert_same(built.fit(learner=learner, **ONCE), built.fit(learner=learner, **ONCE), rtol=0)
    assert learner.cv.random_state is None


def test_a_count_model_in_a_search_is_not_fed_the_index():
    built = model("poisson", make("poisson", 50))
    learners = (
        GridSearchCV(PoissonRegressor(), {"alpha": [0.01]}, cv=2),
        PoissonRegressor(alpha=0.01),
    )
    a, b = (built.fit(learner={"outcome": one, "target": Ridge()}, **ONCE) for one in learners)
    assert abs(a.params["d"] - b.params["d"]) < 0.2 * b.bse["d"]
    with pytest.raises(SpecificationError, match="GridSearchCV, the learner for 'outcome'"):
        built.fit(learner=learners[0], **ONCE)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_metadata_routing_also_in_workers(n_jobs):
    built = model("logit", make("logit"))
    expected = built.fit(learner=make_pipeline(StandardScaler(), Ridge()), **ONCE)
    with sklearn.config_context(enable_metadata_routing=True), parallel_config("loky"):
        steps = (
            StandardScaler().set_fit_request(sample_weight=False),
            Ridge().set_fit_request(sample_weight=True),
        )
        assert_same(built.fit(learner=make_pipeline(*steps), n_jobs=n_jobs, **ONCE), expected)


def test_a_failure_names_the_estimator_the_role_and_the_remedy():
    with pytest.raises(
        SpecificationError, match=r"Ridge, the learner for 'target'.*alpha.*learner="
    ):
        model("ols", make("ols")).fit(learner={"target": Ridge(alpha=-1)})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_the_engines_agree_under_cross_validation(kind, seed):
    pytest.importorskip("glmnet")
    built = model(kind, make(kind, 40, 6, rng=seed), controls="(x1 + x2 + x3 + x4 + x5 + x6) ** 2")
    assert_same(
        *(built.fit(learner=PostLasso("cv", engine=e), **ONCE) for e in ("glmnet", "sklearn"))
    )


@pytest.mark.parametrize(
    "search",
    [
        lambda steps, forest: GridSearchCV(steps, {"model": [forest]}, cv=2),
        lambda steps, forest: GridSearchCV(steps, [{"model": (make_pipeline(forest),)}], cv=2),
        lambda steps, forest: RandomizedSearchCV(steps, {"model": [forest]}, n_iter=1, cv=2),
    ],
    ids=["grid", "nested", "random"],
)
def test_the_candidates_of_a_search_are_seeded(search):
    built, forest = model("ols", make("ols", 20)), RandomForestRegressor(2)
    learner = search(Pipeline([("model", Ridge())]), forest)
    assert_same(*(built.fit(learner=learner, n_rep=1, n_folds=2) for _ in range(2)), rtol=0)
    assert forest.random_state is None


@pytest.mark.parametrize("name", ["estimator", "final_estimator", "controls"])
def test_a_steps_name_changes_nothing(name):
    built = model("logit", make("logit", 24))
    first = make_column_transformer(("passthrough", [0, 2]))
    learners = (Pipeline([("first", first), (k, RidgeCV())]) for k in ("last", name))
    assert_same(*(built.fit(learner=one, n_rep=1, n_folds=2) for one in learners), rtol=0)


def test_cross_validation_is_by_node_wherever_it_sees_the_training_rows():
    rows = Rows(model("ols", make("ols"))._spec.data.design)
    learner = make_pipeline(SelectFromModel(LassoCV()), BaggingRegressor(LassoCV()))
    found = configured(learner, rows, Context(np.random.default_rng(0), dyadic=True))
    assert len(found[0].estimator.cv) == 3
    assert found[1].estimator.cv is None


def test_a_parameter_called_steps_makes_no_pipeline():
    class Descent(Ridge):
        def __init__(self, steps=100):
            super().__init__()
            self.steps = steps

    built = model("ols", make("ols"))
    assert_same(*(built.fit(learner=one, **ONCE) for one in (Descent(), Ridge())))


def test_many_linear_terms_warn_of_their_refits():
    data = make("ols").assign(year=lambda f: f.index % 12)
    with pytest.warns(DataWarning, match="becomes 25. Move terms from always= to controls="):
        model("ols", data, always="C(year)").fit(learner=Ridge(), **ONCE)
    assert np.isfinite(model("ols", data, always="C(year)").fit(**ONCE).bse).all()
