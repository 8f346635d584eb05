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


def _stacked(upper: Array, below: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([upper, below]), mode="r"))


def _triangle(scale: Array, read: Read, weights: Array) -> Array:
    """R in the QR factorisation of some weighted rows, whose columns are divided by `scale`."""
    upper = np.zeros((0, len(scale)))
    for part in chunks(len(weights), len(scale), least=8 * len(scale)):
        piece = read(np.arange(part.start, part.stop))
        upper = _stacked(upper, piece * (np.sqrt(weights[part])[:, None] / scale))
    return upper


def _noise(design: Design, cols: Array, scale: Array) -> Array:
    """Each column's rounding error, as a share of its length `scale` once it is shifted."""
    return design.precision_of(cols) * np.hypot(1, design.shift[cols] / scale)


def _factor(rows: Rows, cols: Array) -> tuple[list[int], Array, Array] | None:
    """The positions of the linearly independent columns, and R and scale in ``X / scale = Q R``.

    It is None if the Gram matrix shows that all are clearly independent. That has only half the
    digits of the columns, so a QR factorisation settles the other cases. A column is collinear too
    if its residual is within the rounding errors of those that span it.
    """
    unit, scale = unit_diagonal(rows.matrix.sub_gram(rows.weights, cols))
    noise = _noise(rows.design, cols, scale)
    if len(cholesky(unit, tol=max(1e-6, 100 * noise @ noise))[0]) == len(cols):
        return None
    upper = reduce(_stacked, by_rows(rows, cols, partial(_triangle, scale), rows.weights))
    # Extra rows below R track the rounding error that each column inherits from the others.
    found, size = np.zeros((len(upper) + len(cols), len(cols))), len(upper)
    kept: list[int] = []
    for place, column in enumerate(np.vstack([upper, np.diag(noise)]).T):
        for _ in range(2):
            column = column - found[:, : len(kept)] @ (found[:size, : len(kept)].T @ column[:size])
        length = np.linalg.norm(column[:size])
        if length > max(LENGTH_TOL, float(np.linalg.norm(column[size:]))):
            found[:, len(kept)] = column / length
            kept.append(place)
    return kept, found[:size, : len(kept)].T @ upper, scale


def independent(rows: Rows, cols: Array) -> tuple[Array, Array | None]:
    """The columns that earlier ones do not span, and a well-conditioned basis if they need one."""
    if (factored := _factor(rows, cols)) is None:
        return cols, None
    kept, upper, scale = factored
    triangle = np.triu(upper[:, kept])
    if not kept or triangle.diagonal().min() > 1e-3:
        return cols[kept], None
    return cols[kept], linalg.solve_triangular(triangle, np.eye(len(kept))) / scale[kept, None]


def null_space(rows: Rows, cols: Array) -> Array:
    """For each of `cols` that earlier ones span, coefficients on all columns that give zero."""
    if (factored := _factor(rows, cols)) is None:
        return np.zeros((0, rows.matrix.shape[1]))
    kept, upper, scale = factored
    loose = np.delete(np.arange(len(cols)), kept)
    out = np.zeros((len(loose), rows.matrix.shape[1]))
    out[np.arange(len(loose)), cols[loose]] = 1 / scale[loose]
    if kept:
        parts = linalg.solve_triangular(upper[:, kept], upper[:, loose]).T
        noise = _noise(rows.design, cols, scale)
        floor = np.maximum(LENGTH_TOL, noise[loose] + np.abs(parts) @ noise[kept])[:, None]
        out[:, cols[kept]] = -np.where(np.abs(parts) > floor, parts, 0) / scale[kept]
    return out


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


def node_dummies(matrix: Assembled, cols: Array, network: Network) -> Array:
    """The columns that make up a set of node effects, or none.

    Each is non-zero only on the rows of one node, and together they cover most rows. A few
    such columns (the colonies of one empire) are ordinary controls.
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
    """Those of `node_dummies` that come as a set, with a column for at least half of one side.

    A set of plain dummies, each on all of a node's rows as first, as second or as either, leaves
    the other columns out. Unless `exact`, a set of finer ones (exporter by year) counts too.
    """
    local, least = node_dummies(matrix, cols, network), min(map(len, network.sides)) / 2

    def is_plain(column: Array) -> bool:
        row = np.flatnonzero(column)[0]
        ends = [(network.i == n, network.j == n) for n in (network.i[row], network.j[row])]
        return any(np.array_equal(column, v) for a, b in ends for v in (a, b, a | b))

    plain = local[[is_plain(matrix.column(col)) for col in local]] if len(local) else local
    found = plain if exact or len(plain) >= least else local
    return found if len(found) >= least else found[:0]
