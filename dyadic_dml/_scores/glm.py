"""The orthogonal score of the logit, probit and Poisson models."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._design.design import OUTCOME, Rows
from .._design.tuning import chunks
from .._glm.families import GAUSSIAN, Family
from .._learners.training import Column, RowFunction, Training
from .._linalg import Array
from .base import Eta, HeldOut, Moment, NoRoot

#: The search for a root gives up after moving the linear predictor this far (root mean square).
_REACH = 10.0
#: A root is too flat to use where the score falls less than this share of the monotone form's.
_FLAT = 1 / 3

Curve = Callable[[float], float]


@dataclass(frozen=True)
class GLMScore(Moment):
    r"""For each target D, with G the inverse link and the other targets among the controls,

    .. math:: \psi = \{Y - G(D\theta + X'\beta)\}\; h \;(D - X'\gamma).

    :math:`h = G'/\sigma^2` at the outcome fit, which is 1 except for probit, and
    :math:`\gamma` is the regression of D on X with weights :math:`G'^2/\sigma^2`. `centre` is
    subtracted from D: the model does not depend on that, but the score does.

    Where the controls explain most of D, even the centred score can have no root, or one so
    flat that its variance is wild. Leaving such splits out would bias the median, so there theta
    multiplies :math:`D - X'\gamma` in place of D. That score has the same limit and is
    monotone. ``centre=None`` is the paper to the letter, with neither device, and `monotone`
    takes that form in every split.
    """

    family: Family
    centre: Array | None
    monotone: bool = False
    unidentified: Array | None = None
    holds_targets = True

    def fit(self, train: Training) -> dict[str, RowFunction]:
        family, targets = self.family, train.rows.design.targets
        outcome = train.learn(Column(OUTCOME), "outcome", family, given=targets)
        slopes = outcome.predictor.slopes

        def weights(rows: Rows) -> Array:
            return family.irls_weight(outcome.linpred(rows))

        nuisances: dict[str, RowFunction] = {
            "outcome": outcome,
            "linpred": outcome.linpred,
            "slopes": lambda rows: np.tile(slopes, (len(rows), 1)),
        }
        for k, column in enumerate(targets.tolist()):
            fit = train.learn(Column(column), "target", GAUSSIAN, weights, np.delete(targets, k))
            nuisances[f"target {k}"] = fit
        return nuisances

    def _residuals(self, rows: Rows, eta: Eta) -> Array:
        return rows.d - np.column_stack([eta[f"target {k}"] for k in range(rows.d.shape[1])])

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """This also settles what each theta multiplies: its target, or the target's residual."""
        rows, design, linpred = held_out.rows, held_out.rows.design, held_out.eta["linpred"]
        if np.ptp(rows.y) == 0:
            raise NoRoot("the outcome does not vary on the scored rows")

        def along(direction: Array) -> HeldOut:
            return replace(held_out, eta={**held_out.eta, "direction": direction})

        residuals = centred = self._residuals(rows, held_out.eta)
        if not self.monotone:
            centred = rows.d if self.centre is None else rows.d - self.centre
        held_out = along(centred)
        theta, fall = self._roots(held_out)
        if self.centre is not None and not self.monotone:
            curvature = held_out.weights * self.family.irls_weight(linpred)
            if (poor := fall <= _FLAT * (curvature @ residuals**2)).any():
                alerts = tuple(("no root", design.names[col]) for col in design.targets[poor])
                held_out = replace(along(np.where(poor, residuals, centred)), alerts=alerts)
                theta, fall = self._roots(held_out)
        for name in (design.names[col] for col in design.targets[fall <= 0]):
            raise NoRoot(f"the score for {name!r} has no root near the folds' own estimates")
        return theta, held_out

    def _parts(self, rows: Rows, eta: Eta) -> tuple[Array, Array, Array]:
        """Rows by targets: the direction, the rest of the linear predictor, and the instrument."""
        d = eta["direction"]
        linpred = eta["linpred"][:, None]
        instrument = self._residuals(rows, eta)
        instrument *= self.family.score_weight(linpred)
        return d, linpred - d * eta["slopes"], instrument

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        return (rows.y[:, None] - self.family.mean(rest + d * theta)) * instrument

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        d, rest, instrument = self._parts(rows, eta)
        own = -self.family.mean_deriv(rest + d * theta) * d * instrument
        return own[:, :, None] * np.eye(len(theta))

    def monotone_form(self) -> Moment:
        return replace(self, monotone=True)

    def _roots(self, held_out: HeldOut) -> Array:
        """For each target: the root nearest the folds' mean estimate, and how steeply it falls."""
        weights, y = held_out.weights, held_out.rows.y

        def search(d: Array, rest: Array, z: Array, slopes: Array) -> tuple[float, float]:
            def moment(t: float) -> float:
                parts = chunks(len(y), 8)
                return sum(z[p] @ (y[p] - self.family.mean(rest[p] + d[p] * t)) for p in parts)

            spread = np.sqrt(np.einsum("r,r,r", weights, d, d))
            return falling_root(moment, float(weights @ slopes), 1 / spread if spread > 0 else 0.0)

        d, rest, instrument = self._parts(held_out.rows, held_out.eta)
        instrument *= weights[:, None]
        parts = (np.ascontiguousarray(p.T) for p in (d, rest, instrument, held_out.eta["slopes"]))
        return np.array([search(*own) for own in zip(*parts, strict=True)]).T


def falling_root(moment: Curve, start: float, unit: float) -> tuple[float, float]:
    """The root nearest `start` at which `moment` falls, and how steeply: (NaN, 0) if none.

    The score is not monotone, and Newton's method can land on a distant root where it rises.
    Walking the way that the sign points can only bracket a falling one.
    """
    sign = 1 if moment(start) > 0 else -1
    near, distance = start, 0.05
    while distance < _REACH:
        far = start + sign * distance * unit
        if sign * moment(far) < 0:
            # scipy holds its function in a cycle, so the rows go in as an argument.
            root = optimize.brentq(lambda t, f: f(t), near, far, (moment,), xtol=1e-14 * unit)
            step = 1e-5 * unit
            return root, (moment(root - step) - moment(root + step)) / (2 * step)
        near, distance = far, distance * 1.4
    return np.nan, 0.0
