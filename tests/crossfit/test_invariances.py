"""Changes that must change nothing, on generated networks and options."""

import warnings

import numpy as np
import pandas as pd
from cases import CONTROLS, MODELS, assert_same, folds_of, make, model
from hypothesis import assume, given
from hypothesis import strategies as st
from joblib import parallel_config
from numpy.testing import assert_allclose

from dyadic_dml import PostLasso
from dyadic_dml.exceptions import EstimationError

seeds = st.integers(0, 2**16)
dyadic = st.sampled_from(
    [
        {"method": "mle"},
        {"n_folds": 3, "n_rep": 2},
        {"n_folds": 4, "n_rep": 1, "crossfit": "all"},
        {"n_folds": 3, "n_rep": 1, "learner": PostLasso(post=False, l1_ratio=0.7)},
        {"n_folds": 3, "n_rep": 1, "learner": PostLasso(0.03)},
    ]
)
any_scheme = dyadic | st.just({"n_rep": 2, "crossfit": "iid"})


@st.composite
def networks(draw, directed=None):
    kind, nodes = draw(st.sampled_from(MODELS)), draw(st.integers(30, 45))
    shape = {
        "directed": draw(st.booleans()) if directed is None else directed,
        "observed": draw(st.sampled_from([1, 0.7])),
    }
    return kind, make(kind, nodes, rng=draw(seeds), **shape)


def fit(kind, data, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model(kind, data).fit(**options)


def baseline(kind, data, options):
    try:
        return fit(kind, data, options)
    except EstimationError:
        assume(False)


def swap(data):
    return data.rename(columns={"node_i": "node_j", "node_j": "node_i"})


@given(networks(), any_scheme, seeds)
def test_row_order(network, options, seed):
    kind, data = network
    assert_same(
        baseline(kind, data, options), fit(kind, data.sample(frac=1, random_state=seed), options)
    )


@given(networks(), st.sampled_from(["within", "all"]), st.data())
def test_renamed_nodes_under_the_same_split(network, scheme, draw):
    kind, data = network
    folds = folds_of(data, 4)
    names = dict(zip(folds, draw.draw(st.permutations([f"n{k}" for k in folds])), strict=True))
    renamed = data.assign(node_i=data["node_i"].map(names), node_j=data["node_j"].map(names))
    before = baseline(kind, data, {"crossfit": scheme, "folds": folds})
    after = fit(
        kind, renamed, {"crossfit": scheme, "folds": {names[k]: v for k, v in folds.items()}}
    )
    assert_same(before, after)
    assert_allclose(
        before.node_influence, after.node_influence.loc[list(names.values())], atol=1e-9
    )


@given(networks(), any_scheme, st.integers(0, 400))
def test_swapped_ids(network, options, start):
    kind, data = network
    mixed = pd.concat([data.iloc[:start], swap(data.iloc[start:])])
    assert_same(baseline(kind, data, options), fit(kind, mixed, options))


@given(networks(directed=False), dyadic)
def test_pairs_listed_twice(network, options):
    kind, data = network
    assert_same(baseline(kind, data, options), fit(kind, pd.concat([data, swap(data)]), options))


@given(
    networks(),
    any_scheme,
    st.sampled_from(["d", *CONTROLS]),
    st.integers(-9, 9),
    st.sampled_from([0, 3, -40, 1e6]),
    st.sampled_from([1, -1]),
)
def test_changes_of_units(network, options, column, power, shift, sign):
    kind, data = network
    # Random folds of rows follow the rows' sorted order, which a change of sign can alter.
    scale = (1 if options.get("crossfit") == "iid" else sign) * 10.0**power
    before = baseline(kind, data, options)
    after = fit(kind, data.assign(**{column: (data[column] + shift) * scale}), options)
    unit = scale if column == "d" else 1
    assert_allclose(after.params["d"] * unit, before.params["d"], rtol=1e-6)
    assert_allclose(after.bse["d"] * abs(unit), before.bse["d"], rtol=1e-6)


@given(networks(), any_scheme, st.integers(2, 4))
def test_number_of_jobs(network, options, n_jobs):
    kind, data = network
    serial = baseline(kind, data, options)
    with parallel_config("threading"):
        shared = fit(kind, data, options | {"n_jobs": n_jobs})
    assert np.array_equal(shared.cov_params(), serial.cov_params())
    assert np.array_equal(shared.params, serial.params)
