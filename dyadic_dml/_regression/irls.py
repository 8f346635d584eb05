"""Iteratively reweighted least squares (IRLS) with absorbed effects.

A step regresses the working residual, the score over the curvature, on the effects and the columns.
By the Frisch-Waugh-Lovell theorem the columns' part comes from their demeaned copies.
"""

import numpy as np

from .._design.design import Rows
from .._design.effects import term_sums
from .._fixef.basis import DemeanedBasis
from .._fixef.demean import Demeaner
from .._fixef.layout import reciprocal
from .._glm.families import Family
from .._glm.objectives import level_of
from .._linalg import Array, outer_sum, solve_psd

MAX_STEPS = 200
#: At the maximum, no level's or column's score is over this share of the terms that it sums.
_GRADIENT_TOL = 1e-7
#: No step takes a linear predictor further than this from its outcome. A logit's or a Poisson's
#: curvature changes by the exponential of the step, so Newton's model says nothing beyond it.
_REACH = 6.0
#: Rounds of proportional fitting for the start.
_ROUNDS = 4


class FixedEffectsIRLS:
    """A fit in progress on some rows. `columns` (columns by rows) are kept demeaned.

    `demeaner` has the rows' sampling weights, and `basis` was made by it.
    """

    def __init__(
        self, rows: Rows, family: Family, demeaner: Demeaner, basis: DemeanedBasis
    ) -> None:
        self.rows, self.family, self.layout, self.demeaner = rows, family, demeaner.layout, demeaner
        self.basis, self.columns, self._taken = basis.basis, basis.columns, basis.taken
        self.effects, self._coef = _start(rows, family, demeaner), np.zeros(len(basis.kept))
        self.linpred = self.layout.effects.times(self.effects) + rows.offset
        self.converged = False
        self._evaluate(self.linpred)
        #: The unit of the linear predictor.
        self._unit = float(demeaner.lengths(rows.y - self.linpred)) if family.linear else 1.0

    @property
    def coef(self) -> Array:
        """The slopes of the columns as they were given."""
        return self.basis @ self._coef

    def dispersion(self, n_effects: int) -> float:
        """What turns the inverse Hessian into the classical covariance, given the free effects."""
        if not self.family.linear:
            return 1 / len(self.rows)
        df = len(self.rows) - len(self._coef) - n_effects
        return float(self.residual @ (self.residual / self.curvature)) / df

    def _evaluate(self, linpred: Array) -> None:
        weights = self.rows.weights
        self._losses, residual, curvature = self.family.loss_grad_hess(self.rows.y, linpred)
        if not self.family.linear:
            # The working residual must keep some digits, however badly a row is fitted.
            curvature = np.maximum(curvature, 1e-10 * np.abs(residual) + 1e-150)
        self.residual, self.curvature = weights * residual, weights * curvature

    def reweight(self, tol: float, near: bool) -> None:
        """Demean the columns under the present curvature, which may be `near` the last."""
        self.demeaner = Demeaner(self.layout, self.curvature, self.demeaner, near)
        self._taken += self.demeaner.demean_inplace(self.columns, tol)

    def run(self, n_steps: int) -> None:
        """Early steps are solved loosely, since the weights will change anyway.

        A small gradient is not enough to stop on, since a weak link's part in it is smaller still:
        the steps must have become short too, or have stopped gaining.
        """
        linear, largest, before = self.family.linear, np.inf, np.inf
        tol, length = 1e-5 if linear else 0.03, 1.0
        for _ in range(n_steps):
            self.reweight(tol, near=linear or largest < 1)
            effects, slopes, move = self._newton_step(tol)
            decrement = abs(float(self.residual @ move)) / self.curvature.sum() / self._unit**2
            largest = np.abs(move).max() / self._unit
            if not (length := self._line_search(move)):
                break
            self.linpred, self._coef = self.linpred + length * move, self._coef + length * slopes
            self.effects += length * (effects - slopes @ self._taken)
            if (
                decrement <= 1e-14
                and (largest < 1e-4 or decrement >= before)
                and self._is_stationary()
            ):
                self.converged = True
                return
            tol = tol if linear else float(np.clip(np.sqrt(decrement), 1e-3, 0.03))
            before = decrement
        self.converged = not length and self._is_stationary()

    def _newton_step(self, tol: float) -> tuple[Array, Array, Array]:
        """The step in the effects, in the slopes of `columns`, and in the linear predictor."""
        effects = self.demeaner.solve(self.residual, tol)
        move = self.layout.effects.times(effects)
        score = self.columns @ (self.residual - self.curvature * move)
        slopes = solve_psd(outer_sum(self.columns, self.curvature), score)
        return effects, slopes, move + slopes @ self.columns

    def _line_search(self, move: Array) -> float:
        """How much of the move to take, where the fit is left; or zero.

        It must gain a tenth of what the slope promises (Armijo's rule). A step that only avoids a
        loss can cross the maximum to the same height, and back, without end.
        """
        weights, before = self.rows.weights, self._losses
        rounding = 1e-14 * float(weights @ np.abs(before))
        if np.isfinite(move).all():
            slope = max(float(self.residual @ move), 0)
            for length in self._longest(move) * 0.5 ** np.arange(30):
                self._evaluate(self.linpred + length * move)
                gain = weights @ (before - self._losses) + rounding
                if self.family.linear or gain >= 0.1 * length * slope:
                    return float(length)
        self._evaluate(self.linpred)
        return 0.0

    def _longest(self, move: Array) -> float:
        """The most of the move that is within reach.

        A zero or a one may move any distance towards its outcome, and come back as far as it went.
        """
        far = np.flatnonzero(np.abs(move) > _REACH)
        if self.family.linear or not len(far):
            return 1.0
        y, move = self.rows.y, move[far]
        edge = 0.0 if self.family.binary else np.log(y[y > 0].min())
        towards = self.family.recession_sign(y[far])
        room = _REACH + np.maximum(towards * (self.linpred[far] - edge), 0)
        return float((room / np.abs(move))[towards * move <= 0].min(initial=1))

    def _is_stationary(self) -> bool:
        """The first-order conditions, each against its own size, so that no small level hides."""
        size = np.abs(self.residual) + self.curvature * (self._unit + 1e-7 * np.abs(self.linpred))
        effects = self.layout.effects
        scores = np.append(effects.sums(self.residual), self.columns @ self.residual)
        sizes = np.append(effects.sums(size), [np.abs(x) @ size for x in self.columns])
        return bool((np.abs(scores) <= _GRADIENT_TOL * sizes).all())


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
