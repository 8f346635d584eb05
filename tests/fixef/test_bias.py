"""The bias correction depends on what the effects span, and on the distinct observations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
