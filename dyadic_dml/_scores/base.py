"""The contract by which a model joins the cross-fitting engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._learners.training import RowFunction, Training
from .._linalg.matrices import Array
from .._rows.design import Rows
from .._rows.tuning import chunks

Eta = Mapping[str, Array]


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


def _in_chunks(scored: Scored, width: int) -> Iterator[tuple[slice, Rows, Eta]]:
    for part in chunks(len(scored.rows), width):
        whole = part.stop - part.start == len(scored.rows)
        rows = scored.rows if whole else scored.rows.take(part)
        yield part, rows, {name: values[part] for name, values in scored.eta.items()}


def jacobian_parts(moment: Moment, theta: Array, scored: Scored) -> Iterator[tuple[slice, Array]]:
    """The weighted per-row Jacobian, in chunks."""
    for part, rows, eta in _in_chunks(scored, len(theta) ** 2 // 8):
        yield part, moment.jacobian(theta, rows, eta) * scored.weights[part, None, None]


def weighted_scores(moment: Moment, theta: Array, scored: Scored) -> Array:
    """Rows by equations."""
    parts = _in_chunks(scored, len(theta))
    return np.concatenate(
        [moment.score(theta, r, e) * scored.weights[p, None] for p, r, e in parts]
    )


def mean_jacobian(moment: Moment, theta: Array, scored: Scored) -> Array:
    return np.sum([part.sum(axis=0) for _, part in jacobian_parts(moment, theta, scored)], axis=0)
