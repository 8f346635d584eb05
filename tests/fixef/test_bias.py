"""The bias correction depends on what the effects span, and on the distinct observations."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import dyadic_dml
from dyadic_dml.exceptions import DataWarning, SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")


def panel(n_nodes=14, n_periods=6):
    rng = np.random.default_rng(0)
    rows = [row for row in np.ndindex(n_nodes, n_nodes, n_periods) if row[0] != row[1]]
    data = pd.DataFrame(rows, columns=["i", "j", "t"])
    x, k = rng.normal(size=len(data)), rng.integers(0, 2, len(data))
    link = 1 * (rng.logistic(size=len(data)) < x + k - 0.5)
    return data.assign(x=x, k=k, y=link, flow=rng.poisson(np.exp(1 + x / 2)))


def correction(kind, absorb, data, target="x", **spec):
    formula = f"{'flow' if kind == 'poisson' else 'y'} ~ {target}"
    built = getattr(dyadic_dml, f"dyadic_{kind}")(formula, data, ("i", "j"), absorb=absorb, **spec)
    corrected, plain = (built.fit(cov_type="pair", bias_correction=on) for on in (True, False))
    return corrected.params[target] - plain.params[target]


@pytest.mark.parametrize(
    ("kind", "absorb", "spelt"),
    [
        ("logit", "i:t + j:t", "t + i + j + i:t + j:t"),
        ("probit", "i:t + j:t", "node(i, j):t + i:t"),
        ("logit", "i + j", "i + node(j, i)"),
        ("logit", "pair(i, j)", "node(i, j) + pair(i, j)"),
        ("poisson", "i:t + j:t + i:j", "pair(i, j) + j:i + t + node(i, j):t + j:t"),
    ],
)
def test_effects_with_one_span_have_one_correction(kind, absorb, spelt):
    assert_allclose(correction(kind, spelt, panel()), correction(kind, absorb, panel()), rtol=1e-5)


def test_copies_of_a_panel_as_products_have_its_poisson_correction():
    data = panel(6, 4)
    copies = pd.concat([data.assign(p=p) for p in range(300)], ignore_index=True)
    by_product = correction("poisson", "i:t:p + j:t:p + i:j:p", copies)
    assert_allclose(by_product, correction("poisson", "i:t + j:t + i:j", data), rtol=1e-5)


def test_the_poisson_correction_needs_no_matrix_of_periods_by_periods():
    data = panel(4, 4000)
    tracemalloc.start()
    correction("poisson", "i:t + j:t + i:j", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2


@pytest.mark.parametrize("target", ["x", "k"])
@pytest.mark.parametrize(
    ("once", "both"),
    [
        ("node(i, j)", "node(i, j)"),
        ("node(i, j)", "i + j"),
        ("node(i, j):t + pair(i, j)", "i:t + j:t + pair(i, j)"),
    ],
)
@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_pairs_listed_both_ways_count_once(kind, once, both, target):
    """With k, a pair has rows that agree in everything but are not copies."""
    data = panel(20, 10).query("i < j")
    doubled = pd.concat([data, data.rename(columns={"i": "j", "j": "i"})])
    expected = correction(kind, once, data, target)
    assert_allclose(correction(kind, both, doubled, target), expected, rtol=1e-5)


def test_rows_that_agree_by_chance_are_not_copies():
    data = panel().assign(nearly=lambda rows: rows["k"] + 1e-9 * rows["x"])
    a, b = (correction("logit", "node(i, j)", data, target) for target in ("k", "nearly"))
    assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "absorb", "spec", "message"),
    [
        ("poisson", "i:t + i:k + i:j", {}, "known only for"),
        ("poisson", "i:t + j:k + i:j", {}, "known only for"),
        ("poisson", "i:t + j + i:j", {}, "known only for"),
        ("poisson", "i:t + j:t + i:j + k", {}, "known only for"),
        ("logit", "i:t + i:k + j", {}, "two sets of effects of the same nodes"),
        ("logit", "i", {"always": "C(j)"}, "written as node dummies"),
    ],
)
def test_a_model_with_no_known_correction_is_refused(kind, absorb, spec, message):
    with pytest.raises(SpecificationError, match=message):
        correction(kind, absorb, panel(), **spec)


def test_effects_with_too_few_rows_are_said():
    with pytest.warns(DataWarning, match="too few rows each"):
        correction("logit", "i:j", panel(30, 2))


def dummies(data, *terms):
    return np.hstack([pd.get_dummies(data.groupby(term).ngroup(), dtype=float) for term in terms])


def fitted_by(columns, values, weights):
    """The fitted values of a weighted regression, whose columns may be collinear."""
    root = np.sqrt(weights)
    return columns @ np.linalg.lstsq(columns * root[:, None], values * root, rcond=1e-10)[0]


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(("n_nodes", "n_periods"), [(7, 4), (4, 12)])
def test_the_poisson_correction_equals_weidner_and_zylkins_formula(n_nodes, n_periods):
    """With a pair's effect profiled out, its flows over the periods are multinomial."""
    data = panel(n_nodes, n_periods)
    data["flow"] *= np.random.default_rng(1).gamma(2, size=len(data))
    effects = dummies(data, ["i", "t"], ["j", "t"], ["i", "j"])
    glm = sm.GLM(data["flow"], np.column_stack([data["x"], effects]), sm.families.Poisson())
    mean = glm.fit(wls_method="pinv").mu
    x = data["x"].to_numpy() - fitted_by(effects, data["x"].to_numpy(), mean)
    y, mean, x = (np.reshape(v, (-1, n_periods)) for v in (data["flow"].to_numpy(), mean, x))

    # The first three derivatives of each pair's log-likelihood: S, -H and G.
    total, shares = y.sum(axis=1), mean / mean.sum(axis=1, keepdims=True)
    centred = np.eye(n_periods) - shares[:, None]
    s = y - total[:, None] * shares
    h = np.einsum("p,pk,pka,pkb->pab", total, shares, centred, centred)
    g = -np.einsum("p,pk,pka,pkb,pkc->pabc", total, shares, centred, centred, centred)
    bias = 0.0
    for side in ("i", "j"):
        for node in range(n_nodes):
            own = data[side].to_numpy()[::n_periods] == node
            inverse = np.linalg.pinv(h[own].sum(axis=0), 1e-10)
            bias -= np.trace(inverse @ np.einsum("pab,pb,pc->ac", h[own], x[own], s[own]))
            variance = inverse @ s[own].T @ s[own] @ inverse
            bias += np.trace(np.einsum("pabc,pc->ab", g[own], x[own]) @ variance) / 2
    bias *= n_nodes / (n_nodes - 1) / np.einsum("pa,pab,pb->", x, h, x)
    assert abs(bias) > 1e-3
    assert_allclose(correction("poisson", "i:t + j:t + i:j", data), -bias, rtol=1e-5)


@pytest.mark.parametrize("target", ["x", "k"])
@pytest.mark.parametrize("kind", ["logit", "probit"])
def test_corrected_average_effects_equal_fernandez_val_and_weidners_formula(kind, target):
    """The mean effect at the corrected fit, less the bias from the noise in the fixed effects."""
    data = panel(14, 3)
    built = getattr(dyadic_dml, f"dyadic_{kind}")("y ~ x + k | i + j", data, ("i", "j"))
    fit = built.fit(bias_correction=True)
    linpred, coef = fit.predict(which="linear").to_numpy(), fit.params[target]

    def link(z):
        """The distribution function, and its first three derivatives."""
        if kind == "logit":
            p = special.expit(z)
            density = p * (1 - p)
            return np.array([p, density, density * (1 - 2 * p), density * (1 - 6 * density)])
        density = stats.norm.pdf(z)
        return np.array([special.ndtr(z), density, -z * density, (z**2 - 1) * density])

    # Each row's effect, and its first two derivatives in the linear predictor.
    if target == "x":
        effect, first, second = coef * link(linpred)[1:]
    else:
        off = linpred - coef * data["k"].to_numpy()
        effect, first, second = (link(off + coef) - link(off))[:3]
    p, density, slope, _ = link(linpred)
    ratio, effects = density / (p * (1 - p)), dummies(data, ["i"], ["j"])
    weights = ratio * density
    # The projection on the effects is weighted by the observed information. For the logit that is
    # `weights`, and for the probit `weights` is its expectation.
    score = ratio * (data["y"].to_numpy() - p)
    observed = weights if kind == "logit" else score * (score + linpred)
    terms = second - fitted_by(effects, first / observed, observed) * ratio * slope
    bias = (terms @ effects / (weights @ effects)).sum() / (2 * len(data))
    assert abs(bias) > 1e-3 * effect.mean()
    assert_allclose(fit.average_effects().params[target], effect.mean() - bias, rtol=1e-6)
