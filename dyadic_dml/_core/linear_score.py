"""The orthogonal scores of the linear and IV models."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, inverse, solve_psd
from .design import OUTCOME, Design
from .postlasso import refit_on_union
from .sample import Column, RowFunction, Sample
from .score import Eta, Score, Scored


def _residuals(values: Array, columns: Array, eta: Eta) -> Array:
    return values - np.column_stack([eta[f"column {col}"] for col in columns])


class _Moments(Score):
    """A score of the form ``(response - regressors @ theta) * instruments``."""

    @abstractmethod
    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array, Array]:
        """The response, the regressors and the instruments."""

    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        response, regressors, instruments = self._parts(rows, eta)
        return (response - regressors @ theta)[:, None] * instruments

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        _, regressors, instruments = self._parts(rows, eta)
        return -instruments[:, :, None] * regressors[:, None, :]

    def _solve(self, scored: Scored) -> Array:
        response, regressors, instruments = self._parts(scored.sample, scored.eta)
        weighted = instruments.T * scored.weights
        return inverse(weighted @ regressors) @ (weighted @ response)


@dataclass(frozen=True)
class PartiallingOut(_Moments):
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

    @property
    def roles(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("outcome", "target", "instrument") if self.iv else ("outcome", "target")

    def fit(self, train: Sample) -> dict[str, RowFunction]:
        design = train._design
        roles = {OUTCOME: "outcome"} | dict.fromkeys(design.targets.tolist(), "target")
        for col in design.instruments.tolist():
            roles.setdefault(col, "instrument")
        fits = {f"column {col}": train.learn(Column(col), role=role) for col, role in roles.items()}
        refit_on_union([fit.predictor for fit in fits.values()])
        return dict(fits)

    def _pool(self, scored: Scored) -> Scored:
        rows, design = scored.sample, scored.sample._design
        instruments = d = _residuals(rows.d, design.targets, scored.eta)
        if self.iv:
            instruments = z = _residuals(rows.z, design.instruments, scored.eta)
            if z.shape[1] > d.shape[1]:
                z = np.column_stack([z, np.ones(len(z))]) if self.conventional else z
                weighted = z.T * scored.weights
                instruments = z @ solve_psd(weighted @ z, weighted @ d)
        return replace(scored, eta={**scored.eta, "instruments": instruments})

    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array, Array]:
        d = _residuals(rows.d, rows._design.targets, eta)
        return rows.y - eta[f"column {OUTCOME}"], d, eta["instruments"]

    def _second_stage(self, theta: Array) -> Score | None:
        return None if self.then is None else replace(self.then, pilot=theta)

    def _companion(self) -> Score | None:
        return ReducedForm() if self.iv else None


@dataclass(frozen=True)
class IVType(PartiallingOut):
    r"""The appendix's form, :math:`\psi = \{Y - D'\theta - g(X)\}\, \tilde Z`.

    g is the regression of :math:`Y - D'\tilde\theta` on the controls. Unless a `pilot` is
    given, :math:`\tilde\theta` is the partialling-out estimate on the training rows.
    """

    centre: Array | None = None
    pilot: Array | None = None

    def fit(self, train: Sample) -> dict[str, RowFunction]:
        nuisances = super().fit(train)
        theta = self._training_estimate(train, nuisances) if self.pilot is None else self.pilot
        rest = train.learn(lambda rows: rows.y - self._centred(rows) @ theta)
        return {**nuisances, "outcome less targets": rest}

    def _centred(self, rows: Sample) -> Array:
        return rows.d if self.centre is None else rows.d - self.centre

    def _training_estimate(self, train: Sample, nuisances: dict[str, RowFunction]) -> Array:
        first = PartiallingOut(self.iv)
        fits = [(train, nuisances)]
        if any(learner._overfits for learner in train._context.learners.values()):
            fits = [(train._take(b), first.fit(train._take(a))) for a, b in train._inner(2)]
        gram = linear = np.zeros(1)
        for rows, fitted in fits:
            eta = {name: function(rows) for name, function in fitted.items()}
            pooled = first._pool(Scored(rows, eta, rows._rows.weights))
            y, d, z = first._parts(rows, pooled.eta)
            weighted = z.T * pooled.weights
            gram, linear = gram + weighted @ d, linear + weighted @ y
        return inverse(gram) @ linear

    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array, Array]:
        return rows.y - eta["outcome less targets"], self._centred(rows), eta["instruments"]


def endogenous(design: Design) -> Array:
    """The targets that are not their own instruments."""
    return design.targets[~np.isin(design.targets, design.instruments)]


def excluded(design: Design) -> Array:
    """The positions, among the instruments, of those that are not targets."""
    return np.flatnonzero(~np.isin(design.instruments, design.targets))


class ReducedForm(Score):
    """The outcome and each endogenous target on the instruments, equation after equation."""

    def fit(self, train: Sample) -> dict[str, RowFunction]:
        return PartiallingOut(iv=True).fit(train)

    def _parts(self, rows: Sample, eta: Eta) -> tuple[Array, Array]:
        design = rows._design
        left = np.concatenate([[OUTCOME], endogenous(design)])
        return _residuals(rows._raw(left), left, eta), _residuals(rows.z, design.instruments, eta)

    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        left, z = self._parts(rows, eta)
        errors = left - z @ theta.reshape(-1, z.shape[1]).T
        return (errors[:, :, None] * z[:, None, :]).reshape(len(rows), -1)

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        left, z = self._parts(rows, eta)
        return np.kron(np.eye(left.shape[1]), -z[:, :, None] * z[:, None, :])

    def _solve(self, scored: Scored) -> Array:
        left, z = self._parts(scored.sample, scored.eta)
        weighted = z.T * scored.weights
        return (inverse(weighted @ z) @ (weighted @ left)).T.ravel()
