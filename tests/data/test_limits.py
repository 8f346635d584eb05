"""Absurd sizes and broken formulas give results or the package's own errors, and nothing else.

`FUZZ_DRAWS=50000 pytest tests/data/test_limits.py` runs the fuzzing at length.
"""

import os
import random
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from cases import make, model

from dyadic_dml import datasets, dyadic_ate, dyadic_logit, dyadic_ols
from dyadic_dml._learners.training import Training
from dyadic_dml.exceptions import DesignSizeError, DyadicError
from dyadic_dml.replication import simulation_table

pytestmark = pytest.mark.filterwarnings("ignore")
DRAWS = int(os.environ.get("FUZZ_DRAWS", "400"))
DATA = make("logit", 12, 40).assign(
    g=lambda f: np.array(list("abc"))[f.index % 3],
    k=lambda f: f.index % 4,
    z=lambda f: f["x1"].where(f["x2"] > -1),
)
MANY = " + ".join(f"x{k}" for k in range(1, 41))
ATOMS = [
    *[
        "d",
        "x1",
        "x2",
        "g",
        "k",
        "z",
        "y",
        "node_i",
        "0",
        "1",
        "-1",
        "C(k)",
        "C(g, Sum)",
        "C(node_j)",
    ]
    * 3,
    *[
        "I(z > 0)",
        "np.log(z)",
        "bs(d, df=4)",
        "center(z)",
        "Q('d')",
        "I(k ** 70)",
        "C(x1)",
        f"({MANY})",
    ],
    *[
        "C()",
        "Q()",
        "Q(1)",
        "Q([])",
        "C(g, 3)",
        "C(g, levels=1)",
        "C(g, levels=[[]])",
        "C(k, [[1]])",
        "I(1)",
    ],
    *[
        "C(k, levels=range(10 ** 9))",
        "C(k, Poly, range(9000))",
        "center(g)",
        "bs(d, df=-1)",
        "np",
        "None",
    ],
    *[
        "I([d, g])",
        "I(1j * d)",
        "np.c_[g, g]",
        "np.c_[d][:, :0]",
        "I({1: 2})",
        "k.map(lambda v: [v])",
    ],
    *[
        "k.map({0: 'a', 1: 2, 2: (3,)})",
        "C(np.c_[d, d])",
        "(yield)",
        "d.T",
        "'a'",
        "2.5",
        "é",
        "lambda: 1",
    ],
]
OPERATORS = [" + "] * 6 + [
    ":",
    ":",
    " * ",
    " - ",
    " / ",
    " ** 2 + ",
    " ** 9 + ",
    " ** 99999999999 + ",
    " ** ",
]
NOISE = [*"()[]{}~|^,.'\"#\\\n\t\0%@ ", "**", "~~"]


def expression(rng, depth=0):
    if depth > 2 or rng.random() < 0.35:
        return rng.choice(ATOMS)
    text = expression(rng, depth + 1) + rng.choice(OPERATORS) + expression(rng, depth + 1)
    return f"({text})" if rng.random() < 0.4 else text


def damaged(rng, text):
    place = rng.randrange(len(text) + 1)
    return (
        text
        if rng.random() < 0.85
        else text[:place] + rng.choice(NOISE) + text[place + rng.randrange(2) :]
    )


def test_fuzzed_formulas():
    fitted = 0
    for seed in range(DRAWS):
        rng = random.Random(seed)
        formula = damaged(
            rng, f"{rng.choice(['y'] * 9 + ATOMS[:6])} ~ {expression(rng, rng.randrange(3))}"
        )
        roles = {
            r: damaged(rng, expression(rng, 1))
            for r in ("always", "controls")
            if rng.random() < 0.3
        }
        try:
            with suppress(DyadicError):
                built = rng.choice([dyadic_ols, dyadic_logit])(formula, DATA, max_gb=0.002, **roles)
                fit = built.fit(**{"n_rep": 2, "n_folds": 2} if "controls" in roles else {})
                fitted += np.isfinite(fit.params).all() and bool(str(fit.summary()))
                fit.predict(DATA.head(3))
        except Exception as error:
            raise AssertionError(f"seed {seed}: {formula!r} {roles!r}") from error
    assert fitted > DRAWS / 20


def test_fuzzed_sizes():
    sizes = [0, -1, 2, 3, 3, 2.5, np.nan, None, "3", True, np.int64(2**62), 10**9, 10**400]
    fit = model("ols", DATA).fit(n_rep=2, n_folds=2)
    for seed in range(DRAWS // 4):
        rng = random.Random(seed)
        a, b, scheme = rng.choice(sizes), rng.choice(sizes), rng.choice(["within", "all", "iid"])
        calls = [
            (fit.model.fit, {"n_rep": a, "n_folds": b, "crossfit": scheme}),
            (fit.romano_wolf, {"n_boot": a}),
            (datasets.make_iv, {"n_nodes": a, "n_controls": b, "n_instruments": rng.choice(sizes)}),
            (datasets.make_gravity, {"n_nodes": a, "n_periods": b}),
            (lambda size: model("ols", DATA, max_gb=size), {"size": a}),
        ]
        for function, keywords in calls:
            with suppress(DyadicError):
                assert function(**keywords) is not None


@pytest.mark.parametrize(
    ("call", "what"),
    [
        (lambda: model("ols", DATA, controls=f"({MANY}) ** 5"), "terms or columns"),
        (lambda: model("ols", DATA, controls=f"x1 - ({MANY}) ** 9"), "terms or columns"),
        (lambda: model("ols", DATA, controls="C(k, levels=range(10 ** 9))"), "terms or columns"),
        (lambda: model("ols", DATA, controls="C(k, Sum, range(9000))"), "contrast of their own"),
        (
            lambda: model("ols", DATA, controls=":".join(f"I(x{k} > 0)" for k in range(1, 13))),
            "in one term",
        ),
        (lambda: model("ols", DATA).fit(n_rep=10**9), "repetitions"),
        (lambda: model("ols", make("ols", 40)).fit(n_folds=1500, crossfit="iid"), "folds"),
        (
            lambda: model("ols", make("ols", 40)).fit(n_folds=40, n_rep=9000, crossfit="all"),
            "nuisance fits",
        ),
        (lambda: model("ols", DATA).fit(n_jobs=10**6), "workers"),
        (lambda: model("ols", DATA).fit(method="mle").romano_wolf(n_boot=10**10), "bootstrap"),
        (lambda: datasets.make_logit(10**6), "simulated numbers"),
        (lambda: simulation_table(10**9), "simulated networks"),
    ],
)
def test_each_limit_is_stated(call, what):
    with pytest.raises(DesignSizeError, match=f"{what}.*over the limit of"):
        call()


def test_a_long_sum_of_products():
    built = model("ols", DATA, controls=" + ".join(f"x1 * I(x2 + {k})" for k in range(600)))
    assert built.fit(n_rep=1, n_folds=2).n_controls == 1201


@pytest.fixture(scope="module")
def grouped():
    rng, data = np.random.default_rng(0), make("ols", 200, 1)
    return data.assign(d=rng.integers(2, size=len(data)), g=rng.integers(800, size=len(data)))


def test_many_groups_take_little_memory(grouped):
    built = dyadic_ate("y ~ d", grouped.assign(g=grouped["g"] % 300), by="g")
    tracemalloc.start()
    try:
        fit = built.fit(n_rep=2, n_folds=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(fit.bse).all()
    assert peak < 2 * 8 * len(grouped) * 300
    with pytest.raises(DesignSizeError, match="rows times parameters"):
        dyadic_ate("y ~ d", grouped.assign(g=grouped["g"] % 400), by="g").fit(
            n_rep=1, n_folds=2
        ).sensitivity()


def test_products_of_sizes_are_refused_before_any_fit(grouped, monkeypatch):
    monkeypatch.delattr(Training, "learn")
    with pytest.raises(DesignSizeError, match="over all splits"):
        dyadic_ate("y ~ d", grouped, by="g").fit(n_rep=500)
    with pytest.raises(DesignSizeError, match="nodes times parameters squared"):
        dyadic_ols("y ~ C(g)", grouped, controls="x1").fit()
