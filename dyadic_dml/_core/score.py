"""The protocol by which a model joins the cross-fitting engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..exceptions import SpecificationError
from .arrays import Array, chunks, inverse
from .sample import RowFunction, Sample

Eta = Mapping[str, Array]


class NoRoot(Exception):
    """A split's moment equations have no usable solution. The message says why."""


@dataclass(frozen=True)
class Scored:
    """A split's scored rows, their out-of-fold nuisances, and weights that sum to one."""

    sample: Sample
    eta: Eta
    weights: Array
    #: What the user must be told, as (alert, name).
    alerts: tuple[tuple[str, str], ...] = ()

    def parts(self, width: int) -> Iterator[tuple[slice, Sample, Eta]]:
        """The rows in chunks, for work that needs `width` numbers per row."""
        for part in chunks(len(self.sample), max(width // 8, 1)):
            whole = part.stop - part.start == len(self.sample)
            rows = self.sample if whole else self.sample._take(part)
            yield part, rows, {name: values[part] for name, values in self.eta.items()}


class Score(ABC):
    r"""A moment condition :math:`E[\psi(W; \theta, \eta)] = 0`, for :class:`DyadicModel`.

    Write `fit` and `score`; the rest is optional. The score must be smooth in theta and
    Neyman orthogonal in the nuisances, with one equation per parameter. It is applied row by
    row: the engine adds the sampling weights, solves for theta and computes the variance.

    Attributes
    ----------
    roles : sequence of str
        The keys that ``fit(learner={...})`` accepts, and `Sample.learn` asks for.
    """

    roles: Sequence[str] = ("outcome", "target")

    @abstractmethod
    def fit(self, train: Sample) -> Mapping[str, RowFunction]:
        """Learn the nuisances from the training rows.

        Returns functions by name. Each takes a :class:`Sample` and gives one value (or one
        row of values) per row, as the results of `Sample.learn` do.
        """

    @abstractmethod
    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        """The score, rows by parameters. `eta` holds the nuisances' values on these rows."""

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        """The score's derivative: rows by equations by parameters. Numerical by default."""
        size = np.abs(checked_score(self, theta, rows, eta)).mean(axis=0) + 1e-300
        columns = []
        for unit, value in zip(np.eye(len(theta)), theta, strict=True):
            step = 1e-5 * (abs(value) or 1.0)
            # The step is tuned to move the score by about 1e-5 of its size, whatever the units.
            for _ in range(8):
                with np.errstate(over="ignore", invalid="ignore"):
                    up, down = (self.score(theta + h * unit, rows, eta) for h in (step, -step))
                    change = np.reshape(np.subtract(up, down), (len(rows), -1))
                    moved = np.nan_to_num((np.abs(change).mean(axis=0) / size).max(), nan=np.inf)
                slope = change / (2 * step)
                if 1e-7 < moved < 1e-4:
                    break
                step *= 1e-5 / np.clip(moved, 1e-9, 1e-1)
            columns.append(slope)
        return np.stack(columns, axis=2)

    def names(self, targets: list[str]) -> list[str]:
        """The parameters' names, given the formula's terms. By default, one for each term."""
        return targets

    def start(self, rows: Sample, eta: Eta) -> Array:
        """Where the search for theta starts. Zero by default."""
        design = rows._design
        return np.zeros(len(self.names([design.names[col] for col in design.targets])))

    def _pool(self, scored: Scored) -> Scored:
        """Add to `eta` whatever needs all scored rows at once."""
        return scored

    def _second_stage(self, theta: Array) -> Score | None:
        """A score to cross-fit again on the same split, now that theta is roughly known."""
        return None

    def _companion(self) -> Score | None:
        """Another score to solve with the same nuisances."""
        return None

    def _solve(self, scored: Scored) -> Array:
        """Newton's method, halving any step that does not bring the mean score nearer zero."""
        theta = np.atleast_1d(np.asarray(self.start(scored.sample, scored.eta), dtype=float))
        values = checked_score(self, theta, scored.sample, scored.eta)
        for _ in range(100):
            mean, size = scored.weights @ values, scored.weights @ np.abs(values) + 1e-300
            distance = np.linalg.norm(mean / size)
            step = -inverse(mean_jacobian(self, theta, scored)) @ mean
            if distance < 1e-10:
                return theta + step
            for halving in range(40):
                trial = theta + step / 2**halving
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.reshape(self.score(trial, scored.sample, scored.eta), values.shape)
                    if np.linalg.norm(scored.weights @ values / size) < distance:
                        break
            else:
                break
            theta = trial
        raise NoRoot("Newton's method found no root; Score.start() can give it a better start")


def _shaped(method: str, values: Array, shape: tuple[int, ...]) -> Array:
    values = np.asarray(values, dtype=float)
    if shape[1] == 1 and values.size == shape[0]:
        values = values.reshape(shape)
    if values.shape != shape:
        raise SpecificationError(
            f"Score.{method}() returned shape {values.shape}, where {shape[0]:,} rows and "
            f"{shape[1]} parameters need {shape}. Score.names() sets the number of parameters."
        )
    if not np.isfinite(values).all():
        raise NoRoot(f"the {method} is not finite")
    return values


def checked_score(score: Score, theta: Array, rows: Sample, eta: Eta) -> Array:
    return _shaped("score", score.score(theta, rows, eta), (len(rows), len(theta)))


def jacobian_parts(score: Score, theta: Array, scored: Scored) -> Iterator[tuple[slice, Array]]:
    """The weighted per-row Jacobian, in chunks."""
    size = len(theta)
    for part, rows, eta in scored.parts(size**2):
        values = _shaped("jacobian", score.jacobian(theta, rows, eta), (len(rows), size, size))
        yield part, values * scored.weights[part, None, None]


def mean_jacobian(score: Score, theta: Array, scored: Scored) -> Array:
    return np.sum([part.sum(axis=0) for _, part in jacobian_parts(score, theta, scored)], axis=0)
