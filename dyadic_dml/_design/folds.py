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
    """Each node's fold. Each side of a bipartite network is spread evenly."""
    order = np.concatenate([rng.permutation(side) for side in network.sides])
    labels = np.zeros(network.n_nodes, dtype=np.int32)
    labels[order] = np.arange(len(order)) % n_folds
    return labels


def draw_row_folds(rank: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Each row's fold, given the rows' places in an order that ignores how they came."""
    return (rng.permutation(len(rank)) % n_folds).astype(np.int32)[rank]


@dataclass(frozen=True, eq=False)
class Split:
    """Fold labels: of nodes, or of rows if `by_row`.

    A row's cell is the pair of folds that its nodes are in. Fold fit (k, l) scores cell (k, l)
    and trains on the cells that touch neither fold.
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
        """The cells that have rows to score."""
        cells = np.argwhere(self.sizes).tolist()
        return [(a, b) for a, b in cells if a == b or self.between_folds]

    def training_cells(self, scored_cell: tuple[int, int]) -> Array:
        """A flag per cell."""
        outside = np.ones(self.n_folds, dtype=bool)
        outside[list(scored_cell)] = False
        return np.outer(outside, outside).ravel()

    def train(self, scored_cell: tuple[int, int]) -> Array:
        return np.flatnonzero(self.training_cells(scored_cell).take(self.cell))

    def touching(self, fold: int) -> Array:
        """The rows with a node in the fold."""
        return np.flatnonzero((~self.training_cells((fold, fold))).take(self.cell))

    def held_out(self, scored_cell: tuple[int, int]) -> Array:
        return np.flatnonzero(self.cell == scored_cell[0] * self.n_folds + scored_cell[1])

    def _n_unscored_folds(self) -> int:
        """The number of folds whose own rows cannot stand for the network's.

        A few self-pairs, such as domestic flows, cannot stand for the other rows. Where they are
        most of the rows, as with villages for nodes, any fold of two nodes can be scored.
        """
        counted = self.network.i != self.network.j
        if counted.mean() < 0.5:
            counted |= np.bincount(self.labels)[self.labels[self.network.i]] > 1
        counts = np.bincount(self.cell[counted], minlength=self.n_folds**2)[:: self.n_folds + 1]
        return int(np.count_nonzero(counts == 0))

    def check(self, design: Design) -> None:
        """Refuse a split with a fold fit that cannot be trained or scored."""
        y = design.y
        if not (self.by_row or self.between_folds) and (empty := self._n_unscored_folds()):
            raise FoldError(
                f"In {empty} of the {self.n_folds} folds no row joins two of the fold's nodes, so "
                'there is nothing to score. Lower n_folds, or use crossfit="all", which scores '
                "every row."
            )
        # An outcome varies on a set of cells unless its extremes there agree.
        low, high = np.full(self.n_folds**2, np.inf), np.full(self.n_folds**2, -np.inf)
        np.minimum.at(low, self.cell, y)
        np.maximum.at(high, self.cell, y)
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
    """A split's training rows, whose Gram matrices are sums of one for each cell."""

    def __init__(self, design: Design, split: Split) -> None:
        self._design, self._split = design, split

    @cached_property
    def _grams(self) -> Callable[[Array, float], Gram] | None:
        return self._design.matrix.grouped_grams(self._split.cell, Rows(self._design).sampling)

    def train(self, scored_cell: tuple[int, int]) -> Rows:
        def gram(total: float) -> Gram | None:
            cells = self._split.training_cells(scored_cell)
            return None if self._grams is None else self._grams(cells, total)

        return Rows(self._design, self._split.train(scored_cell), gram)
