"""The check for estimates that rest on one cluster, from sums by cluster over all batches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._design.network import group_sums
from ..._estimators.checks import ONE_NODE
from ..._fixef.batches import Batches
from ..._linalg import Array
from ..._regression.absorbed.fit import AbsorbedFit, row_information
from ..._regression.absorbed.irls import BatchFit


class Reliance:
    """How the coefficients on `cols` rely on rows, as in `lone_ways`."""

    def __init__(self, fit: AbsorbedFit, cols: Array) -> None:
        self._cols, self._bread = cols, fit.bread[[int(np.argmax(fit.cols == c)) for c in cols]]
        ranges = fit.batches.map(lambda one: np.quantile(one.rows.raw(cols), [0, 1], axis=0))
        self._usual = 0, np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))

    def of_rows(self, fit: BatchFit) -> Array:
        """Each row's information on the targets, and then its flags in each of three supports."""
        values, is_target = fit.rows.raw(self._cols), np.isin(self._cols, fit.rows.design.targets)
        information = row_information(fit, self._bread) * is_target
        return np.hstack([information, *(values != v for v in self._usual)])

    def by_pair(self, fit: BatchFit) -> tuple[Array, Array]:
        network = fit.rows.network
        return fit.batch.pair_keys(), group_sums(network.pair, self.of_rows(fit), network.n_pairs)


def rests_on_one(batches: Batches[Any], by_cluster: Callable[[Any], tuple[Array, Array]]) -> Array:
    """A flag for each coefficient. `by_cluster` sums `Reliance.of_rows` within a batch."""
    peaks, totals, counts = batches.sum_by_key(
        by_cluster, lambda _, sums: ([sums.max(axis=0)], sums.sum(axis=0), (sums > 0).sum(axis=0))
    )
    has_most = (np.max(peaks, axis=0) > ONE_NODE * totals).reshape(4, -1)[0]
    return has_most | (counts.reshape(4, -1)[1:] == 1).any(axis=0)
