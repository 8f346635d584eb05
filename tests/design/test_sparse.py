"""Sparse storage changes no result, and its memory follows the non-zeros."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cases import assert_same, make, model
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge

from dyadic_dml import DyadicLogit, DyadicOLS, dyadic_ols
from dyadic_dml._design import tuning
from dyadic_dml._design.mixed import Mixed
from dyadic_dml.exceptions import DataError, DesignSizeError, SpecificationError

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DataWarning")
CONTROLS = "x1 + x2 + year + C(g) + a + b + c + a:b + rare + rare:x1 + C(g):a"


def dummies(kind):
    data, rng = make(kind, 50), np.random.default_rng(0)
    a, b, c = rng.random((3, len(data))) < [[0.15], [0.2], [0.04]]
    data = data.assign(a=a, b=b.astype(np.int8), c=1.0 * c, g=rng.integers(0, 30, len(data)))
    data["rare"] = rng.normal(size=len(data)) * (rng.random(len(data)) < 0.04)
    data.loc[::50, "x2"] = np.nan
    return data.assign(d=data["d"] + c + a * b + data["rare"], year=2000 + data["x3"])


def both_ways(monkeypatch, build):
    dense = build()
    monkeypatch.setattr(tuning, "SPARSE_FROM", 0)
    stored = build()
    assert isinstance(stored._spec.data.design.matrix, Mixed)
    return dense, stored


@pytest.mark.parametrize(
    "options",
    [
        {"n_rep": 2},
        {"n_rep": 1, "crossfit": "iid"},
        {"method": "double-selection"},
        {"method": "mle", "cov_type": "jackknife"},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["logit", "ols", "iv", "poisson"])
@pytest.mark.filterwarnings("ignore:The outcome's lasso left out")
# Without one node, the flows of a's reference cell are all zero.
@pytest.mark.filterwarnings(r"ignore:Without any one of the nodes.*'a\[T.True\]' is not identified")
def test_every_fit_is_the_same(monkeypatch, kind, options):
    data = dummies(kind)
    dense, stored = (
        built.fit(**options)
        for built in both_ways(monkeypatch, lambda: model(kind, data, controls=CONTROLS))
    )
    assert_same(stored, dense, rtol=1e-7)
    again = pickle.loads(pickle.dumps(stored))
    assert_allclose(again.predict(), dense.predict(), rtol=1e-6, atol=1e-9)
    assert_allclose(again.predict(data[:99]), dense.predict(data[:99]), rtol=1e-6, atol=1e-9)
    assert_same(again.average_effects(), dense.average_effects(), rtol=1e-6)


@pytest.mark.parametrize("options", [{"learner": Ridge()}, {"n_jobs": 2}], ids=str)
def test_other_learners_workers_weights_and_no_intercept(monkeypatch, options):
    data = dummies("ols").assign(w=lambda f: 1 + f.index % 3)
    dense, stored = both_ways(
        monkeypatch, lambda: dyadic_ols("y ~ 0 + d", data, controls="year + c + rare", weights="w")
    )
    with parallel_config("loky"):
        assert_same(stored.fit(n_rep=2, **options), dense.fit(n_rep=2, **options), rtol=1e-7)


@pytest.mark.parametrize("threshold", [0, tuning.SPARSE_FROM])
@pytest.mark.parametrize(
    "dtype", [pd.SparseDtype(float, 0), "Sparse[float]", "Sparse[bool]", "uint8"], ids=str
)
def test_sparse_and_narrow_columns_of_a_frame(monkeypatch, threshold, dtype):
    data, rows = dummies("ols"), lambda f: f["x1"] < 1
    data = pd.concat([data, pd.get_dummies(data["g"], prefix="g", dtype=float)], axis=1)
    names = ["c", *(name for name in data if name.startswith("g_"))]
    expected = dyadic_ols("y ~ d", data, controls=names, subset=rows(data)).fit(n_rep=1)
    monkeypatch.setattr(tuning, "SPARSE_FROM", threshold)
    stored = data.astype(dict.fromkeys(names, dtype))
    found = dyadic_ols("y ~ d", stored, controls=names, subset=rows(data)).fit(n_rep=1)
    assert_same(found, expected, rtol=1e-7)
    assert_allclose(found.predict(stored), expected.predict(data), rtol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_the_array_classes_take_scipys_matrices(form):
    data = dummies("logit")
    blocks = data[["d"]].to_numpy(), data[["x1"]].to_numpy(), data[["c", "rare", "x3"]].to_numpy()
    blocks[2][7, 0] = np.nan

    def fit(d, always, controls):
        nodes = data[["node_i", "node_j"]]
        return DyadicLogit(data["y"].to_numpy(), d, nodes, always=always, controls=controls).fit(
            n_rep=1
        )

    found, expected, new = fit(*map(form, blocks)), fit(*blocks), np.hstack(blocks)[:5]
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
    assert found.nobs == len(data) - 1
    assert_allclose(found.predict(form(new)), expected.predict(new))


def test_faults_are_found_as_in_dense_columns(monkeypatch):
    monkeypatch.setattr(tuning, "SPARSE_FROM", 0)
    data = dummies("ols").assign(far=lambda f: np.where(f["c"] == 0, np.inf, 1))
    for controls in ("c:far", "I(np.where(c > 0, np.inf, 0))"):
        with pytest.raises(DataError, match="is infinite"):
            dyadic_ols("y ~ d", data, controls=controls)
    nodes = pd.get_dummies(data["node_i"], prefix="n")
    with pytest.raises(SpecificationError, match="node dummies"):
        dyadic_ols("y ~ d", pd.concat([data, nodes], axis=1), controls=list(nodes)).fit()


def test_memory_follows_the_non_zeros():
    data, rng = make("ols", 150), np.random.default_rng(0)
    size = len(data) * 1000 // 200
    places = rng.integers(0, len(data), size), rng.integers(0, 1000, size)
    controls = sparse.coo_matrix((np.ones(size), places), (len(data), 1000))
    gigabytes, nodes = 8 * len(data) * 1000 / 1e9, data[["node_i", "node_j"]]
    model("ols", make("ols")).fit(n_rep=1)  # Loads the engine.
    tracemalloc.start()
    built = DyadicOLS(data["y"], data["d"], nodes, controls=controls, max_gb=gigabytes / 10)
    built.fit(n_rep=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < gigabytes * 1e9 / 5
    with pytest.raises(DesignSizeError, match="sparse design in full"):
        built.fit(n_rep=1, learner=Ridge())
