"""Self-pairs, offsets and shares, in every method."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CONTROLS, MODELS, assert_same, folds_of, make, model
from numpy.testing import assert_allclose
from oracle import meat
from scipy import special
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import Ridge

from dyadic_dml import DyadicModel, PostLasso, Score, cov_dyadic
from dyadic_dml.exceptions import DataError, DataWarning, SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "ols": sm.families.Gaussian(),
}
METHODS = [
    {"method": "double-selection"},
    {"n_rep": 2},
    {"n_rep": 2, "crossfit": "all"},
    {"n_rep": 1, "learner": PostLasso("cv")},
]


def with_loops(kind):
    data = make(kind)
    loops = data.groupby("node_i").head(1).assign(node_j=lambda f: f["node_i"], d=lambda f: f["x3"])
    return pd.concat([data, loops], ignore_index=True)


def test_a_self_pair_counts_once():
    data = with_loops("ols")
    with pytest.warns(DataWarning, match='self_pairs="keep"'):
        model("ols", data)
    reference = smf.ols("y ~ d", data).fit()
    bread, scores = (
        reference.normalized_cov_params,
        reference.model.exog * reference.resid.to_numpy()[:, None],
    )
    fit = model("ols", data, controls=None, self_pairs="keep").fit()
    assert_allclose(
        fit.cov_params(), bread @ meat(scores, data["node_i"], data["node_j"]) @ bread.to_numpy()
    )


@pytest.mark.parametrize("scheme", ["within", "all"])
def test_cross_fitting_gives_self_pairs_their_share(scheme):
    class Mean(Score):
        def fit(self, train):
            return {}

        def score(self, theta, rows, eta):
            return rows.y - theta[0]

    data = with_loops("ols").assign(y=lambda f: 1.0 * (f["node_i"] == f["node_j"]))
    built = DyadicModel.from_formula("y ~ d", data, score=Mean(), self_pairs="keep")
    assert_allclose(built.fit(folds=folds_of(data, 5), crossfit=scheme).params, 1 / 30)


@pytest.mark.parametrize(
    "options", [*METHODS, {"n_rep": 2, "learner": Ridge(), "n_folds": 2}], ids=str
)
@pytest.mark.parametrize("kind", MODELS)
def test_self_pairs_in_every_method(kind, options):
    fit, clean = (
        model(kind, with_loops(kind), self_pairs="keep").fit(**options),
        model(kind, make(kind)).fit(**options),
    )
    assert fit.nobs == 900
    assert abs(fit.params["d"] - clean.params["d"]) < clean.bse["d"]
    assert_allclose(fit.bse, clean.bse, rtol=0.35)


@pytest.mark.parametrize("absorb", [None, "node_i"])
@pytest.mark.parametrize("kind", FAMILIES)
def test_offsets_and_shares_equal_statsmodels(kind, absorb):
    data = make(kind, node_effects=False).assign(
        o=lambda f: f["x2"] + 1, size=lambda f: np.exp(f["x3"])
    )
    if kind in ("logit", "probit"):
        data["y"] = np.where(
            data["x4"] > 0.5, data["y"], special.expit(data["d"] + data["x4"] + data["y"])
        )
    given = {"offset": "o"} | ({"exposure": "size"} if kind == "poisson" else {})
    arrays = {name: data[column] for name, column in given.items()}
    formula = "y ~ d + C(node_i)" if absorb else "y ~ d"
    reference = smf.glm(formula, data, family=FAMILIES[kind], **arrays).fit(tol=1e-13)
    fit = model(kind, data, controls=None, absorb=absorb, **given).fit(cov_type="dyadic")
    assert_allclose(fit.params["d"], reference.params["d"], rtol=1e-6)
    assert_allclose(
        fit.bse["d"] ** 2, cov_dyadic(reference, "node_i", "node_j").loc["d", "d"], rtol=1e-5
    )
    for predicted in (fit.predict(), pickle.loads(pickle.dumps(fit)).predict(data)):
        assert_allclose(predicted, reference.fittedvalues, atol=1e-6)
    unnamed = model(kind, data, controls=None, absorb=absorb, **arrays).fit(cov_type="dyadic")
    assert_allclose(unnamed.predict(data, **arrays), reference.fittedvalues, atol=1e-6)
    assert_allclose(fit.model.endog, data["y"])
    with pytest.raises(SpecificationError, match="has an offset"):
        unnamed.predict(data)


@pytest.mark.parametrize(
    ("kind", "options"),
    [*((k, o) for k in MODELS for o in METHODS[:3]), ("logit", METHODS[3])],
    ids=str,
)
def test_an_offset_in_every_method(kind, options):
    """An unpenalised control takes up an offset that is a multiple of it."""
    data = make(kind).assign(o=lambda f: 2 * f["x4"] + 3)
    plain, moved = (model(kind, data, always="x4", offset=o).fit(**options) for o in (None, "o"))
    assert_same(moved, plain, rtol=1e-5)
    assert_allclose(moved.predict(data), plain.predict(), atol=1e-4)


@pytest.mark.parametrize(
    "options", [*METHODS, {"learner": RandomForestClassifier(5, max_depth=3), "n_rep": 1}], ids=str
)
@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_shares_in_every_method(kind, options):
    data = make(kind, 40)
    mean = {"logit": special.expit, "probit": special.ndtr}[kind](
        0.5 * data["d"] - 0.5 * data["x1"]
    )
    data["y"] = np.random.default_rng(0).binomial(10, mean) / 10
    fit = model(kind, data, controls=CONTROLS).fit(**options)
    assert abs(fit.params["d"] - 0.5) < 3 * fit.bse["d"] < 0.5


def test_offsets_that_cannot_be_used():
    with pytest.raises(DataError, match="exposure= is not positive"):
        model("poisson", make("poisson"), exposure="x1")
    with pytest.raises(SpecificationError, match="for dyadic_poisson"):
        model("logit", make("logit"), exposure="x1")
    with pytest.raises(SpecificationError, match="takes no offset"):
        model("logit", make("logit"), offset="x1").fit(learner=Ridge())
