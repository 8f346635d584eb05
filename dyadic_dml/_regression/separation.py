"""Which rows a likelihood can fit perfectly, by sending coefficients to infinity.

A row is separated if some direction moves its linear predictor towards its outcome, and no
row's away.
That is a linear program (Konis 2007; Correia, Guimaraes and Zylkin 2019).
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from .._design.batches import by_rows
from .._design.design import Rows
from .._design.matrix import Read
from .._design.network import column_sets, members
from .._design.rank import null_space
from .._fixef.blocks import batch_numbers
from .._glm.families import Family
from .._glm.objectives import Likelihood
from .._linalg import Array
from ..exceptions import EstimationError

#: A fitted mean this near its outcome, relative to the outcome's spread, may be on its way there.
_NEAR = 1e-4
#: A row moves if a direction of size 1 moves it by this much, and stays if by a hundredth of it.
_MARGIN = 1e-7
#: About how many rows make one program, where they can be divided.
_PROGRAM_ROWS = 2_000


def solve_separation_lp(moves: Any) -> Array:
    """The rows of ``moves @ b`` that can be positive while none is negative.

    The solver's time grows faster than its rows, so sets of rows that share no direction are
    given to it a few at a time.
    """
    moves, out = sparse.csr_matrix(moves), np.zeros(moves.shape[0], dtype=bool)
    if not len(moving := np.flatnonzero(np.diff(moves.indptr))):
        return out
    sets = column_sets(moves)[moves.indices[moves.indptr[moving]]]
    for rows in members(batch_numbers(np.bincount(sets), _PROGRAM_ROWS)[sets]):
        part = moves[moving[rows]]
        out[moving[rows]] = _by_programs(part[:, np.unique(part.indices)])
    return out


def _by_programs(moves: Any) -> Array:
    """Each program finds some such rows, by the greatest sum over b in the unit cube.

    Those rows then bind no longer, since enough of that b outweighs any other.
    """
    out = np.zeros(moves.shape[0], dtype=bool)
    while not out.all():
        left = moves[~out]
        # The solver can fail where the moves' own noise is at its tolerance.
        for tolerance in (_MARGIN / 100, _MARGIN / 10):
            program = optimize.linprog(
                -np.asarray(left.sum(axis=0)).ravel(),
                A_ub=-left,
                b_ub=np.zeros(left.shape[0]),
                bounds=(-1, 1),
                options={"primal_feasibility_tolerance": tolerance},
            )
            if program.success:
                break
        else:
            raise EstimationError(
                f"The test for perfect prediction failed: {program.message} Look for extreme "
                "values."
            )
        if not (found := left @ program.x > _MARGIN).any():
            break
        out[~out] = found
    return out


def separated(rows: Rows, cols: Array, signs: Array, candidates: Array) -> Array:
    """Flags for the `candidates` that are separated, by directions that move no other row."""
    out = np.zeros(len(rows), dtype=bool)
    if not candidates.any():
        return out
    if candidates.all():
        rows.matrix.check_local(
            "The test for perfect prediction, in a fit that does not settle,",
            "Look for extreme values and for a column that restates the outcome",
        )
        return _separated_rows(rows.matrix.read(cols) * signs[:, None])
    if not len(free := null_space(rows.take(~candidates), cols)):
        return out
    used, suspects = np.flatnonzero(free.any(axis=0)), np.flatnonzero(candidates)
    precision = 10 * rows.design.precision_of(used)
    noise = np.maximum(precision, 1e-9), precision * np.abs(rows.design.shift[used])
    found = by_rows(rows.take(suspects), used, partial(_moves, free[:, used].T, *noise), suspects)
    moving, moves = map(np.concatenate, zip(*found, strict=True))
    out[moving] = _separated_rows(moves * signs[moving, None])
    return out


def _moves(
    directions: Array, relative: Array, absolute: Array, read: Read, numbers: Array
) -> tuple[Array, Array]:
    """The numbers of the rows that move beyond the columns' noise, and by how much."""
    x = read(np.arange(len(numbers)))
    moves = x @ directions
    moves[np.abs(moves) <= (np.abs(x) * relative + absolute) @ np.abs(directions)] = 0
    moving = moves.any(axis=1)
    return numbers[moving], moves[moving]


def distinct_moves(moves: Any, scale: Array) -> tuple[Any, Array]:
    """The distinct rows that move at all, scaled alike; and each row's place among them, or -1.

    `scale` is the size of each direction. Rows are told apart by two random combinations of their
    entries, which leaves a sparse matrix sparse.
    """
    moves, places = sparse.csr_matrix(moves), np.full(moves.shape[0], -1)
    if not len(moving := np.flatnonzero(np.diff(moves.indptr))):
        return moves[moving], places
    moves = moves[moving].sorted_indices()
    moves.data /= scale[moves.indices]
    moves.data /= np.repeat(abs(moves).max(axis=1).toarray(), np.diff(moves.indptr))
    keys = moves @ (np.random.default_rng(0).standard_normal((len(scale), 2)) @ [1, 1j])
    _, firsts, places[moving] = np.unique(keys, return_index=True, return_inverse=True)
    return moves[firsts], places


def _separated_rows(moves: Array) -> Array:
    distinct, places = distinct_moves(moves, np.abs(moves).max(axis=0, initial=0))
    return np.append(solve_separation_lp(distinct), False)[places]


def nearly_separated(y: Array, family: Family, linpred: Array, level: float) -> Array:
    """The rows of a binary outcome that may be separated, at a settled fit.

    Its residuals sum to zero against every column, so no direction can move only forwards the
    rows whose residuals are not near zero. Those rows need no program. `level` is the
    outcome's mean.
    """
    return (family.recession_sign(y) != 0) & (
        np.abs(y - family.mean(linpred)) < _NEAR * level * (1 - level)
    )


def separated_at(objective: Likelihood, cols: Array, linpred: Array, settled: bool) -> Array:
    """The separated rows, given the linear predictor at which Newton's method stopped."""
    rows, y, family = objective.rows, objective.y, objective.family
    signs = family.recession_sign(y)
    if (signs * (linpred - rows.offset) > 0).all():
        return signs != 0
    level = float(objective.weights @ y)
    candidates = nearly_separated(y, family, linpred, level) if settled else signs != 0
    return separated(rows, cols, signs, candidates)
