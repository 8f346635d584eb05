"""The contract by which a model joins the cross-fitting engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from .._design.design import Design, Rows
from .._design.tuning import chunks
from .._learners.training import RowFunction, Training
from .._linalg import Array, outer_sum, solve_psd

Eta = Mapping[str, Array]
#: The most numbers in one chunk of per-row Jacobians: 128 MiB.
_LARGEST_CHUNK = 2**24


class NoRoot(Exception):
    """A split's moment equations have no usable solution. The message says why."""


@dataclass(frozen=True)
class HeldOut:
    """A split's scored rows, their out-of-fold nuisances, and weights that sum to one."""

    rows: Rows
    eta: Eta
    weights: Array
    #: What the user must be told, as (alert, name).
    alerts: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class ByGroup:
    """Each row's group, of `size`, with its weighted score and that score's derivative."""

    size: int
    group: Array
    score: Array
    slope: Array

    def sums(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.size)

    def products(self, owner: Array, values: Array, some: Array) -> list[Array]:
        """Of the owners' sums by group, the sum of outer products: over all, and over `some`."""
        if self.size == 1:
            totals = np.bincount(owner, values)[:, None]
            return [one.T @ one for one in (totals, totals[some])]
        table = sparse.csr_matrix((values, (owner, self.group)), (owner.max() + 1, self.size))
        return [(one.T @ one).toarray() for one in (table, table[some])]


class Moment(ABC):
    """A moment condition, applied row by row. `own.OwnMoment` makes one of a user's `Score`."""

    #: Whether the outcome's nuisance equation holds the targets.
    holds_targets = False
    #: Whether its Jacobian is diagonal, and it has `by_group`.
    diagonal = False
    #: If the first parameters are the targets' coefficients, nodes by targets: where leaving out
    #: the node leaves no estimate.
    unidentified: Array | None = None

    @property
    def roles(self) -> Sequence[str]:
        """The learners that `fit` asks for."""
        return "outcome", "target"

    def names(self, targets: list[str]) -> list[str]:
        """The parameters' names."""
        return targets

    def n_parameters(self, design: Design) -> int:
        """The most that it, or its reduced form, solves for at once."""
        return len(self.names([design.names[col] for col in design.targets]))

    def fit(self, train: Training) -> Mapping[str, RowFunction]:
        """The nuisances, by name. A reduced form uses those of its own moment."""
        return {}

    @abstractmethod
    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """The estimate, and `held_out` with any nuisances that need all its rows at once."""

    @abstractmethod
    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Rows by equations."""

    @abstractmethod
    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Rows by equations by parameters."""

    def by_group(self, theta: Array, held_out: HeldOut) -> ByGroup | None:
        """The same in vectors, if each row enters one equation, and that has one parameter."""
        return None

    def primary(self, size: int) -> Array:
        """Flags for the parameters whose variances must not depend on the others'."""
        return np.ones(size, dtype=bool)

    def information(self, theta: Array, held_out: HeldOut) -> Array:
        """One row's information about the leading parameters: the inverse of their sandwich.

        A joint fit measures the distance between two splits' estimates by it.
        """
        spread = outer_sum(self.score(theta, held_out.rows, held_out.eta).T, held_out.weights)
        slope = mean_jacobian(self, theta, held_out)
        return slope.T @ solve_psd(spread, slope)

    def describe(self, held_out: HeldOut) -> dict[str, Array]:
        """Counts on a split's scored rows, to be added up over splits."""
        return {}

    def monotone_form(self) -> Moment:
        """The form of this moment in which a node's part in the estimate is measured."""
        return self

    def second_stage(self, theta: Array) -> Moment | None:
        """A moment to cross-fit again on the same split, now that theta is roughly known."""
        return None

    def reduced_form(self) -> Moment | None:
        """Another moment to solve with the same nuisances."""
        return None


class BoundedMoment(Moment):
    """A linear functional of a regression, whose omitted variable bias has a known bound."""

    @abstractmethod
    def residual(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """The outcome less its regression."""

    @abstractmethod
    def riesz(self, held_out: HeldOut) -> tuple[Array, Array]:
        """Rows by parameters: the Riesz representer, and the functional applied to it."""


def _in_chunks(
    held_out: HeldOut, width: int, least: int = 512
) -> Iterator[tuple[slice, Rows, Eta]]:
    for part in chunks(len(held_out.rows), width, least):
        whole = part.stop - part.start == len(held_out.rows)
        rows = held_out.rows if whole else held_out.rows.take(part)
        yield part, rows, {name: values[part] for name, values in held_out.eta.items()}


def jacobian_parts(
    moment: Moment, theta: Array, held_out: HeldOut
) -> Iterator[tuple[slice, Array]]:
    """The weighted per-row Jacobian, in chunks."""
    least = min(512, max(_LARGEST_CHUNK // len(theta) ** 2, 1))
    for part, rows, eta in _in_chunks(held_out, len(theta) ** 2 // 8, least):
        yield part, moment.jacobian(theta, rows, eta) * held_out.weights[part, None, None]


def weighted_scores(moment: Moment, theta: Array, held_out: HeldOut) -> Array:
    """Rows by equations."""
    parts = _in_chunks(held_out, len(theta))
    return np.concatenate(
        [moment.score(theta, r, e) * held_out.weights[p, None] for p, r, e in parts]
    )


def mean_jacobian(moment: Moment, theta: Array, held_out: HeldOut) -> Array:
    return reduce(np.add, (part.sum(axis=0) for _, part in jacobian_parts(moment, theta, held_out)))
