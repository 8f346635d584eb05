"""The doubly robust score for the effect of a binary treatment."""

from dataclasses import dataclass

import numpy as np

from .._design.design import OUTCOME, Rows
from .._design.network import renumbered
from .._glm.families import LOGIT
from .._learners.postlasso import refit_on_union
from .._learners.training import Column, RowFunction, Training
from .._linalg import Array
from .base import BoundedMoment, ByGroup, Eta, HeldOut, NoRoot

#: The edges of the bins in which propensities are counted.
BINS = np.linspace(0, 1, 41)


def _treated(rows: Rows) -> Array:
    return rows.d[:, 0]


def _untreated(rows: Rows) -> Array:
    return 1 - rows.d[:, 0]


def _outcome(rows: Rows) -> Array:
    return rows.y


@dataclass(frozen=True)
class AIPWScore(BoundedMoment):
    r"""With p the propensity, and g the mean of the outcome under each treatment,

    .. math:: \psi = a\,(g_1 - g_0 - \theta) + \bar a\,\{D / p - (1 - D) / (1 - p)\}\,(Y - g_D).

    For the effect on all pairs :math:`a = \bar a = 1`, and on the treated :math:`a = D` and
    :math:`\bar a = p`. With `groups` (a level for each of the design's rows), each has its own.
    """

    on_treated: bool
    clip: float
    labels: list[str]
    groups: Array | None = None
    diagonal = True

    def names(self, targets: list[str]) -> list[str]:
        return self.labels

    def fit(self, train: Training) -> dict[str, RowFunction]:
        name = train.rows.design.names[OUTCOME]
        treated = Column(int(train.rows.design.targets[0]))
        fits = {
            f"{name}, untreated": train.learn(_outcome, weights=_untreated),
            f"{name}, treated": train.learn(_outcome, weights=_treated),
            "propensity": train.learn(treated, "target", LOGIT),
        }
        refit_on_union([fit.predictor for fit in fits.values()])
        return dict(fits)

    def group(self, rows: Rows) -> Array:
        return (
            np.zeros(len(rows), dtype=int) if self.groups is None else self.groups[rows.positions]
        )

    def _vectors(self, rows: Rows, eta: Eta) -> tuple[Array, Array, Array, Array]:
        """a and its mean given the controls, p, and the outcome's residual."""
        d, p = _treated(rows), np.clip(eta["propensity"], self.clip, 1 - self.clip)
        own, mean = (d, p) if self.on_treated else (np.ones(len(rows)),) * 2
        return own, mean, p, rows.y - np.where(d == 1, *self._means(rows, eta))

    def _spread(self, rows: Rows, values: Array) -> Array:
        """Rows by groups, with each value in its own group's column."""
        out = np.zeros((len(rows), len(self.labels)))
        out[np.arange(len(rows)), self.group(rows)] = values
        return out

    def residual(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return self._vectors(rows, eta)[3]

    def riesz(self, held_out: HeldOut) -> tuple[Array, Array]:
        rows = held_out.rows
        own, mean, p, _ = self._vectors(rows, held_out.eta)
        own, mean, spread = self._spread(rows, own), self._spread(rows, mean), p * (1 - p)
        share = held_out.weights @ own
        mean = mean / share / spread[:, None]
        return mean * (rows.d - p[:, None]), own / share * mean

    def _means(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        name = rows.design.names[OUTCOME]
        return eta[f"{name}, treated"], eta[f"{name}, untreated"]

    def _own_score(self, theta: Array, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Each row's score in its own group's equation, and the derivative."""
        own, mean, p, residual = self._vectors(rows, eta)
        gap = np.subtract(*self._means(rows, eta)) - theta[self.group(rows)]
        return own * gap + mean * (_treated(rows) - p) / (p * (1 - p)) * residual, -own

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return self._spread(rows, self._own_score(theta, rows, eta)[0])

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return -self._spread(rows, self._vectors(rows, eta)[0])[:, :, None] * np.eye(len(theta))

    def by_group(self, theta: Array, held_out: HeldOut) -> ByGroup:
        score, slope = self._own_score(theta, held_out.rows, held_out.eta)
        weights = held_out.weights
        return ByGroup(len(theta), self.group(held_out.rows), weights * score, weights * slope)

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        size, rows = len(self.labels), held_out.rows
        total, slope = (
            np.bincount(self.group(rows), held_out.weights * values, size)
            for values in self._own_score(np.zeros(size), rows, held_out.eta)
        )
        if not slope.all():
            lacks = "treated row" if self.on_treated else "row"
            raise NoRoot(f"no {lacks} is scored for {self.labels[slope.argmax()]}")
        if np.ptp(rows.d) == 0:
            raise NoRoot("the treated or the untreated have no scored rows")
        return -total / slope, held_out

    def arm(self, rows: Rows) -> Array:
        """Each group has two arms: its untreated rows, then its treated ones."""
        return 2 * self.group(rows) + _treated(rows).astype(int)

    def weight_moments(self, rows: Rows, weights: Array) -> Array:
        """The sum of the pairs' total weights, then of their squares, each groups by arms."""
        arm = self.arm(rows)
        cell = renumbered(arm * rows.design.network.n_pairs + rows.pair)
        powers = weights, weights * np.bincount(cell, weights)[cell]
        sums = [np.bincount(arm, one, 2 * len(self.labels)) for one in powers]
        return np.reshape(sums, (2, -1, 2))

    def describe(self, held_out: HeldOut) -> dict[str, Array]:
        rows, p = held_out.rows, held_out.eta["propensity"]
        d, group, sampling = _treated(rows), self.group(rows), rows.sampling
        # For the effect on the treated, an untreated row that is never treated gets no weight.
        clipped = (p > 1 - self.clip) | ((p < self.clip) & (not self.on_treated))
        _, mean, bounded, _ = self._vectors(rows, held_out.eta)
        inverse = mean / np.where(d == 1, bounded, 1 - bounded)
        return {
            "propensities": np.array([np.histogram(p[d == value], BINS)[0] for value in (0, 1)]),
            "clipped": np.array(clipped.sum()),
            "clipped weight": np.bincount(group, sampling * clipped, len(self.labels)),
            "sampling weights": self.weight_moments(rows, sampling),
            "inverse weights": self.weight_moments(rows, sampling * inverse),
        }
