"""What a score learns its nuisances from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._design.design import OUTCOME, Rows
from .._glm.families import GAUSSIAN, Family
from .._linalg import Array
from .._messages import check_choice
from ..exceptions import FoldError, SpecificationError
from .base import Context, Learner, Predictor, Task
from .directions import Directions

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


class _Combination(Predictor):
    """One variable's fit, from the fits of the directions that make it up."""

    def __init__(self, parts: Sequence[Nuisance], loadings: Array, projection: Array) -> None:
        self._terms = [pair for pair in zip(loadings, parts, strict=True) if pair[0]]
        self._projection = projection
        predictors = [part.predictor for _, part in self._terms]
        self.alerts = tuple(dict.fromkeys(alert for fit in predictors for alert in fit.alerts))
        if selections := [fit.selected for fit in predictors if fit.selected is not None]:
            self.selected = np.unique(np.concatenate(selections))

    def linpred(self, rows: Rows) -> Array:
        parts = (loading * part.linpred(rows) for loading, part in self._terms)
        return sum(parts, rows.matrix.times(self._projection))


class JointFit(NamedTuple):
    """Several variables' learnt means, and the learners' own fits, which those are made of."""

    means: list[Nuisance]
    predictors: list[Predictor]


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

    def learn_together(
        self,
        outcomes: Sequence[RowFunction],
        weights: RowFunction | None = None,
        blocks: Sequence[tuple[str, Array]] | None = None,
    ) -> JointFit:
        """Regress several variables on the controls, by way of their `Directions`.

        The fit of any linear combination of the variables is then that combination of their fits.
        `blocks` has a role and the places of its variables, as in `Directions.of`. By default all
        are targets. A classifier cannot fit a direction, so it gets the variables as they are.
        """
        blocks = blocks or [("target", np.arange(len(outcomes)))]
        roles, places = zip(*blocks, strict=True)
        if not all(self.learners[role].regresses for role in roles):
            role_of = {place: role for role, block in blocks for place in block}
            fits = [self.learn(v, role_of[k], weights=weights) for k, v in enumerate(outcomes)]
            return JointFit(fits, [fit.predictor for fit in fits])

        def values(rows: Rows) -> Array:
            return np.column_stack([outcome(rows) for outcome in outcomes])

        directions = Directions.of(self.rows, values(self.rows), self._weighted(weights), places)
        columns = directions.on(self.rows, values(self.rows)).T
        parts = [
            self.learn(partial(_known, column), roles[block], weights=weights)
            for column, block in zip(columns, directions.blocks, strict=True)
        ]
        recipes = zip(outcomes, directions.loadings.T, directions.projection.T, strict=True)
        means = [
            Nuisance(_Combination(parts, loadings, projection), outcome, GAUSSIAN, weights)
            for outcome, loadings, projection in recipes
        ]
        return JointFit(means, [part.predictor for part in parts])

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


def _known(values: Array, training_rows: Rows) -> Array:
    return values


def _check_range(y: Array, family: Family) -> None:
    if family.binary and (y.min() < 0 or y.max() > 1):
        raise SpecificationError(
            f'family="{family.name}" needs an outcome of 0s and 1s, or shares.'
        )
    if family.nonnegative and y.min() < 0:
        raise SpecificationError(f'family="{family.name}" needs an outcome that is not negative.')
