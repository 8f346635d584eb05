"""Iteratively reweighted least squares (IRLS) with absorbed effects.

A step regresses the working residual, the score over the curvature, on the effects and the columns.
By the Frisch-Waugh-Lovell theorem the columns' part comes from their demeaned copies. Each batch
of blocks finds its own effects, and the slopes' scores and Hessians are added over the batches.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..._design.design import DOUBLE, Rows
from ..._design.effects import term_sums
from ..._fixef.basis import DemeanedColumns
from ..._fixef.batches import Batches, add
from ..._fixef.demean import Demeaner
from ..._fixef.layout import reciprocal
from ..._glm.families import Family
from ..._glm.objectives import level_of
from ..._linalg import Array, outer_sum, solve_psd
from ..base import Goodness

MAX_STEPS = 200
#: At the maximum, no level's or column's score is over this share of the terms that it sums.
_GRADIENT_TOL = 1e-7
#: No step takes a linear predictor further than this from its outcome. A logit's or a Poisson's
#: curvature changes by the exponential of the step, so Newton's model says nothing beyond it.
_REACH = 6.0
#: Rounds of proportional fitting for the start.
_ROUNDS = 4


class _Step(NamedTuple):
    """A Newton step's move in the linear predictor."""

    #: The likelihood's slope along it, and the rows' total curvature.
    slope: float
    curvature: float
    #: The most that any row moves, and the share of the move that is within reach.
    largest: float
    longest: float


class BatchFit(DemeanedColumns):
    """One batch's part of a fit in progress. Its `columns` are kept demeaned."""

    def __init__(self, start: DemeanedColumns, family: Family) -> None:
        vars(self).update(vars(start))
        self.rows, self.layout, self.family = self.batch.rows, self.batch.layout, family
        #: The sampling weights, which sum to one over all batches.
        self.weights = start.demeaner.weights
        self.effects = _start(self.rows, family, self.demeaner)
        self._move_to(self.layout.effects.times(self.effects) + self.rows.offset)

    def _move_to(self, linpred: Array) -> None:
        self.linpred = linpred
        vars(self).pop("_terms", None)

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        losses, residual, curvature = self.family.loss_grad_hess(self.rows.y, self.linpred)
        if not self.family.linear:
            # The working residual must keep some digits, however badly a row is fitted.
            curvature = np.maximum(curvature, 1e-10 * np.abs(residual) + 1e-150)
        return losses, self.weights * residual, self.weights * curvature

    @property
    def residual(self) -> Array:
        """Weighted, like `curvature`."""
        return self._terms[1]

    @property
    def curvature(self) -> Array:
        return self._terms[2]

    def sum_of_squares(self) -> tuple[float]:
        """Of the working residual."""
        return (float(self.residual @ (self.residual / self.curvature)),)

    def reweight(self, tol: float, near: bool) -> bool:
        """Demean under the present curvature, which may be `near` the last. True if that worked."""
        self.demeaner = Demeaner(self.layout, self.curvature, self.demeaner, near)
        self.taken += self.demeaner.demean_inplace(self.columns, tol)
        return self.demeaner.converged

    def step_effects(self, tol: float, near: bool) -> tuple[Array, Array]:
        """Find the effects' step. Returns the slopes' score and Hessian, with it partialled out."""
        self.reweight(tol, near)
        self._step = self.demeaner.solve(self.residual, tol)
        self._move = self.layout.effects.times(self._step)
        score = self.columns @ (self.residual - self.curvature * self._move)
        return score, outer_sum(self.columns, self.curvature)

    def step_slopes(self, slopes: Array) -> _Step:
        """Complete the step with that of the slopes of `columns`."""
        self._from = self.effects, self.linpred, self._terms[0]
        self._step = self._step - slopes @ self.taken
        self._move = move = self._move + slopes @ self.columns
        largest = float(np.abs(move).max())
        longest = self._longest() if _REACH < largest < np.inf else 1.0
        return _Step(float(self.residual @ move), float(self.curvature.sum()), largest, longest)

    def go(self, length: float) -> float:
        """Move to this share of the step. Returns the gain in likelihood, with its rounding."""
        effects, linpred, losses = self._from
        self.effects = effects + length * self._step if length else effects
        self._move_to(linpred + length * self._move if length else linpred)
        return float(
            self.weights @ (losses - self._terms[0]) + 1e-14 * self.weights @ np.abs(losses)
        )

    def _longest(self) -> float:
        """The most of the move that is within reach.

        A zero or a one may move any distance towards its outcome, and come back as far as it went.
        """
        if self.family.linear:
            return 1.0
        far, y = np.flatnonzero(np.abs(self._move) > _REACH), self.rows.y
        edge = 0.0 if self.family.binary else np.log(y[y > 0].min())
        towards, move = self.family.recession_sign(y[far]), self._move[far]
        room = _REACH + np.maximum(towards * (self.linpred[far] - edge), 0)
        return float((room / np.abs(move))[towards * move <= 0].min(initial=1))

    def scores(self, unit: float) -> tuple[int, Array, Array]:
        """The number of levels whose score is not zero; the slopes' scores, and their sizes."""
        size = np.abs(self.residual) + self.curvature * (unit + 1e-7 * np.abs(self.linpred))
        # Probabilities that add up to a level's outcomes, but for a double's rounding, fit it.
        allowed = _GRADIENT_TOL * size + self.family.binary * DOUBLE * self.weights
        effects = self.layout.effects
        settled = np.abs(effects.sums(self.residual)) <= effects.sums(allowed)
        sizes = np.array([np.abs(x) @ size for x in self.columns])
        return int((~settled).sum()), self.columns @ self.residual, sizes


class FixedEffectsIRLS:
    """A fit in progress: the slopes, which all `batches` share, and the steps' lengths."""

    def __init__(self, start: Batches[DemeanedColumns], family: Family, basis: Array) -> None:
        """The columns of `start` are ``X @ basis``."""
        self.batches: Batches[BatchFit] = start.derive(BatchFit, family)
        self.family, self.basis, self._coef = family, basis, np.zeros(len(basis))
        self.converged = False
        #: The unit of the linear predictor.
        self._unit = math.sqrt(self.sum_of_squares()) if family.linear else 1.0

    @property
    def coef(self) -> Array:
        """The slopes of the columns as they were given."""
        return self.basis @ self._coef

    @property
    def whole(self) -> BatchFit:
        """Of a fit in memory whose rows were not split."""
        (only,) = self.batches.map(lambda own: own)
        return only

    def sum_of_squares(self) -> float:
        return float(self.batches.sum(BatchFit.sum_of_squares)[0])

    def goodness(self, n_rows: int) -> Goodness:
        """At the present linear predictor. The rows' weights sum to one."""
        family, batches = self.family, self.batches
        if not family.linear:
            means = batches.map(lambda own: own.weights @ family.loglike(own.rows.y, own.linpred))
            return Goodness(float(n_rows * sum(means)), None)
        centre = sum(batches.map(lambda own: own.weights @ own.rows.y))
        total = sum(batches.map(lambda own: own.weights @ (own.rows.y - centre) ** 2))
        left = self.sum_of_squares()
        llf = n_rows * family.loglike(np.sqrt([left]), np.zeros(1))[0]
        return Goodness(float(llf), float(1 - left / total))

    def run(self, n_steps: int) -> None:
        """Early steps are solved loosely, since the weights will change anyway.

        A small gradient is not enough to stop on, since a weak link's part in it is smaller still:
        the steps must have become short too, or have stopped gaining.
        """
        linear, largest, before = self.family.linear, np.inf, np.inf
        tol, length = 1e-5 if linear else 0.03, 1.0
        for _ in range(n_steps):
            slopes, step = self._newton_step(tol, near=linear or largest < 1)
            decrement = abs(step.slope) / step.curvature / self._unit**2
            largest = step.largest / self._unit
            if not (length := self._line_search(step)):
                break
            self._coef = self._coef + length * slopes
            if (
                decrement <= 1e-14
                and (largest < 1e-4 or decrement >= before)
                and self._is_stationary()
            ):
                self.converged = True
                return
            tol = tol if linear else float(np.clip(np.sqrt(decrement), 1e-3, 0.03))
            before = decrement
        # Rows with a probability of all but 0 or 1 can creep on, while nothing else moves.
        at_rest = not length or (self.family.binary and before <= 1e-14)
        self.converged = at_rest and self._is_stationary()

    def _newton_step(self, tol: float, near: bool) -> tuple[Array, _Step]:
        score, hessian = reduce(add, self.batches.update(BatchFit.step_effects, tol, near))
        slopes = solve_psd(hessian, score)
        slope, curvature, largest, longest = np.transpose(
            self.batches.update(BatchFit.step_slopes, slopes)
        )
        return slopes, _Step(slope.sum(), curvature.sum(), largest.max(), longest.min())

    def _line_search(self, step: _Step) -> float:
        """How much of the step to take, where the fit is left; or zero.

        It must gain a tenth of what the slope promises (Armijo's rule). A step that only avoids a
        loss can cross the maximum to the same height, and back, without end.
        """
        if np.isfinite(step.largest):
            for length in step.longest * 0.5 ** np.arange(30):
                gain = sum(self.batches.update(BatchFit.go, length))
                if self.family.linear or gain >= 0.1 * length * max(step.slope, 0):
                    return float(length)
        self.batches.update(BatchFit.go, 0.0)
        return 0.0

    def _is_stationary(self) -> bool:
        """The first-order conditions, each against its own size, so that no small level hides."""
        n_unsettled, scores, sizes = self.batches.sum(BatchFit.scores, self._unit)
        return not n_unsettled and bool((np.abs(scores) <= _GRADIENT_TOL * sizes).all())


def _start(rows: Rows, family: Family, demeaner: Demeaner) -> Array:
    """Effects that undo what they can of the offset, and fit the outcome's mean."""
    effects, offset = demeaner.layout.effects, rows.offset
    coef = effects.constant(0)
    if np.ndim(offset):
        coef -= demeaner.solve(demeaner.weights * (offset - rows.weights @ offset), 1e-3)
        offset = offset + effects.times(coef)
    coef += effects.constant(level_of(family, rows.y, rows.weights, offset))
    if family.log_link:
        # Proportional fitting needs no solver.
        mean = rows.weights * family.mean(effects.times(coef) + rows.offset)
        wanted = effects.split(effects.sums(rows.weights * rows.y))
        terms = list(zip(effects.codes, effects.split(coef), wanted, strict=True))
        for codes, own, total in terms * _ROUNDS:
            fitted = term_sums(codes, mean, len(own))
            ratio = total * reciprocal(np.maximum(fitted, 1e-100 * total))
            ratio = np.where(total > 0, ratio, 1) ** (1 / codes.shape[1])
            own += np.log(ratio)
            for column in codes.T:
                mean *= ratio.take(column)
    return coef
