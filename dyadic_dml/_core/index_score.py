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

Moment = Callable[[float], float]


@dataclass(frozen=True)
class IndexScore(Score):
    r"""For each target D, with G the inverse link and the other targets among the controls,

    .. math:: \psi = \{Y - G(D\theta + X'\beta)\}\; h \;(D - X'\gamma).

    :math:`h = G'/\sigma^2` at the outcome fit, which is 1 except for probit, and
    :math:`\gamma` is the regression of D on X with weights :math:`G'^2/\sigma^2`. `centre` is
    subtracted from D: the model does not depend on that, but the score does.

    Where the controls explain most of D, even the centred score can have no root. Leaving such
    splits out would bias the median, so there theta moves the index along :math:`D - X'\gamma`
    in place of D. That score has the same limit and is monotone. ``centre=None`` is the paper
    to the letter, with neither device, and `monotone` takes that form in every split.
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
        if self.monotone:
            direction = self._residuals(rows, scored.eta)
            return replace(scored, eta={**scored.eta, "direction": direction})
        direction = rows.d - (0 if self.centre is None else self.centre)
        scored, alerts = replace(scored, eta={**scored.eta, "direction": direction}), []
        if self.centre is not None:
            for k, search in enumerate(self._searches(scored)):
                if bracket(*search) is None:
                    direction[:, k] = self._residuals(rows, scored.eta)[:, k]
                    alerts.append(("no root", design.names[design.targets[k]]))
        return replace(scored, alerts=tuple(alerts))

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
        design, theta = scored.sample._design, []
        for column, (moment, start, unit) in zip(
            design.targets, self._searches(scored), strict=True
        ):
            ends = bracket(moment, start, unit)
            root = None if ends is None else optimize.brentq(moment, *ends, xtol=1e-14 * unit)
            if root is None or moment(root + 1e-5 * unit) >= moment(root - 1e-5 * unit):
                name = design.names[column]
                raise NoRoot(f"the score for {name!r} has no root near the folds' own estimates")
            theta.append(root)
        return np.array(theta)


def bracket(moment: Moment, start: float, unit: float) -> tuple[float, float] | None:
    """An interval around the root nearest `start` at which `moment` falls, as at the true value.

    The score is not monotone, and Newton's method can land on a distant root where it rises.
    Walking the way that the sign points can only bracket a falling one.
    """
    sign = 1 if moment(start) > 0 else -1
    near, distance = start, 0.05
    while distance < _REACH:
        far = start + sign * distance * unit
        if sign * moment(far) < 0:
            return near, far
        near, distance = far, distance * 1.4
    return None
