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
        """Whether one split scores all rows, and not only those inside a fold of nodes."""
        return self.by_row or self.between_folds

    def split(self, labels: Array, network: Network) -> Split:
        """Return the `Split` of `network` that these fold `labels` make under this scheme."""
        return Split(labels, network, self.by_row, self.between_folds)


def _most_folds_with_a_pair(network: Network) -> tuple[int, str]:
    """Return the most folds that can each hold a pair of nodes, and the reason for a message.

    It is the upper limit on `n_folds` where only the pairs inside a fold are scored.
    """
    size = min(map(len, network.sides))
    if len(network.sides) == 2:
        return size, f"{size} nodes on one side, and each fold needs one"
    return size // 2, f"{size} nodes, and each fold needs two"


def _equal_folds(rows: Rows, split: Split, sizes: Sequence[int]) -> Array:
    """Weight the scored `rows` so that each fold's weights sum to one.

    The paper's estimator sets the mean of the folds' mean scores to zero. The rows come fold by
    fold, and `sizes` has the number in each.
    """
    # Every self-pair is scored, but of a node's other rows only those within its fold. So
    # self-pairs are weighted down by the share of the other nodes that are in the fold.
    weights = rows.sampling
    loops = rows.network.i == rows.network.j
    fold_sizes = np.bincount(split.labels)
    weights[loops] *= (fold_sizes[split.labels[rows.network.i[loops]]] - 1) / (fold_sizes.sum() - 1)
    for part in np.split(weights, np.cumsum(sizes)[:-1]):
        part /= part.sum()
    return weights


def _equal_rows(rows: Rows, split: Split, sizes: Sequence[int]) -> Array:
    """Weight the scored `rows` by their sampling weights alone, whichever fold they are in.

    It ignores `split` and `sizes`, which are there because every scheme's weighting takes them.
    """
    return rows.sampling


_WITHIN = Scheme(
    name="within",
    label="Within folds",
    adjective="Dyadic",
    description="are the dyadic errors of Chiang, Ma, Rodrigue and Sasaki",
    by_row=False,
    between_folds=False,
    most_folds=_most_folds_with_a_pair,
    weights=_equal_folds,
    variance=within_fold_variance,
    covariance=None,
)
_ALL = Scheme(
    name="all",
    label="All pairs",
    adjective="Dyadic",
    description="come from a leave-one-node-out jackknife, with every pair scored",
    by_row=False,
    between_folds=True,
    most_folds=lambda network: (network.n_nodes, f"{network.n_nodes} nodes"),
    weights=_equal_rows,
    variance=every_pair_variance,
    covariance=None,
)
_IID = Scheme(
    name="iid",
    label="By row",
    adjective="Conventional",
    description=HC0.description,
    by_row=True,
    between_folds=False,
    most_folds=lambda network: (len(network.i), f"{len(network.i)} rows"),
    weights=_equal_rows,
    variance=independent_rows_variance,
    covariance=HC0,
)
SCHEMES = {scheme.name: scheme for scheme in (_WITHIN, _ALL, _IID)}
