"""The outcome models: their losses and derivatives in the linear index."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._linalg import Array


class Family(ABC):
    """A conditional mean, and the loss that estimates it."""

    name: str
    binary = False

    def __reduce__(self) -> str:
        """Families are compared by identity, so a copy or a worker's must be the same object."""
        return self.name.upper()

    @abstractmethod
    def mean(self, linpred: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The index that gives this mean."""

    @abstractmethod
    def mean_deriv(self, linpred: Array) -> Array:
        """The first derivative of the mean."""

    @abstractmethod
    def mean_deriv2(self, linpred: Array) -> Array:
        """The second derivative of the mean."""

    @abstractmethod
    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        """Per row: the loss, minus its derivative (the residual), and its second derivative."""

    def residual(self, y: Array, linpred: Array) -> Array:
        """The second of `loss_grad_hess`, alone."""
        return y - self.mean(linpred)

    def score_weight(self, linpred: Array) -> Array | float:
        """The slope over the outcome's variance: 1 for a canonical link."""
        return 1.0

    def deviance(self, y: Array, linpred: Array) -> Array:
        """Per row: squared error, log loss or Poisson deviance."""
        return self.loss_grad_hess(y, linpred)[0]

    def loglike(self, y: Array, linpred: Array, weights: Array | None = None) -> Array:
        """Per row: the log-likelihood. `weights` matter only to an estimated variance."""
        return -self.loss_grad_hess(y, linpred)[0]


class Gaussian(Family):
    name = "gaussian"

    def mean(self, linpred: Array) -> Array:
        return linpred

    def link(self, mean: Array) -> Array:
        return mean

    def mean_deriv(self, linpred: Array) -> Array:
        return np.ones_like(linpred)

    def mean_deriv2(self, linpred: Array) -> Array:
        return np.zeros_like(linpred)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        residual = y - linpred
        return residual**2 / 2, residual, np.ones_like(linpred)

    def deviance(self, y: Array, linpred: Array) -> Array:
        return (y - linpred) ** 2

    def loglike(self, y: Array, linpred: Array, weights: Array | None = None) -> Array:
        squares = (y - linpred) ** 2
        variance = max(float(np.average(squares, weights=weights)), np.finfo(float).tiny)
        return -(np.log(2 * np.pi * variance) + squares / variance) / 2


class Logit(Family):
    name = "logit"
    binary = True

    def mean(self, linpred: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-linpred, 700)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean_deriv(self, linpred: Array) -> Array:
        small = np.exp(-np.abs(linpred))
        return small / (1 + small) ** 2

    def mean_deriv2(self, linpred: Array) -> Array:
        return -self.mean_deriv(linpred) * np.tanh(linpred / 2)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        # Written in the smaller probability, which keeps its precision when a row is predicted
        # almost perfectly.
        odds = np.exp(-np.abs(linpred))
        larger = 1 / (1 + odds)
        smaller, gap = odds * larger, y - (linpred >= 0)
        residual = gap + np.copysign(smaller, linpred + 0.0)
        return np.log1p(odds, out=odds) - gap * linpred, residual, smaller * larger


def _log_density(linpred: Array) -> Array:
    return -(linpred**2 + np.log(2 * np.pi)) / 2


class Probit(Family):
    name = "probit"
    binary = True

    def mean(self, linpred: Array) -> Array:
        return special.ndtr(linpred)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean_deriv(self, linpred: Array) -> Array:
        return np.exp(_log_density(linpred))

    def mean_deriv2(self, linpred: Array) -> Array:
        return -linpred * self.mean_deriv(linpred)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        if ((y > 0) & (y < 1)).any():
            sides = zip(self._one_sided(1, linpred), self._one_sided(-1, linpred), strict=True)
            loss, residual, curvature = (y * one + (1 - y) * zero for one, zero in sides)
            return loss, residual, curvature
        return self._one_sided(2 * y - 1, linpred)

    def _one_sided(self, sign: Array | int, linpred: Array) -> tuple[Array, Array, Array]:
        margin = np.clip(sign * linpred, -1e4, 1e4)
        log_right = special.log_ndtr(margin)
        mills = np.exp(_log_density(margin) - log_right)
        return -log_right, sign * mills, np.maximum(mills * (mills + margin), 0)

    def residual(self, y: Array, linpred: Array) -> Array:
        return self.loss_grad_hess(y, linpred)[1]

    def score_weight(self, linpred: Array) -> Array:
        return np.exp(
            _log_density(linpred) - special.log_ndtr(linpred) - special.log_ndtr(-linpred)
        )


class Poisson(Family):
    name = "poisson"

    def mean(self, linpred: Array) -> Array:
        # The cap keeps squares of a wild trial step finite.
        return np.exp(np.minimum(linpred, 300))

    mean_deriv = mean_deriv2 = mean

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(linpred)
        return mean - y * np.minimum(linpred, 300), y - mean, mean

    def deviance(self, y: Array, linpred: Array) -> Array:
        return 2 * (self.loss_grad_hess(y, linpred)[0] + special.xlogy(y, y) - y)

    def loglike(self, y: Array, linpred: Array, weights: Array | None = None) -> Array:
        return -self.loss_grad_hess(y, linpred)[0] - special.gammaln(y + 1)


GAUSSIAN, LOGIT, PROBIT, POISSON = Gaussian(), Logit(), Probit(), Poisson()
FAMILIES = {family.name: family for family in (GAUSSIAN, LOGIT, PROBIT, POISSON)}
