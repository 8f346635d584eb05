"""Conventional DML against DoubleML."""

import numpy as np
import pytest
from cases import CONTROLS, make, model
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

doubleml = pytest.importorskip("doubleml")

# In small leaves two features can tie, and the last bit of the outcome then picks one.
LEARNERS = [Lasso(0.02), RandomForestRegressor(8, min_samples_leaf=30, random_state=0)]


@pytest.mark.parametrize("learner", LEARNERS, ids=["lasso", "forest"])
@pytest.mark.parametrize(
    ("n_instruments", "score"),
    [
        (0, "partialling out"),
        (0, "IV-type"),
        (1, "partialling out"),
        (1, "IV-type"),
        (3, "partialling out"),
    ],
)
def test_equals_plr_and_pliv(n_instruments, score, learner):
    kind = "iv" if n_instruments else "ols"
    extra = {"n_instruments": n_instruments} if n_instruments else {}
    data = make(kind, **extra).sample(frac=1, random_state=0, ignore_index=True)
    z = [name for name in data if name.startswith("z")]
    labels = np.random.default_rng(0).integers(4, size=len(data))
    table = doubleml.DoubleMLData(data, "y", "d", CONTROLS, z_cols=z or None)
    peer_class = doubleml.DoubleMLPLIV if z else doubleml.DoubleMLPLR
    peer = peer_class(table, *[learner] * (2 + bool(z) + (score == "IV-type")), score=score)
    peer.set_sample_splitting(
        [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(4)]
    )
    peer.fit()
    options = {"score": "iv-type", "center": False} if score == "IV-type" else {}
    built = model(kind, data, **({"instruments": z} if z else {}))
    fit = built.fit(crossfit="iid", folds=labels, learner=learner, **options)
    assert_allclose([fit.params["d"], fit.bse["d"]], [peer.coef[0], peer.se[0]], rtol=1e-8)


def test_the_partially_linear_logit_is_near_lplr():
    """The two differ in their inner splits, so they agree only up to that noise."""
    data = make("logit", 70, node_effects=False, confounding=0.3)
    np.random.seed(0)  # noqa: NPY002 (DoubleML draws its splits from the global state)
    table = doubleml.DoubleMLData(data, "y", "d", CONTROLS)
    peer = doubleml.DoubleMLLPLR(
        table, LogisticRegression(), LinearRegression(), LinearRegression(), score="instrument"
    ).fit()
    learner = {"outcome": LogisticRegression(), "target": LinearRegression()}
    fit = model("logit", data).fit(crossfit="iid", n_rep=1, learner=learner)
    assert abs(fit.params["d"] - peer.coef[0]) < 0.2 * peer.se[0]
    assert_allclose(fit.bse["d"], peer.se[0], rtol=0.05)
