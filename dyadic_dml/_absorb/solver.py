"""Weighted least squares on the effects, by conjugate gradients."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, cholesky, outer_sum, unit_diagonal
from .layout import Layout, reciprocal, regularised

MAX_ITERATIONS = 10_000
#: A column is spanned when the effects leave less than this share of its sum of squares.
SPANNED_SHARE = 1e-11


class Solver:
    """For one set of weights. It may borrow the preconditioner of a solver with similar ones."""

    def __init__(self, layout: Layout, weights: Array, like: Solver | None = None) -> None:
        self.layout, self.weights = layout, weights
        #: False once any solve has stopped short.
        self.converged = True
        swept, term = layout.swept, layout.swept_term
        size = 0 if term is None else layout.effects.sizes[term]
        self.inverse_totals = (
            np.zeros(0) if swept is None else reciprocal(np.bincount(swept, weights, size))
        )
        self.inverses: Array = self._invert_blocks() if like is None else like.inverses
        self._places, self._transposed = (
            layout.block * layout.width + layout.slot,
            layout.incidence.T,
        )

    def _invert_blocks(self) -> Array:
        blocks = self.layout.block_sums.hessians(self.weights, self.inverse_totals)
        unit, scale = regularised(*blocks, 1e-6)
        return np.linalg.inv(unit) * scale[:, :, None] * scale[:, None]

    def _precondition(self, residual: Array) -> Array:
        padded = np.zeros(self.inverses.shape[:2])
        padded.reshape(-1)[self._places] = residual
        return (self.inverses @ padded[:, :, None]).take(self._places)

    def _swept_means(self, weighted: Array) -> Array:
        if self.layout.swept is None:
            return self.inverse_totals
        return (
            np.bincount(self.layout.swept, weighted, len(self.inverse_totals)) * self.inverse_totals
        )

    def _moments(self, weighted: Array) -> Array:
        """The rest's sums of a vector times the weights, once the swept term is out of it."""
        if self.layout.swept is not None:
            weighted = weighted - self.weights * self._swept_means(weighted).take(self.layout.swept)
        return self._transposed @ weighted

    def solve(self, weighted: Array, tol: float, total: float | None = None) -> Array:
        """The effects that fit a vector, given it times the weights.

        The error is `tol` relative to the fit or, given the vector's `total` sum of squares,
        to what is left of that.
        """
        incidence, residual = self.layout.incidence, self._moments(weighted)
        coef, direction = np.zeros(len(residual)), self._precondition(residual)
        size = float(residual @ direction)
        explained = float(self._swept_means(weighted) ** 2 @ reciprocal(self.inverse_totals))
        for _ in range(MAX_ITERATIONS):
            against = explained if total is None else total - explained
            if size <= max(tol**2 * against, 1e-22 * (total or explained)):
                break
            moved = self._moments(self.weights * (incidence @ direction))
            if (curvature := float(direction @ moved)) <= 0:
                break  # Only rounding is left.
            coef += size / curvature * direction
            residual -= size / curvature * moved
            explained += size**2 / curvature
            steepest = self._precondition(residual)
            size, before = float(residual @ steepest), size
            direction = steepest + size / before * direction
        else:
            self.converged = False
        return self.layout.joined(
            self._swept_means(weighted - self.weights * (incidence @ coef)), coef
        )

    def clear(self, columns: Array, tol: float = 1e-9) -> Array:
        """Take the effects out of `columns` (columns by rows) in place, and return the effects."""
        taken = np.zeros((len(columns), sum(self.layout.effects.sizes)))
        for column, coef in zip(columns, taken, strict=True):
            weighted = self.weights * column
            coef[:] = self.solve(weighted, tol, float(weighted @ column))
            column -= self.layout.effects.times(coef)
        return taken

    def cleared(self, columns: Array, tol: float = 1e-9) -> tuple[Array, Array]:
        """A cleared copy, and the effects taken out. A spanned column is zero where it has weight.

        A loose `tol` is tightened if the copy is anywhere near collinear.
        """
        means = columns @ self.weights / self.weights.sum()
        out = np.ascontiguousarray(columns - means[:, None])
        before = out**2 @ self.weights
        taken = self.clear(out, tol) + np.outer(means, self.layout.effects.constant(1))
        if tol > 1e-9 and len(out):
            gram = outer_sum(out, self.weights)
            small = (gram.diagonal() <= 1e3 * tol**2 * before).any()
            if small or len(cholesky(unit_diagonal(gram)[0], 1e4 * tol**2)[0]) < len(out):
                taken += self.clear(out)
        out[out**2 @ self.weights <= SPANNED_SHARE * before] *= self.weights == 0
        return out, taken
