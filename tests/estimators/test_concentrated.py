"""Selection on flows that a few nodes dominate."""

import pytest

from dyadic_dml import datasets, dyadic_poisson
from dyadic_dml.exceptions import CovarianceWarning


@pytest.mark.parametrize("options", [{"method": "double-selection"}, {"n_rep": 2}])
def test_it_warns_there_and_not_on_even_flows(options):
    data, controls = datasets.make_poisson(40, 8), [f"x{k}" for k in range(1, 9)]
    fit = dyadic_poisson("y ~ d", data, controls=controls).fit(**options)
    assert not fit.selected["y"].all()
    data["size"] = 2.0 ** -(data["node_i"] / 2) * 2.0 ** -(data["node_j"] / 2)
    data["y"] = (data["y"] + 1) * data["size"]
    with pytest.warns(CovarianceWarning) as caught:
        dyadic_poisson("y ~ d", data, controls=controls, exposure="size").fit(**options)
    assert sum("flows are as concentrated" in str(one.message) for one in caught) == 1
