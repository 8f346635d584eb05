"""The short cuts of an absorbed fit: that they save work, and change no number."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml._fixef.leave_out import _inverse_forms
from dyadic_dml._regression.absorbed import warm_refit
from dyadic_dml._regression.absorbed.irls import FixedEffectsIRLS
from dyadic_dml._regression.absorbed.refits import AbsorbedMaximum

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def test_a_level_of_one_link_in_two_rows_does_not_slow_a_logit_of_rare_links():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(120, 1)
    x = rng.normal(size=len(i))
    y = 1 * (rng.logistic(size=len(i)) < x - 4)
    y[i == 117] = 0, 1
    data = pd.DataFrame({"y": y, "x": x, "node_i": i, "node_j": j})
    with spy(FixedEffectsIRLS, "_newton_step") as steps:
        fit = dyadic_dml.dyadic_logit("y ~ x | node_i", data).fit(cov_type="HC0")
    varying = data[data.groupby("node_i")["y"].transform("std") > 0]
    expected = smf.logit("y ~ x + C(node_i)", varying).fit(disp=0, method="newton")
    assert_allclose(fit.params["x"], expected.params["x"], rtol=1e-7)
    assert steps.call_count <= 9


def test_warm_refits_leave_out_the_zeros_that_a_node_kept_from_being_separated():
    rng, names = np.random.default_rng(0), ["node_i", "node_j", "t", "k"]
    data = pd.DataFrame(np.indices((9, 9, 4, 4)).reshape(4, -1).T, columns=names)
    data = data.query("node_i != node_j").assign(d=lambda rows: rng.normal(size=len(rows)))
    data["y"] = rng.poisson(0.4 * np.exp(0.3 * data["d"]))
    build = partial(dyadic_dml.dyadic_poisson, "y ~ d | node_i^t^k + node_j^t^k + node_i^node_j^k")
    with spy(AbsorbedMaximum, "without") as without:
        fit = build(data).fit(cov_kwds={"exact": True}, progress=False)
    maximum, n_separated, left_to_a_fresh_fit = without.call_args.args[0], 0, []
    for node in range(9):
        by_hand = build(data.query("node_i != @node and node_j != @node")).fit(cov_type="HC0")
        change = fit.params["d"] - by_hand.params["d"]
        assert_allclose(fit.node_influence["d"][node], change, atol=1e-8)
        if (refit := warm_refit.warm_refit(maximum.solution, node)) is None:
            left_to_a_fresh_fit.append(node)
        else:
            assert np.count_nonzero(refit.whole.weights) == by_hand.nobs
            varying = warm_refit._weights_without(maximum.solution.irls.whole, node)
            n_separated += np.count_nonzero(varying) - by_hand.nobs
    # Without node 2, the positive flows do not determine the slope.
    assert n_separated and left_to_a_fresh_fit == [2]


def test_inverse_forms_equal_a_solve_and_skip_a_level_without_weight():
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(5, 4, 9)), rng.normal(size=(5, 4, 2))
    roots[0, 1] = vectors[0, 1] = 0
    matrices = roots @ roots.transpose(0, 2, 1)
    expected = vectors.transpose(0, 2, 1) @ np.linalg.pinv(matrices) @ vectors
    assert_allclose(_inverse_forms(matrices, vectors), expected, rtol=1e-10)
