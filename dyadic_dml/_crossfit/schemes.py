"""The values of ``crossfit``. `Scheme` is the contract, and `SCHEMES` the registry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._design.design import Rows
from .._design.folds import Split
from .._design.network import Network
from .._inference.covariances import HC0, Covariance
from .._inference.splits import SplitEstimate
from .._linalg import Array
from .._scores.base import HeldOut, Moment
from .variance import every_pair_variance, independent_rows_variance, within_fold_variance


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How a sample is split and scored. No field has a default, so a new one cannot forget any."""

    name: str
    #: For a table's footer; for a summary's title; and the end of "Standard errors ...".
    label: str
    adjective: str
    description: str
    #: Whether the folds are of rows, which then count as independent, and not of nodes.
    by_row: bool
    #: Whether the rows between two folds are scored too, by a fit that saw neither.
    between_folds: bool
    #: The most folds that a network allows, and why.
    most_folds: Callable[[Network], tuple[int, str]]
    #: The held-out rows' weights, from those rows and the number in each fold fit.
    weights: Callable[[Rows, Split, Sequence[int]], Array]
    #: One split's own variance.
    variance: Callable[[Moment, Array, HeldOut, Split], SplitEstimate]
    #: What results report, if not the ``cov_type`` that was asked for.
    covariance: Covariance | None

    @property
    def scores_every_row(self) -> bool:
        return self.by_row or self.between_folds

    def split(self, labels: Array, network: Network) -> Split:
        return Split(labels, network, self.by_row, self.between_folds)


def _one_pair_in_each(network: Network) -> tuple[int, str]:
    size = min(map(len, network.sides))
    if len(network.sides) == 2:
        return size, f"{size} nodes on one side, and each fold needs one"
    return size // 2, f"{size} nodes, and each fold needs two"


def _equal_folds(rows: Rows, split: Split, sizes: Sequence[int]) -> Array:
    """The paper's estimator sets the mean of the folds' mean scores to zero."""
    # Every self-pair is scored, but of a node's other rows only those within its fold.
    weights = rows.sampling
    loops = rows.network.i == rows.network.j
    nodes = np.bincount(split.labels)
    weights[loops] *= (nodes[split.labels[rows.network.i[loops]]] - 1) / (nodes.sum() - 1)
    for part in np.split(weights, np.cumsum(sizes)[:-1]):
        part /= part.sum()
    return weights


def _equal_rows(rows: Rows, split: Split, sizes: Sequence[int]) -> Array:
    return rows.sampling


_WITHIN = Scheme(
    name="within", label="Within folds", adjective="Dyadic", by_row=False, between_folds=False,
    description="are the dyadic errors of Chiang, Ma, Rodrigue and Sasaki", covariance=None,
    most_folds=_one_pair_in_each, weights=_equal_folds, variance=within_fold_variance,
)  # fmt: skip
_ALL = Scheme(
    name="all", label="All pairs", adjective="Dyadic", by_row=False, between_folds=True,
    description="come from a leave-one-node-out jackknife, with every pair scored",
    most_folds=lambda network: (network.n_nodes, f"{network.n_nodes} nodes"),
    weights=_equal_rows, variance=every_pair_variance, covariance=None,
)  # fmt: skip
_IID = Scheme(
    name="iid", label="By row", adjective="Conventional", by_row=True, between_folds=False,
    most_folds=lambda network: (len(network.i), f"{len(network.i)} rows"), covariance=HC0,
    description=HC0.description, weights=_equal_rows, variance=independent_rows_variance,
)  # fmt: skip
SCHEMES = {one.name: one for one in (_WITHIN, _ALL, _IID)}
