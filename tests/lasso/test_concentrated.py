"""Selection on flows that a few nodes dominate."""

import numpy as np
from numpy.testing import assert_allclose

import dyadic_dml

TERMS = [
    "lypex",
    "lypim",
    "lyex",
    "lyim",
    "ldist",
    "border",
    "comlang",
    "landl_ex",
    "landl_im",
    "lremot_ex",
    "lremot_im",
]


def test_flows_with_little_noise_keep_every_true_control(network):
    data, nodes = network("log_of_gravity"), ("s2_ex", "s1_im")
    plain = dyadic_dml.dyadic_poisson("trade ~ comfrt_wto", data, nodes, always=TERMS)
    plain = plain.fit(cov_type="pair")
    data["trade"] = plain.predict() * np.random.default_rng(0).gamma(1e4, 1e-4, len(data))
    built = dyadic_dml.dyadic_poisson("trade ~ comfrt_wto", data, nodes, controls=TERMS)
    fit = built.fit(method="double-selection")
    assert fit.selected["trade"].all()
    assert_allclose(fit.params, plain.params["comfrt_wto"], atol=0.01)
