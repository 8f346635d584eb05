"""What a score sees: a sample of rows, and nuisances learnt from one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._messages import check_choice
from ..exceptions import FoldError, SpecificationError
from .arrays import Array
from .design import OUTCOME, Design
from .families import FAMILIES, Family
from .folds import Split, draw_node_folds, draw_row_folds
from .rows import Rows

RowFunction = Callable[["Sample"], Array]


@dataclass(frozen=True)
class Column:
    """A column of the design as a function of rows. Learners can take short cuts with it."""

    number: int

    def __call__(self, sample: Sample) -> Array:
        return sample._rows.column(self.number) + sample._rows.design.shift[self.number]


@dataclass(frozen=True)
class Task:
    """One regression on the controls. `given` are targets that enter its index linearly."""

    y: Array
    weights: Array
    family: Family
    given: Array
    column: int | None = None


class Predictor(ABC):
    """A fitted index."""

    #: The coefficients of the task's `given` columns.
    slopes: Array
    #: The columns kept, for a learner that selects.
    selected: Array | None = None
    #: What the user must be told: "unconverged", "separated" or (harmless) "stabilised".
    alerts: tuple[str, ...] = ()

    @abstractmethod
    def index(self, sample: Sample) -> Array:
        """The index on these rows."""


class Learner(ABC):
    """A way to fit a task."""

    #: Whether its fitted values on the training rows are too close to the outcome to be reused.
    _overfits = True

    @abstractmethod
    def _fit(self, sample: Sample, task: Task) -> Predictor: ...


@dataclass(frozen=True)
class Context:
    """What a training sample learns with. `dyadic` is False when rows count as independent."""

    learners: Mapping[str, Learner]
    rng: np.random.Generator
    dyadic: bool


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

    def __init__(self, rows: Rows, context: Context | None = None) -> None:
        self._rows, self._maybe_context = rows, context

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def _design(self) -> Design:
        return self._rows.design

    @property
    def _context(self) -> Context:
        if self._maybe_context is None:
            raise SpecificationError("Scored rows cannot be learnt from. Call learn() in fit().")
        return self._maybe_context

    def _raw(self, columns: Array) -> Array:
        return self._design.raw(columns, self._rows.index)

    @cached_property
    def y(self) -> Array:
        return self._design.y[self._rows.index]

    @cached_property
    def d(self) -> Array:
        return self._raw(self._design.targets)

    @cached_property
    def z(self) -> Array:
        return self._raw(self._design.instruments)

    @cached_property
    def x(self) -> Array:
        return self._raw(np.concatenate([self._design.always, self._design.controls]))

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
        outcome: RowFunction,
        *,
        family: str = "gaussian",
        weights: RowFunction | None = None,
        role: str = "outcome",
    ) -> Nuisance:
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
        return self._learn(outcome, FAMILIES[family], weights, role, self._design.targets[:0])

    def _learn(
        self,
        outcome: RowFunction,
        family: Family,
        weights: RowFunction | None,
        role: str,
        given: Array,
    ) -> Nuisance:
        check_choice("role", role, list(self._context.learners))
        y = np.asarray(outcome(self), dtype=float)
        if y.shape != (len(self),) or not np.isfinite(y).all():
            raise SpecificationError(
                f"A nuisance's outcome must be one finite number per row, but for {len(self):,} "
                f"rows it has shape {y.shape} or is not finite. For one target, use rows.d[:, 0]."
            )
        column = outcome.number if isinstance(outcome, Column) else None
        task = Task(y, self._weighted(weights), family, given, column)
        if column != OUTCOME:
            _check_range(task)
        predictor = self._context.learners[role]._fit(self, task)
        return Nuisance(predictor, outcome, family, weights)

    def _weighted(self, weights: RowFunction | None) -> Array:
        """The sampling weights times `weights`, scaled to sum to one."""
        if weights is None:
            return self._rows.weights
        product = self._rows.weights * weights(self)
        if product.shape != (len(self),) or not (np.isfinite(product) & (product >= 0)).all():
            raise SpecificationError("A nuisance's weights must be one number >= 0 per row.")
        if not product.any():
            raise FoldError(
                "A nuisance's weights are zero on every training row of a fold. Use more folds, "
                "so that each trains on more nodes."
            )
        return product / product.sum()

    def _inner(self, n_folds: int, scheme: str = "within") -> Iterator[tuple[Array, Array]]:
        """Positions of training and held-out rows in an inner split: by node, as the outer one."""
        network, context = self._rows.network, self._context
        if context.dyadic:
            split = Split(scheme, draw_node_folds(network, n_folds, context.rng), network)
        else:
            rank = np.argsort(np.argsort(self._design.rank_of_rows[self._rows.index]))
            split = Split("iid", draw_row_folds(rank, n_folds, context.rng), network)
        parts = [(split.train(block), split.scored(block)) for block in split.blocks]
        if not parts or not all(len(train) for train, _ in parts):
            raise FoldError(
                "A training fold is too small for the inner split that this learner needs. Use "
                "more folds, or the default PostLasso(), which needs none."
            )
        return iter(parts)

    def _take(self, positions: Array | slice) -> Sample:
        return Sample(Rows(self._design, self._rows.index[positions]), self._maybe_context)


def _check_range(task: Task) -> None:
    if task.family.binary and not np.isin(task.y, (0, 1)).all():
        raise SpecificationError(f'family="{task.family.name}" needs an outcome of 0s and 1s.')
    if task.family.name == "poisson" and task.y.min() < 0:
        raise SpecificationError('family="poisson" needs an outcome that is not negative.')


class Nuisance:
    """A learnt conditional mean. Calling it on a sample gives the fitted means."""

    def __init__(
        self,
        predictor: Predictor,
        outcome: RowFunction,
        family: Family,
        weights: RowFunction | None,
    ) -> None:
        self.predictor, self.outcome, self.family = predictor, outcome, family
        self._weights = weights
        self._last: tuple[Sample, Array] | None = None

    def index(self, sample: Sample) -> Array:
        if self._last is None or self._last[0] is not sample:
            self._last = sample, self.predictor.index(sample)
        return self._last[1]

    def __call__(self, sample: Sample) -> Array:
        return self.family.mean(self.index(sample))

    def loss(self, sample: Sample) -> tuple[float, float]:
        """The weighted sum of the loss on these rows, and the sum of the weights."""
        sampling = sample._design.weights
        weights = np.ones(len(sample)) if sampling is None else sampling[sample._rows.index]
        if self._weights is not None:
            weights = weights * self._weights(sample)
        y = np.asarray(self.outcome(sample), dtype=float)
        return float(weights @ self.family.deviance(y, self.index(sample))), float(weights.sum())
