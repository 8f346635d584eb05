"""Each built-in score's orthogonality and Jacobian, and the protocol for a user's own."""

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CONTROLS, make, model
from numpy.testing import assert_allclose
from scipy import special

from dyadic_dml import DyadicModel, PostLasso, Score
from dyadic_dml._design.design import Rows
from dyadic_dml._glm.families import FAMILIES
from dyadic_dml._learners.base import Context
from dyadic_dml._learners.postlasso import LassoLearner
from dyadic_dml._learners.training import Training
from dyadic_dml._scores.base import HeldOut
from dyadic_dml._scores.glm import GLMScore
from dyadic_dml._scores.linear import IVType, PartiallingOut, ReducedForm
from dyadic_dml.exceptions import EstimationError, SpecificationError

CENTRE = np.array([0.2, -0.1])
SCORES = {
    **{k: (k, GLMScore(FAMILIES[k], CENTRE)) for k in ("logit", "probit", "poisson")},
    "logit, uncentred": ("logit", GLMScore(FAMILIES["logit"], None)),
    "logit, monotone": ("logit", GLMScore(FAMILIES["logit"], CENTRE, monotone=True)),
    "ols": ("ols", PartiallingOut(iv=False)),
    "ols, iv-type": ("ols", IVType(iv=False, centre=CENTRE)),
    "iv": ("iv", PartiallingOut(iv=True)),
    "iv, iv-type": ("iv", IVType(iv=True, centre=CENTRE)),
}


def population(kind, score):
    """A sample that is its own population: the outcome is its conditional mean, plus noise that
    each row meets with both signs. Unpenalised nuisances are then exactly the true ones."""
    extra = {"n_instruments": 3} if kind == "iv" else {}
    data = make(kind, 20, confounding=0.3, **extra)
    index = data["d"] - 0.5 * data["x1"] + 0.4 * data["x2"] - 0.3
    mean = FAMILIES.get(kind, FAMILIES["gaussian"]).mean(index.to_numpy())
    data = data.loc[data.index.repeat(2)].reset_index(drop=True)
    high = np.tile([1.0, 0.0], len(mean))
    if kind in ("logit", "probit"):
        data["y"], data["w"] = high, np.where(high, mean.repeat(2), 1 - mean.repeat(2))
    else:
        data["y"], data["w"] = mean.repeat(2) * (0.5 + high), 1.0
    options = {"instruments": "z1 + z2 + z3 + x1"} if kind == "iv" else {}
    design = model(kind, data, "y ~ d + x1", weights="w", **options)._spec.data.design
    learners = dict.fromkeys(score.roles, LassoLearner(PostLasso(penalty=0)))
    train = Training(Rows(design), learners, Context(None, True))
    return train.rows, {name: f(train.rows) for name, f in score.fit(train).items()}


@pytest.mark.parametrize("name", SCORES)
def test_neyman_orthogonality(name):
    kind, score = SCORES[name]
    rows, eta = population(kind, score)
    weights, truth = rows.weights, np.array([1, -0.5])

    def moment(moves, size):
        moved = {key: values + size * moves.get(key, 0) for key, values in eta.items()}
        return weights @ score.score(truth, rows, score.solve(HeldOut(rows, moved, weights))[1].eta)

    def derivative(moves):
        return np.abs(moment(moves, 1e-4) - moment(moves, -1e-4)).max() / 2e-4

    assert_allclose(moment({}, 0), 0, atol=1e-8)
    for direction in (np.ones(len(rows)), *rows.x.T):
        for key in eta.keys() - {"slopes"}:
            assert derivative({key: direction}) < 1e-6, key
    if "slopes" in eta:
        # The outcome fit's coefficients on the targets are nuisances too.
        for k in range(2):
            assert derivative({"slopes": np.eye(2)[k], "linpred": rows.d[:, k]}) < 1e-6

    # The check has teeth: without the target's regression, the score is not orthogonal.
    eta = {
        k: v * (not k.startswith(("target", "column")) or k == "column 1") for k, v in eta.items()
    }
    outcome = next(k for k in ("linpred", "outcome less targets", "column 1") if k in eta)
    assert derivative({outcome: rows.x[:, 0]}) > 1e-3


@pytest.mark.parametrize("name", [*SCORES, "reduced form"])
def test_the_jacobian_is_the_scores_derivative(name):
    kind, score = SCORES.get(name, SCORES["iv"])
    rows, eta = population(kind, score)
    eta, theta = score.solve(HeldOut(rows, eta, rows.weights))[1].eta, np.array([0.7, 0.2])
    if name == "reduced form":
        score, theta = ReducedForm(), np.linspace(-1, 1, 8)
    steps = 1e-6 * np.eye(len(theta))
    numerical = [
        (score.score(theta + h, rows, eta) - score.score(theta - h, rows, eta)) / 2e-6
        for h in steps
    ]
    assert_allclose(
        score.jacobian(theta, rows, eta), np.stack(numerical, axis=2), rtol=1e-6, atol=1e-7
    )


class Partialling(Score):
    def fit(self, train):
        fits = {
            k: train.learn(lambda rows, k=k: rows.d[:, k], role="target")
            for k in range(train.d.shape[1])
        }
        return {
            "y": train.learn(lambda rows: rows.y),
            "d": lambda rows: np.column_stack([f(rows) for f in fits.values()]),
        }

    def score(self, theta, rows, eta):
        d = rows.d - eta["d"]
        return (rows.y - eta["y"] - d @ theta)[:, None] * d


class OwnLogit(Score):
    """Non-linear in theta, with nuisances from another library."""

    def fit(self, train):
        x = sm.add_constant(train.x)
        outcome = sm.Logit(train.y, np.column_stack([train.d, x])).fit(disp=0, tol=1e-12)
        gamma = sm.WLS(train.d, x, weights=outcome.predict() * (1 - outcome.predict())).fit().params
        return {
            "rest": lambda rows: outcome.params[1] + rows.x @ outcome.params[2:],
            "d": lambda rows: gamma[0] + rows.x @ gamma[1:],
        }

    def score(self, theta, rows, eta):
        return (rows.y - special.expit(rows.d @ theta + eta["rest"])) * (rows.d[:, 0] - eta["d"])


@pytest.mark.parametrize("scheme", ["within", "all", "iid"])
@pytest.mark.parametrize(
    ("kind", "formula", "score"),
    [("ols", "y ~ d + I(1e9 * x5)", Partialling()), ("logit", "y ~ d", OwnLogit())],
)
def test_a_users_score_gives_the_built_in_results(kind, formula, score, scheme):
    data = make(kind, 40, 5).assign(w=lambda f: 1 + (f["x3"] > 0) * (kind == "ols"))
    options = {"crossfit": scheme, "n_rep": 2, "learner": PostLasso(0), "center": False}
    own = DyadicModel.from_formula(formula, data, score=score, controls=CONTROLS, weights="w").fit(
        **options
    )
    built_in = model(kind, data, formula, weights="w").fit(**options)
    assert type(own) is type(built_in)
    assert_allclose(own.params, built_in.params, rtol=1e-6)
    if scheme != "all":
        assert_allclose(own.splits, built_in.splits, rtol=1e-6)
    if kind == "ols" or scheme == "iid":  # The built-in logit measures nodes in its monotone form.
        assert_allclose(own.bse, built_in.bse, rtol=1e-6)
    assert "Nodes" in str(own.summary())


def test_a_score_may_name_its_own_parameters_and_need_no_nuisance():
    class Moments(Score):
        def names(self, targets):
            return ["mean", "log variance"]

        def fit(self, train):
            return {}

        def score(self, theta, rows, eta):
            return np.column_stack([rows.y - theta[0], (rows.y - theta[0]) ** 2 - np.exp(theta[1])])

    data = make("ols")
    fit = DyadicModel(data["y"], data["d"], data[["node_i", "node_j"]], score=Moments()).fit(
        crossfit="all", n_rep=1
    )
    assert_allclose(
        fit.params[["mean", "log variance"]], [data["y"].mean(), np.log(data["y"].var(ddof=0))]
    )
    assert fit.t_test("mean = 0").tvalue == pytest.approx(fit.tvalues["mean"])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            {"score": lambda self, t, rows, eta: np.ones((3, 2))},
            SpecificationError,
            "returned shape",
        ),
        (
            {"score": lambda self, t, rows, eta: 1 + np.exp(t) * rows.y**0},
            EstimationError,
            "no estimate",
        ),
        ({"fit": lambda self, train: {"a": 1.0}}, SpecificationError, "dict of functions"),
        (
            {"fit": lambda self, train: {"a": lambda rows: train.y}},
            SpecificationError,
            "'a' gave shape",
        ),
        (
            {"fit": lambda self, train: {"a": train.learn(lambda r: r.d)}},
            SpecificationError,
            r"rows.d\[:, 0\]",
        ),
        (
            {"fit": lambda self, train: {"a": train.learn(lambda r: r.y, family="logit")}},
            SpecificationError,
            "0s and 1s",
        ),
    ],
)
def test_a_faulty_score_is_explained(change, error, message):
    faulty = type("Faulty", (Partialling,), change)()
    with pytest.raises(error, match=message):
        DyadicModel.from_formula("y ~ d", make("ols"), score=faulty, controls=CONTROLS).fit(n_rep=1)
