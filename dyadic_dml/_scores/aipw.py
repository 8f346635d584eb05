"""The doubly robust score for the effect of a binary treatment."""

from dataclasses import dataclass
from operator import attrgetter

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
    """Return each row's treatment, 1 if treated and 0 if not. It is the design's only target."""
    return rows.d[:, 0]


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
        """Learn the outcome's mean in each arm, and the propensity, on one set of controls."""
        name, outcome = train.rows.design.names[OUTCOME], attrgetter("y")
        treated = Column(int(train.rows.design.targets[0]))
        fits = {
            f"{name}, untreated": train.learn(outcome, weights=lambda rows: 1 - _treated(rows)),
            f"{name}, treated": train.learn(outcome, weights=_treated),
            "propensity": train.learn(treated, "target", LOGIT),
        }
        refit_on_union([fit.predictor for fit in fits.values()])
        return dict(fits)

    def group(self, rows: Rows) -> Array:
        """Return the number of each row's ``by=`` group, which is 0 if there are no groups."""
        return np.zeros(len(rows), int) if self.groups is None else self.groups[rows.positions]

    def _ingredients(self, rows: Rows, eta: Eta) -> tuple[Array, Array, Array, Array]:
        """Return the four vectors over `rows` that the doubly robust score is made of.

        The first is 1 for a row that the effect averages over: any row, or only a treated one. The
        second is its mean given the controls: 1, or the propensity. The third is the clipped
        propensity, and the fourth is the outcome less its fitted mean in the row's own arm.
        """
        d, p = _treated(rows), np.clip(eta["propensity"], self.clip, 1 - self.clip)
        counted, counted_mean = (d, p) if self.on_treated else (np.ones(len(rows)),) * 2
        return counted, counted_mean, p, rows.y - np.where(d == 1, *self._outcome_means(rows, eta))

    def _in_group_columns(self, rows: Rows, values: Array) -> Array:
        """Lay `values` out as rows by groups: each in its group's column, and zero elsewhere.

        Each ``by=`` group has its own effect, and a row enters only that effect's equation.
        """
        out = np.zeros((len(rows), len(self.labels)))
        out[np.arange(len(rows)), self.group(rows)] = values
        return out

    def residual(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return each row's outcome less its fitted mean in its own arm. `theta` has no part."""
        return self._ingredients(rows, eta)[3]

    def riesz(self, held_out: HeldOut) -> tuple[Array, Array]:
        """Return the inverse-propensity weights, and the effect of the treatment on them.

        Both are rows by groups, and are divided by the share of rows that the group averages over.
        """
        rows = held_out.rows
        counted, counted_mean, p, _ = self._ingredients(rows, held_out.eta)
        counted = self._in_group_columns(rows, counted)
        share = held_out.weights @ counted
        scale = self._in_group_columns(rows, counted_mean) / share / (p * (1 - p))[:, None]
        return scale * (rows.d - p[:, None]), counted / share * scale

    def _outcome_means(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Return each row's fitted outcome if treated and if untreated, from the nuisances."""
        name = rows.design.names[OUTCOME]
        return eta[f"{name}, treated"], eta[f"{name}, untreated"]

    def _score_and_slope(self, theta: Array, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Return each row's doubly robust score in its own group's equation, and its derivative.

        `theta` has each group's effect. The score is the fitted effect less `theta`, on the rows
        that are averaged over, plus the outcome's residual weighted by the inverse propensity.
        """
        counted, counted_mean, p, residual = self._ingredients(rows, eta)
        gap = np.subtract(*self._outcome_means(rows, eta)) - theta[self.group(rows)]
        correction = counted_mean * (_treated(rows) - p) / (p * (1 - p)) * residual
        return counted * gap + correction, -counted

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return the doubly robust score, rows by groups. It is zero outside a row's own group."""
        return self._in_group_columns(rows, self._score_and_slope(theta, rows, eta)[0])

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return each row's Jacobian: -1 for its own group if it is averaged over, or else 0."""
        counted = self._in_group_columns(rows, self._ingredients(rows, eta)[0])
        return -counted[:, :, None] * np.eye(len(theta))

    def by_group(self, theta: Array, held_out: HeldOut) -> ByGroup:
        """Return each scored row's group, its weighted score and that score's derivative."""
        score, slope = self._score_and_slope(theta, held_out.rows, held_out.eta)
        weights = held_out.weights
        return ByGroup(len(theta), self.group(held_out.rows), weights * score, weights * slope)

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """Solve for each group's effect. The score is linear, so one step from zero is exact."""
        n_groups, rows = len(self.labels), held_out.rows
        total, slope = (
            np.bincount(self.group(rows), held_out.weights * values, n_groups)
            for values in self._score_and_slope(np.zeros(n_groups), rows, held_out.eta)
        )
        if not slope.all():
            lacks = "treated row" if self.on_treated else "row"
            raise NoRoot(f"no {lacks} is scored for {self.labels[slope.argmax()]}")
        if np.ptp(rows.d) == 0:
            raise NoRoot("the treated or the untreated have no scored rows")
        return -total / slope, held_out

    def arm(self, rows: Rows) -> Array:
        """Number each row's arm: ``2 g`` if untreated in group g, and ``2 g + 1`` if treated."""
        return 2 * self.group(rows) + _treated(rows).astype(int)

    def weight_moments(self, rows: Rows, weights: Array) -> Array:
        """Return the two sums behind Kish's effective number of pairs: 2 by groups by arms.

        The rows' `weights` are added up within each pair and arm. The first sum is of those totals,
        and the second is of their squares.
        """
        arm = self.arm(rows)
        cell = renumbered(arm * rows.design.network.n_pairs + rows.pair)
        powers = weights, weights * np.bincount(cell, weights)[cell]
        sums = [np.bincount(arm, power, 2 * len(self.labels)) for power in powers]
        return np.reshape(sums, (2, -1, 2))

    def describe(self, held_out: HeldOut) -> dict[str, Array]:
        """Count what the checks of overlap need: propensities by bin, clipped rows, and weights."""
        rows, p = held_out.rows, held_out.eta["propensity"]
        d, group, sampling = _treated(rows), self.group(rows), rows.sampling
        # For the effect on the treated, an untreated row that is never treated gets no weight.
        clipped = (p > 1 - self.clip) | ((p < self.clip) & (not self.on_treated))
        _, counted_mean, bounded, _ = self._ingredients(rows, held_out.eta)
        inverse = counted_mean / np.where(d == 1, bounded, 1 - bounded)
        return {
            "propensities": np.array([np.histogram(p[d == value], BINS)[0] for value in (0, 1)]),
            "clipped": np.array(clipped.sum()),
            "clipped weight": np.bincount(group, sampling * clipped, len(self.labels)),
            "sampling weights": self.weight_moments(rows, sampling),
            "inverse weights": self.weight_moments(rows, sampling * inverse),
        }
