"""The orthogonal score of the logit, probit and Poisson models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .arrays import Array
from .design import OUTCOME
from .families import GAUSSIAN, Family
from .sample import Column, RowFunction, Sample
from .score import Eta, NoRoot, Score, Scored

#: The search for a root gives up once it has moved the index by this many units (root mean square).
_REACH = 10.0


@dataclass(frozen=True)
class IndexScore(Score):
    r"""For each target D, with G the inverse link and the other targets among the controls,

    .. math:: \psi = \{Y - G(D\theta + X'\beta)\}\; h \;(D - X'\gamma).

    :math:`h = G'/\sigma^2` at the outcome fit, which is 1 except for probit, and
    :math:`\gamma` is the regression of D on X with weights :math:`G'^2/\sigma^2`. `centre` is
    subtracted from D: the model does not depend on that, but the score does.
    """

    family: Family
    centre: Array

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

    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array, Array]:
        """Rows by targets: the target, the rest of the index, and the instrument."""
        d, index = rows.d - self.centre, eta["index"][:, None]
        fitted = np.column_stack([eta[f"target {k}"] for k in range(d.shape[1])])
        return d, index - d * eta["slopes"], (rows.d - fitted) * self.family.gain(index)

    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        return (rows.y[:, None] - self.family.mean(rest + d * theta)) * instrument

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        own = -self.family.slope(rest + d * theta) * d * instrument
        return own[:, :, None] * np.eye(len(theta))

    def _solve(self, scored: Scored) -> Array:
        weights, y, design = scored.weights, scored.sample.y, scored.sample._design
        if np.ptp(y) == 0:
            raise NoRoot("the outcome does not vary on the scored rows")
        theta = weights @ scored.eta["slopes"]
        parts = zip(*(p.T.copy() for p in self._parts(scored.sample, scored.eta)), strict=True)
        for k, (d, rest, instrument) in enumerate(parts):

            def moment(t: float, d: Array = d, rest: Array = rest, z: Array = weights * instrument) -> float:
                return float(z @ (y - self.family.mean(rest + d * t)))

            spread = np.sqrt(weights @ d**2)
            root = falling_root(moment, theta[k], 1 / spread) if spread > 0 else None
            if root is None:
                name = design.names[design.targets[k]]
                raise NoRoot(f"the score for {name!r} has no root near the folds' own estimates")
            theta[k] = root
        return theta


def falling_root(moment: Callable[[float], float], start: float, unit: float) -> float | None:
    """The root nearest `start` at which `moment` falls, as it does at the true value.

    The score is not monotone, and Newton's method can land on a distant root where it rises.
    Walking the way that the sign points can only bracket a falling one.
    """
    sign = np.sign(moment(start))
    near, distance = start, 0.05
    while distance < _REACH:
        far = start + sign * distance * unit
        if sign * moment(far) <= 0:
            root = near if near == far else optimize.brentq(moment, near, far, xtol=1e-14 * unit)
            falls = moment(root + 1e-5 * unit) < moment(root - 1e-5 * unit)
            return float(root) if falls else None
        near, distance = far, distance * 1.4
    return None
