"""Sample splits. Fold labels become sets of training rows and scored rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg import Array
from ..exceptions import FoldError
from .design import OUTCOME, Design, Rows
from .matrix import Gram
from .network import Network


def draw_node_folds(network: Network, n_folds: int, rng: np.random.Generator) -> Array:
    """Draw each node's fold at random. Each side of a bipartite network is spread evenly."""
    order = np.concatenate([rng.permutation(side) for side in network.sides])
    labels = np.zeros(network.n_nodes, dtype=np.int32)
    labels[order] = np.arange(len(order)) % n_folds
    return labels


def draw_row_folds(rank: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Draw each row's fold at random, in folds of equal size.

    `rank` has each row's place when the rows are sorted by their contents, so that the folds do not
    depend on the order of the data.
    """
    return (rng.permutation(len(rank)) % n_folds).astype(np.int32)[rank]


@dataclass(frozen=True, eq=False)
class Split:
    """One partition of the nodes into folds, or of the rows if `by_row`. `labels` has the folds.

    A row's *cell* is the pair of folds (k, l), with k <= l, that its nodes are in. With folds of
    rows it is (k, k). The fold fit for cell (k, l) scores the rows of that cell, and trains on the
    cells that touch neither fold.
    """

    labels: Array
    network: Network
    by_row: bool
    #: Whether the cells between two folds are scored too.
    between_folds: bool

    @cached_property
    def n_folds(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def cell(self) -> Array:
        """Each row's cell as one number, ``k * n_folds + l``, where k <= l are its nodes' folds."""
        if self.by_row:
            first = second = self.labels
        else:
            first, second = self.labels[self.network.i], self.labels[self.network.j]
        cell = np.minimum(first, second) * self.n_folds + np.maximum(first, second)
        return cell.astype(np.min_scalar_type(self.n_folds**2))

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each cell, folds by folds."""
        return np.bincount(self.cell, minlength=self.n_folds**2).reshape(self.n_folds, -1)

    @cached_property
    def scored_cells(self) -> list[tuple[int, int]]:
        """The pairs of folds (k, l) that get a fold fit: those that have rows to score."""
        cells = np.argwhere(self.sizes).tolist()
        return [(low, high) for low, high in cells if low == high or self.between_folds]

    def training_cells(self, scored_cell: tuple[int, int]) -> Array:
        """Flag the cells, by ``k * n_folds + l``, that touch neither fold of `scored_cell`."""
        outside = np.ones(self.n_folds, dtype=bool)
        outside[list(scored_cell)] = False
        return np.outer(outside, outside).ravel()

    def train(self, scored_cell: tuple[int, int]) -> Array:
        """Return the positions of the rows that have no node in either fold of `scored_cell`."""
        return np.flatnonzero(self.training_cells(scored_cell).take(self.cell))

    def touching(self, fold: int) -> Array:
        """Return the positions of the rows that have at least one node in `fold`."""
        return np.flatnonzero((~self.training_cells((fold, fold))).take(self.cell))

    def held_out(self, scored_cell: tuple[int, int]) -> Array:
        """Return the positions of the rows that join the two folds of `scored_cell`."""
        return np.flatnonzero(self.cell == scored_cell[0] * self.n_folds + scored_cell[1])

    def _n_unscored_folds(self) -> int:
        """Count the folds in which no row joins two different nodes, and so nothing can be scored.

        A few self-pairs, such as domestic flows, cannot stand for the other rows, and do not count.
        Where self-pairs are most of the rows, as with villages for nodes, they count in any fold
        that has at least two nodes. A split with any such fold is refused, unless its scheme also
        scores the rows between folds.
        """
        counted = self.network.i != self.network.j
        if counted.mean() < 0.5:
            counted |= np.bincount(self.labels)[self.labels[self.network.i]] > 1
        counts = np.bincount(self.cell[counted], minlength=self.n_folds**2)
        return int(np.count_nonzero(counts.reshape(self.n_folds, -1).diagonal() == 0))

    def check(self, design: Design) -> None:
        """Raise FoldError if a fold has no rows to score, or a constant outcome to train on."""
        if not (self.by_row or self.between_folds) and (empty := self._n_unscored_folds()):
            raise FoldError(
                f"In {empty} of the {self.n_folds} folds no row joins two of the fold's nodes, so "
                'there is nothing to score. Lower n_folds, or use crossfit="all", which scores '
                "every row."
            )
        # An outcome varies on a set of cells unless its extremes there agree.
        low, high = np.full(self.n_folds**2, np.inf), np.full(self.n_folds**2, -np.inf)
        np.minimum.at(low, self.cell, design.y)
        np.maximum.at(high, self.cell, design.y)
        for scored_cell in self.scored_cells:
            cells = self.training_cells(scored_cell)
            if not low[cells].min(initial=np.inf) < high[cells].max(initial=-np.inf):
                name = design.names[OUTCOME]
                lacks = f"no links: {name!r} does not vary on its training rows"
                lacks = lacks if self.sizes.ravel()[cells].any() else "no training rows"
                raise FoldError(
                    f"A fold has {lacks}. Raise n_folds, so that each fold trains on more nodes. "
                    "If the links belong to one or two nodes, no split by node can work: use "
                    'method="mle".'
                )


class SplitRows:
    """The training rows of a split's fold fits, which share one Gram matrix for each cell.

    A training set's Gram matrix is the sum of its cells', so the rows are read only once.
    """

    def __init__(self, design: Design, split: Split) -> None:
        self._design, self._split = design, split

    @cached_property
    def _grams(self) -> Callable[[Array, float], Gram] | None:
        """A function that adds up the Gram matrices of flagged cells and divides by a total weight.

        It is None where computing each cell's matrix would not save work.
        """
        return self._design.matrix.grouped_grams(self._split.cell, Rows(self._design).sampling)

    def train(self, scored_cell: tuple[int, int]) -> Rows:
        """Return the training rows for `scored_cell`, with a short cut to their Gram matrix."""

        def gram(total_weight: float) -> Gram | None:
            """Return the training cells' Gram matrices summed, over `total_weight`; or None."""
            cells = self._split.training_cells(scored_cell)
            return None if self._grams is None else self._grams(cells, total_weight)

        return Rows(self._design, self._split.train(scored_cell), gram)
