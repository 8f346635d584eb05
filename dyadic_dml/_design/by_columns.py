"""A small design's second copy, laid out for products of all its columns with a few vectors."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._linalg import Array, inner_products, outer_sum
from .tuning import chunks


class ByColumns:
    """The transpose of an array X, in which the columns flagged `is_sparse` hold only non-zeros.

    Vectors have an entry for every row of X. A row whose entry is zero adds exactly nothing.
    """

    def __init__(self, values: Array, is_sparse: Array) -> None:
        self._values, self._is_sparse = values, is_sparse
        self._sparse = sparse.csr_matrix(values[:, is_sparse].T)
        self._dense = np.empty((np.count_nonzero(~is_sparse), len(values)))
        for part in chunks(len(values), values.shape[1]):
            self._dense[:, part] = values[part, ~is_sparse].T

    def dense_columns(self) -> dict[int, Array]:
        """The columns that it holds in full, by number. They are not copies."""
        return dict(zip(np.flatnonzero(~self._is_sparse).tolist(), self._dense, strict=True))

    @cached_property
    def _squared(self) -> tuple[Array, sparse.csr_matrix]:
        return self._dense**2, self._sparse.power(2)

    def _joined(self, dense: Array, rest: Array) -> Array:
        """All columns along the first axis, from the dense ones and the sparse ones."""
        out = np.empty((len(self._is_sparse), *dense.shape[1:]))
        out[~self._is_sparse], out[self._is_sparse] = dense, rest
        return out

    def cross(self, vectors: Array) -> Array:
        """``X' vectors.T``."""
        return self._joined(inner_products(self._dense, vectors), self._sparse @ vectors.T)

    def squares(self, weights: Array) -> Array:
        """The diagonal of ``X' W X``."""
        dense, rest = self._squared
        return self._joined(dense @ weights, rest @ weights)

    def gram(self, weights: Array) -> Array:
        """``X' W X``."""
        weighted = self._sparse.copy()
        weighted.data *= weights[weighted.indices]
        rest = weighted @ self._values
        dense = self._joined(outer_sum(self._dense, weights), rest[:, ~self._is_sparse])
        return self._joined(dense.T, rest)
