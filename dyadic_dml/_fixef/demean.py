"""Demeaning: weighted least squares on the fixed effects, by preconditioned conjugate gradients.

With F the effects' dummies and W the weights, the demeaned x is ``x - F a``, where a solves ``F' W
F a = F' W x``. By the Frisch-Waugh-Lovell theorem, least squares on demeaned columns gives the
coefficients that the dummies would. One term may be swept out exactly, by subtracting its group
means (see `EffectsLayout`). The iteration is then over the other terms.
"""

from __future__ import annotations

import numpy as np

from .._design.rank import LENGTH_TOL
from .._linalg import Array
from .layout import EffectsLayout, reciprocal
from .preconditioners import Preconditioner, by_factorisation, by_groups

MAX_ITERATIONS = 10_000
#: A solve that needs more iterations than this goes on with a factorisation.
FACTORISE_AFTER = 100
#: The dummies are collinear, so rounding can ask for a step that changes no fitted value. A ridge
#: of this share of each level's weight keeps such a step finite.
_RIDGE = 1e-14


class Demeaner:
    """Demeans columns under one set of weights, such as those of an IRLS step.

    `like` is an earlier demeaner of the same effects, which tells whether they need a
    factorisation. If the weights are `near` that one's, its preconditioner is reused too.
    """

    def __init__(
        self,
        layout: EffectsLayout,
        weights: Array,
        like: Demeaner | None = None,
        near: bool = False,
    ) -> None:
        self.layout, self.weights = layout, weights
        #: False once any solve has stopped short.
        self.converged = True
        self.inverse_totals = reciprocal(layout.by_swept_level @ weights)
        #: Whether the preconditioner is a factorisation. None until one has been tried.
        self.factorised: bool | None = like.factorised if like else None
        self.totals: Array = like.totals if like and near else layout.by_level @ weights
        self.precondition: Preconditioner
        if like and near:
            self.precondition = like.precondition
        elif not (self.factorised and self._factorise()):
            self.precondition = by_groups(layout, weights, self.totals, self.inverse_totals)

    def _factorise(self) -> bool:
        totals = self.layout.by_level @ self.weights
        found = by_factorisation(self.layout, self.weights, totals, self.inverse_totals)
        self.factorised = found is not None
        if found is not None:
            self.precondition = found
        return self.factorised

    def _swept_means(self, weighted: Array) -> Array:
        """The weighted mean of x in each level of the swept term, given ``W x``."""
        return self.layout.by_swept_level @ weighted * self.inverse_totals

    def _moments(self, weighted: Array, means: Array) -> Array:
        """``F' W x`` for the terms not swept, with x less its swept `means`, given ``W x``."""
        if self.layout.swept is not None:
            weighted = weighted - self.weights * means.take(self.layout.swept)
        return self.layout.by_level @ weighted

    def solve(self, weighted: Array, tol: float, total: float | None = None) -> Array:
        """The coefficients of the weighted regression of x on the effects, given ``W x``.

        It stops when the gradient's norm is `tol` times the first one or, given x's `total` sum of
        squares, `tol` times the residual's norm.
        """
        means = self._swept_means(weighted)
        if not self.layout.rest_terms:
            return self.layout.joined(means, np.zeros(1))
        explained = float(means**2 @ reciprocal(self.inverse_totals))
        coef = self._iterate(self._moments(weighted, means), tol, total, explained)
        return self._with_swept(weighted, coef)

    def solve_totals(self, totals: Array, tol: float) -> Array:
        """The effects whose weighted sums by level are `totals`, which are 0 in the swept term."""
        parts = self.layout.effects.split(totals)
        moments = np.concatenate([parts[k] for k in self.layout.rest_terms])
        return self._with_swept(0.0, self._iterate(moments, tol, None, 0.0))

    def _with_swept(self, weighted: Array | float, coef: Array) -> Array:
        left = weighted - self.weights * (self.layout.incidence @ coef)
        return self.layout.joined(self._swept_means(left), coef)

    def _iterate(self, residual: Array, tol: float, total: float | None, explained: float) -> Array:
        """Conjugate gradients on the terms that are not swept, from their sums by level."""
        incidence, before = self.layout.incidence, np.inf
        coef, direction = np.zeros(len(residual)), np.zeros(len(residual))
        for count in range(MAX_ITERATIONS + 1):
            if count == FACTORISE_AFTER and self.factorised is not False and self._factorise():
                before = np.inf
            steepest = self.precondition(residual)
            size = float(residual @ steepest)
            if not count:
                first = explained + size
            against = first if total is None else total - explained
            if not size > max(tol**2 * against, 1e-22 * (total or first)):
                break
            direction, before = steepest + size / before * direction, size
            weighted = self.weights * (incidence @ direction)
            moved = self._moments(weighted, self._swept_means(weighted))
            moved += _RIDGE * self.totals * direction
            if not (curvature := float(direction @ moved)) > 0:
                break  # Only rounding is left.
            coef += size / curvature * direction
            residual -= size / curvature * moved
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
            column -= self.layout.effects.times(coef)
        return taken

    def lengths(self, columns: Array) -> Array:
        """Each column's root mean square."""
        return np.sqrt(columns**2 @ self.weights / self.weights.sum())

    def centred(self, columns: Array) -> tuple[Array, Array]:
        """A copy less each column's mean, and those means as effects."""
        means = columns @ self.weights / self.weights.sum()
        taken = np.outer(means, self.layout.effects.constant(1))
        return np.ascontiguousarray(columns - means[:, None]), taken

    def demean(self, columns: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """A demeaned copy of `columns` (columns by rows), and each one's fitted effects.

        A column whose residual is within its rounding error `noise` is collinear with the effects.
        It is set to exactly zero on the rows with weight.
        """
        out, taken = self.centred(columns)
        before = self.lengths(out)
        taken += self.demean_inplace(out, 1e-11)
        for k in np.flatnonzero(self.lengths(out) < 1e-3 * before):
            taken[k] += self.demean_inplace(out[k : k + 1], 1e-11)[0]
        out[self.lengths(out) <= np.maximum(LENGTH_TOL * before, noise)] *= self.weights == 0
        return out, taken
