"""The contract by which a model joins the cross-fitting engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from .._learners.training import RowFunction, Training
from .._linalg.matrices import Array
from .._rows.design import Rows
from .._rows.tuning import chunks

Eta = Mapping[str, Array]
#: The most numbers in one chunk of per-row Jacobians: 128 MiB.
_LARGEST_CHUNK = 2**24


class NoRoot(Exception):
    """A split's moment equations have no usable solution. The message says why."""


@dataclass(frozen=True)
class Scored:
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

    @property
    def roles(self) -> Sequence[str]:
        """The learners that `fit` asks for."""
        return "outcome", "target"

    def names(self, targets: list[str]) -> list[str]:
        """The parameters' names."""
        return targets

    @abstractmethod
    def fit(self, train: Training) -> Mapping[str, RowFunction]:
        """The nuisances, by name."""

    @abstractmethod
    def solve(self, scored: Scored) -> tuple[Array, Scored]:
        """The estimate, and `scored` with any further nuisances that need all its rows at once."""

    @abstractmethod
    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Rows by equations."""

    @abstractmethod
    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Rows by equations by parameters."""

    def by_group(self, theta: Array, scored: Scored) -> ByGroup | None:
        """The same in vectors, if each row enters one equation, and that has one parameter."""
        return None

    def primary(self, size: int) -> Array:
        """Flags for the parameters whose errors must not depend on the others'."""
        return np.ones(size, dtype=bool)

    def describe(self, scored: Scored) -> dict[str, Array]:
        """Counts on a split's scored rows, to be added up over splits."""
        return {}

    def steadiest(self) -> Moment:
        """The form of this moment in which a node's part in the estimate is measured."""
        return self

    def second_stage(self, theta: Array) -> Moment | None:
        """A moment to cross-fit again on the same split, now that theta is roughly known."""
        return None

    def companion(self) -> Moment | None:
        """Another moment to solve with the same nuisances."""
        return None


def _in_chunks(scored: Scored, width: int, least: int = 512) -> Iterator[tuple[slice, Rows, Eta]]:
    for part in chunks(len(scored.rows), width, least):
        whole = part.stop - part.start == len(scored.rows)
        rows = scored.rows if whole else scored.rows.take(part)
        yield part, rows, {name: values[part] for name, values in scored.eta.items()}


def jacobian_parts(moment: Moment, theta: Array, scored: Scored) -> Iterator[tuple[slice, Array]]:
    """The weighted per-row Jacobian, in chunks."""
    least = min(512, max(_LARGEST_CHUNK // len(theta) ** 2, 1))
    for part, rows, eta in _in_chunks(scored, len(theta) ** 2 // 8, least):
        yield part, moment.jacobian(theta, rows, eta) * scored.weights[part, None, None]


def weighted_scores(moment: Moment, theta: Array, scored: Scored) -> Array:
    """Rows by equations."""
    parts = _in_chunks(scored, len(theta))
    return np.concatenate(
        [moment.score(theta, r, e) * scored.weights[p, None] for p, r, e in parts]
    )


def mean_jacobian(moment: Moment, theta: Array, scored: Scored) -> Array:
    return reduce(np.add, (part.sum(axis=0) for _, part in jacobian_parts(moment, theta, scored)))
