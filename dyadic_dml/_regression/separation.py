"""Which rows a likelihood can fit perfectly, by sending coefficients to infinity.

A row is separated if some direction of the coefficients moves its linear predictor towards its
outcome, and no row's away. That is a linear program (Konis 2007; Correia, Guimaraes and Zylkin
2019).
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
from .._linalg import Array
from ..exceptions import EstimationError

#: A fitted mean this near its outcome, relative to the outcome's spread, may be on its way there.
_NEAR = 1e-4
#: A row moves if a direction of size 1 moves it by this much, and stays if by a hundredth of it.
_MARGIN = 1e-7
#: About how many rows make one program, where they can be divided.
_PROGRAM_ROWS = 2_000


def solve_separation_lp(moves: Any) -> Array:
    """Flag the rows of ``moves @ b`` that some b makes positive while it makes none negative.

    `moves` is rows by directions, signed so that a positive move is towards the row's outcome. The
    solver's time grows faster than its rows, so sets of rows that share no direction are given to
    it a few at a time.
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
    """Flag the separated rows of the sparse matrix `moves`, by a series of linear programs.

    Each program maximises the sum of ``moves @ b`` over b in [-1, 1], with no entry negative. Rows
    that come out positive are separated. They are left out of the next program, since enough of
    this b outweighs any other on them. The series ends when a program finds no more. `moves` is
    rows by directions, signed so that a positive move takes a row towards its outcome. A separated
    row is one that the model can predict perfectly, and the fit drops it.
    """
    flags = np.zeros(moves.shape[0], dtype=bool)
    while not flags.all():
        undecided = moves[~flags]
        # The solver can fail where the moves' own noise is at its tolerance.
        for tolerance in (_MARGIN / 100, _MARGIN / 10):
            program = optimize.linprog(
                -np.asarray(undecided.sum(axis=0)).ravel(),
                A_ub=-undecided,
                b_ub=np.zeros(undecided.shape[0]),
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
        if not (positive := undecided @ program.x > _MARGIN).any():
            break
        flags[~flags] = positive
    return flags


def separated(rows: Rows, cols: Array, signs: Array, candidates: Array) -> Array:
    """Flag the `candidates` that are separated by a combination of the columns `cols`.

    The combination must be zero on every row that is not a candidate. `signs` is 1 or -1 for a row
    whose likelihood rises without end as its linear predictor rises or falls, and otherwise 0.
    """
    out = np.zeros(len(rows), dtype=bool)
    if not candidates.any():
        return out
    if candidates.all():
        rows.matrix.check_local(
            "The test for perfect prediction, in a fit that does not settle,",
            "Look for extreme values and for a column that restates the outcome",
        )
        return _separated_rows(rows.matrix.read(cols) * signs[:, None])
    if not len(directions := null_space(rows.take(~candidates), cols)):
        return out
    used, suspects = np.flatnonzero(directions.any(axis=0)), np.flatnonzero(candidates)
    precision = 10 * rows.design.precision_of(used)
    noise = np.maximum(precision, 1e-9), precision * np.abs(rows.design.shift[used])
    by_part = by_rows(
        rows.take(suspects), used, partial(_moves, directions[:, used].T, *noise), suspects
    )
    moving, moves = map(np.concatenate, zip(*by_part, strict=True))
    out[moving] = _separated_rows(moves * signs[moving, None])
    return out


def _moves(
    directions: Array, relative: Array, absolute: Array, read: Read, numbers: Array
) -> tuple[Array, Array]:
    """Compute how some rows' linear predictors move along `directions` (columns by directions).

    `read` gives the rows' regressors, and `numbers` identifies the rows. A move counts as zero if
    the columns' `relative` and `absolute` rounding errors could explain it. Returns the numbers of
    the rows that move at all, and their moves. The test for perfect prediction then looks for a
    direction that moves rows only towards their outcomes.
    """
    x = read(np.arange(len(numbers)))
    moves = x @ directions
    moves[np.abs(moves) <= (np.abs(x) * relative + absolute) @ np.abs(directions)] = 0
    moving = moves.any(axis=1)
    return numbers[moving], moves[moving]


def distinct_moves(moves: Any, scale: Array) -> tuple[Any, Array]:
    """Reduce `moves` (rows by directions) to its distinct non-zero rows, to shorten the program.

    Each direction is divided by its `scale`, and each row by its largest entry. Returns the
    distinct rows, and each original row's place among them, or -1 if it is zero. Rows are told
    apart by two random combinations of their entries, which leaves a sparse matrix sparse.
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
    """Flag the separated rows, given their dense `moves` (rows by directions) towards the outcome.

    Only distinct rows enter the program. A row that never moves has the place -1, and gets False. A
    separated row is one that the model can predict perfectly, and the fit drops it.
    """
    distinct, places = distinct_moves(moves, np.abs(moves).max(axis=0, initial=0))
    return np.append(solve_separation_lp(distinct), False)[places]


def nearly_separated(y: Array, family: Family, linpred: Array, level: float) -> Array:
    """Flag the rows of a binary outcome that a settled fit predicts almost perfectly.

    Only those can be separated. At a maximum the residuals sum to zero against every column, so a
    direction that moves a row with a sizeable residual forwards must move another back. `level` is
    the outcome's mean.
    """
    is_close = np.abs(y - family.mean(linpred)) < _NEAR * level * (1 - level)
    return (family.recession_sign(y) != 0) & is_close


def separated_at(rows: Rows, family: Family, cols: Array, linpred: Array, settled: bool) -> Array:
    """Flag the separated rows, given the linear predictor at which Newton's method stopped.

    If that predictor already has every row on its outcome's side, all are separated. Otherwise the
    rows that are fitted almost perfectly are checked or, if the fit has not `settled`, all whose
    outcome is at a bound.
    """
    signs = family.recession_sign(rows.y)
    if (signs * (linpred - rows.offset) > 0).all():
        return signs != 0
    level = float(rows.weights @ rows.y)
    candidates = nearly_separated(rows.y, family, linpred, level) if settled else signs != 0
    return separated(rows, cols, signs, candidates)
