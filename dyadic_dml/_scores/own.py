"""A user's own moment condition: the public `Sample` and `Score`, and their way into the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._design.design import Rows
from .._glm.families import FAMILIES
from .._glm.newton import MAX_STEPS
from .._learners.training import Nuisance, RowFunction, Training
from .._linalg import Array, inverse
from .._messages import check_choice
from ..exceptions import SpecificationError
from .base import Eta, HeldOut, Moment, NoRoot, mean_jacobian

SampleFunction = Callable[["Sample"], Array]


class Sample:
    """Some rows of the data, as a :class:`Score` sees them.

    Attributes
    ----------
    y : ndarray
        The outcome.
    d, z, x : ndarray
        The targets, the instruments and the controls (`always` first), each rows by columns.
        `x` is a copy, made when first read.
    weights : ndarray
        The sampling weights, scaled to a mean of one over these rows.
    node_i, node_j : ndarray
        Each row's nodes, numbered from 0 in the sorted order of their labels.
    """

    def __init__(self, rows: Rows, training: Training | None = None) -> None:
        self._rows, self._training = rows, training

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def y(self) -> Array:
        return self._rows.y

    @property
    def d(self) -> Array:
        return self._rows.d

    @property
    def z(self) -> Array:
        return self._rows.z

    @property
    def x(self) -> Array:
        return self._rows.x

    @property
    def weights(self) -> Array:
        return self._rows.weights * len(self)

    @property
    def node_i(self) -> Array:
        return self._rows.network.i

    @property
    def node_j(self) -> Array:
        return self._rows.network.j

    def learn(
        self,
        outcome: SampleFunction,
        *,
        family: str = "gaussian",
        weights: SampleFunction | None = None,
        role: str = "outcome",
    ) -> SampleFunction:
        """Regress a quantity on the controls, with the learner that was given to ``fit``.

        Parameters
        ----------
        outcome : callable
            Gives the quantity for any sample, such as ``lambda rows: rows.y``.
        family : {"gaussian", "logit", "probit", "poisson"}
        weights : callable, optional
            Gives non-negative weights for any sample. They multiply the sampling weights.
        role : str
            Which entry of ``learner={...}`` applies: one of the score's `roles`.

        Returns
        -------
        callable
            Gives the fitted mean for any sample.
        """
        check_choice("family", family, list(FAMILIES))
        if self._training is None:
            raise SpecificationError("Scored rows cannot be learnt from. Call learn() in fit().")
        by_rows = None if weights is None else _on_rows(weights)
        return _Learnt(self._training.learn(_on_rows(outcome), role, FAMILIES[family], by_rows))


@dataclass(frozen=True)
class _Learnt:
    """A learnt nuisance, as a function of the public `Sample` that gives its fitted means."""

    nuisance: Nuisance

    def __call__(self, sample: Sample) -> Array:
        return self.nuisance(sample._rows)


def _on_rows(function: SampleFunction) -> RowFunction:
    """Turn a function of the public `Sample` into a function of the engine's `Rows`.

    A result of `Sample.learn` is unwrapped, so that diagnostics can see its loss and selection.
    """
    if isinstance(function, _Learnt):
        return function.nuisance
    return lambda rows: function(Sample(rows))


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
    def fit(self, train: Sample) -> Mapping[str, SampleFunction]:
        """Learn the nuisances from the training rows.

        Parameters
        ----------
        train : Sample
            The rows outside the fold that is to be scored.

        Returns
        -------
        dict of str to callable
            Each takes a :class:`Sample` and gives one value (or one row of values) per row, as the
            results of `Sample.learn` do.
        """

    @abstractmethod
    def score(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        """Each row's score, whose mean is zero at the true `theta`.

        Parameters
        ----------
        theta : ndarray
            The parameters.
        rows : Sample
            The rows to score.
        eta : dict of str to ndarray
            The nuisances' values on these rows, under the names that `fit` gave them.

        Returns
        -------
        ndarray
            Rows by parameters.
        """

    def jacobian(self, theta: Array, rows: Sample, eta: Eta) -> Array:
        """The score's derivative in `theta`. Numerical by default.

        Parameters
        ----------
        theta, rows, eta
            As in `score`.

        Returns
        -------
        ndarray
            Rows by equations by parameters.
        """
        scores = _checked("score", self.score(theta, rows, eta), len(rows), len(theta))
        size = np.abs(scores).mean(axis=0) + 1e-300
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
        """The parameters' names, given the formula's terms. By default, one for each term.

        Parameters
        ----------
        targets : list of str
            The names of the formula's columns.

        Returns
        -------
        list of str
        """
        return targets

    def start(self, rows: Sample, eta: Eta) -> Array:
        """Where the search for theta starts. Zero by default.

        Parameters
        ----------
        rows, eta
            As in `score`.

        Returns
        -------
        ndarray
            One value for each parameter.
        """
        design = rows._rows.design
        return np.zeros(len(self.names([design.names[col] for col in design.targets])))


@dataclass(frozen=True)
class OwnMoment(Moment):
    """A user's score, with its answers checked."""

    user_score: Score

    @property
    def roles(self) -> Sequence[str]:
        return self.user_score.roles

    def names(self, targets: list[str]) -> list[str]:
        return [str(name) for name in self.user_score.names(targets)]

    def fit(self, train: Training) -> dict[str, RowFunction]:
        """Call the user's `Score.fit`, and check that it returns a dict of functions."""
        nuisances = self.user_score.fit(Sample(train.rows, train))
        if not isinstance(nuisances, Mapping) or not all(map(callable, nuisances.values())):
            raise SpecificationError("Score.fit() must return a dict of functions of the rows.")
        return {name: _on_rows(function) for name, function in nuisances.items()}

    def score(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Call the user's `Score.score`, and check that it gives finite rows by parameters."""
        values = self.user_score.score(theta, Sample(rows), eta)
        return _checked("score", values, len(rows), len(theta))

    def jacobian(self, theta: Array, rows: Rows, eta: Eta) -> Array:
        """Call the user's `Score.jacobian`, and check its shape and that it is finite."""
        values = self.user_score.jacobian(theta, Sample(rows), eta)
        return _checked("jacobian", values, len(rows), len(theta), len(theta))

    def solve(self, held_out: HeldOut) -> tuple[Array, HeldOut]:
        """Solve by Newton's method, halving any step that does not bring the mean score nearer 0.

        Each equation's mean is measured against the mean of its absolute values, so that the
        units do not matter.
        """
        sample, eta, weights = Sample(held_out.rows), held_out.eta, held_out.weights
        theta = np.atleast_1d(np.asarray(self.user_score.start(sample, eta), dtype=float))
        values = self.score(theta, held_out.rows, eta)
        for _ in range(MAX_STEPS):
            mean, size = weights @ values, weights @ np.abs(values) + 1e-300
            distance = np.linalg.norm(mean / size)
            step = -inverse(mean_jacobian(self, theta, held_out)) @ mean
            if distance < 1e-10:
                return theta + step, held_out
            for halving in range(40):
                trial = theta + step / 2**halving
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.reshape(self.user_score.score(trial, sample, eta), values.shape)
                    if np.linalg.norm(weights @ values / size) < distance:
                        break
            else:
                break
            theta = trial
        raise NoRoot("Newton's method found no root; Score.start() can give it a better start")


def _checked(method: str, values: Array, *shape: int) -> Array:
    """Return what a user's ``Score.<method>`` gave as a float array, if it has the right `shape`.

    With one parameter, a plain vector is accepted. A wrong shape is the user's error, whereas
    values that are not finite only fail the split.
    """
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
