"""Demeaning: weighted least squares on the fixed effects, by preconditioned conjugate gradients.

With D the effects' columns (rows by levels) and W the diagonal matrix of weights, the demeaned x is
``x - D a``, where a solves ``D' W D a = D' W x``. By the Frisch-Waugh-Lovell theorem, least squares
on demeaned columns gives the coefficients that including D would.

`EffectsLayout` divides D into ``[S R]``. The swept terms S have one level in each row, so `Sweep`
applies ``M = I - S (S' W S)^+ S' W`` exactly: it subtracts each level's weighted mean or, with
slopes, its regression line. Eliminating S leaves the reduced system for the other terms' effects r:

    (R' W M R) r = R' W M x.

Conjugate gradients solve that without forming its matrix. The swept effects then come from the
regression of ``x - R r`` on S. If no term is swept, M is the identity. D's columns are collinear,
so the effects are one solution among many, while ``D a`` is unique on the rows with weight.
"""

from __future__ import annotations

import numpy as np

from .._design.rank import LENGTH_TOL
from .._linalg import Array
from .layout import EffectsLayout
from .preconditioners import Preconditioner, by_factorisation, by_groups

#: A solve that needs more iterations than this is reported as not converged.
MAX_ITERATIONS = 10_000
#: A solve that needs more iterations than this goes on with a factorisation.
FACTORISE_AFTER = 100
#: The dummies are collinear, so rounding can ask for a step that changes no fitted value. A ridge
#: of this share of each level's weight keeps such a step finite.
_RIDGE = 1e-14


class Demeaner:
    """Regresses columns on the absorbed effects, under one set of weights."""

    def __init__(
        self,
        layout: EffectsLayout,
        weights: Array,
        like: Demeaner | None = None,
        near: bool = False,
    ) -> None:
        """Total the rows' `weights` by level, and make a preconditioner for them.

        `like` is an earlier demeaner of the same effects, which tells whether they need a
        factorisation. If the weights are `near` that one's, its preconditioner is used again.
        """
        self.layout, self.weights = layout, weights
        #: False once any solve has stopped short.
        self.converged = True
        self.sweep = layout.sweep(weights)
        #: Whether the preconditioner is a factorisation. None until one has been tried.
        self.factorised: bool | None = like.factorised if like else None
        #: Each unswept level's weight, under the weights that the preconditioner was made for.
        self.totals: Array = like.totals if like and near else layout.totals(weights)
        self.precondition: Preconditioner
        if like and near:
            self.precondition = like.precondition
        elif not (self.factorised and self._factorise()):
            self.precondition = by_groups(layout, weights, self.totals, self.sweep)

    def _factorise(self) -> bool:
        """Switch to a factorisation as the preconditioner if it is affordable, and say if so.

        The demeaner turns to it when conjugate gradients converge slowly.
        """
        totals = self.layout.totals(self.weights)
        factor = by_factorisation(self.layout, self.weights, totals, self.sweep)
        self.factorised = factor is not None
        if factor is not None:
            self.precondition = factor
        return self.factorised

    def _moments(self, weighted: Array, swept: list[Array]) -> Array:
        """Compute ``R' W M x``, given ``weighted = W x`` and x's coefficients `swept` in the sweep.

        That sums what the swept terms leave of x, weighted, over each unswept level. It gives the
        right-hand side, and each product, of the conjugate gradients for the unswept effects.
        """
        return self.layout.by_level @ self.sweep.residual(weighted, swept)

    def solve(self, weighted: Array, tol: float, total: float | None = None) -> Array:
        """Regress x on the effects, given ``weighted = W x``, and return each level's coefficient.

        It stops when what is left to explain is `tol` times all that the effects explain, in norm.
        Given x's `total` weighted sum of squares, it stops at `tol` times the residual's norm
        instead.
        """
        swept = self.sweep.coefficients(weighted)
        if not self.layout.unswept_terms:
            return self.layout.joined(self.sweep.of_given_terms(swept), np.zeros(1))
        coef = self._iterate(
            self._moments(weighted, swept), tol, total, self.sweep.explained(swept)
        )
        return self._add_swept_effects(weighted, coef)

    def solve_totals(self, totals: Array, tol: float) -> Array:
        """Solve ``D' W D a = totals`` for the effects a, where D is the columns of all terms.

        `totals` has an entry for each level, and those of the swept term must be zero.
        """
        parts = self.layout.effects.split(totals)
        moments = np.concatenate([parts[k] for k in self.layout.unswept_terms])
        return self._add_swept_effects(0.0, self._iterate(moments, tol, None, 0.0))

    def _add_swept_effects(self, weighted: Array | float, coef: Array) -> Array:
        """Return all terms' effects, given those of the unswept terms, `coef`, and ``W x``.

        The swept effects come from a regression of what the other terms leave of x.
        """
        if not self.layout.swept_terms:
            return self.layout.joined([], coef)
        remainder = weighted - self.weights * (self.layout.incidence @ coef)
        swept = self.sweep.of_given_terms(self.sweep.coefficients(remainder))
        return self.layout.joined(swept, coef)

    def _iterate(self, residual: Array, tol: float, total: float | None, explained: float) -> Array:
        """Solve ``(R' W M R) coef = residual`` by preconditioned conjugate gradients.

        R is the unswept terms' columns, W the weights, and M takes out the swept terms. For
        a regression of x, `residual` starts as ``R' W M x``, and is overwritten. `explained` starts
        as the sum of squares that the swept term explains, and `total` is x's own, if known.

        `size` estimates the sum of squares that is still to be explained. The iteration stops when
        that is ``tol**2`` of the residual sum of squares or, without `total`, of all that can be
        explained.
        """
        incidence, last_size = self.layout.incidence, np.inf
        coef, direction = np.zeros(len(residual)), np.zeros(len(residual))
        for count in range(MAX_ITERATIONS + 1):
            if count == FACTORISE_AFTER and self.factorised is not False and self._factorise():
                last_size = np.inf  # A new preconditioner restarts the directions.
            steepest = self.precondition(residual)
            size = float(residual @ steepest)
            if not count:
                explainable = explained + size
            reference = explainable if total is None else total - explained
            if not size > max(tol**2 * reference, 1e-22 * (total or explainable)):
                break
            direction, last_size = steepest + size / last_size * direction, size
            weighted = self.weights * (incidence @ direction)
            product = self._moments(weighted, self.sweep.coefficients(weighted))
            product += _RIDGE * self.totals * direction
            if not (curvature := float(direction @ product)) > 0:
                break  # Only rounding is left.
            coef += size / curvature * direction
            residual -= size / curvature * product
            explained += size / curvature * size
        else:
            self.converged = False
        return coef

    def demean_inplace(self, columns: Array, tol: float = 1e-9) -> Array:
        """Demean `columns` (columns by rows) in place, and return each one's fitted effects."""
        taken = np.zeros((len(columns), sum(self.layout.effects.sizes)))
        for column, coef in zip(columns, taken, strict=True):
            weighted = self.weights * column
            coef[:] = self.solve(weighted, tol, float(weighted @ column))
            if coef.any():
                column -= self.layout.effects.times(coef)
        return taken

    def lengths(self, columns: Array) -> Array:
        """Return the weighted root mean square of each of `columns` (columns by rows)."""
        return np.sqrt(columns**2 @ self.weights / self.weights.sum())

    def centred(self, columns: Array) -> tuple[Array, Array]:
        """Return `columns` less their weighted means, and effects that add those means back."""
        means = columns @ self.weights / self.weights.sum()
        taken = np.outer(means, self.layout.effects.constant(1))
        return np.ascontiguousarray(columns - means[:, None]), taken

    def demean(self, columns: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """Return a demeaned copy of `columns` (columns by rows), and each one's fitted effects.

        A column whose residual is within its rounding error `noise` is collinear with the effects.
        It is set to exactly zero on the rows with weight.
        """
        out, taken = self.centred(columns)
        spread = self.lengths(out)
        taken += self.demean_inplace(out, 1e-11)
        # Where little is left of a column, a second pass removes the first one's rounding.
        for k in np.flatnonzero(self.lengths(out) < 1e-3 * spread):
            taken[k] += self.demean_inplace(out[k : k + 1], 1e-11)[0]
        out[self.lengths(out) <= np.maximum(LENGTH_TOL * spread, noise)] *= self.weights == 0
        return out, taken
