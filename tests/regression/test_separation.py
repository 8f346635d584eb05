"""Perfect prediction, against a linear program on all rows and against public test files."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import make, model, separation_examples, stock
from numpy.testing import assert_allclose
from scipy import optimize

from dyadic_dml import cov_dyadic, dyadic_poisson
from dyadic_dml._regression import separation
from dyadic_dml.exceptions import CovarianceWarning, DataWarning, EstimationError, SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore:The dyadic covariance was indefinite")


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("kind", ["poisson", "logit", "probit"])
def test_two_continuous_columns_that_separate_together(kind, seed):
    data, rng = make(kind, 20, rng=seed), np.random.default_rng(seed)
    marked = (data["y"] == 0) & (rng.random(len(data)) < 0.4)
    data["u"] = rng.uniform(0, 20, len(data))
    data["v"] = data["u"] + marked * 10 ** rng.uniform(-seed / 4, 1.5, len(data))
    with pytest.raises(EstimationError, match="'v' has no finite estimate"):
        model(kind, data, "y ~ d + v", controls=None, always="u").fit()
    with pytest.warns(SeparationWarning, match=f"Dropped {marked.sum()} rows"):
        fit = model(kind, data, controls=None, always="u + v").fit()
    assert_allclose(fit.params["d"], stock(kind, data[~marked], "y ~ d + u").params["d"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["poisson", "logit"])
def test_without_doubt_no_program_is_run(monkeypatch, kind):
    monkeypatch.setattr(separation, "solve_separation_lp", None)
    extra = {"link_rate": 0.02} if kind == "logit" else {}
    assert model(kind, make(kind, 60, theta=3, **extra)).fit(method="mle").nobs == 3540


def test_the_files_of_ppmlhdfe(public_data):
    checked = 0
    for name, data, xs, ids in separation_examples(public_data):
        if 1 + len(xs) + sum(data[ids].nunique() - 1) < len(data):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                always = " + ".join(["1", *xs, *(f"C({c})" for c in ids)])
                fit = dyadic_poisson("y ~ 1", data, always=always).fit(cov_type="HC0")
            assert list(fit.predict().index) == list(data.index[data["separated"] == 0]), name
            checked += 1
    assert checked >= 12


def test_what_the_fit_did_not_estimate_is_not_predicted():
    data = make("logit").assign(y=lambda f: f["y"] * (f["node_i"] != 0), flat=1.0)
    data = data.assign(g=np.resize(list("abc"), len(data)), h=np.resize([0, 1], len(data)))
    seen = data[(data["g"] != "c") | (data["h"] == 0)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model("logit", seen, controls=None, always="C(node_i) + g * C(h) + flat").fit()
    mixed = seen.groupby("node_i")["y"].nunique()[data["node_i"]].to_numpy() == 2
    known = pd.Series(data.index.isin(seen.index) & mixed)
    for _ in ("with the data", "without"):
        with pytest.warns(DataWarning, match=f"says nothing of {(~known).sum()} rows"):
            predicted = fit.predict(data.drop(columns="flat"))
        assert predicted.notna().equals(known)
        with pytest.warns(DataWarning):
            assert fit.predict(data.assign(flat=2)).isna().all()
        assert_allclose(
            predicted[known],
            stock("logit", data[known], "y ~ d + C(node_i) + C(g + h.astype(str))").predict(),
        )
        fit.remove_data()


def test_an_error_of_zero_warns():
    data = make("ols").assign(exact=lambda f: 2 * f["d"] + f["x1"])
    for options in ({"method": "mle"}, {"method": "mle", "cov_type": "nonrobust"}, {"n_rep": 2}):
        with pytest.warns(CovarianceWarning, match="is zero"):
            model("ols", data, "exact ~ d").fit(**options)
    # A wave cancels over each node's rows, so the dyadic variance of its mean is negative.
    data["y"] = np.cos(2 * np.pi * (data["node_i"] + data["node_j"]) / 30)
    with pytest.warns(CovarianceWarning, match="'Intercept' is zero"):
        assert model("ols", data, "y ~ 1", controls=None).fit(psd="clip").bse.iloc[0] == 0
    with pytest.warns(CovarianceWarning, match="'Intercept' is zero"):
        cov_dyadic(stock("ols", data, "y ~ 1"), "node_i", "node_j", "clip")


def test_a_failed_program_is_reported(monkeypatch):
    moves = np.array([[1.0, 0, 0], [-1, 1e-3, 0], [0, 0, 1], [0, 0, -1]])
    assert separation.solve_separation_lp(moves).tolist() == [True, True, False, False]
    failure = optimize.OptimizeResult(success=False, message="Digits were lost.")
    monkeypatch.setattr(optimize, "linprog", lambda *arguments, **options: failure)
    with pytest.raises(EstimationError, match=r"Digits were lost\. Look for extreme values"):
        separation.solve_separation_lp(moves)


def test_a_program_that_fails_at_one_tolerance_is_tried_at_another(monkeypatch):
    solve, tolerances = separation.optimize.linprog, []

    def failing_once(*args, options, **keywords):
        found = solve(*args, options=options, **keywords)
        tolerances.append(options["primal_feasibility_tolerance"])
        found.success = len(tolerances) > 1
        return found

    monkeypatch.setattr(separation.optimize, "linprog", failing_once)
    moves = np.array([[1.0, 0], [-1, 0], [0, 1]])
    assert separation.solve_separation_lp(moves).tolist() == [False, False, True]
    assert tolerances[1] > tolerances[0]
