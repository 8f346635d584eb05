"""The orthogonal score of the logit, probit and Poisson models."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._design.design import OUTCOME, Rows
from .._design.tuning import chunks
from .._glm.families import GAUSSIAN, Family
from .._glm.newton import minimise
from .._learners.training import Column, RowFunction, Training
from .._linalg import Array, outer_sum, whitener
from .base import Eta, HeldOut, Moment, NoRoot

#: The search for a root gives up after moving the linear predictor this far (root mean square).
_REACH = 10.0
#: A root is too flat to use where the score falls less than this share of the monotone form's.
_FLAT = 1 / 3

Curve = Callable[[float], float]


def _outcome_fit(train: Training, family: Family) -> tuple[dict[str, RowFunction], RowFunction]:
    """The outcome's fit on the targets and controls, and the weights for the targets' own fits."""
    outcome = train.learn(Column(OUTCOME), "outcome", family, given=train.rows.design.targets)
    slopes = outcome.predictor.slopes
    nuisances: dict[str, RowFunction] = {
        "outcome": outcome,
        "linpred": outcome.linpred,
        "slopes": lambda rows: np.tile(slopes, (len(rows), 1)),
    }
    return nuisances, lambda rows: family.irls_weight(outcome.linpred(rows))


def _residuals(rows: Rows, eta: Eta) -> Array:
    """The targets less their fits, rows by targets."""
    return rows.d - np.column_stack([eta[f"target {k}"] for k in range(rows.d.shape[1])])


def _check_outcome_varies(rows: Rows) -> None:
    if np.ptp(rows.y) == 0:
        raise NoRoot("the outcome does not vary on the scored rows")


@dataclass(frozen=True)
class JointGLMScore(Moment):
    r"""The monotone form of `GLMScore`, for all targets at once.

    With :math:`\ell` the outcome fit's linear predictor, :math:`\tilde\theta` its slopes, and R
    the targets' residuals from a weighted regression on the controls alone, this is the score of
    the likelihood whose linear predictor is :math:`\ell + R\,(\theta - \tilde\theta)`. That
    likelihood is concave, so there is one root at most. Replacing the targets by linear
    combinations of them changes the root as it changes the model's coefficients.
    """

    family: Family
    unidentified: Array | None = None
    holds_targets = True

    def fit(self, train: Training) -> dict[str, RowFunction]:
        nuisances, weights = _outcome_fit(train, self.family)
        targets = [Column(col) for col in train.rows.design.targets.tolist()]
        means = train.learn_together(targets, weights).means
        return nuisances | {f"target {k}": mean for k, mean in enumerate(means)}

    def _terms(self, theta: Array, rows: Rows, eta: Eta) -> tuple[Array, Array, Array, Array]:
        """Each row's R, and its loss with that loss's residual and curvature at `theta`."""
        residuals = _residuals(rows, eta)
        linpred = eta["linpred"] + np.einsum("rk,rk->r", residuals, theta - eta["slopes"])
        return residuals, *self.family.loss_grad_hess(rows.y, linpred)

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        residuals, _, error, _ = self._terms(theta, rows, eta)
        return residuals * error[:, None]

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        residuals, _, _, curvature = self._terms(theta, rows, eta)
        return -(residuals * curvature[:, None])[:, :, None] * residuals[:, None, :]

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """Newton's method from the folds' mean estimate, on residuals that are made orthonormal."""
        rows, eta, weights = held_out.rows, held_out.eta, held_out.weights
        _check_outcome_varies(rows)
        start, residuals = weights @ eta["slopes"], _residuals(rows, eta)
        basis = whitener(outer_sum(residuals.T, weights), tol=1e-14)
        if basis.shape[1] < len(start):
            raise NoRoot("the targets' residuals are collinear on the scored rows")
        linpred = eta["linpred"] + np.einsum("rk,rk->r", residuals, start - eta["slopes"])
        white = basis.T @ residuals.T

        def expansion(move: Array) -> tuple[float, Array, Array]:
            loss, error, curvature = self.family.loss_grad_hess(rows.y, linpred + move @ white)
            hessian = outer_sum(white, weights * curvature)
            return float(weights @ loss), white @ (weights * error), hessian

        level = float(weights @ rows.y)
        unit = level * (1 - level) if self.family.binary else level
        fit = minimise(expansion, np.zeros(len(start)), 1e-11 * unit, flat=1e-7 * unit)
        if fit.flat:
            raise NoRoot("the targets predict the outcome perfectly on some scored rows")
        if not fit.converged:
            raise NoRoot("the joint score has no root near the folds' own estimates")
        return start + basis @ fit.coef, held_out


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
        (nuisances, weights), targets = _outcome_fit(train, self.family), train.rows.design.targets
        for k, column in enumerate(targets.tolist()):
            fit = train.learn(Column(column), "target", GAUSSIAN, weights, np.delete(targets, k))
            nuisances[f"target {k}"] = fit
        return nuisances

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """This also settles what each theta multiplies: its target, or the target's residual."""
        rows, design, linpred = held_out.rows, held_out.rows.design, held_out.eta["linpred"]
        _check_outcome_varies(rows)

        def along(direction: Array) -> HeldOut:
            return replace(held_out, eta={**held_out.eta, "direction": direction})

        residuals = centred = _residuals(rows, held_out.eta)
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
        instrument = _residuals(rows, eta)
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
