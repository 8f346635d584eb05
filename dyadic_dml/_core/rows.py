"""Reductions over a subset of the design's rows, in chunks and without copying it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array, chunks
from .design import CONSTANT, Design, gather
from .network import Network

#: Up to this width one whole Gram matrix costs less than a few passes for single columns.
WHOLE_GRAM = 160
#: Numbers in a design: few enough to copy, and few enough to stay in the processor's last cache.
_SMALL, _IN_CACHE = 2**21, 2**23


class Rows:
    """Some rows of a design.

    Parameters
    ----------
    design : Design
    index : ndarray
        The rows. Training rows must be in increasing order.
    gram : callable, optional
        A cheaper way to their sum of ``weight * x x'``.
    """

    def __init__(
        self, design: Design, index: Array, gram: Callable[[], Array] | None = None
    ) -> None:
        self.design, self.index = design, index
        self._known_gram = gram
        self._columns: dict[int, Array] = {}
        self._last_gram: tuple[Array, Gram] | None = None

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def network(self) -> Network:
        return self.design.network.take(self.index)

    @cached_property
    def pair(self) -> Array:
        return self.design.network.pair[self.index]

    @cached_property
    def n_pairs(self) -> int:
        return int(np.count_nonzero(np.bincount(self.pair)))

    @cached_property
    def _total(self) -> float:
        weights = self.design.weights
        return float(len(self) if weights is None else weights[self.index].sum())

    @cached_property
    def weights(self) -> Array:
        """The sampling weights, scaled to sum to one."""
        if self.design.weights is None:
            return np.full(len(self), 1 / len(self))
        return self.design.weights[self.index] / self._total

    def column(self, col: int) -> Array:
        """One shifted column. It must not be written to."""
        if not self._hold([col]):
            return self.design.matrix[self.index, col]
        return self._columns[col]

    def _hold(self, cols: list[int]) -> bool:
        """Keep these columns at hand, within a budget that is small beside the design."""
        budget = max(2**23, self.design.matrix.size // 8) // len(self)
        if len(cols) > budget:
            return False
        new = [col for col in cols if col not in self._columns]
        if not new:
            return True
        if len(new) + len(self._columns) > budget:
            self._columns = {col: self._columns[col] for col in cols if col not in new}
        shared = self.design.contiguous(new if len(new) <= 32 else [])
        self._columns.update({col: column.take(self.index) for col, column in shared.items()})
        if rest := [col for col in new if col not in shared]:
            self._columns.update(gather(self.design.matrix, rest, self.index))
        return True

    def pieces(self, cols: Array) -> Iterator[tuple[slice, Array]]:
        """Chunks of some columns, each transposed: columns by rows."""
        wanted = cols.tolist()
        held = [self._columns[col] for col in wanted] if self._hold(wanted) and wanted else None
        for part in chunks(len(self), max(len(cols), 16)):
            if held is None:
                yield part, self.design.matrix[self.index[part, None], cols].T
            else:
                yield part, np.array([column[part] for column in held])

    def times(self, coef: Array) -> Array:
        """``X @ coef``, for a vector with one entry per column of the design."""
        cols = coef.nonzero()[0]
        out = np.empty(len(self))
        for part, piece in self.pieces(cols):
            np.dot(coef[cols], piece, out=out[part])
        return out

    def cross(self, values: Array) -> Array:
        """``X' values`` for every column, where `values` is a vector or rows by columns."""
        matrix, flat = self.design.matrix, values.reshape(len(self), -1)
        if matrix.size > _IN_CACHE and flat.shape[1] <= 3:
            # The pass is bound by memory, and a sparse product reads only these rows.
            rows = np.tile(np.arange(flat.shape[1], dtype=np.int32), len(self))
            parts = flat.ravel(), rows, self._starts * flat.shape[1]
            out = sparse.csc_matrix(parts, shape=(flat.shape[1], len(matrix))) @ matrix
        else:
            # Zeros for the other rows cost less than picking these out.
            out, spread = 0, np.array([self._spread(column) for column in flat.T])
            for part in chunks(len(matrix), matrix.shape[1]):
                out = out + spread[:, part] @ matrix[part]
        return out.T.reshape(-1, *values.shape[1:])

    def _spread(self, values: Array) -> Array:
        out = np.zeros(len(self.design))
        out[self.index] = values
        return out

    def cross_columns(self, weights: Array, cols: Array) -> Array:
        """All rows of the columns `cols` of ``X' diag(weights) X``."""
        out = np.empty((self.design.matrix.shape[1], len(cols)))
        for start in range(0, len(cols), 8):
            group = [weights * self.column(col) for col in cols[start : start + 8].tolist()]
            out[:, start : start + 8] = self.cross(np.array(group).T)
        return out

    def squares(self, weights: Array) -> Array:
        """The diagonal of ``X' diag(weights) X``."""
        if self.design.matrix.size <= _SMALL:
            return self._spread(weights) @ self.design.squares
        return Gram(self.design.matrix, self.index, weights, lazy=True).diagonal

    @cached_property
    def _starts(self) -> Array:
        """For each row of the design and its end, how many of these rows come before."""
        starts = np.zeros(len(self.design) + 1, dtype=np.int32)
        starts[self.index + 1] = 1
        return np.cumsum(starts, out=starts)

    def node_cross(self, values: Array, also: Sequence[Array] = ()) -> tuple[Array, Array]:
        """Nodes by columns: the sum of ``values * x`` over each node's rows.

        It is one sparse product, and the same pass gives ``X' v`` for each v in `also`.
        """
        n_nodes, width = self.network.n_nodes, 2 + len(also)
        ends, data = np.empty((len(self), width), dtype=np.int32), np.empty((len(self), width))
        owners = [self.network.i, self.network.j, *range(n_nodes, n_nodes + len(also))]
        for k, (owner, column) in enumerate(zip(owners, [values, values, *also], strict=True)):
            ends[:, k], data[:, k] = owner, column
        parts = data.ravel(), ends.ravel(), width * self._starts
        sums = (
            sparse.csc_matrix(parts, (n_nodes + len(also), len(self.design))) @ self.design.matrix
        )
        return sums[:n_nodes], sums[n_nodes:].T

    @cached_property
    def _plain_gram(self) -> Gram:
        whole = None if self._known_gram is None else self._known_gram() / self._total
        return Gram(self.design.matrix, self.index, self.weights, whole)

    def gram(self, weights: Array) -> Gram:
        """The Gram matrix under these weights, shared by the equations that use them."""
        if weights is self.weights:
            return self._plain_gram
        if self._last_gram is None or not np.array_equal(self._last_gram[0], weights):
            # One equation alone cannot repay a whole Gram matrix over many rows.
            lazy = len(self.design.targets) == 1 and self.design.matrix.size > _SMALL
            self._last_gram = weights, Gram(self.design.matrix, self.index, weights, lazy=lazy)
        return self._last_gram[1]


def weighted_gram(matrix: Array, index: Array, weights: Array | None) -> Array:
    """The sum of ``weight * x x'`` over the rows `index`."""
    out = np.zeros((matrix.shape[1],) * 2)
    for part in chunks(len(index), matrix.shape[1]):
        piece = matrix.take(index[part], axis=0)
        if weights is not None:
            piece *= np.sqrt(weights[part])[:, None]
        out += piece.T @ piece
    return out


class Gram:
    """``X' W X`` over some rows. If wide or `lazy`, its columns are computed when first needed."""

    def __init__(
        self,
        matrix: Array,
        index: Array,
        weights: Array,
        whole: Array | None = None,
        lazy: bool = False,
    ) -> None:
        self._matrix, self._index, self._weights = matrix, index, weights
        if whole is None and not lazy and matrix.shape[1] <= WHOLE_GRAM:
            whole = weighted_gram(matrix, index, weights)
        self._whole = whole
        self._diagonal = np.zeros(matrix.shape[1]) if whole is None else whole.diagonal()
        self._columns: dict[int, Array] = {}

    @property
    def diagonal(self) -> Array:
        if self._whole is None and not self._columns:
            self._compute([])
        return self._diagonal

    def _compute(self, cols: list[int]) -> None:
        """One pass for these columns. The first also gets the constant's, and the diagonal."""
        first, width = not self._columns, self._matrix.shape[1]
        new = np.array(sorted({*cols, CONSTANT}) if first else cols)
        block = np.zeros((len(new), width))
        # BLAS has faster kernels for small products.
        for part in chunks(len(self._index), 5 * width, least=128):
            piece, weights = self._matrix.take(self._index[part], axis=0), self._weights[part]
            block += (piece[:, new].T * weights) @ piece
            if first:
                self._diagonal += weights @ np.square(piece, out=piece)
        self._columns.update(zip(new.tolist(), block, strict=True))

    def columns(self, cols: Array) -> Array:
        """All rows of these columns."""
        if self._whole is not None:
            return self._whole[cols].T
        if new := [col for col in cols.tolist() if col not in self._columns]:
            self._compute(new)
        found = [self._columns[col] for col in cols.tolist()]
        return np.array(found).reshape(-1, self._matrix.shape[1]).T
