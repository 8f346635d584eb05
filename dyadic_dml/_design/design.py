"""A model's data, with the roles of its columns; and subsets of its rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._linalg import Array
from .clusters import count_clusters
from .effects import Effects
from .matrix import Gram, Matrix
from .network import Network

CONSTANT, OUTCOME = 0, 1
#: The relative rounding error of a computed column, in single and in double precision.
SINGLE, DOUBLE = (2 * float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


def exact_shift(low: Array, high: Array) -> Array:
    """Return what to subtract from columns with these ranges, so that Gram matrices keep digits.

    A column that sits far from zero (a year, say) is moved by its midpoint. Its values are then
    within a factor of two of the midpoint, so by Sterbenz's lemma the subtraction is exact and can
    be undone exactly. Other columns need no shift.
    """
    far = ((low > 0) & (high <= 2 * low)) | ((high < 0) & (low >= 2 * high))
    return np.where(far, low / 2 + high / 2, 0.0)


@dataclass(frozen=True, eq=False)
class Design:
    """Rows by columns: the constant, the outcome, then the regressors.

    `matrix` holds each column less its `shift`. `targets`, `always`, `controls` and
    `instruments` are column numbers, and `intercept` says whether fits use the constant.
    """

    matrix: Matrix
    shift: Array
    names: list[str]
    targets: Array
    always: Array
    controls: Array
    instruments: Array
    network: Network
    weights: Array | None
    intercept: bool = True
    effects: Effects | None = None
    #: Added to the linear predictor. A linear model has it subtracted from its outcome.
    offset: Array | None = None
    #: Each column's rounding error, relative to its size. By default, that of doubles.
    precision: Array | None = None
    #: Under ``cov_type="cluster"``: by name, each row's cluster, or its two in a dyadic way.
    clusters: Mapping[str, Array] = field(default_factory=dict)
    #: Whether the targets are fitted together, so that only their span affects the answer.
    joint: bool = False

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def constant(self) -> Array:
        """The constant's column number, if fits use it."""
        return np.array([CONSTANT] if self.intercept else [], dtype=int)

    @property
    def everything(self) -> Array:
        """The numbers of all columns."""
        return np.arange(len(self.names))

    @property
    def endogenous(self) -> Array:
        """The targets that are not their own instruments."""
        return self.targets[~np.isin(self.targets, self.instruments)]

    @property
    def excluded(self) -> Array:
        """The positions, among the instruments, of those that are not targets."""
        return np.flatnonzero(~np.isin(self.instruments, self.targets))

    def precision_of(self, columns: Array) -> Array:
        """Return the relative rounding error of each of these columns: single or double."""
        return np.full(len(columns), DOUBLE) if self.precision is None else self.precision[columns]

    def raw(self, columns: Array, rows: Array | None = None) -> Array:
        """Return a copy of some columns in the user's units, with their shift added back."""
        out = np.ascontiguousarray(self.matrix.read(columns, rows))
        out += self.shift[columns]
        return out

    def linpred(self, columns: Array, coef: Array) -> Array:
        """Compute ``raw(columns) @ coef``, without copying the columns."""
        full = np.zeros(len(self.names))
        full[columns] = coef
        return Rows(self).matrix.times(full) + self.shift @ full

    @cached_property
    def y(self) -> Array:
        """The outcome in its own units. In a linear model the offset has been subtracted."""
        return self.raw(np.array([OUTCOME]))[:, 0]

    @cached_property
    def informative(self) -> Array:
        """Flags for all rows but singletons, which an absorbed effect fits exactly.

        A singleton is the only row of some level. Removing one can make another, so the search
        repeats. As in other software, slopes play no part.
        """
        kept, effects = np.ones(len(self), dtype=bool), self.effects and self.effects.intercepts
        while effects is not None:
            alone = kept & (effects.times(1.0 * (effects.sums(1.0 * kept) == 1)) > 0)
            if not alone.any():
                break
            kept &= ~alone
        return kept

    def count_clusters(self) -> dict[str, int]:
        """Count each way's clusters, without the singleton rows, which other software drops."""
        return {way: count_clusters(ids[self.informative]) for way, ids in self.clusters.items()}

    def take(self, rows: Array, network: Network) -> Design:
        """Keep only these rows. `network` has their nodes, which the caller may have renumbered."""
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        effects, matrix = self.effects and self.effects.take(rows), self.matrix.take(rows)
        clusters = {name: codes[rows] for name, codes in self.clusters.items()}
        taken = replace(self, matrix=matrix, network=network, weights=weights, effects=effects)
        return replace(taken, offset=offset, clusters=clusters)

    def without_intercept(self) -> Design:
        """Return the design for fits through the origin, with the columns' shifts undone.

        With no constant to take it up, a shift would change the model.
        """
        matrix = self.matrix.plus(self.shift) if self.shift.any() else self.matrix
        return replace(self, matrix=matrix, shift=np.zeros_like(self.shift), intercept=False)

    @cached_property
    def rank_of_rows(self) -> Array:
        """Each row's position in an order that depends on its contents, not on the data's order.

        Rows are sorted by pair. Ties are broken by the outcome, then by one further column at a
        time, and last by the weights. Only the rows that are still tied are read.
        """
        # In a joint fit the order must depend as little as it can on how the targets are spelt.
        first = np.append(self.always, self.controls) if self.joint else self.targets
        cols = dict.fromkeys([OUTCOME, *first, *self.everything[OUTCOME:]])
        keys: list[Callable] = [partial(self.matrix.read, np.array([col])) for col in cols]
        if self.weights is not None:
            keys.append(self.weights.take)
        order = np.argsort(self.network.pair, kind="stable")
        # `tied` has places in `order`, and `run` numbers their runs of rows that are equal so far.
        run, tied = self.network.pair[order], np.arange(len(self))
        for read_key in keys:
            repeated = np.bincount(run)[run] > 1
            if not len(tied := tied[repeated]):
                break
            rows, run = order[tied], run[repeated]
            within = np.lexsort([key := read_key(rows).ravel(), run])
            order[tied], key = rows[within], key[within]
            run = np.cumsum(np.append(False, (np.diff(run) != 0) | (np.diff(key) != 0)))
        return np.argsort(order)


class Rows:
    """The rows `positions` of a design (by default all).

    `y`, `d`, `z` and `x` are their outcome, targets, instruments and controls. `gram`, given the
    sum of their weights, may return their Gram matrix from parts that are already computed.
    """

    def __init__(
        self,
        design: Design,
        positions: Array | None = None,
        gram: Callable[[float], Gram | None] | None = None,
    ) -> None:
        self.design = design
        self.positions = np.arange(len(design)) if positions is None else positions
        self.matrix, self._known_gram = design.matrix.take(self.positions), gram
        self._last_gram: tuple[Array, Gram] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array | slice) -> Rows:
        """Return some of these rows, given by their positions among them."""
        taken = Rows(self.design, self.positions[rows])
        # What has been read already need not be read again.
        vars(taken).update({k: v[rows] for k, v in vars(self).items() if k in ("d", "z")})
        return taken

    def raw(self, columns: Array) -> Array:
        """Return a copy of some of the design's columns on these rows, in the user's units."""
        return self.design.raw(columns, self.positions)

    @cached_property
    def y(self) -> Array:
        """The outcome on these rows."""
        return self.design.y[self.positions]

    @cached_property
    def offset(self) -> Array | float:
        """The offset in the linear predictor on these rows, or 0 if there is none."""
        return 0.0 if self.design.offset is None else self.design.offset[self.positions]

    @cached_property
    def d(self) -> Array:
        """The targets on these rows, as rows by targets."""
        return self.raw(self.design.targets)

    @cached_property
    def z(self) -> Array:
        """The instruments on these rows, as rows by instruments."""
        return self.raw(self.design.instruments)

    @cached_property
    def x(self) -> Array:
        """A dense copy of the controls on these rows: the `always` ones, then the candidates."""
        return self.raw(np.concatenate([self.design.always, self.design.controls]))

    @cached_property
    def network(self) -> Network:
        """The nodes of these rows, numbered as in the whole design."""
        return self.design.network.take(self.positions)

    @cached_property
    def pair(self) -> Array:
        """Each row's unordered pair, numbered as in the whole design."""
        return self.design.network.pair[self.positions]

    @cached_property
    def n_pairs(self) -> int:
        """The number of distinct unordered pairs among these rows."""
        return int(np.count_nonzero(np.bincount(self.pair)))

    @property
    def sampling(self) -> Array:
        """The sampling weights, on the design's scale."""
        weights = self.design.weights
        return np.ones(len(self)) if weights is None else weights[self.positions]

    @cached_property
    def weights(self) -> Array:
        """The sampling weights, scaled to sum to one."""
        return self.sampling / self.sampling.sum()

    @cached_property
    def _plain_gram(self) -> Gram:
        """``X' W X`` under the sampling weights, from parts already computed if there are any.

        All the equations that are fitted on these rows with no further weights share it.
        """
        known = None if self._known_gram is None else self._known_gram(self.sampling.sum())
        return known or self.matrix.gram(self.weights, 1 + len(self.design.targets))

    def gram(self, weights: Array) -> Gram:
        """Return ``X' W X`` on these rows. It is cached, for equations with the same `weights`."""
        if weights is self.weights:
            return self._plain_gram
        if self._last_gram is None or not np.array_equal(self._last_gram[0], weights):
            self._last_gram = weights, self.matrix.gram(weights, len(self.design.targets))
        return self._last_gram[1]
