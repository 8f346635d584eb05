"""The one matrix that holds a model's data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Array, chunks
from .network import Network

CONSTANT, OUTCOME = 0, 1


def exact_shift(low: Array, high: Array) -> Array:
    """What to subtract from columns with these ranges so that Gram matrices keep their digits.

    A column that sits far from zero (a year, say) is moved by its midpoint. Its values are
    then within a factor of two of the midpoint, so by Sterbenz's lemma the subtraction is
    exact and can be undone exactly. Other columns need no shift.
    """
    far = ((low > 0) & (high <= 2 * low)) | ((high < 0) & (low >= 2 * high))
    return np.where(far, low / 2 + high / 2, 0.0)


def gather(matrix: Array, cols: list[int], rows: Array) -> dict[int, Array]:
    """Some rows of some columns of a row-major matrix, in one pass over it."""
    flat, out = matrix.reshape(-1), {col: np.empty(len(rows)) for col in cols}
    for part in chunks(len(rows), 128):
        start = rows[part] * matrix.shape[1]
        for col, column in out.items():
            flat[col:].take(start, out=column[part], mode="clip")
    return out


@dataclass(frozen=True, eq=False)
class Design:
    """Rows by columns, in row-major order: the constant, the outcome, then the regressors.

    `matrix` holds each column less its `shift`. `targets`, `always`, `controls` and
    `instruments` are column numbers, and `intercept` says whether fits use the constant.
    """

    matrix: Array
    shift: Array
    names: list[str]
    targets: Array
    always: Array
    controls: Array
    instruments: Array
    network: Network
    weights: Array | None
    intercept: bool = True
    _copies: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def constant(self) -> Array:
        """The constant's column number, if fits use it."""
        return np.array([CONSTANT] if self.intercept else [], dtype=int)

    def contiguous(self, cols: list[int]) -> dict[int, Array]:
        """Contiguous copies of these columns, shared by all folds, while a small budget lasts."""
        room = max(2**22, self.matrix.size // 12) // max(len(self), 1) - len(self._copies)
        if new := [col for col in cols if col not in self._copies][: max(room, 0)]:
            self._copies.update(gather(self.matrix, new, np.arange(len(self))))
        return {col: self._copies[col] for col in cols if col in self._copies}

    @cached_property
    def squares(self) -> Array:
        """The matrix squared. It is a copy, so it is for small designs."""
        return self.matrix**2

    def raw(self, columns: Array, rows: Array | None = None) -> Array:
        """A copy of some columns, as the user gave them."""
        out = np.empty((len(self) if rows is None else len(rows), len(columns)))
        if len(columns) <= 3 and len(copies := self.contiguous(columns.tolist())) == len(columns):
            for k, (col, values) in enumerate(copies.items()):
                np.add(values if rows is None else values[rows], self.shift[col], out=out[:, k])
            return out
        for part in chunks(*out.shape):
            where = part if rows is None else rows[part, None]
            np.add(self.matrix[where, columns], self.shift[columns], out=out[part])
        return out

    def index(self, columns: Array, coef: Array) -> Array:
        """``raw(columns) @ coef``, without the copy."""
        full = np.zeros(self.matrix.shape[1])
        full[columns] = coef
        return self.matrix @ full + self.shift @ full

    @cached_property
    def y(self) -> Array:
        return self.raw(np.array([OUTCOME]))[:, 0]

    def without_intercept(self) -> Design:
        """The design for fits through the origin, where a shift would change the model."""
        matrix = self.matrix + self.shift if self.shift.any() else self.matrix
        return replace(self, matrix=matrix, shift=np.zeros_like(self.shift), intercept=False)

    @cached_property
    def rank_of_rows(self) -> Array:
        """Each row's place in an order that depends on its contents alone."""
        keys = [*self.matrix[:, self.targets].T[::-1], self.y, self.network.pair]
        order = np.lexsort(keys)
        tied = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
        if tied.any():
            weights = [] if self.weights is None else [self.weights]
            order = np.lexsort([*weights, *self.matrix.T[::-1], *keys])
        return np.argsort(order)
