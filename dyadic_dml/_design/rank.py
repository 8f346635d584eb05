"""Which columns are redundant, and which are dummies for single nodes."""

from functools import partial, reduce

import numpy as np
from scipy import linalg

from .._linalg import Array, cholesky, unit_diagonal
from .assembled import Assembled
from .batches import by_rows
from .design import Design, Rows
from .matrix import Read
from .network import Network
from .tuning import chunks

#: A column is redundant when its residual on the earlier ones is under this share of its norm.
LENGTH_TOL = 1e-9
#: With a residual over this share of its norm, a column costs a Gram matrix at most six digits.
_CLEAR_LENGTH = 1e-3


def _stacked(upper: Array, below: Array) -> Array:
    """Return R in the QR factorisation of one matrix stacked on another.

    If `upper` is the R of some rows, that is the R of those rows together with the rows `below`.
    The check for collinear columns thus factorises a tall matrix a chunk at a time.
    """
    return np.asarray(np.linalg.qr(np.vstack([upper, below]), mode="r"))


def _triangle(scale: Array, read: Read, weights: Array) -> Array:
    """Return R in the QR factorisation of ``sqrt(weights) * X / scale``, built chunk by chunk.

    ``read(positions)`` gives those rows of X. `weights` has an entry per row, and `scale` per
    column. R shows which columns are collinear, with twice the digits of the Gram matrix.
    """
    upper = np.zeros((0, len(scale)))
    for chunk in chunks(len(weights), len(scale), least=8 * len(scale)):
        piece = read(np.arange(chunk.start, chunk.stop))
        upper = _stacked(upper, piece * (np.sqrt(weights[chunk])[:, None] / scale))
    return upper


def _noise(design: Design, cols: Array, scale: Array) -> Array:
    """Return the rounding error of each of the columns `cols`, as a share of its norm `scale`.

    That norm is of the shifted column, but the error arose before the shift. So the column's
    precision is multiplied by ``sqrt(1 + (shift / scale) ** 2)``. A column counts as collinear if
    what the others leave of it is within such errors.
    """
    return design.precision_of(cols) * np.hypot(1, design.shift[cols] / scale)


def _factor(rows: Rows, cols: Array) -> tuple[list[int], Array, Array] | None:
    """Find which of the columns `cols` are linearly independent on these weighted rows.

    Returns their positions in `cols`, and R and scale in ``X / scale = Q R``, where R has a row for
    each of them. The result is None if the Gram matrix shows that all are clearly independent (1 -
    R^2 over 1e-6). That has only half the digits of the columns, so a QR factorisation settles the
    other cases. A column is collinear too if its residual is within the rounding errors of those
    that span it.
    """
    unit, scale = unit_diagonal(rows.matrix.sub_gram(rows.weights, cols))
    noise = _noise(rows.design, cols, scale)
    if len(cholesky(unit, tol=max(_CLEAR_LENGTH**2, 100 * noise @ noise))[0]) == len(cols):
        return None
    upper = reduce(_stacked, by_rows(rows, cols, partial(_triangle, scale), rows.weights))
    # Extra rows below R track the rounding error that each column inherits from the others.
    basis, size = np.zeros((len(upper) + len(cols), len(cols))), len(upper)
    kept: list[int] = []
    for place, column in enumerate(np.vstack([upper, np.diag(noise)]).T):
        for _ in range(2):  # Gram-Schmidt is accurate if it is done twice.
            column = column - basis[:, : len(kept)] @ (basis[:size, : len(kept)].T @ column[:size])
        length = np.linalg.norm(column[:size])
        if length > max(LENGTH_TOL, float(np.linalg.norm(column[size:]))):
            basis[:, len(kept)] = column / length
            kept.append(place)
    return kept, basis[:size, : len(kept)].T @ upper, scale


def independent(rows: Rows, cols: Array) -> tuple[Array, Array | None]:
    """Return those of the columns `cols` that earlier ones do not span, and a change of basis.

    The second result is None unless they are nearly collinear (a residual under 1e-3 of a column's
    norm). It is then the matrix B that makes ``X[:, kept] @ B`` orthonormal under the rows'
    weights.
    """
    if (factored := _factor(rows, cols)) is None:
        return cols, None
    kept, upper, scale = factored
    triangle = np.triu(upper[:, kept])
    if not kept or triangle.diagonal().min() > _CLEAR_LENGTH:
        return cols[kept], None
    return cols[kept], linalg.solve_triangular(triangle, np.eye(len(kept))) / scale[kept, None]


def null_space(rows: Rows, cols: Array) -> Array:
    """Return a row v with ``X v = 0`` for each of the columns `cols` that earlier ones span.

    Each v has an entry for every column of the design. Entries within rounding error are set to
    zero.
    """
    if (factored := _factor(rows, cols)) is None:
        return np.zeros((0, rows.matrix.shape[1]))
    kept, upper, scale = factored
    redundant = np.delete(np.arange(len(cols)), kept)
    out = np.zeros((len(redundant), rows.matrix.shape[1]))
    out[np.arange(len(redundant)), cols[redundant]] = 1 / scale[redundant]
    if kept:
        coef = linalg.solve_triangular(upper[:, kept], upper[:, redundant]).T
        noise = _noise(rows.design, cols, scale)
        floor = np.maximum(LENGTH_TOL, noise[redundant] + np.abs(coef) @ noise[kept])[:, None]
        out[:, cols[kept]] = -np.where(np.abs(coef) > floor, coef, 0) / scale[kept]
    return out


def spanned(design: Design, cols: Array, others: Array) -> Array:
    """Return those of the columns `cols` that `others` and the earlier `cols` span.

    Columns that are independent on some rows are independent on all, so a few rows are tried first.
    """
    everything = np.concatenate([others, cols])
    # The first try takes about three rows for each column, and a hundred more.
    for step in dict.fromkeys([max(len(design) // (3 * len(everything) + 100), 1), 1]):
        rows = Rows(design, np.arange(0, len(design), step))
        if not len(missing := np.setdiff1d(cols, independent(rows, everything)[0])):
            break
    return missing


def node_dummies(matrix: Assembled, cols: Array, network: Network) -> Array:
    """Return those of the columns `cols` that make up a set of node effects, if any do.

    Each is non-zero only on the rows of one node, and together they cover most rows. A few such
    columns (the colonies of one empire) are ordinary controls.
    """
    if not len(cols):
        return cols
    most = network.node_sums(np.ones(len(network.i))).max()
    counts = matrix.counts(cols, most)
    local, covered = [], np.zeros(len(network.i), dtype=bool)
    rare = cols[(counts > 0) & (counts <= most)]
    for col, rows in zip(rare, matrix.nonzeros(rare), strict=True):
        if network.take(rows).has_common_node:
            local.append(col)
            covered[rows] = True
    return np.array(local if covered.mean() > 0.5 and len(local) > 2 else [], dtype=int)


def dummy_sets(matrix: Assembled, cols: Array, network: Network, exact: bool) -> Array:
    """Return the node dummies among `cols` if there are some for half of one side's nodes or more.

    A plain dummy is 1 on all of a node's rows as first, as second or as either. If those make a
    set, the other columns are left out. Unless `exact`, a set of finer dummies (exporter by year)
    counts too.
    """
    local, least = node_dummies(matrix, cols, network), min(map(len, network.sides)) / 2

    def is_plain(column: Array) -> bool:
        """Tell whether a column is the dummy for one node as first, as second or as either."""
        row = np.flatnonzero(column)[0]
        ends = [(network.i == n, network.j == n) for n in (network.i[row], network.j[row])]
        return any(np.array_equal(column, v) for a, b in ends for v in (a, b, a | b))

    plain = local[[is_plain(matrix.column(col)) for col in local]] if len(local) else local
    dummies = plain if exact or len(plain) >= least else local
    return dummies if len(dummies) >= least else dummies[:0]
