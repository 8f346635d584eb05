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
        for chunk in chunks(len(values), values.shape[1]):
            self._dense[:, chunk] = values[chunk, ~is_sparse].T

    def dense_columns(self) -> dict[int, Array]:
        """Return the columns that are held in full, by their numbers. They are views."""
        return dict(zip(np.flatnonzero(~self._is_sparse).tolist(), self._dense, strict=True))

    @cached_property
    def _squared(self) -> tuple[Array, sparse.csr_matrix]:
        """The squares of all entries, for the dense columns and for the sparse ones.

        They are kept so that the diagonal of ``X' W X`` takes one product for any weights.
        """
        return self._dense**2, self._sparse.power(2)

    def _joined(self, of_dense: Array, of_sparse: Array) -> Array:
        """Merge results for the dense and the sparse columns, along axis 0, in the order of X."""
        out = np.empty((len(self._is_sparse), *of_dense.shape[1:]))
        out[~self._is_sparse], out[self._is_sparse] = of_dense, of_sparse
        return out

    def cross(self, vectors: Array) -> Array:
        """Compute ``X' vectors.T``, where each row of `vectors` has an entry for each row of X."""
        return self._joined(inner_products(self._dense, vectors), self._sparse @ vectors.T)

    def squares(self, weights: Array) -> Array:
        """Compute the diagonal of ``X' W X``, with ``W = diag(weights)``."""
        dense_squares, sparse_squares = self._squared
        return self._joined(dense_squares @ weights, sparse_squares @ weights)

    def gram(self, weights: Array) -> Array:
        """Compute ``X' W X``, with ``W = diag(weights)``.

        The sparse columns' rows of it come from their non-zeros alone, and symmetry gives their
        columns.
        """
        weighted = self._sparse.copy()
        weighted.data *= weights[weighted.indices]
        sparse_rows = weighted @ self._values
        dense_cols = self._joined(outer_sum(self._dense, weights), sparse_rows[:, ~self._is_sparse])
        return self._joined(dense_cols.T, sparse_rows)
