"""Moments that add means to another one's parameters: average effects, and sensitivity."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .._design.design import Design, Rows
from .._glm.changes import Change, levels_of_one_variable
from .._glm.families import GAUSSIAN, Family
from .._learners.postlasso import LassoPredictor
from .._learners.training import Column, Nuisance, RowFunction, Training
from .._linalg import Array
from .base import BoundedMoment, Eta, HeldOut, Moment, NoRoot


@dataclass(frozen=True)
class Augmented(Moment):
    """The `n_base` parameters of `base`, then the mean of each column of `values`."""

    base: Moment
    n_base: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "unidentified", self.base.unidentified)

    @property
    def roles(self) -> Sequence[str]:
        return self.base.roles

    def fit(self, train: Training) -> Mapping[str, RowFunction]:
        return self.base.fit(train)

    def prepared(self, held_out: HeldOut) -> HeldOut:
        """`held_out` with whatever `values` needs of all its rows at once."""
        return held_out

    @abstractmethod
    def values(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Rows by added parameters."""

    @abstractmethod
    def derivatives(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """The derivatives of `values`: rows by added parameters by the base's parameters."""

    def within(self, rows: Rows) -> Array:
        """Rows by added parameters, or by 1: flags for the rows that each is a mean over."""
        return np.ones((len(rows), 1))

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        theta, held_out = self.base.solve(held_out)
        held_out = self.prepared(held_out)
        rows, weights = held_out.rows, held_out.weights
        if not (shares := weights @ self.within(rows)).all():
            raise NoRoot("a group in by= has no scored row")
        return np.append(theta, weights @ self.values(theta, rows, held_out.eta) / shares), held_out

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        own, means = np.split(theta, [self.n_base])
        return np.hstack(
            [
                self.base.score(own, rows, eta),
                self.values(own, rows, eta) - means * self.within(rows),
            ]
        )

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        size, own = self.n_base, theta[: self.n_base]
        out = np.tile(-np.eye(len(theta)), (len(rows), 1, 1))
        out[:, size:] *= self.within(rows)[:, :, None]
        out[:, :size, :size] = self.base.jacobian(own, rows, eta)
        out[:, size:, :size] = self.derivatives(own, rows, eta)
        return out

    def information(self, theta: Array, held_out: HeldOut) -> Array:
        """The base's, so that the added parameters take the splits' weights from the fit itself."""
        return self.base.information(theta[: self.n_base], held_out)

    def monotone_form(self) -> Moment:
        return replace(self, base=self.base.monotone_form())

    def second_stage(self, theta: Array) -> Moment | None:
        second = self.base.second_stage(theta[: self.n_base])
        return None if second is None else replace(self, base=second)


def _owed_to_left_out(nuisances: Mapping[str, RowFunction], targets: Array) -> Array:
    """What the outcome's post-lasso slopes owe to leaving out controls that a target's kept."""
    names = "outcome", *(f"target {k}" for k in range(len(targets)))
    outcome, *others = (cast(Nuisance, nuisances[name]).predictor for name in names)
    if not isinstance(outcome, LassoPredictor) or outcome.refit is None:
        return np.zeros(len(targets))
    selected = [fit.selected for fit in (outcome, *others) if fit.selected is not None]
    used = np.isin(np.arange(len(outcome.coef)), np.concatenate(selected))
    return outcome.slopes - outcome.refit(used)[0][targets]


@dataclass(frozen=True)
class AverageEffects(Augmented):
    """Each effect, with a first-order correction for learning the controls' part.

    The correction is the outcome's residual times its Riesz representer, which is the regression
    on the controls of the effect's derivative in the linear predictor (Chernozhukov, Newey and
    Singh 2022).
    """

    family: Family
    changes: Sequence[Change]

    def n_parameters(self, design: Design) -> int:
        return self.n_base + len(self.changes)

    def primary(self, size: int) -> Array:
        return np.arange(size) >= self.n_base

    def fit(self, train: Training) -> Mapping[str, RowFunction]:
        nuisances, family = dict(self.base.fit(train)), self.family
        if family.linear:
            return nuisances
        linpred, slopes = nuisances["linpred"], nuisances["slopes"](train.rows)[0]

        def weights(rows: Rows) -> Array:
            return family.irls_weight(linpred(rows))

        def derivative(change: Change, rows: Rows) -> Array:
            own = change.take(rows.positions)
            found = own.effect(family, linpred(rows), slopes)
            return (
                found.by_linpred
                * own.within
                / np.maximum(weights(rows), 1e-12 * weights(rows).max())
            )

        design = train.rows.design
        for places in levels_of_one_variable(self.changes, design.joint):
            outcomes = [partial(derivative, self.changes[k]) for k in places]
            if design.joint:
                fits = train.learn_together(outcomes, weights).means
            else:
                fits = [train.learn(outcomes[0], "target", GAUSSIAN, weights)]
            nuisances |= {f"representer {k}": fit for k, fit in zip(places, fits, strict=True)}
        for k, col in enumerate(design.targets.tolist()):
            nuisances[f"mean {k}"] = (
                nuisances[f"target {k}"]
                if self.n_base == 1 or design.joint
                else train.learn(Column(col), "target", GAUSSIAN, weights)
            )
        confounded = _owed_to_left_out(nuisances, design.targets)
        return nuisances | {"confounded": lambda rows: np.tile(confounded, (len(rows), 1))}

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """A linear model's effects need no nuisance, so a joint fit averages them over all rows."""
        theta, held_out = super().solve(held_out)
        if self.family.linear and held_out.rows.design.joint:
            rows = Rows(held_out.rows.design)
            totals = rows.weights @ self.values(theta[: self.n_base], rows, {})
            theta[self.n_base :] = totals / (rows.weights @ self.within(rows))
        return theta, held_out

    def describe(self, held_out: HeldOut) -> dict[str, Array]:
        if self.family.linear:
            return {}
        return {"confounded": held_out.weights @ held_out.eta["confounded"], "splits": np.ones(1)}

    def _linpred(self, theta: Array, rows: Rows, eta: Eta) -> tuple[Array, Array, Array | float]:
        """The linear predictor at `theta`, its gradient, and the weight of the outcome's residual.

        A linear model's effects depend on none of them.
        """
        if self.family.linear:
            return np.zeros(len(rows)), np.zeros((len(rows), self.n_base)), 0.0
        residuals = rows.d - np.column_stack([eta[f"mean {k}"] for k in range(self.n_base)])
        linpred = eta["linpred"] + (residuals * (theta - eta["slopes"])).sum(axis=1)
        return linpred, residuals, self.family.score_weight(eta["linpred"])

    def values(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        linpred, _, weight = self._linpred(theta, rows, eta)
        error = weight * (rows.y - self.family.mean(linpred))
        out = np.empty((len(rows), len(self.changes)))
        for k, change in enumerate(one.take(rows.positions) for one in self.changes):
            effect = change.effect(self.family, linpred, theta)
            out[:, k] = change.within * effect.values + eta.get(f"representer {k}", 0) * error
        return out

    def derivatives(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        linpred, gradient, weight = self._linpred(theta, rows, eta)
        fall = weight * self.family.mean_deriv(linpred)
        out = np.empty((len(rows), len(self.changes), self.n_base))
        for k, change in enumerate(one.take(rows.positions) for one in self.changes):
            effect = change.effect(self.family, linpred, theta)
            by_linpred = change.within * effect.by_linpred - eta.get(f"representer {k}", 0) * fall
            out[:, k] = (by_linpred * gradient.T + change.within * effect.by_coef.T).T
        return out

    def within(self, rows: Rows) -> Array:
        return np.column_stack(
            [np.broadcast_to(c.within, len(rows.design))[rows.positions] for c in self.changes]
        )


@dataclass(frozen=True)
class Confounding(Augmented):
    """The outcome's residual variance, then each target's squared Riesz representer.

    Their product bounds the bias from a confounder (Chernozhukov, Cinelli, Newey, Sharma and
    Syrgkanis).
    """

    base: BoundedMoment

    def n_parameters(self, design: Design) -> int:
        return 2 * self.n_base + 1

    def primary(self, size: int) -> Array:
        return np.arange(size) < self.n_base

    def prepared(self, held_out: HeldOut) -> HeldOut:
        representer, moment = self.base.riesz(held_out)
        robust = 2 * moment - representer**2
        # The orthogonal form can be negative where the propensity is poor. The plain one cannot.
        squares = np.where(held_out.weights @ robust > 0, robust, representer**2)
        return replace(held_out, eta={**held_out.eta, "squares": squares})

    def values(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        return np.column_stack([self.base.residual(theta, rows, eta) ** 2, eta["squares"]])

    def derivatives(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """The residual is linear in `theta`, so one step gives its derivative exactly."""
        residual = self.base.residual(theta, rows, eta)
        out = np.zeros((len(rows), 1 + self.n_base, self.n_base))
        for k, step in enumerate(np.where(theta == 0, 1, np.abs(theta))):
            moved = self.base.residual(theta + step * (np.arange(self.n_base) == k), rows, eta)
            out[:, 0, k] = 2 * residual * (moved - residual) / step
        return out
