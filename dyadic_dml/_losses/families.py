"""The outcome models: their losses and derivatives in the linear index."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._linalg.matrices import Array


class Family(ABC):
    """A conditional mean, and the loss that estimates it."""

    name: str
    binary = False

    def __reduce__(self) -> str:
        """Families are compared by identity, so a copy or a worker's must be the same object."""
        return self.name.upper()

    @abstractmethod
    def mean(self, index: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The index that gives this mean."""

    @abstractmethod
    def slope(self, index: Array) -> Array:
        """The first derivative of the mean."""

    @abstractmethod
    def bend(self, index: Array) -> Array:
        """The second derivative of the mean."""

    @abstractmethod
    def terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """Per row: the loss, minus its derivative (the residual), and its second derivative."""

    def residual(self, y: Array, index: Array) -> Array:
        """The second of `terms`, alone."""
        return y - self.mean(index)

    def gain(self, index: Array) -> Array | float:
        """The slope over the outcome's variance: 1 for a canonical link."""
        return 1.0

    def deviance(self, y: Array, index: Array) -> Array:
        """Per row: squared error, log loss or Poisson deviance."""
        return self.terms(y, index)[0]

    def loglike(self, y: Array, index: Array, weights: Array | None = None) -> Array:
        """Per row: the log-likelihood. `weights` matter only to an estimated variance."""
        return -self.terms(y, index)[0]


class Gaussian(Family):
    name = "gaussian"

    def mean(self, index: Array) -> Array:
        return index

    def link(self, mean: Array) -> Array:
        return mean

    def slope(self, index: Array) -> Array:
        return np.ones_like(index)

    def bend(self, index: Array) -> Array:
        return np.zeros_like(index)

    def terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        residual = y - index
        return residual**2 / 2, residual, np.ones_like(index)

    def deviance(self, y: Array, index: Array) -> Array:
        return (y - index) ** 2

    def loglike(self, y: Array, index: Array, weights: Array | None = None) -> Array:
        squares = (y - index) ** 2
        variance = max(float(np.average(squares, weights=weights)), np.finfo(float).tiny)
        return -(np.log(2 * np.pi * variance) + squares / variance) / 2


class Logit(Family):
    name = "logit"
    binary = True

    def mean(self, index: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-index, 700)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def slope(self, index: Array) -> Array:
        small = np.exp(-np.abs(index))
        return small / (1 + small) ** 2

    def bend(self, index: Array) -> Array:
        return -self.slope(index) * np.tanh(index / 2)

    def terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        # Written in the smaller probability, which keeps its precision when a row is predicted
        # almost perfectly.
        odds = np.exp(-np.abs(index))
        larger = 1 / (1 + odds)
        smaller, gap = odds * larger, y - (index >= 0)
        residual = gap + np.copysign(smaller, index + 0.0)
        return np.log1p(odds, out=odds) - gap * index, residual, smaller * larger


def _log_density(index: Array) -> Array:
    return -(index**2 + np.log(2 * np.pi)) / 2


class Probit(Family):
    name = "probit"
    binary = True

    def mean(self, index: Array) -> Array:
        return special.ndtr(index)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def slope(self, index: Array) -> Array:
        return np.exp(_log_density(index))

    def bend(self, index: Array) -> Array:
        return -index * self.slope(index)

    def terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        if ((y > 0) & (y < 1)).any():
            sides = zip(self._terms(1, index), self._terms(-1, index), strict=True)
            loss, residual, curvature = (y * one + (1 - y) * zero for one, zero in sides)
            return loss, residual, curvature
        return self._terms(2 * y - 1, index)

    def _terms(self, sign: Array | int, index: Array) -> tuple[Array, Array, Array]:
        margin = np.clip(sign * index, -1e4, 1e4)
        log_right = special.log_ndtr(margin)
        mills = np.exp(_log_density(margin) - log_right)
        return -log_right, sign * mills, np.maximum(mills * (mills + margin), 0)

    def residual(self, y: Array, index: Array) -> Array:
        return self.terms(y, index)[1]

    def gain(self, index: Array) -> Array:
        return np.exp(_log_density(index) - special.log_ndtr(index) - special.log_ndtr(-index))


class Poisson(Family):
    name = "poisson"

    def mean(self, index: Array) -> Array:
        # The cap keeps squares of a wild trial step finite.
        return np.exp(np.minimum(index, 300))

    slope = bend = mean

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        mean = self.mean(index)
        return mean - y * np.minimum(index, 300), y - mean, mean

    def deviance(self, y: Array, index: Array) -> Array:
        return 2 * (self.terms(y, index)[0] + special.xlogy(y, y) - y)

    def loglike(self, y: Array, index: Array, weights: Array | None = None) -> Array:
        return -self.terms(y, index)[0] - special.gammaln(y + 1)


GAUSSIAN, LOGIT, PROBIT, POISSON = Gaussian(), Logit(), Probit(), Poisson()
FAMILIES = {family.name: family for family in (GAUSSIAN, LOGIT, PROBIT, POISSON)}
