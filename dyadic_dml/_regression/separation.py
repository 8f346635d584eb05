"""Which rows a likelihood can fit perfectly, by sending coefficients to infinity.

A row is separated if some direction moves its index towards its outcome, and no row's away.
That is a linear program (Konis 2007; Correia, Guimaraes and Zylkin 2019).
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from .._absorb.freedom import free_moves
from .._absorb.layout import Layout, reciprocal
from .._absorb.solver import Solver
from .._linalg.matrices import Array
from .._losses.families import GAUSSIAN, Family
from .._losses.objectives import Likelihood
from .._rows.batches import by_rows
from .._rows.design import Rows
from .._rows.effects import Effects
from .._rows.matrix import Read
from .._rows.rank import null_space
from ..exceptions import EstimationError

#: A fitted mean this near its outcome, relative to the outcome's spread, may be on its way there.
_NEAR = 1e-4
#: A row moves if a direction of size 1 moves it by this much, and stays if by a hundredth of it.
_MARGIN = 1e-7


def pull(y: Array, family: Family) -> Array:
    """The way in which each row's index could run off: 1, -1, or 0 if it cannot."""
    if family is GAUSSIAN:
        return np.zeros(len(y))
    return 1.0 * (family.binary & (y == 1)) - (y == 0)


def movable(moves: Any) -> Array:
    """The rows of ``moves @ b`` that can be positive while none is negative.

    Each program finds some, by the greatest sum over b in the unit cube. Those rows then bind no
    longer, since enough of that b outweighs any other.
    """
    moves, out = sparse.csr_matrix(moves), np.zeros(moves.shape[0], dtype=bool)
    while not out.all():
        left = moves[~out]
        program = optimize.linprog(
            -np.asarray(left.sum(axis=0)).ravel(),
            A_ub=-left,
            b_ub=np.zeros(left.shape[0]),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _MARGIN / 100},
        )
        if not program.success:
            raise EstimationError(
                f"The test for perfect prediction failed: {program.message} Look for extreme "
                "values."
            )
        if not (found := left @ program.x > _MARGIN).any():
            break
        out[~out] = found
    return out


def separated(rows: Rows, cols: Array, pulls: Array, doubt: Array) -> Array:
    """Flags for the rows in `doubt` that are separated, by directions that move no other row."""
    out = np.zeros(len(rows), dtype=bool)
    if not doubt.any():
        return out
    if doubt.all():
        rows.matrix.check_local(
            "The test for perfect prediction, in a fit that does not settle,",
            "Look for extreme values and for a column that restates the outcome",
        )
        return _movable_rows(rows.matrix.read(cols) * pulls[:, None])
    if not len(free := null_space(rows.take(~doubt), cols)):
        return out
    used, suspects = np.flatnonzero(free.any(axis=0)), np.flatnonzero(doubt)
    precision = 10 * rows.design.precision_of(used)
    noise = np.maximum(precision, 1e-9), precision * np.abs(rows.design.shift[used])
    found = by_rows(rows.take(suspects), used, partial(_moves, free[:, used].T, *noise), suspects)
    moving, moves = map(np.concatenate, zip(*found, strict=True))
    out[moving] = _movable_rows(moves * pulls[moving, None])
    return out


def _moves(
    directions: Array, relative: Array, absolute: Array, read: Read, numbers: Array
) -> tuple[Array, Array]:
    """The numbers of the rows whose index moves beyond the columns' noise, and by how much."""
    x = read(np.arange(len(numbers)))
    moves = x @ directions
    moves[np.abs(moves) <= (np.abs(x) * relative + absolute) @ np.abs(directions)] = 0
    moving = moves.any(axis=1)
    return numbers[moving], moves[moving]


def _movable_rows(moves: Array) -> Array:
    """`movable`, on the distinct rows that move at all, scaled alike."""
    out = np.asarray(moves.any(axis=1))
    if out.any():
        moves = moves[out] / np.maximum(np.abs(moves[out]).max(axis=0), 1e-300)
        moves /= np.abs(moves).max(axis=1, keepdims=True)
        distinct, places = np.unique(moves, axis=0, return_inverse=True)
        out[out] = movable(distinct)[places.ravel()]
    return out


def in_constant_groups(effects: Effects, pulls: Array) -> Array:
    """The rows of each level whose rows are all pulled one way, perhaps once others are gone."""
    out = np.zeros(len(pulls), dtype=bool)
    while pulls.any():
        kept = 1.0 - out
        counts = effects.sums(kept)
        found = effects.times(1.0 * (np.abs(effects.sums(kept * pulls)) == counts)) > 0
        # Taking out zeros leaves every other level its positive rows.
        if not (found & ~out).any() or pulls.max() <= 0:
            return out | found
        out |= found
    return out


def separated_under(layout: Layout, rows: Rows, cols: Array, pulls: Array, doubt: Array) -> Array:
    """`separated`, with absorbed effects beside the columns."""
    out = np.zeros(len(pulls), dtype=bool)
    if doubt.any():
        columns = rows.raw(cols).T
        if doubt.all():
            columns -= columns.mean(axis=1, keepdims=True)
            columns *= reciprocal(np.abs(columns).max(axis=1, keepdims=True))
            moves = sparse.hstack([layout.effects.incidence(), sparse.csr_matrix(columns.T)])
            return movable(sparse.diags(pulls) @ moves)
        moves = free_moves(Solver(layout, 1.0 - doubt), columns, rows.design.precision_of(cols))
        out[doubt] = _movable_rows(moves * pulls[doubt, None])
    return out


def near_the_edge(y: Array, family: Family, index: Array, weights: Array) -> Array:
    """The rows of a binary outcome that may be separated, at a settled fit.

    Its residuals sum to zero against every column, so no direction can move only forwards the
    rows whose residuals are not near zero. Those rows need no program.
    """
    level = weights @ y
    return (pull(y, family) != 0) & (np.abs(y - family.mean(index)) < _NEAR * level * (1 - level))


def separated_at(objective: Likelihood, cols: Array, index: Array, settled: bool) -> Array:
    """The separated rows, given the index at which Newton's method stopped."""
    rows, y, family = objective.rows, objective.y, objective.family
    pulls = pull(y, family)
    if (pulls * (index - rows.offset) > 0).all():
        return pulls != 0
    doubt = near_the_edge(y, family, index, objective.weights) if settled else pulls != 0
    return separated(rows, cols, pulls, doubt)
