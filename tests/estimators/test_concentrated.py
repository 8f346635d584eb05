"""Selection on flows that a few nodes dominate."""

import pytest

from dyadic_dml import datasets, dyadic_poisson
from dyadic_dml.exceptions import CovarianceWarning


@pytest.mark.parametrize("options", [{"method": "double-selection"}, {"n_rep": 2}])
def test_it_warns_there_and_not_on_even_flows(options):
    data = datasets.make_gravity(60, 1, 4)
    built = dyadic_poisson(
        "trade ~ log_dist",
        data,
        ("exporter", "importer"),
        controls="x1 + x2 + x4",
        self_pairs="keep",
    )
    with pytest.warns(CovarianceWarning) as caught:
        built.fit(**options)
    assert sum("flows are as concentrated" in str(one.message) for one in caught) == 1
    even = datasets.make_poisson(40, 8)
    assert (
        not dyadic_poisson("y ~ d", even, controls=even.columns[4:])
        .fit(**options)
        .selected.all()
        .all()
    )
