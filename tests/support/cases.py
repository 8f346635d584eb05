"""Small data sets and fits that many tests share."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml import datasets

MODELS = ["logit", "probit", "poisson", "ols", "iv"]
CONTROLS = ["x1", "x2", "x3", "x4"]
_MAKERS = {
    "logit": datasets.make_logit,
    "probit": datasets.make_probit,
    "poisson": datasets.make_poisson,
    "ols": datasets.make_linear,
    "iv": datasets.make_iv,
}


def make(kind, n_nodes=30, n_controls=4, **options):
    return _MAKERS[kind](n_nodes, n_controls, **options)


def model(kind, data, formula="y ~ d", **options):
    if kind == "iv":
        options.setdefault("instruments", "z1")
    options.setdefault("controls", CONTROLS)
    return getattr(dyadic_dml, f"dyadic_{kind}")(formula, data, **options)


def quick(method):
    """Options for a short fit."""
    return {"method": "mle"} if method == "mle" else {"n_folds": 3, "n_rep": 2}


def folds_of(data, n_folds=3, rng=0):
    nodes = np.unique(data[["node_i", "node_j"]])
    labels = np.random.default_rng(rng).permutation(len(nodes)) % n_folds
    return dict(zip(nodes.tolist(), labels.tolist(), strict=True))


def assert_same(a, b, rtol=1e-7):
    assert_allclose(np.asarray(a.params), np.asarray(b.params), rtol=rtol)
    assert_allclose(np.asarray(a.bse), np.asarray(b.bse), rtol=rtol)


FORMULA = "y ~ d + x1 + I(x2 + 50)"
KINDS = ["logit", "probit", "poisson", "ols"]


def stock(kind, data, formula=FORMULA, **options):
    built = getattr(smf, kind)(formula, data, **options)
    return built.fit() if kind == "ols" else built.fit(disp=0, tol=1e-12)


def pieces(fit):
    """A stock fit's scores and inverse Hessian."""
    if hasattr(fit, "rsquared"):
        return fit.model.exog * fit.resid.to_numpy()[:, None], fit.normalized_cov_params.to_numpy()
    return fit.model.score_obs(fit.params.to_numpy()), fit.cov_params().to_numpy()


def separation_examples(public_data):
    """Each public test file, with made-up nodes, its regressors and its effects."""
    stacked = pd.read_csv(public_data / "gravity" / "ppmlhdfe_separation.csv.gz")
    for name, data in stacked.groupby("example"):
        data = data.dropna(axis=1, how="all").reset_index(drop=True)
        data = data.assign(node_i=data.index % 3, node_j=3 + data.index % 5)
        yield name, data, [c for c in data if c[0] == "x"], [c for c in data if c[:2] == "id"]


def partitioned(data, n_partitions=3):
    import dask.dataframe as dd

    return dd.from_pandas(data, npartitions=n_partitions, sort=False)


PRODUCT_EFFECTS = "i:t:p + j:t:p + i:j:p"


def product_panel(n_products=5, n_nodes=9, n_periods=4, seed=0):
    """Unbalanced flows by product, with zeros, domestic flows, and some nodes in few products."""
    rng, shape = np.random.default_rng(seed), (n_nodes, n_nodes, n_periods, n_products)
    i, j, t, p = np.indices(shape).reshape(4, -1)
    size, pair = rng.normal(size=(n_nodes, n_products)), rng.normal(size=(n_nodes, n_nodes))
    d, x, z = rng.normal(size=(3, len(i)))
    b = 1.0 * (t >= rng.integers(0, 2 * n_periods, (n_nodes, n_nodes))[i, j])
    index = 0.3 * d + 0.2 * x + 0.4 * b + 0.5 * (size[i, p] + size[j, p] + pair[i, j])
    frame = pd.DataFrame({"i": i, "j": j, "t": 2000 + t, "p": p, "d": d, "x": x, "z": z, "b": b})
    frame = frame.assign(
        flow=rng.poisson(np.exp(index)) * rng.lognormal(0, 0.2, len(i)),
        link=1 * (rng.logistic(size=len(i)) < index),
        amount=index + rng.normal(size=len(i)),
        w=rng.integers(1, 4, len(i)),
        o=0.2 * rng.normal(size=len(i)),
        pair=i * n_nodes + j,
    )
    absent = (np.maximum(i, j) == n_nodes - 1) & (p % 2 == 1)
    frame = frame[(rng.random(len(i)) < 0.9) & ~absent]
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)
