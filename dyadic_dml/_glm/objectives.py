"""The smooth losses that the lasso and the unpenalised fits minimise."""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import special

from .._design.design import CONSTANT, Rows
from .._design.matrix import Gram
from .._linalg import Array, outer_sum
from .families import GAUSSIAN, Family
from .newton import LossGradHess


def level_of(family: Family, y: Array, weights: Array, offset: Array | float) -> float:
    """About the constant that fits best. The weights sum to one."""
    if family.log_link and np.ndim(offset):
        return float(np.log(weights @ y) - special.logsumexp(offset, b=weights))
    return float(family.link(weights @ y) - (weights @ offset if np.ndim(offset) else offset))


class Objective(ABC):
    """A weighted mean loss over some rows. The score is minus its gradient."""

    family: Family
    #: The size of the loss's curvature, against which tolerances are set.
    scale: float
    offset: Array | float = 0.0

    def __init__(self, rows: Rows, y: Array, weights: Array) -> None:
        self.rows, self.y, self.weights = rows, y, weights
        self.width = rows.matrix.shape[1]
        self.level = float(weights @ y)

    @cached_property
    def gram(self) -> Gram:
        """The Gram matrix under the rows' weights alone."""
        return self.rows.gram(self.weights)

    def start(self) -> Array:
        """The fit with a constant alone."""
        coef = np.zeros(self.width)
        if self.rows.design.intercept:
            coef[CONSTANT] = level_of(self.family, self.y, self.weights, self.offset)
        return coef

    def linpred(self, coef: Array) -> Array:
        return self.rows.matrix.times(coef) + self.offset

    @abstractmethod
    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        """Each row's weighted residual (the score is ``X' residual``) and weighted curvature."""

    @abstractmethod
    def on(self, cols: Array) -> LossGradHess:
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
            self._linear = rows.matrix.cross(weights * y)
        else:
            self._linear = self.gram.columns(np.array([column]))[:, 0]

    def on(self, cols: Array) -> LossGradHess:
        gram, linear = self.gram.submatrix(cols), self._linear[cols]

        def expansion(coef: Array) -> tuple[float, Array, Array]:
            score = linear - gram @ coef
            return -float(coef @ (linear + score)) / 2, score, gram

        return expansion

    def score(self, coef: Array) -> Array:
        return self._linear - self.gram.times(coef)

    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        return self.weights * (self.y - self.linpred(coef)), self.weights


class Likelihood(Objective):
    """Minus a family's mean log-likelihood, computed from the rows."""

    def __init__(
        self, rows: Rows, y: Array, weights: Array, family: Family, offset: Array | float = 0.0
    ) -> None:
        super().__init__(rows, y, weights)
        self.family, self.offset = family, offset
        self.scale = self.level * (1 - self.level) if family.binary else abs(self.level)

    def on(self, cols: Array, basis: Array | None = None) -> LossGradHess:
        """With a `basis`, the coefficients are those of the columns ``X[:, cols] @ basis``."""

        vectors = [self.y, self.weights] + (
            [self.offset] if isinstance(self.offset, np.ndarray) else []
        )

        def expansion(coef: Array) -> tuple[float, Array, Array]:
            terms = partial(_likelihood_terms, self.family, basis, coef)
            return self.rows.matrix.total(cols, terms, *vectors)

        return expansion

    def score(self, coef: Array) -> Array:
        return self.rows.matrix.cross(
            self.weights * self.family.residual(self.y, self.linpred(coef))
        )

    def row_terms(self, coef: Array) -> tuple[Array, Array]:
        _, residual, curvature = self.family.loss_grad_hess(self.y, self.linpred(coef))
        return self.weights * residual, self.weights * curvature


def _likelihood_terms(
    family: Family,
    basis: Array | None,
    coef: Array,
    x: Array,
    y: Array,
    weights: Array,
    *offset: Array,
) -> tuple[float, Array, Array]:
    x = x if basis is None else basis.T @ x
    loss, residual, curvature = family.loss_grad_hess(y, sum(offset, coef @ x))
    return float(weights @ loss), x @ (weights * residual), outer_sum(x, weights * curvature)
