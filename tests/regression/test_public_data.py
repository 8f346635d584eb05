"""Published figures, on data that the project does not distribute."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml.replication import fta_table, load_fta

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SplitWarning")

GRAVITY = (
    "I(trade / 1000) ~ lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex"
    " + landl_im + lremot_ex + lremot_im + comfrt_wto + open_wto"
)
# Bryan Graham's short-course notebook: the coefficient, its pair error and its dyadic error.
GRAHAM = {
    "lypex": (0.732481, 0.020379, 0.033088),
    "ldist": (-0.783801, 0.073203, 0.063582),
    "landl_ex": (-0.863474, 0.160037, 0.128897),
    "comfrt_wto": (0.181107, 0.115616, 0.158613),
}


def test_the_errors_in_fastdyadrobusts_readme(network):
    fit = smf.dyadic_ols(
        "dy ~ dx1 + dx2", network("fastdyadrobust_toy"), nodes=("src", "dst")
    ).fit()
    assert fit.bse.round(8).tolist() == [0.20751883, 0.09215473, 0.07933073]


def test_grahams_gravity_regression(network):
    data, names = network("log_of_gravity"), list(GRAHAM)
    coef, pair, dyadic = np.array(list(GRAHAM.values())).T
    built = smf.dyadic_poisson(GRAVITY, data, nodes=("s1_im", "s2_ex"))
    stock = smf.glm(GRAVITY, data, family=sm.families.Poisson()).fit(tol=1e-12)
    cov = dyadic_dml.cov_dyadic(stock, "s1_im", "s2_ex", psd="clip")
    for ours, published in (
        (built.fit(psd="clip").params[names], coef),
        (built.fit(psd="clip").bse[names], dyadic),
        (built.fit(cov_type="pair").bse[names], pair),
        (np.sqrt(np.diag(cov.loc[names, names])), dyadic),
    ):
        assert_allclose(ours, published, rtol=0, atol=5e-7)
    rescaled = data.assign(
        ldist=data["ldist"] * 1e6, colony=data["colony"] / 1e3, trade=data["trade"]
    )
    with pytest.warns(dyadic_dml.exceptions.CovarianceWarning):
        a, b = built.fit(), smf.dyadic_poisson(GRAVITY, rescaled, nodes=("s1_im", "s2_ex")).fit()
    assert_allclose(a.tvalues, b.tvalues, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The flows are as concentrated")
def test_poisson_dml_has_no_wild_split_on_trade_flows(network):
    controls = GRAVITY.split("~")[1]
    built = smf.dyadic_poisson(
        "trade ~ ldist", network("log_of_gravity"), ("s1_im", "s2_ex"), controls=controls
    )
    assert (abs(built.fit().splits["estimate", "ldist"] - GRAHAM["ldist"][0]) < 0.75).all()


@pytest.fixture(scope="module")
def fta(public_data):
    return load_fta(public_data / "fta")


@pytest.fixture(scope="module")
def rich(fta):
    formula = "fta ~ " + " + ".join(fta.targets)
    return smf.dyadic_logit(formula, fta.frame, controls=fta.controls, always=fta.always)


def test_the_plain_fta_logit(fta):
    fit = smf.dyadic_logit(
        "fta ~ dist + size + similarity + endowment + endowment_sq", fta.frame
    ).fit()
    assert fit.params[1:].round(3).tolist() == [-2.309, 0.237, -0.392, -0.291, -0.131]
    assert fit.bse[1:].round(3).tolist() == [0.263, 0.073, 0.121, 0.390, 0.122]


def test_the_default_fit_is_stable_over_seeds(rich):
    fits = [rich.fit(rng=seed, cov_type="median") for seed in range(3)]
    estimates = np.concatenate([fit.splits["estimate"] for fit in fits])
    errors = np.concatenate([fit.splits["se"] for fit in fits])
    assert (np.ptp([fit.params for fit in fits], axis=0) < fits[0].bse).all()
    assert (abs(estimates - np.median(estimates, axis=0)) < 3 * fits[0].bse.to_numpy()).all()
    assert (errors < 4 * np.median(errors, axis=0)).all()


@pytest.mark.slow
def test_scoring_all_pairs_is_steadier(rich):
    """It takes this many splits to know a ratio of standard deviations within 7%."""
    within, every = (
        rich.fit(crossfit=scheme, n_rep=200, n_jobs=-1) for scheme in ("within", "all")
    )
    assert every.splits["estimate", "dist"].std() < 0.4 * within.splits["estimate", "dist"].std()


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
def test_the_full_logit_is_the_limit_of_a_vanishing_ridge(fta):
    made = fta_table(fta, n_rep=1)
    x = fta.frame[[*fta.targets, *fta.always, *fta.controls]].to_numpy()
    # An orthonormal basis for the controls, and Newton's method with a tiny ridge.
    u, s, _ = np.linalg.svd(sm.add_constant(x[:, 4:]), full_matrices=False)
    x, y = np.column_stack([x[:, :4], u[:, s > 1e-9]]), fta.frame["fta"].to_numpy()
    coef = np.zeros(x.shape[1])

    def loss(coef, ridge):
        return np.logaddexp(0, (1 - 2 * y) * (x @ coef)).sum() + ridge * coef @ coef / 2

    for ridge in np.repeat(10.0 ** -np.arange(0, 13), 8):
        p = 0.5 + np.tanh(x @ coef / 2) / 2
        step = np.linalg.solve(
            (x.T * (p * (1 - p))) @ x + ridge * np.eye(len(coef)), x.T @ (y - p) - ridge * coef
        )
        # The rows are nearly separated, so that a full step can overshoot.
        coef = min((coef + step / 2**k for k in range(12)), key=partial(loss, ridge=ridge))
    assert_allclose(made.results["(II)"].params[fta.targets], coef[:4], atol=2e-4)
    assert "-1.690" in made.table.as_text()
