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
    """Return `values`, which are the design's `columns`, less their fits in the nuisances `eta`.

    This partials the controls out of targets or instruments, and `columns` has their column
    numbers.
    """
    return values - np.column_stack([eta[f"column {col}"] for col in columns])


def _solve_equations(equations: Array) -> Array:
    """Solve ``A theta = b``, where `equations` is the matrix A with b as a last column.

    These are a linear score's moment equations, so the solution is the DML estimate.
    """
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
        """Regress the outcome, each target and each instrument on the controls."""
        design = train.rows.design
        roles = {OUTCOME: "outcome"} | dict.fromkeys(design.targets.tolist(), "target")
        for col in design.instruments.tolist():
            roles.setdefault(col, "instrument")
        if design.joint:
            outcome, (means, predictors) = train.learn(Column(OUTCOME)), self._learn_jointly(train)
            fits, predictors = [outcome, *means], [outcome.predictor, *predictors]
        else:
            fits = [train.learn(Column(col), role) for col, role in roles.items()]
            predictors = [fit.predictor for fit in fits]
        refit_on_union(predictors)
        return {f"column {col}": fit for col, fit in zip(roles, fits, strict=True)}

    def _learn_jointly(self, train: Training) -> JointFit:
        """Regress the targets, and then the excluded instruments, on the controls in a joint fit.

        In an IV model the exogenous targets, the endogenous ones and the excluded instruments form
        three groups, so that no direction mixes an endogenous variable into an instrument.
        """
        design = train.rows.design
        columns = np.append(design.targets, design.instruments[design.excluded])
        outcomes = [Column(col) for col in columns.tolist()]
        if not self.iv:
            return train.learn_together(outcomes)
        places, endogenous = np.arange(len(columns)), np.isin(columns, design.endogenous)
        excluded = places >= len(design.targets)
        groups = [
            ("target", places[~endogenous & ~excluded]),
            ("target", places[endogenous]),
            ("instrument", places[excluded]),
        ]
        return train.learn_together(outcomes, groups=groups)

    def _with_instruments(self, held_out: HeldOut) -> HeldOut:
        """Return `held_out` with the nuisance "instruments", which multiplies the score's residual.

        It is rows by targets: the targets' own residuals from the controls or, in an IV model, the
        instruments'. With more instruments than targets it is the first stage's fitted values.
        """
        rows, design = held_out.rows, held_out.rows.design
        instruments = d = _residuals(rows.d, design.targets, held_out.eta)
        if self.iv:
            instruments = z = _residuals(rows.z, design.instruments, held_out.eta)
            if z.shape[1] > d.shape[1]:
                z = np.column_stack([z, np.ones(len(z))]) if self.conventional else z
                weighted = z.T * held_out.weights
                instruments = z @ solve_psd(weighted @ z, weighted @ d)
        return replace(held_out, eta={**held_out.eta, "instruments": instruments})

    def _regression_data(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Return the outcome and the targets, each less its fit on the controls in `eta`.

        The score's residual is the first less the second times theta.
        """
        return rows.y - eta[f"column {OUTCOME}"], _residuals(rows.d, rows.design.targets, eta)

    def equations(self, held_out: HeldOut) -> Array:
        """Return A, with b as a last column, where the mean score is ``b - A theta``."""
        response, regressors = self._regression_data(held_out.rows, held_out.eta)
        weighted = self._with_instruments(held_out).eta["instruments"].T * held_out.weights
        return weighted @ np.column_stack([regressors, response])

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """Solve the linear moment equations, and add the instruments to the rows' nuisances."""
        return _solve_equations(self.equations(held_out)), self._with_instruments(held_out)

    def residual(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        response, regressors = self._regression_data(rows, eta)
        return response - regressors @ theta

    def riesz(self, held_out: HeldOut) -> tuple[Array, Array]:
        """Return the representer ``R V^-1`` and the functional applied to it, ``diag(V^-1)``.

        R has the targets' residuals from the controls, and V is their second moment.
        """
        residuals = held_out.eta["instruments"]
        precision = inverse(outer_sum(residuals.T, held_out.weights))
        return residuals @ precision, precision.diagonal()

    def n_parameters(self, design: Design) -> int:
        """Return the number of targets, or of the reduced form's coefficients if that is more."""
        return max(len(design.targets), (1 + len(design.endogenous)) * len(design.instruments))

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return the structural residual at `theta` times the instruments, rows by targets."""
        return self.residual(theta, rows, eta)[:, None] * eta["instruments"]

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return each row's ``-instruments regressors'``, which does not depend on `theta`."""
        return -eta["instruments"][:, :, None] * self._regression_data(rows, eta)[1][:, None, :]

    def second_stage(self, theta: Array) -> Moment | None:
        """Return the IV-type score that follows this one, if any, with `theta` for its pilot."""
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
        """Learn the partialling-out nuisances, and the fit g of ``Y - D' theta`` at a pilot."""
        nuisances = super().fit(train)
        theta = self._training_estimate(train, nuisances) if self.pilot is None else self.pilot
        remainder = train.learn(lambda rows: rows.y - self._centred(rows) @ theta)
        return {**nuisances, "outcome less targets": remainder}

    def _centred(self, rows: Rows) -> Array:
        """Return the targets on `rows`, less their means `centre` if the score is centred.

        They are what theta multiplies in the IV-type score.
        """
        return rows.d if self.centre is None else rows.d - self.centre

    def _training_estimate(self, train: Training, nuisances: dict[str, RowFunction]) -> Array:
        """Return the partialling-out estimate of theta on the training rows, to serve as a pilot.

        `nuisances` were fitted on those same rows. If a learner overfits, its residuals there are
        too small, so the nuisances are cross-fitted again on two inner folds. The pilot gives ``Y -
        D' theta``, from which the controls' part g is then learnt.
        """
        moment, rows = PartiallingOut(self.iv), train.rows
        folds = [(rows, nuisances)]
        if any(learner.overfits for learner in train.learners.values()):
            folds = [
                (rows.take(scored), moment.fit(replace(train, rows=rows.take(training))))
                for training, scored in train.context.inner(rows, 2)
            ]
        parts = (HeldOut(r, {name: f(r) for name, f in fit.items()}, r.weights) for r, fit in folds)
        return _solve_equations(np.sum([moment.equations(part) for part in parts], axis=0))

    def _regression_data(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Return the outcome less the fit g of the controls' part, and the centred targets.

        The IV-type score's residual is the first less the second times theta.
        """
        return rows.y - eta["outcome less targets"], self._centred(rows)


class ReducedForm(Moment):
    """The regressions of the outcome and of each endogenous target on the instruments.

    All are residuals from the controls. The parameters come one equation after another.
    """

    def _regression_data(self, rows: Rows, eta: Eta) -> tuple[Array, Array]:
        """Return the reduced form's responses and the instruments, less their fits on the controls.

        The responses are the outcome and then the endogenous targets. Both arrays have a row for
        each of `rows`. Regressing the first on the second gives the coefficients for the
        weak-instrument tests.
        """
        design = rows.design
        cols = np.concatenate([[OUTCOME], design.endogenous])
        return _residuals(rows.raw(cols), cols, eta), _residuals(rows.z, design.instruments, eta)

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return each equation's residual times each instrument, one equation after another."""
        responses, z = self._regression_data(rows, eta)
        errors = responses - z @ theta.reshape(-1, z.shape[1]).T
        return (errors[:, :, None] * z[:, None, :]).reshape(len(rows), -1)

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Return each row's Jacobian, which repeats ``-z z'`` down the diagonal by equation."""
        responses, z = self._regression_data(rows, eta)
        return np.kron(np.eye(responses.shape[1]), -z[:, :, None] * z[:, None, :])

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """Solve every equation by weighted least squares on the scored rows."""
        responses, z = self._regression_data(held_out.rows, held_out.eta)
        weighted = z.T * held_out.weights
        return (inverse(weighted @ z) @ (weighted @ responses)).T.ravel(), held_out
