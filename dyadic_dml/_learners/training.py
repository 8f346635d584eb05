"""What a score learns its nuisances from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._design.design import OUTCOME, Rows
from .._glm.families import GAUSSIAN, Family
from .._linalg import Array
from .._messages import check_choice
from ..exceptions import FoldError, SpecificationError
from .base import Context, Learner, Predictor, Task

RowFunction = Callable[[Rows], Array]


@dataclass(frozen=True)
class Column:
    """A column of the design as a function of rows. Learners can take short cuts with it."""

    number: int

    def __call__(self, rows: Rows) -> Array:
        return rows.raw(np.array([self.number]))[:, 0]


@dataclass
class Nuisance:
    """A learnt conditional mean. Calling it on some rows gives the fitted means."""

    predictor: Predictor
    outcome: RowFunction
    family: Family
    weights: RowFunction | None
    _last: tuple[Rows, Array] | None = None

    def linpred(self, rows: Rows) -> Array:
        if self._last is None or self._last[0] is not rows:
            self._last = rows, self.predictor.linpred(rows)
        return self._last[1]

    def __call__(self, rows: Rows) -> Array:
        return self.family.mean(self.linpred(rows))

    def loss(self, rows: Rows) -> tuple[float, float]:
        """The weighted sum of the loss on these rows, and the sum of the weights."""
        weights = rows.sampling * (1 if self.weights is None else self.weights(rows))
        y = np.asarray(self.outcome(rows), dtype=float)
        return float(weights @ self.family.deviance(y, self.linpred(rows))), float(weights.sum())


@dataclass(frozen=True)
class Training:
    """Training rows, with a learner for each role."""

    rows: Rows
    learners: Mapping[str, Learner]
    context: Context

    def learn(
        self,
        outcome: RowFunction,
        role: str = "outcome",
        family: Family = GAUSSIAN,
        weights: RowFunction | None = None,
        given: Array | None = None,
    ) -> Nuisance:
        """Regress `outcome` on the controls, and on the targets `given`."""
        check_choice("role", role, list(self.learners))
        y, rows = np.asarray(outcome(self.rows), dtype=float), self.rows
        if y.shape != (len(self.rows),) or not np.isfinite(y).all():
            raise SpecificationError(
                "A nuisance's outcome must be one finite number per row, but for "
                f"{len(rows):,} rows it has shape {y.shape} or is not finite. For one target, use "
                "rows.d[:, 0]."
            )
        column = outcome.number if isinstance(outcome, Column) else None
        given = rows.positions[:0] if given is None else given
        task = Task(y, self._weighted(weights), family, given, column)
        if column != OUTCOME:
            _check_range(y, family)
        predictor = self.learners[role].fit(rows, task, self.context)
        return Nuisance(predictor, outcome, family, weights)

    def _weighted(self, weights: RowFunction | None) -> Array:
        """The sampling weights times `weights`, scaled to sum to one."""
        if weights is None:
            return self.rows.weights
        product = self.rows.weights * weights(self.rows)
        if product.shape != (len(self.rows),) or not (np.isfinite(product) & (product >= 0)).all():
            raise SpecificationError("A nuisance's weights must be one number >= 0 per row.")
        if not product.any():
            raise FoldError(
                "A nuisance's weights are zero on every training row of a fold. Use more folds, "
                "so that each trains on more nodes."
            )
        return product / product.sum()


def _check_range(y: Array, family: Family) -> None:
    if family.binary and (y.min() < 0 or y.max() > 1):
        raise SpecificationError(
            f'family="{family.name}" needs an outcome of 0s and 1s, or shares.'
        )
    if family.nonnegative and y.min() < 0:
        raise SpecificationError(f'family="{family.name}" needs an outcome that is not negative.')
