"""Sparse panels have many directions that separate rows. All are found, and cheaply."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import dyadic_dml
from dyadic_dml._design import tuning
from dyadic_dml._regression import separation
from dyadic_dml._regression.absorbed import free_directions

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
BY_PRODUCT = "i:t:k + j:t:k + i:j:k"
EFFECTS = [BY_PRODUCT, "i:t:k + j:t:k + i:j", "i:t:k + j:t:k", "node(i, j):t:k + i:j:k"]


def sparse_panel(n_products, n_nodes=9, n_years=4, seed=0):
    """About four fifths of the flows are zero. `ban` is 1 on a few zeros, and nowhere else."""
    rng = np.random.default_rng(seed)
    i, j, t, k = np.indices((n_nodes, n_nodes, n_years, n_products)).reshape(4, -1)
    data = pd.DataFrame({"i": i, "j": j, "t": t, "k": k, "x": rng.normal(size=len(i))})
    size = rng.normal(size=(n_nodes, n_nodes, n_products))[i, j, k]
    size += rng.normal(size=(n_nodes, n_products))[i, k]
    data["flow"] = rng.poisson(np.exp(0.3 * data["x"] + size - 2))
    data["link"] = 1 * (data["flow"] > 0)
    data["ban"] = (1 - data["link"]) * (rng.random(len(i)) < 0.03)
    return data[i != j].reset_index(drop=True)


def separated_by_one_program(data, absorb, columns, signs):
    """The most rows that can move by 1 at once, with a dummy for every level."""

    def dummies(term):
        if term.startswith("node"):
            shape = data[["i", "t", "k"]].max() + 1
            levels = (np.ravel_multi_index(data[[end, "t", "k"]].T.values, shape) for end in "ij")
            return sum(sparse.identity(shape.prod(), format="csr")[one] for one in levels)
        levels = data.groupby(term.split(":")).ngroup().to_numpy()
        return sparse.identity(levels.max() + 1, format="csr")[levels]

    x = sparse.hstack([*map(dummies, absorb.split(" + ")), data[columns].to_numpy(float)], "csr")
    pulled, (n_pulled, width) = signs != 0, x[signs != 0].shape
    program = optimize.linprog(
        np.append(np.zeros(width), -np.ones(n_pulled)),
        A_ub=sparse.hstack([-sparse.diags(signs[pulled]) @ x[pulled], sparse.identity(n_pulled)]),
        b_ub=np.zeros(n_pulled),
        A_eq=sparse.hstack([x[~pulled], sparse.csr_matrix((len(data) - n_pulled, n_pulled))]),
        b_eq=np.zeros(len(data) - n_pulled),
        bounds=[(None, None)] * width + [(0, 1)] * n_pulled,
    )
    return data.index[pulled][program.x[width:] > 0.5]


def assert_drops_the_separated(kind, data, absorb, columns):
    outcome = "flow" if kind == "poisson" else "link"
    signs = data["link"].to_numpy() * (1.0 if kind == "poisson" else 2.0) - 1
    entry = getattr(dyadic_dml, f"dyadic_{kind}")
    fit = entry(f"{outcome} ~ 1", data, ("i", "j"), always=columns, absorb=absorb)
    used = fit.fit(cov_type="nonrobust").predict().index
    assert used.equals(
        data.index.difference(separated_by_one_program(data, absorb, columns, signs))
    )


@pytest.mark.parametrize("kind", ["poisson", "logit", "probit"])
@pytest.mark.parametrize("absorb", EFFECTS)
@pytest.mark.parametrize("columns", [["x"], ["x", "ban"]])
def test_the_rows_dropped_are_those_of_one_program(monkeypatch, kind, absorb, columns):
    monkeypatch.setattr(tuning, "BATCH", 600)
    monkeypatch.setattr(separation, "_PROGRAM_ROWS", 20)
    assert_drops_the_separated(kind, sparse_panel(6), absorb, columns)


@pytest.mark.parametrize("absorb", EFFECTS)
def test_probes_find_what_elimination_leaves(monkeypatch, absorb):
    monkeypatch.setattr(free_directions, "_FILL", -np.inf)
    assert_drops_the_separated("poisson", sparse_panel(3), absorb, ["x"])


@pytest.mark.parametrize("absorb", EFFECTS[:2])
def test_the_directions_hold_no_more_numbers_than_the_rows(monkeypatch, absorb):
    """Each check of the directions costs a solve on all rows, so there must be few."""
    check, checked = free_directions._unexplained, []
    monkeypatch.setattr(
        free_directions, "_unexplained", lambda *given: checked.append(given[0]) or check(*given)
    )
    data = sparse_panel(100)
    dyadic_dml.dyadic_poisson("flow ~ x", data, ("i", "j"), absorb=absorb).fit(cov_type="pair")
    assert len(checked) <= 2
    assert checked[-1].shape[1] > 100
    assert checked[-1].nnz < len(data)
