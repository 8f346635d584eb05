"""DML's held-out predictions and a constant's loss, against fits by hand."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CONTROLS, folds_of, make, model, partitioned
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error

import dyadic_dml
from dyadic_dml import DyadicModel, DyadicResults, Score
from dyadic_dml.exceptions import SpecificationError, SplitWarning

METRICS = {"logit": log_loss, "probit": log_loss, "poisson": mean_poisson_deviance}
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "ols": sm.families.Gaussian(),
}


def within_folds(data, folds):
    """Yield each fold's training rows and scored rows."""
    first, second = (data[end].map(folds) for end in ("node_i", "node_j"))
    for k in set(folds.values()):
        yield data[(first != k) & (second != k)], data[(first == k) & (second == k)]


def test_predictions_are_the_mean_over_the_splits_that_scored_a_row():
    data = make("ols").rename(index="row {}".format)
    data.loc["row 3", "x1"] = np.nan
    splits = [folds_of(data, rng=seed) for seed in range(3)]
    fit = model("ols", data).fit(folds=splits, learner=LinearRegression())
    data, parts = data.dropna(), []
    for train, scored in (fold for folds in splits for fold in within_folds(data, folds)):
        learnt = LinearRegression().fit(train[CONTROLS], train[["y", "d"]])
        parts.append(pd.DataFrame(learnt.predict(scored[CONTROLS]), scored.index, ["y", "d"]))
    every = pd.concat(parts)
    expected = every.groupby(level=0).mean().reindex(data.index).rename_axis(columns="equation")
    assert 0.1 < expected["y"].isna().mean() < 0.5
    pd.testing.assert_frame_equal(fit.nuisance_predictions(), expected)
    errors = every - data.loc[every.index, ["y", "d"]]
    assert_allclose(fit.nuisance_loss["loss"], (errors**2).mean())


@pytest.mark.parametrize("offset", [None, "o"])
@pytest.mark.parametrize("kind", FAMILIES)
def test_the_constant_is_fitted_on_the_training_rows(kind, offset):
    data = make(kind).assign(w=lambda rows: 1 + rows["node_i"] % 3)
    data["o"], folds = data["x2"] * bool(offset), folds_of(data)
    fit = model(kind, data, weights="w", offset=offset).fit(folds=folds)
    parts = []
    for train, scored in within_folds(data, folds):
        ones, family = np.ones(len(train)), FAMILIES[kind]
        null = sm.GLM(train["y"], ones, family, train["o"], var_weights=train["w"]).fit(tol=1e-13)
        parts.append(scored.assign(constant=family.fitted(null.params.iloc[0] + scored["o"])))
    scored = pd.concat(parts).assign(learnt=fit.nuisance_predictions()["y"])
    for column, loss in (("constant", "constant_loss"), ("learnt", "loss")):
        metric = METRICS.get(kind, mean_squared_error)
        expected = metric(scored["y"], scored[column], sample_weight=scored["w"])
        assert_allclose(fit.nuisance_loss.loc["y", loss], expected, 1e-6)
    assert list(fit.nuisance_loss) == ["metric", "loss", "constant_loss"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("iv", {"crossfit": "all", "learner": RandomForestRegressor(3, max_depth=2)}),
        ("ols", {"crossfit": "iid", "score": "iv-type"}),
        ("ols", {"score": "iv-type", "joint": True}),
        ("logit", {"learner": {"outcome": LogisticRegression(), "target": LinearRegression()}}),
    ],
)
def test_one_split_reproduces_the_loss_also_after_loading(kind, options):
    data = make(kind)
    model(kind, data).fit(n_rep=1, n_folds=3, **options).save(file := io.BytesIO())
    fit = DyadicResults.load(io.BytesIO(file.getvalue()))
    predicted = fit.nuisance_predictions().dropna()
    assert list(predicted) == list(fit.nuisance_loss.index)
    assert (len(predicted) == len(data)) == ("crossfit" in options)
    for name in ["y"] if kind == "logit" else data.columns.intersection(predicted.columns):
        loss = METRICS.get(kind, mean_squared_error)(
            data.loc[predicted.index, name], predicted[name]
        )
        assert_allclose(fit.nuisance_loss.loc[name, "loss"], loss)


def test_a_joint_fit_has_each_target_s_own_constant():
    data = make("ols").assign(x1=lambda rows: rows["x1"] + 50)
    built = model("ols", data, "y ~ d * x1", controls=CONTROLS[1:])
    joint = built.fit(n_rep=2, joint=True)
    assert joint.nuisance_predictions()["x1"].mean() == pytest.approx(50, abs=1)
    with pytest.warns(match="joint"):
        apart = built.fit(n_rep=2, joint=False)
    assert_allclose(joint.nuisance_loss["constant_loss"], apart.nuisance_loss["constant_loss"])


def test_a_treatment_has_both_arms_and_the_propensity():
    data = make("ols").assign(t=lambda rows: 1 * (rows["d"] > 0))
    fit = dyadic_dml.dyadic_ate("y ~ t", data, controls=CONTROLS).fit(crossfit="all", n_rep=1)
    predicted, losses = fit.nuisance_predictions(), fit.nuisance_loss["loss"]
    assert_allclose(losses["t"], log_loss(data["t"], predicted["t"]))
    for arm, name in enumerate(["y, untreated", "y, treated"]):
        assert_allclose(losses[name], ((data["y"] - predicted[name])[data["t"] == arm] ** 2).mean())


def test_a_score_of_one_s_own():
    class Partialled(Score):
        def fit(self, train):
            return {"mean": train.learn(lambda rows: rows.y), "zero": lambda rows: 0 * rows.y}

        def score(self, theta, rows, eta):
            return (rows.y - eta["mean"] - rows.d @ theta)[:, None] * rows.d

    data = make("ols")
    fit = DyadicModel.from_formula("y ~ d", data, controls=CONTROLS, score=Partialled()).fit(
        n_rep=1
    )
    errors = fit.nuisance_predictions().sub(data["y"], axis=0)
    assert_allclose((errors**2).mean(), fit.nuisance_loss["loss"])


@pytest.mark.slow
def test_dask_and_arrays_give_the_same_rows():
    import dask

    data = make("logit")
    expected = model("logit", data).fit(n_rep=2).nuisance_predictions()
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(
            model("logit", partitioned(data, 2)).fit(n_rep=2).nuisance_predictions(), expected
        )
    y, d, x, nodes = (
        data[cols].to_numpy() for cols in ("y", ["d"], CONTROLS, ["node_i", "node_j"])
    )
    from_arrays = dyadic_dml.DyadicLogit(y, d, controls=x, nodes=nodes).fit(n_rep=2)
    assert_allclose(from_arrays.nuisance_predictions(), expected)


def test_a_learner_that_cannot_be_repeated_is_warned_of():
    draws = np.random.default_rng(0)

    class Unseeded(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            self.level_ = draws.normal()
            return self

        def predict(self, x):
            return np.full(len(x), self.level_)

    fit = model("ols", make("ols")).fit(n_rep=1, learner={"outcome": Unseeded()})
    with pytest.warns(SplitWarning, match="for 'y' do not reproduce"):
        fit.nuisance_predictions()


def test_results_without_rows_or_splits_refuse():
    fit = model("ols", make("ols")).fit(n_rep=2)
    with pytest.raises(SpecificationError, match="the fit that these came from"):
        fit.average_effects().nuisance_predictions()
    losses = fit.nuisance_loss
    fit.remove_data()
    pd.testing.assert_frame_equal(fit.nuisance_loss, losses)
    with pytest.raises(SpecificationError, match="remove_data"):
        fit.nuisance_predictions()


def test_an_older_file_has_no_constant_and_says_so():
    old = DyadicResults.load(Path(__file__).parents[1] / "fixtures" / "results_1_logit_dml.pickle")
    assert list(old.nuisance_loss) == ["metric", "loss"]
    assert "An earlier release saved" in str(old.summary())
    with pytest.raises(SpecificationError, match="An earlier release"):
        old.nuisance_predictions()
