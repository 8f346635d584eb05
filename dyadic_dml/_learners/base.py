"""The contract: a learner turns a task on some training rows into a predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._design.design import Rows
from .._design.folds import Split, draw_node_folds, draw_row_folds
from .._glm.families import Family
from .._linalg import Array
from ..exceptions import FoldError


@dataclass(frozen=True)
class Task:
    """One regression of `y` on the controls, under `weights` that sum to one.

    `given` has the column numbers of targets that enter linearly and without a penalty. `column` is
    the design's column that `y` is, if it is one.
    """

    y: Array
    weights: Array
    family: Family
    given: Array
    column: int | None = None


class Predictor(ABC):
    """A fitted linear predictor: the link of the mean, which need not be linear in the controls."""

    #: The coefficients of the task's `given` columns.
    slopes: Array
    #: The columns kept, for a learner that selects.
    selected: Array | None = None
    #: What the user must be told: "unconverged", "separated" or (harmless) "stabilised".
    alerts: tuple[str, ...] = ()

    @abstractmethod
    def linpred(self, rows: Rows) -> Array:
        """Return the fitted linear predictor on these rows."""

    def coefficients(self) -> Array | None:
        """Return the coefficients on the design's shifted columns, or None if it is not linear."""
        return None


@dataclass(frozen=True)
class Context:
    """The source of a fit's randomness. `dyadic` is False when rows count as independent."""

    rng: np.random.Generator
    dyadic: bool

    def inner(self, rows: Rows, n_folds: int, every_row: bool = False) -> list[tuple[Array, Array]]:
        """Split training rows again, and return each inner fold's training and held-out positions.

        The folds are of nodes if `dyadic`, and otherwise of rows. Folds of nodes hold out only the
        rows inside a fold, unless `every_row` asks for those between two folds as well.
        """
        network = rows.network
        if self.dyadic:
            split = Split(draw_node_folds(network, n_folds, self.rng), network, False, every_row)
        else:
            rank = np.argsort(np.argsort(rows.design.rank_of_rows[rows.positions]))
            split = Split(draw_row_folds(rank, n_folds, self.rng), network, True, False)
        folds = [(split.train(cell), split.held_out(cell)) for cell in split.scored_cells]
        if not folds or not all(len(train) for train, _ in folds):
            raise FoldError(
                "A training fold is too small for the inner split that this learner needs. Use "
                "more folds, or the default PostLasso(), which needs none."
            )
        return folds


class Learner(ABC):
    """A method that fits a regression on the controls, such as the post-lasso or a forest."""

    #: Whether its fitted values on the training rows are too close to the outcome to be reused.
    overfits = True
    #: Whether it is a sparse linear fit. That can run on Dask, and on demeaned columns.
    selects = False

    @property
    def regresses(self) -> bool:
        """Whether it can fit any real outcome, and not only classes or counts."""
        return True

    @property
    @abstractmethod
    def name(self) -> str:
        """What messages call it."""

    @abstractmethod
    def fit(self, rows: Rows, task: Task, context: Context) -> Predictor:
        """Fit the regression `task` on the training `rows`, with randomness from `context`."""
