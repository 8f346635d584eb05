"""Learning many outcomes that are much alike, by way of their first principal components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from .._design.design import Rows
from .._glm.families import GAUSSIAN
from .._linalg import Array, outer_sum
from .base import Predictor
from .postlasso import bounds_around
from .training import Nuisance, RowFunction

#: Components are kept until the others hold under this share of the standardised outcomes'
#: variance. What is left out of a Riesz representer matters only times the error of the outcome's
#: fit, and is less than a lasso leaves out.
_LEFT_OUT = 0.01
#: An outcome whose spread is under this share of its mean is constant but for rounding.
_CONSTANT = 1e-9


class Components:
    """The first principal components of some `outcomes`, on the training `rows` under `weights`.

    `outcomes` gives an array of outcomes by rows. Each is standardised, so that a small one is
    fitted as closely as a large one. `scores` has the components, as functions of rows.
    """

    def __init__(self, outcomes: RowFunction, rows: Rows, weights: Array) -> None:
        self._outcomes = outcomes = lru_cache(1)(outcomes)
        weights = rows.weights * weights / (rows.weights @ weights)
        values = outcomes(rows)
        self._bounds = [end[:, None] for end in bounds_around(values)]
        self._means = values @ weights * rows.design.intercept
        cov = outer_sum(values - self._means[:, None], weights)
        sd = np.sqrt(cov.diagonal())
        scale = np.where(sd > _CONSTANT * np.abs(self._means), sd, np.inf)
        variances, axes = np.linalg.eigh(cov / scale / scale[:, None])
        axes = axes[:, np.cumsum(variances) > _LEFT_OUT * variances.sum()]
        # A learner may not treat a component and its negative alike, so the sign is fixed.
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])
        self._loadings = axes * np.where(np.isinf(scale), 0, sd)[:, None]
        self.scores = [partial(_score, outcomes, self._means, axis / scale) for axis in axes.T]

    def rebuilt(self, fits: Sequence[Nuisance]) -> list[RowFunction]:
        """Return a fit of each outcome, put together from the `fits` of the components.

        The first is a `Nuisance` with all their alerts, so that diagnostics report each once.
        """

        @lru_cache(1)
        def fitted(rows: Rows) -> Array:
            """Return all the outcomes' fitted values, outcomes by rows."""
            scores = np.reshape([fit(rows) for fit in fits], (len(fits), len(rows)))
            return np.clip(self._means[:, None] + self._loadings @ scores, *self._bounds)

        alerts = tuple(dict.fromkeys(alert for fit in fits for alert in fit.predictor.alerts))
        first, *others = (_OneOf(fitted, k, alerts) for k in range(len(self._means)))
        outcome, mean = _OneOf(self._outcomes, 0).linpred, self._means[0]
        reported = Nuisance(first, outcome, GAUSSIAN, None, lambda rows: np.full(len(rows), mean))
        return [reported, *(other.linpred for other in others)]


@dataclass
class _OneOf(Predictor):
    """The variable at `place` among some whose `values`, variables by rows, are made together."""

    values: RowFunction
    place: int
    alerts: tuple[str, ...] = ()

    def linpred(self, rows: Rows) -> Array:
        return self.values(rows)[self.place]


def _score(outcomes: RowFunction, means: Array, coef: Array, rows: Rows) -> Array:
    """Return one component on `rows`: the `outcomes` less their `means`, times its `coef`.

    With all but `rows` bound, it is an outcome that a learner fits in place of the many `outcomes`.
    """
    return coef @ outcomes(rows) - coef @ means
