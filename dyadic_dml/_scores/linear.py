"""The orthogonal scores of the linear and IV models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._design.design import OUTCOME, Design, Rows
from .._learners.postlasso import refit_on_union
from .._learners.training import Column, JointFit, RowFunction, Training
from .._linalg import Array, inverse, outer_sum, solve_psd
from .base import BoundedMoment, Eta, HeldOut, Moment


def _residuals(values: Array, columns: Array, eta: Eta) -> Array:
    return values - np.column_stack([eta[f"column {col}"] for col in columns])


def _solution(equations: Array) -> Array:
    return inverse(equations[:, :-1]) @ equations[:, -1]


@dataclass(frozen=True)
class PartiallingOut(BoundedMoment):
    r"""With a tilde for the residual from the controls,

    .. math:: \psi = (\tilde Y - \tilde D'\theta)\, \tilde Z,

    where Z is D itself in the regression model. With more instruments than targets,
    :math:`\tilde Z` is replaced by the first stage's fitted :math:`\tilde D`.

    Post-lasso fits are refitted on the controls that any of them kept (double selection). With
    separate supports, noise in the target's fit enters the denominator alone and shrinks theta.

    `conventional` follows DoubleML where it differs: that first stage has a constant, and
    the IV-type score `then` starts from this score's pooled estimate.
    """

    iv: bool
    conventional: bool = False
    then: IVType | None = None
    unidentified: Array | None = None

    @property
    def roles(self) -> tuple[str, ...]:
        return ("outcome", "target", "instrument") if self.iv else ("outcome", "target")

    def fit(self, train: Training) -> dict[str, RowFunction]:
        design = train.rows.design
        roles = {OUTCOME: "outcome"} | dict.fromkeys(design.targets.tolist(), "target")
        for col in design.instruments.tolist():
            roles.setdefault(col, "instrument")
        if design.joint:
            outcome, (means, predictors) = train.learn(Column(OUTCOME)), self._together(train)
            fits, predictors = [outcome, *means], [outcome.predictor, *predictors]
        else:
            fits = [train.learn(Column(col), role) for col, role in roles.items()]
            predictors = [fit.predictor for fit in fits]
        refit_on_union(predictors)
        return {f"column {col}": fit for col, fit in zip(roles, fits, strict=True)}

    def _together(self, train: Training) -> JointFit:
        """The fits of the targets, and then of the excluded instruments."""
        design = train.rows.design
        columns = np.append(design.targets, design.instruments[design.excluded])
        outcomes = [Column(col) for col in columns.tolist()]
        if not self.iv:
            return train.learn_together(outcomes)
        places, endogenous = np.arange(len(columns)), np.isin(columns, design.endogenous)
        excluded = places >= len(design.targets)
        blocks = [
            ("target", places[~endogenous & ~excluded]),
            ("target", places[endogenous]),
            ("instrument", places[excluded]),
        ]
        return train.learn_together(outcomes, blocks=blocks)

    def _instrumented(self, held_out: HeldOut) -> HeldOut:
        rows, design = held_out.rows, held_out.rows.design
        instruments = d = _residuals(rows.d, design.targets, held_out.eta)
        if self.iv:
            instruments = z = _residuals(rows.z, design.instruments, held_out.eta)
            if z.shape[1] > d.shape[1]:
                z = np.column_stack([z, np.ones(len(z))]) if self.conventional else z
                weighted = z.T * held_out.weights
                instruments = z @ solve_psd(weighted @ z, weighted @ d)
        return replace(held_out, eta={**held_out.eta, "instruments": instruments})

    def _parts(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """The response and the regressors."""
        return rows.y - eta[f"column {OUTCOME}"], _residuals(rows.d, rows.design.targets, eta)

    def equations(self, held_out: HeldOut) -> Array:
        """The mean score's matrix, and in a last column its constant."""
        response, regressors = self._parts(held_out.rows, held_out.eta)
        weighted = self._instrumented(held_out).eta["instruments"].T * held_out.weights
        return weighted @ np.column_stack([regressors, response])

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        return _solution(self.equations(held_out)), self._instrumented(held_out)

    def residual(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        response, regressors = self._parts(rows, eta)
        return response - regressors @ theta

    def riesz(self, held_out: HeldOut) -> tuple[Array, Array]:
        residuals = held_out.eta["instruments"]
        precision = inverse(outer_sum(residuals.T, held_out.weights))
        return residuals @ precision, precision.diagonal()

    def n_parameters(self, design: Design) -> int:
        return max(len(design.targets), (1 + len(design.endogenous)) * len(design.instruments))

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return self.residual(theta, rows, eta)[:, None] * eta["instruments"]

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return -eta["instruments"][:, :, None] * self._parts(rows, eta)[1][:, None, :]

    def second_stage(self, theta: Array) -> Moment | None:
        return self.then and replace(self.then, pilot=theta, unidentified=self.unidentified)

    def reduced_form(self) -> Moment | None:
        return ReducedForm() if self.iv else None


@dataclass(frozen=True)
class IVType(PartiallingOut):
    r"""The appendix's form, :math:`\psi = \{Y - D'\theta - g(X)\}\, \tilde Z`.

    g is the regression of :math:`Y - D'\tilde\theta` on the controls. Unless a `pilot` is
    given, :math:`\tilde\theta` is the partialling-out estimate on the training rows.
    """

    centre: Array | None = None
    pilot: Array | None = None

    def fit(self, train: Training) -> dict[str, RowFunction]:
        nuisances = super().fit(train)
        theta = self._training_estimate(train, nuisances) if self.pilot is None else self.pilot
        rest = train.learn(lambda rows: rows.y - self._centred(rows) @ theta)
        return {**nuisances, "outcome less targets": rest}

    def _centred(self, rows: Rows) -> Array:
        return rows.d if self.centre is None else rows.d - self.centre

    def _training_estimate(self, train: Training, nuisances: dict[str, RowFunction]) -> Array:
        first, rows = PartiallingOut(self.iv), train.rows
        fits = [(rows, nuisances)]
        if any(learner.overfits for learner in train.learners.values()):
            halves = train.context.inner(rows, 2)
            fits = [(rows.take(b), first.fit(replace(train, rows=rows.take(a)))) for a, b in halves]
        parts = (HeldOut(r, {name: f(r) for name, f in fit.items()}, r.weights) for r, fit in fits)
        return _solution(np.sum([first.equations(part) for part in parts], axis=0))

    def _parts(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        return rows.y - eta["outcome less targets"], self._centred(rows)


class ReducedForm(Moment):
    """The outcome and each endogenous target on the instruments, equation after equation."""

    def _parts(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        design = rows.design
        left = np.concatenate([[OUTCOME], design.endogenous])
        return _residuals(rows.raw(left), left, eta), _residuals(rows.z, design.instruments, eta)

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        left, z = self._parts(rows, eta)
        errors = left - z @ theta.reshape(-1, z.shape[1]).T
        return (errors[:, :, None] * z[:, None, :]).reshape(len(rows), -1)

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        left, z = self._parts(rows, eta)
        return np.kron(np.eye(left.shape[1]), -z[:, :, None] * z[:, None, :])

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        left, z = self._parts(held_out.rows, held_out.eta)
        weighted = z.T * held_out.weights
        return (inverse(weighted @ z) @ (weighted @ left)).T.ravel(), held_out
