"""The orthogonal score of the logit, probit and Poisson models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .arrays import Array
from .design import OUTCOME
from .families import GAUSSIAN, Family
from .sample import Column, RowFunction, Sample
from .score import Eta, NoRoot, Score, Scored

#: The search for a root gives up once it has moved the index by this many units (root mean square).
_REACH = 10.0
#: A root is too flat to use where the score falls less than this share of the monotone form's.
_FLAT = 1 / 3

Moment = Callable[[float], float]


@dataclass(frozen=True)
class IndexScore(Score):
    r"""For each target D, with G the inverse link and the other targets among the controls,

    .. math:: \psi = \{Y - G(D\theta + X'\beta)\}\; h \;(D - X'\gamma).

    :math:`h = G'/\sigma^2` at the outcome fit, which is 1 except for probit, and
    :math:`\gamma` is the regression of D on X with weights :math:`G'^2/\sigma^2`. `centre` is
    subtracted from D: the model does not depend on that, but the score does.

    Where the controls explain most of D, even the centred score can have no root, or one so
    flat that its error is wild. Leaving such splits out would bias the median, so there theta
    moves the index along :math:`D - X'\gamma` in place of D. That score has the same limit and is
    monotone. ``centre=None`` is the paper to the letter, with neither device, and `monotone`
    takes that form in every split.
    """

    family: Family
    centre: Array | None
    monotone: bool = False

    def fit(self, train: Sample) -> dict[str, RowFunction]:
        family, targets = self.family, train._design.targets
        outcome = train._learn(Column(OUTCOME), family, None, "outcome", targets)
        slopes = outcome.predictor.slopes

        def weights(rows: Sample) -> Array:
            index = outcome.index(rows)
            return family.slope(index) * family.gain(index)

        nuisances: dict[str, RowFunction] = {
            "outcome": outcome,
            "index": outcome.index,
            "slopes": lambda rows: np.tile(slopes, (len(rows), 1)),
        }
        for k, column in enumerate(targets.tolist()):
            fit = train._learn(Column(column), GAUSSIAN, weights, "target", np.delete(targets, k))
            nuisances[f"target {k}"] = fit
        return nuisances

    def _residuals(self, rows: Sample, eta: Eta) -> Array:
        return rows.d - np.column_stack([eta[f"target {k}"] for k in range(rows.d.shape[1])])

    def _pool(self, scored: Scored) -> Scored:
        """Settle, for each target, the direction in which theta moves the index."""
        rows, design = scored.sample, scored.sample._design
        if np.ptp(rows.y) == 0:
            raise NoRoot("the outcome does not vary on the scored rows")
        residuals = self._residuals(rows, scored.eta)

        def along(direction: Array) -> Scored:
            return replace(scored, eta={**scored.eta, "direction": direction})

        if self.monotone or self.centre is None:
            return along(residuals if self.monotone else rows.d)
        centred, index = rows.d - self.centre, scored.eta["index"]
        steady = (
            scored.weights * self.family.slope(index) * self.family.gain(index)
        ) @ residuals**2
        roots = (falling_root(*search) for search in self._searches(along(centred)))
        poor = np.array([fall for _, fall in roots]) <= _FLAT * steady
        alerts = tuple(("no root", design.names[col]) for col in design.targets[poor])
        return replace(along(np.where(poor, residuals, centred)), alerts=alerts)

    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array, Array]:
        """Rows by targets: the direction, the rest of the index, and the instrument."""
        d, index = eta["direction"], eta["index"][:, None]
        return d, index - d * eta["slopes"], self._residuals(rows, eta) * self.family.gain(index)

    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        return (rows.y[:, None] - self.family.mean(rest + d * theta)) * instrument

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        own = -self.family.slope(rest + d * theta) * d * instrument
        return own[:, :, None] * np.eye(len(theta))

    def _searches(self, scored: Scored) -> list[tuple[Moment, float, float]]:
        """For each target: its mean score, the folds' mean estimate, and theta's natural unit."""
        weights, y = scored.weights, scored.sample.y

        def search(d: Array, rest: Array, z: Array, slopes: Array) -> tuple[Moment, float, float]:
            z, spread = weights * z, np.sqrt(weights @ d**2)
            start, unit = float(weights @ slopes), 1 / spread if spread > 0 else 0.0
            return lambda t: float(z @ (y - self.family.mean(rest + d * t))), start, unit

        parts = (*self._parts(scored.sample, scored.eta), scored.eta["slopes"])
        return [search(*own) for own in zip(*(part.T.copy() for part in parts), strict=True)]

    def _solve(self, scored: Scored) -> Array:
        design = scored.sample._design
        theta, fall = np.array([falling_root(*search) for search in self._searches(scored)]).T
        for col in design.targets[fall <= 0]:
            name = design.names[col]
            raise NoRoot(f"the score for {name!r} has no root near the folds' own estimates")
        return theta


def falling_root(moment: Moment, start: float, unit: float) -> tuple[float, float]:
    """The root nearest `start` at which `moment` falls, and how steeply: (NaN, 0) if none.

    The score is not monotone, and Newton's method can land on a distant root where it rises.
    Walking the way that the sign points can only bracket a falling one.
    """
    sign = 1 if moment(start) > 0 else -1
    near, distance = start, 0.05
    while distance < _REACH:
        far = start + sign * distance * unit
        if sign * moment(far) < 0:
            root, step = optimize.brentq(moment, near, far, xtol=1e-14 * unit), 1e-5 * unit
            return root, (moment(root - step) - moment(root + step)) / (2 * step)
        near, distance = far, distance * 1.4
    return np.nan, 0.0
