"""Which columns are redundant, and which are dummies for single nodes."""

import numpy as np
from scipy import linalg

from .._linalg.matrices import Array, cholesky, outer_sum, unit_diagonal
from .design import Design, Rows
from .network import Network
from .tuning import chunks

#: A column is redundant when earlier ones leave less than this share of its length.
_LENGTH_TOL = 1e-9


def column_gram(rows: Rows, cols: Array) -> Array:
    """``X' W X`` for a few columns."""
    return rows.matrix.total(cols, lambda x, weights: (outer_sum(x, weights),), rows.weights)[0]


def independent(rows: Rows, cols: Array) -> tuple[Array, Array | None]:
    """The columns that earlier ones do not span, and a well-conditioned basis if they need one.

    The Gram matrix settles clear cases. It has only half the digits of the columns, so a QR
    factorisation settles the rest.
    """
    unit, scale = unit_diagonal(column_gram(rows, cols))
    if len(cholesky(unit, tol=1e-6)[0]) == len(cols):
        return cols, None
    upper = np.zeros((0, len(cols)))
    for part in chunks(len(rows), len(cols), least=8 * len(cols)):
        piece = rows.design.matrix.read(cols, rows.index[part])
        piece *= np.sqrt(rows.weights[part])[:, None] / scale
        upper = np.asarray(np.linalg.qr(np.vstack([upper, piece]), mode="r"))
    found = np.zeros_like(upper)
    kept: list[int] = []
    for place, column in enumerate(upper.T):
        for _ in range(2):
            column = column - found[:, : len(kept)] @ (found[:, : len(kept)].T @ column)
        length = np.linalg.norm(column)
        if length > _LENGTH_TOL:
            found[:, len(kept)] = column / length
            kept.append(place)
    triangle = np.triu(found[:, : len(kept)].T @ upper[:, kept])
    if not kept or triangle.diagonal().min() > 1e-3:
        return cols[kept], None
    return cols[kept], linalg.solve_triangular(triangle, np.eye(len(kept))) / scale[kept, None]


def spanned(design: Design, cols: Array, others: Array) -> Array:
    """Those of `cols` that `others` and the earlier `cols` span.

    Columns that are independent on some rows are independent on all, so a few rows are
    tried first.
    """
    everything = np.concatenate([others, cols])
    for step in dict.fromkeys([max(len(design) // (3 * len(everything) + 100), 1), 1]):
        rows = Rows(design, np.arange(0, len(design), step))
        if not len(missing := np.setdiff1d(cols, independent(rows, everything)[0])):
            break
    return missing


def node_dummies(matrix: Array, cols: Array, network: Network) -> Array:
    """The columns that make up a set of node effects, or none.

    Each is non-zero only on the rows of one node, and together they cover most rows. A few
    such columns (the colonies of one empire) are ordinary controls.
    """
    most = network.node_sums(np.ones(len(matrix))).max() if len(cols) else 0
    counts = np.zeros(len(cols))
    for part in chunks(*matrix.shape):
        open_ = counts <= most
        if not open_.any():
            return cols[:0]
        counts[open_] += np.count_nonzero(matrix[part, cols[open_]], axis=0)
    local, covered = [], np.zeros(len(matrix), dtype=bool)
    for col in cols[(counts > 0) & (counts <= most)]:
        rows = np.flatnonzero(matrix[:, col])
        i, j = network.i[rows], network.j[rows]
        if any(((i == node) | (j == node)).all() for node in (i[0], j[0])):
            local.append(col)
            covered[rows] = True
    return np.array(local if covered.mean() > 0.5 and len(local) > 2 else [], dtype=int)
