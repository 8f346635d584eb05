"""The outcome families. `Family` is the contract, and `FAMILIES` the registry."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from .._linalg import Array

REAL, UNIT, NONNEGATIVE = (-np.inf, np.inf), (0.0, 1.0), (0.0, np.inf)


class Family(ABC):
    """A conditional mean ``E[y] = mean(linpred)``, and the quasi-likelihood that estimates it.

    A subclass gives each abstract member, the properties as class attributes. The rest of the
    package asks for these, and never which family it has.
    """

    #: Whether it is least squares. That has a closed form, a dispersion, and no separation.
    linear = False
    #: Whether the coefficients are log odds ratios.
    log_odds = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Its key in `FAMILIES`."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """`REAL`, `UNIT` or `NONNEGATIVE`. An outcome at a finite end can be separated."""

    @property
    @abstractmethod
    def log_link(self) -> bool:
        """Whether the mean is ``exp(linpred)``, so that it takes an exposure."""

    @property
    @abstractmethod
    def estimator(self) -> str:
        """What a summary calls its unpenalised fit."""

    @property
    @abstractmethod
    def loss_name(self) -> str:
        """What a summary calls `deviance`."""

    @property
    @abstractmethod
    def bias_formula(self) -> str | None:
        """The incidental parameter correction that holds for it: "binary", "three-way" or None."""

    @property
    def binary(self) -> bool:
        return self.support == UNIT

    @property
    def nonnegative(self) -> bool:
        return self.support == NONNEGATIVE

    @abstractmethod
    def mean(self, linpred: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The linear predictor that gives this mean."""

    @abstractmethod
    def mean_deriv(self, linpred: Array) -> Array:
        """The first derivative of the mean."""

    @abstractmethod
    def mean_deriv2(self, linpred: Array) -> Array:
        """The second derivative of the mean."""

    @abstractmethod
    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        """Return each row's loss, minus its derivative (the residual), and its second derivative.

        The loss is minus the quasi-log-likelihood, and the derivatives are in `linpred`.
        """

    @abstractmethod
    def score_weight(self, linpred: Array) -> Array | float:
        """Return `mean_deriv` over the outcome's variance, which is 1 for a canonical link.

        A row's residual is this weight times ``y - mean``.
        """

    def irls_weight(self, linpred: Array) -> Array:
        """The Fisher information of one row about its linear predictor."""
        return self.mean_deriv(linpred) * self.score_weight(linpred)

    def residual(self, y: Array, linpred: Array) -> Array:
        """Return each row's generalised residual: minus its loss's derivative in `linpred`."""
        return self.loss_grad_hess(y, linpred)[1]

    def deviance(self, y: Array, linpred: Array) -> Array:
        """Return each row's loss on the scale that is reported for learners, such as log loss."""
        return self.loss_grad_hess(y, linpred)[0]

    def loglike(self, y: Array, linpred: Array, weights: Array | None = None) -> Array:
        """Return each row's log-likelihood. `weights` matter only to an estimated variance."""
        return self.loglike_constant(y) - self.loss_grad_hess(y, linpred)[0]

    def loglike_constant(self, y: Array) -> Array:
        """Return the part of each row's log-likelihood that the loss leaves out: by default, 0."""
        return np.zeros(len(y))

    def least_loss(self, y: Array) -> Array:
        """Return each row's loss if its mean were its outcome. It is 0 at the ends of the range."""
        losses, inside = np.zeros(len(y)), (self.support[0] < y) & (y < self.support[1])
        losses[inside] = self.loss_grad_hess(y[inside], self.link(y[inside]))[0]
        return losses

    def recession_sign(self, y: Array) -> Array:
        """Return the direction of the linear predictor in which each row's fit improves for ever.

        It is 1 where `y` is at the top of its range, -1 at the bottom, and otherwise 0. Only rows
        with a sign can be separated.
        """
        return 1.0 * (y == self.support[1]) - (y == self.support[0])


class _Canonical(Family):
    """A family with the canonical link, whose residual is the outcome less its mean."""

    def score_weight(self, linpred: Array) -> float:
        return 1.0

    def residual(self, y: Array, linpred: Array) -> Array:
        return y - self.mean(linpred)


class Gaussian(_Canonical):
    name, support, log_link, linear = "gaussian", REAL, False, True
    estimator, loss_name, bias_formula = "OLS", "squared error", None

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
        """Return each row's normal log-likelihood, at the weighted mean squared residual."""
        squares = (y - linpred) ** 2
        variance = max(float(np.average(squares, weights=weights)), np.finfo(float).tiny)
        return -(np.log(2 * np.pi * variance) + squares / variance) / 2


class Logit(_Canonical):
    name, support, log_link, log_odds = "logit", UNIT, False, True
    estimator, loss_name, bias_formula = "MLE", "log loss", "binary"

    def mean(self, linpred: Array) -> Array:
        """Return the logistic function of `linpred`, capped so that the exponential is finite."""
        return 1 / (1 + np.exp(np.minimum(-linpred, 700)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def mean_deriv(self, linpred: Array) -> Array:
        """Return ``p (1 - p)``, in a form that keeps its precision where p is near 0 or 1."""
        small = np.exp(-np.abs(linpred))
        return small / (1 + small) ** 2

    def mean_deriv2(self, linpred: Array) -> Array:
        """Return ``p (1 - p) (1 - 2 p)``, where p is the logistic function of `linpred`."""
        return -self.mean_deriv(linpred) * np.tanh(linpred / 2)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        """Return each row's log loss, its residual ``y - p`` and its curvature ``p (1 - p)``."""
        # Written in the smaller probability, which keeps its precision when a row is predicted
        # almost perfectly.
        odds = np.exp(-np.abs(linpred))
        total = 1 + odds
        larger = 1 / total
        smaller, gap = odds * larger, y - (linpred >= 0)
        residual = gap + np.copysign(smaller, linpred + 0.0)
        # This is log1p(odds), in two thirds of its time: it restores what `total` rounded off.
        loss = np.log(total) + (odds - (total - 1))
        return loss - gap * linpred, residual, smaller * larger


def _log_normal_pdf(x: Array) -> Array:
    """Return the log of the standard normal density at `x`.

    The probit works in logs, so that its ratios of density to probability stay finite in the tails.
    """
    return -(x**2 + np.log(2 * np.pi)) / 2


class Probit(Family):
    name, support, log_link = "probit", UNIT, False
    estimator, loss_name, bias_formula = "MLE", "log loss", "binary"

    def mean(self, linpred: Array) -> Array:
        return special.ndtr(linpred)

    def link(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def mean_deriv(self, linpred: Array) -> Array:
        return np.exp(_log_normal_pdf(linpred))

    def mean_deriv2(self, linpred: Array) -> Array:
        return -linpred * self.mean_deriv(linpred)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        """Return each row's log loss, residual and curvature. A share mixes a 1's and a 0's."""
        if ((y > 0) & (y < 1)).any():
            sides = zip(self._one_sided(1, linpred), self._one_sided(-1, linpred), strict=True)
            loss, residual, curvature = (y * at_1 + (1 - y) * at_0 for at_1, at_0 in sides)
            return loss, residual, curvature
        return self._one_sided(2 * y - 1, linpred)

    def _one_sided(self, sign: Array | int, linpred: Array) -> tuple[Array, Array, Array]:
        """Return the probit's loss, residual and curvature for outcomes that are 0 or 1.

        `sign` is ``2 y - 1``. With ``m = sign * linpred`` and the inverse Mills ratio
        ``r = phi(m) / Phi(m)``, they are ``-log Phi(m)``, ``sign * r`` and ``r (r + m)``.
        """
        margin = np.clip(sign * linpred, -1e4, 1e4)
        log_cdf = special.log_ndtr(margin)
        mills = np.exp(_log_normal_pdf(margin) - log_cdf)
        return -log_cdf, sign * mills, np.maximum(mills * (mills + margin), 0)

    def score_weight(self, linpred: Array) -> Array:
        """Return ``phi / (Phi (1 - Phi))``, computed in logs so that the tails stay finite."""
        log_cdf = special.log_ndtr
        return np.exp(_log_normal_pdf(linpred) - log_cdf(linpred) - log_cdf(-linpred))


class Poisson(_Canonical):
    name, support, log_link = "poisson", NONNEGATIVE, True
    estimator, loss_name, bias_formula = "PPML", "deviance", "three-way"

    def mean(self, linpred: Array) -> Array:
        # The cap keeps squares of a wild trial step finite.
        return np.exp(np.minimum(linpred, 300))

    mean_deriv = mean_deriv2 = mean

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def loss_grad_hess(self, y: Array, linpred: Array) -> tuple[Array, Array, Array]:
        """Return each row's loss ``mean - y linpred``, its residual and its curvature, the mean."""
        mean = self.mean(linpred)
        return mean - y * np.minimum(linpred, 300), y - mean, mean

    def deviance(self, y: Array, linpred: Array) -> Array:
        """Return each row's Poisson deviance, ``2 (y log(y / mean) - y + mean)``."""
        return 2 * (self.loss_grad_hess(y, linpred)[0] + special.xlogy(y, y) - y)

    def loglike_constant(self, y: Array) -> Array:
        """Return each row's ``-log y!``."""
        return -special.gammaln(y + 1)

    def least_loss(self, y: Array) -> Array:
        """Return each row's ``y - y log y``, which is 0 where `y` is."""
        return y * (1 - np.log(y + (y == 0)))


GAUSSIAN, LOGIT, PROBIT, POISSON = Gaussian(), Logit(), Probit(), Poisson()
FAMILIES: dict[str, Family] = {f.name: f for f in (GAUSSIAN, LOGIT, PROBIT, POISSON)}
