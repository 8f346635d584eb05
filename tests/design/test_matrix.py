"""Every reduction against plain numpy, and whole fits, on each path that a size can choose."""

import pickle
import tracemalloc

import numpy as np
import pytest
from cases import assert_same, make, model
from numpy.testing import assert_allclose
from scipy import sparse

from dyadic_dml._design import tuning
from dyadic_dml._design.assembled import Arrays
from dyadic_dml._design.dense import Dense
from dyadic_dml._design.mixed import Mixed, SparseColumns
from dyadic_dml._design.network import Network

PATHS = {
    "small": {},
    "large": {"SMALL": 0},
    "sparse columns": {"SPARSE_SHARE": 0.1},
    "mostly sparse": {"SPARSE_SHARE": 0.5},
    "all sparse and wide": {"SPARSE_SHARE": 1, "WHOLE_GRAM": 0},
    "many chunks": {"CHUNK": 1, "SMALL": 0},
    "wide": {"WHOLE_GRAM": 0},
    "wide and large": {"WHOLE_GRAM": 0, "SMALL": 0},
    "little room": {"SPARE": 5000},
    "no room": {"SPARE": 0},
}


def take_path(monkeypatch, name):
    for setting, value in PATHS[name].items():
        monkeypatch.setattr(tuning, setting, value)


def mixed(values):
    flags = np.arange(values.shape[1]) % 3 > 0
    columns = SparseColumns.of(flags, sparse.csc_matrix(values[:, flags]), 1)
    return Mixed(Dense(values[:, ~flags]), columns)


@pytest.mark.parametrize("kind", [Dense, mixed])
@pytest.mark.parametrize("n_cols", [0, 2, 40])
@pytest.mark.parametrize("share", [0.3, 0.7])
@pytest.mark.parametrize("path", PATHS)
def test_reductions(monkeypatch, path, share, n_cols, kind):
    take_path(monkeypatch, path)
    rng = np.random.default_rng(0)
    values, index = rng.normal(size=(2000, 50)), np.flatnonzero(rng.random(2000) < share)
    values[:, 1:] *= rng.random((2000, 49)) < 0.1
    matrix, x, cols = kind(values).take(index), values[index], rng.permutation(50)[:n_cols]
    v, w, coef = rng.normal(size=len(x)), rng.random(len(x)), np.zeros(50)
    coef[cols], gram = rng.normal(size=n_cols), x.T * w @ x
    assert_allclose(matrix.read(cols, np.array([5, 2])), x[[5, 2]][:, cols])
    assert_allclose(matrix.plus(np.eye(50)[0]).read(np.arange(50)), x + np.eye(50)[0])
    assert_allclose(matrix.times(coef), x @ coef)
    assert_allclose(matrix.cross(v), v @ x)
    assert_allclose(matrix.total(cols, lambda piece, u: (piece @ u,), v)[0], v @ x[:, cols])
    assert_allclose(matrix.squares(w, cols), gram.diagonal()[cols])
    assert_allclose(matrix.gram(w, 1).columns(cols), gram[:, cols])
    assert_allclose(matrix.gram(w, 1).diagonal, gram.diagonal())
    assert_allclose(matrix.gram(w, 1).times(coef), gram @ coef)
    if n_cols:
        kept = matrix.gram(w, 1)
        for some in (cols, cols[::-2]):
            assert_allclose(kept.submatrix(some), gram[some][:, some])
    i, j = rng.integers(0, 4, len(x)), rng.integers(4, 9, len(x))
    sums, across = matrix.node_cross(Network(i, j, 9), v, w, cols)
    assert_allclose(sums[:-1], [(v * ((i == n) | (j == n))) @ x for n in range(9)])
    assert_allclose(across, gram[:, cols])
    if (grouped := matrix.grouped_grams(i, w)) is not None:
        found = grouped(np.array([True, False, True, False]), 2.0)
        assert_allclose(found.columns(cols), (x.T * w * (i % 2 == 0) @ x)[:, cols] / 2)


@pytest.mark.parametrize(
    "options", [{"n_rep": 1}, {"n_rep": 1, "crossfit": "iid"}, {"method": "mle"}]
)
@pytest.mark.parametrize("kind", ["logit", "ols"])
@pytest.mark.parametrize("path", list(PATHS)[1:])
def test_every_path_gives_the_same_fit(monkeypatch, path, kind, options):
    def fit():
        return model(kind, make(kind, 40, 12), controls=[f"x{k}" for k in range(1, 13)]).fit(
            **options
        )

    small = fit()
    take_path(monkeypatch, path)
    assert_same(fit(), small, rtol=1e-7)


@pytest.mark.parametrize("path", PATHS)
def test_a_gram_matrix_counts_a_repeated_row_each_time(monkeypatch, path):
    take_path(monkeypatch, path)
    rng = np.random.default_rng(0)
    values, index, w = rng.normal(size=(50, 6)), rng.integers(0, 50, 80), rng.random(80)
    gram, x = Dense(values).take(index).gram(w, 0), values[index]
    assert_allclose(gram.diagonal, w @ x**2)
    assert_allclose(gram.columns(np.array([0])), x.T * w @ x[:, :1])


@pytest.mark.parametrize("kind", [Dense, mixed])
def test_the_columns_last_used_serve_any_selection_of_them(kind):
    values = np.random.default_rng(0).normal(size=(30, 9))
    matrix = kind(values)
    for cols in ([4, 4, 2, 7], [4, 2, 7], [7, 4], [2, 2], [], [7, 0], [0]):
        (found,) = matrix.total(np.array(cols, dtype=int), lambda piece: (piece,))
        assert np.array_equal(found, values[:, cols].T)


def test_pairs_are_numbered_alike_in_dense_and_sparse_networks():
    i, j = np.random.default_rng(0).integers(0, 6, (2, 50))
    assert np.array_equal(Network(i, j, 6).pair, Network(i, j, 6000).pair)


@pytest.mark.parametrize("kind", [Dense, Arrays])
def test_a_matrix_that_arrives_at_an_odd_address_is_not_copied_at_each_read(kind):
    values, buffers = np.random.default_rng(0).normal(size=(4000, 100)), []
    header = pickle.dumps(kind(values), protocol=5, buffer_callback=buffers.append)
    moved = [memoryview(bytearray(b"." + buffer.raw()))[1:] for buffer in buffers]
    arrived = pickle.loads(header, buffers=moved)
    tracemalloc.start()
    found = (arrived if kind is Dense else arrived.matrix()).read(np.array([3]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found, values[:, [3]])
    assert peak < values.nbytes / 4
