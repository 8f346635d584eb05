"""The smooth losses that the lasso and the unpenalised fits minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .arrays import Array
from .design import CONSTANT
from .families import GAUSSIAN, Family
from .rows import Gram, Rows

#: From coefficients on some columns to the loss, the score and the Hessian on those columns.
Local = Callable[[Array], tuple[float, Array, Array]]


class Objective(ABC):
    """A weighted mean loss over some rows. The score is minus its gradient."""

    family: Family
    #: The size of the loss's curvature, against which tolerances are set.
    scale: float

    def __init__(self, rows: Rows, y: Array, weights: Array) -> None:
        self.rows, self.y, self.weights = rows, y, weights
        self.width = rows.design.matrix.shape[1]
        self.level = float(weights @ y)

    @cached_property
    def gram(self) -> Gram:
        """The Gram matrix under the rows' weights alone."""
        return self.rows.gram(self.weights)

    def start(self) -> Array:
        """The fit with a constant alone."""
        coef = np.zeros(self.width)
        if self.rows.design.intercept:
            coef[CONSTANT] = self.family.link(np.array(self.level))
        return coef

    @abstractmethod
    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        """Each row's weighted residual (the score is ``X' residual``) and weighted curvature."""

    @abstractmethod
    def on(self, cols: Array) -> Local:
        """The objective with every other coefficient at zero."""

    @abstractmethod
    def score(self, coef: Array) -> Array:
        """The score for every column."""


class LeastSquares(Objective):
    """Half the mean squared error, computed from the Gram matrix.

    `column` says that `y` is that column of the design, which saves a pass over the rows.
    """

    family = GAUSSIAN

    def __init__(self, rows: Rows, y: Array, weights: Array, column: int | None = None) -> None:
        super().__init__(rows, y, weights)
        self.scale = float(weights @ (y - self.level if rows.design.intercept else y) ** 2)
        if column is None:
            self._linear = rows.cross(weights * y)
        else:
            self._linear = self.gram.columns(np.array([column]))[:, 0]

    def on(self, cols: Array) -> Local:
        gram, linear = self.gram.columns(cols)[cols], self._linear[cols]

        def local(coef: Array) -> tuple[float, Array, Array]:
            score = linear - gram @ coef
            return -float(coef @ (linear + score)) / 2, score, gram

        return local

    def score(self, coef: Array) -> Array:
        cols = coef.nonzero()[0]
        return self._linear - self.gram.columns(cols) @ coef[cols]

    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        return self.weights * (self.y - self.rows.times(coef)), self.weights


class Likelihood(Objective):
    """Minus a family's mean log-likelihood, computed from the rows."""

    def __init__(self, rows: Rows, y: Array, weights: Array, family: Family) -> None:
        super().__init__(rows, y, weights)
        self.family = family
        self.scale = self.level * (1 - self.level) if family.binary else abs(self.level)

    def on(self, cols: Array, basis: Array | None = None) -> Local:
        """With a `basis`, the coefficients are those of the columns ``X[:, cols] @ basis``."""
        small = len(cols) * len(self.rows) < max(2**20, self.rows.design.matrix.size // 16)
        kept = list(self.rows.pieces(cols)) if small else None

        def local(coef: Array) -> tuple[float, Array, Array]:
            total, score, hessian = 0.0, np.zeros(len(coef)), np.zeros((len(coef),) * 2)
            for part, piece in kept or self.rows.pieces(cols):
                if basis is not None:
                    piece = basis.T @ piece
                loss, residual, curvature = self.family.terms(self.y[part], coef @ piece)
                weights = self.weights[part]
                total += float(weights @ loss)
                score += piece @ (weights * residual)
                if len(cols) > 20:
                    piece = piece * np.sqrt(weights * curvature)
                    hessian += piece @ piece.T
                else:
                    hessian += (piece * (weights * curvature)) @ piece.T
            return total, score, hessian

        return local

    def score(self, coef: Array) -> Array:
        return self.rows.cross(self.weights * self.family.residual(self.y, self.rows.times(coef)))

    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        _, residual, curvature = self.family.terms(self.y, self.rows.times(coef))
        return self.weights * residual, self.weights * curvature
