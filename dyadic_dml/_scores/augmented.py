"""Moments that add means to another one's parameters: average effects, and sensitivity."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .._design.design import Design, Rows
from .._glm.changes import Change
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
        for k, step in enumerate(np.diag(1e-5 * np.where(own == 0, 1, np.abs(own)))):
            up, down = (self.values(own + sign * step, rows, eta) for sign in (1, -1))
            out[:, size:, k] = (up - down) / (2 * step[k])
        return out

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
    used = [fit.coef for fit in (outcome, *others) if isinstance(fit, LassoPredictor)]
    return outcome.slopes - outcome.refit(np.any(used, axis=0))[0][targets]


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

        for k, change in enumerate(self.changes):
            nuisances[f"representer {k}"] = train.learn(
                partial(derivative, change), "target", GAUSSIAN, weights
            )
        for k, col in enumerate(train.rows.design.targets.tolist()):
            alone = self.n_base == 1
            nuisances[f"mean {k}"] = (
                nuisances["target 0"]
                if alone
                else train.learn(Column(col), "target", GAUSSIAN, weights)
            )
        confounded = _owed_to_left_out(nuisances, train.rows.design.targets)
        return nuisances | {"confounded": lambda rows: np.tile(confounded, (len(rows), 1))}

    def describe(self, held_out: HeldOut) -> dict[str, Array]:
        if self.family.linear:
            return {}
        return {"confounded": held_out.weights @ held_out.eta["confounded"], "splits": np.ones(1)}

    def values(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        linpred = correction = np.zeros(len(rows))
        if not self.family.linear:
            means = np.column_stack([eta[f"mean {k}"] for k in range(self.n_base)])
            linpred = eta["linpred"] + ((rows.d - means) * (theta - eta["slopes"])).sum(axis=1)
            correction = (rows.y - self.family.mean(linpred)) * self.family.score_weight(
                eta["linpred"]
            )
        changes = (change.take(rows.positions) for change in self.changes)
        return np.column_stack([
            change.within * change.effect(self.family, linpred, theta).values
            + eta.get(f"representer {k}", 0) * correction
            for k, change in enumerate(changes)
        ])  # fmt: skip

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
