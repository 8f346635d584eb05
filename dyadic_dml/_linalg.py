"""The array type, and linear algebra on Gram matrices that ignores the columns' units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]

#: A column is redundant when 1 - R^2 (uncentred) on the earlier ones is below this.
RANK_TOL = 1e-11


def submatrix(matrix: Array, places: Array) -> Array:
    """Return the rows and columns of a square matrix at the positions `places`."""
    return matrix.take(places, 0).take(places, 1)


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """Return ``gram / outer(s, s)`` and ``s = sqrt(diag(gram))``. A zero column gets s = 1."""
    scale = np.sqrt(np.abs(gram.diagonal()))
    scale[scale == 0] = 1.0
    return gram / scale / scale[:, None], scale


def cholesky(unit: Array, tol: float = RANK_TOL) -> tuple[Array, Array]:
    """Factor a unit-diagonal matrix, skipping each column that earlier ones span.

    Returns the positions kept and their lower factor. There is no pivoting, so of two
    duplicates the first is kept, whatever the rounding.
    """
    size = len(unit)
    factor, info = lapack.dpotrf(unit, lower=True)
    if info == 0 and (factor.diagonal() ** 2 > tol).all():
        return np.arange(size), factor
    factor = np.zeros((size, size))
    kept: list[int] = []
    for col in range(size):
        rank = len(kept)
        residual = unit[col:, col] - factor[col:, :rank] @ factor[col, :rank]
        if residual[0] > tol:
            factor[col:, rank] = residual / np.sqrt(residual[0])
            kept.append(col)
    return np.array(kept, dtype=int), factor[kept, : len(kept)]


def independent_columns(gram: Array, tol: float = RANK_TOL) -> Array:
    """Return the positions of the columns of X that earlier ones do not span, from ``X' X``.

    A column is spanned if its uncentred 1 - R^2 on the earlier ones is at most `tol`.
    """
    return cholesky(unit_diagonal(gram)[0], tol)[0]


def solve_psd(gram: Array, rhs: Array) -> Array:
    """Solve ``gram @ x = rhs`` for a Gram matrix, with zeros in `x` for its redundant columns."""
    out = np.zeros(rhs.shape)
    if out.size:
        factor, solution, info = lapack.dposv(gram, rhs)
        if info == 0 and (factor.diagonal() ** 2 > RANK_TOL * gram.diagonal()).all():
            return solution
        unit, scale = unit_diagonal(gram)
        kept, factor = cholesky(unit)
        if len(kept):
            scale = scale[kept] if rhs.ndim == 1 else scale[kept, None]
            out[kept] = lapack.dpotrs(factor, rhs[kept] / scale, lower=True)[0] / scale
    return out


def inverse(matrix: Array) -> Array:
    """Invert a square matrix, after scaling its rows and columns to like sizes (Ruiz's method).

    The units of the variables then have no effect on the test for singularity. Raises
    ``LinAlgError`` if the scaled matrix has a condition number of about 1e14 or more.
    """
    left, right = np.ones(len(matrix)), np.ones(len(matrix))
    balanced = matrix
    for _ in range(8):  # Each round about halves the orders of magnitude between the sizes.
        rows, cols = np.abs(balanced).max(axis=1), np.abs(balanced).max(axis=0)
        if not (np.isfinite(rows).all() and rows.min() > 0 and cols.min() > 0):
            raise np.linalg.LinAlgError("singular matrix")
        if max(rows.max(), cols.max()) < 4 * min(rows.min(), cols.min()):
            break
        left, right = left / np.sqrt(rows), right / np.sqrt(cols)
        balanced = matrix * left[:, None] * right
    out = np.linalg.inv(balanced)
    if np.abs(out).max() * np.abs(balanced).max() > 1e14:
        raise np.linalg.LinAlgError("singular matrix")
    return out * right[:, None] * left


def whitener(reference: Array, tol: float = 1e-12) -> Array:
    """Return W with ``W' reference W = I``, for a positive semi-definite matrix `reference`.

    W has a column for each eigenvalue above `tol` times the largest, once the diagonal is scaled to
    ones. So ``W W'`` is a generalised inverse, whatever the variables' units.
    """
    unit, scale = unit_diagonal(reference)
    values, vectors = np.linalg.eigh(unit)
    keep = values > tol * values.max(initial=0)
    return vectors[:, keep] / np.sqrt(values[keep]) / scale[:, None]


def descending(values: Array) -> Array:
    """Return positions from the largest value to the least. Near ties keep their order.

    Values are compared in single precision, so that rounding errors do not decide the order.
    """
    return (-values.astype(np.float32)).argsort(kind="stable")


def largest(values: Array) -> int:
    """Return the position of the largest value; of values equal in single precision, the first."""
    return int(values.astype(np.float32).argmax())


def inner_products(left: Array, right: Array) -> Array:
    """Compute ``left @ right.T`` for matrices with long rows, faster if either has few rows."""
    if len(right) <= 3 or len(left) <= 8:
        # A matrix product would first repack both sides, which here costs more than multiplying.
        return (left @ right[:, :, None])[:, :, 0].T
    return left @ right.T


def outer_sum(columns: Array, weights: Array) -> Array:
    """Compute ``columns @ diag(weights) @ columns.T``, for weights that are not negative."""
    if len(columns) <= 20:
        return inner_products(columns, columns * weights)
    columns = columns * np.sqrt(weights)  # BLAS halves the work for a product with itself.
    return columns @ columns.T
