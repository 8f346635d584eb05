"""A batch that waits on a worker comes back the same, and takes less room."""

import sys

import numpy as np
import pytest

from dyadic_dml._dask.blocks.packing import Packed
from dyadic_dml._design.network import Network

STEPS = np.arange(1000)


@pytest.mark.parametrize(
    "values",
    [
        STEPS,
        STEPS - 5,
        STEPS[::-1],
        STEPS % 300,
        STEPS * 2**40,
        STEPS.astype(np.int32) % 7,
        STEPS.reshape(-1, 1),
        np.where(STEPS == 5, 6, STEPS),
        np.ones((500, 2)),
        STEPS / 3,
        np.full(1000, np.nan),
        np.where(STEPS == 5, 2.0, 1.0),
    ],
)
def test_an_array_comes_back_exactly(values):
    np.testing.assert_array_equal(Packed(values).unpack(), values, strict=True)


def test_small_numbers_take_a_byte_and_what_is_cached_takes_none():
    network = Network(STEPS % 30, STEPS % 31, 31)
    pairs = network.pair
    packed = Packed(network)
    assert sys.getsizeof(packed) < 3 * len(STEPS)
    np.testing.assert_array_equal(packed.unpack().pair, pairs)
