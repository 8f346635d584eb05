"""The doubly robust score for the effect of a binary treatment."""

from dataclasses import dataclass

import numpy as np

from .._learners.postlasso import refit_on_union
from .._learners.training import Column, RowFunction, Training
from .._linalg.matrices import Array
from .._losses.families import LOGIT
from .._rows.design import OUTCOME, Rows
from .base import Eta, Moment, NoRoot, Scored

#: The edges of the bins in which propensities are counted.
BINS = np.linspace(0, 1, 41)


def _treated(rows: Rows) -> Array:
    return rows.d[:, 0]


def _untreated(rows: Rows) -> Array:
    return 1 - rows.d[:, 0]


def _outcome(rows: Rows) -> Array:
    return rows.y


@dataclass(frozen=True)
class Treatment(Moment):
    r"""With p the propensity, and g the mean of the outcome under each treatment,

    .. math:: \psi = a\,(g_1 - g_0 - \theta) + \bar a\,\{D / p - (1 - D) / (1 - p)\}\,(Y - g_D).

    For the effect on all pairs :math:`a = \bar a = 1`, and on the treated :math:`a = D` and
    :math:`\bar a = p`. With `groups` (a level for each of the design's rows), each has its own.
    """

    on_treated: bool
    clip: float
    labels: list[str]
    groups: Array | None = None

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

    def parts(self, rows: Rows, eta: Eta) -> tuple[Array, Array, Array, Array]:
        """Rows by groups: a and its mean given the controls. Then p, and the outcome's residual."""
        d, p = _treated(rows), np.clip(eta["propensity"], self.clip, 1 - self.clip)
        inside = np.ones((len(rows), 1))
        if self.groups is not None:
            inside = np.eye(len(self.labels))[self.groups[rows.index]]
        own, mean = (inside * v[:, None] if self.on_treated else inside for v in (d, p))
        return own, mean, p, rows.y - np.where(d == 1, *self._means(rows, eta))

    def _means(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        name = rows.design.names[OUTCOME]
        return eta[f"{name}, treated"], eta[f"{name}, untreated"]

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        own, mean, p, residual = self.parts(rows, eta)
        d, effect = _treated(rows), np.subtract(*self._means(rows, eta))
        return (
            own * (effect[:, None] - theta) + mean * ((d - p) / (p * (1 - p)) * residual)[:, None]
        )

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return -self.parts(rows, eta)[0][:, :, None] * np.eye(len(theta))

    def solve(self, scored: Scored) -> tuple[Array, Scored]:
        shares = scored.weights @ self.parts(scored.rows, scored.eta)[0]
        if not shares.all() or np.ptp(scored.rows.d) == 0:
            raise NoRoot("a group, the treated or the untreated have no scored rows")
        return scored.weights @ self.score(0 * shares, scored.rows, scored.eta) / shares, scored

    def describe(self, scored: Scored) -> dict[str, Array]:
        d, p = _treated(scored.rows), scored.eta["propensity"]
        # For the effect on the treated, an untreated row that is never treated gets no weight.
        clipped = (p > 1 - self.clip) | ((p < self.clip) & (not self.on_treated))
        counts = [np.histogram(p[d == value], BINS)[0] for value in (0, 1)]
        return {"propensities": np.array(counts), "clipped": np.array(clipped.sum())}
