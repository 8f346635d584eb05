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
from .._design.effects import Effects
from .._design.matrix import Read
from .._design.rank import null_space
from .._fixef.demean import Demeaner
from .._fixef.directions import free_directions
from .._fixef.layout import EffectsLayout, reciprocal
from .._glm.families import Family
from .._glm.objectives import Likelihood
from .._linalg import Array
from ..exceptions import EstimationError

#: A fitted mean this near its outcome, relative to the outcome's spread, may be on its way there.
_NEAR = 1e-4
#: A row moves if a direction of size 1 moves it by this much, and stays if by a hundredth of it.
_MARGIN = 1e-7


def solve_separation_lp(moves: Any) -> Array:
    """The rows of ``moves @ b`` that can be positive while none is negative.

    Each program finds some, by the greatest sum over b in the unit cube. Those rows then bind no
    longer, since enough of that b outweighs any other.
    """
    moves, out = sparse.csr_matrix(moves), np.zeros(moves.shape[0], dtype=bool)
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


def _separated_rows(moves: Array) -> Array:
    """`solve_separation_lp`, on the distinct rows that move at all, scaled alike."""
    out = np.asarray(moves.any(axis=1))
    if out.any():
        moves = moves[out] / np.maximum(np.abs(moves[out]).max(axis=0), 1e-300)
        moves /= np.abs(moves).max(axis=1, keepdims=True)
        distinct, places = np.unique(moves, axis=0, return_inverse=True)
        out[out] = solve_separation_lp(distinct)[places.ravel()]
    return out


def in_constant_groups(effects: Effects, signs: Array) -> Array:
    """The rows of each level whose rows are all pulled one way, perhaps once others are gone."""
    out = np.zeros(len(signs), dtype=bool)
    while signs.any():
        kept = 1.0 - out
        counts = effects.sums(kept)
        found = effects.times(1.0 * (np.abs(effects.sums(kept * signs)) == counts)) > 0
        # Taking out zeros leaves every other level its positive rows.
        if not (found & ~out).any() or signs.max() <= 0:
            return out | found
        out |= found
    return out


def separated_under(
    layout: EffectsLayout, rows: Rows, cols: Array, signs: Array, candidates: Array
) -> Array:
    """`separated`, with absorbed effects beside the columns."""
    out = np.zeros(len(signs), dtype=bool)
    if candidates.any():
        columns = rows.raw(cols).T
        if candidates.all():
            columns -= columns.mean(axis=1, keepdims=True)
            columns *= reciprocal(np.abs(columns).max(axis=1, keepdims=True))
            moves = sparse.hstack([layout.effects.incidence(), sparse.csr_matrix(columns.T)])
            return solve_separation_lp(sparse.diags(signs) @ moves)
        moves = free_directions(
            Demeaner(layout, 1.0 - candidates), columns, rows.design.precision_of(cols)
        )
        out[candidates] = _separated_rows(moves * signs[candidates, None])
    return out


def nearly_separated(y: Array, family: Family, linpred: Array, weights: Array) -> Array:
    """The rows of a binary outcome that may be separated, at a settled fit.

    Its residuals sum to zero against every column, so no direction can move only forwards the
    rows whose residuals are not near zero. Those rows need no program.
    """
    level = weights @ y
    return (family.recession_sign(y) != 0) & (
        np.abs(y - family.mean(linpred)) < _NEAR * level * (1 - level)
    )


def separated_at(objective: Likelihood, cols: Array, linpred: Array, settled: bool) -> Array:
    """The separated rows, given the linear predictor at which Newton's method stopped."""
    rows, y, family = objective.rows, objective.y, objective.family
    signs = family.recession_sign(y)
    if (signs * (linpred - rows.offset) > 0).all():
        return signs != 0
    candidates = nearly_separated(y, family, linpred, objective.weights) if settled else signs != 0
    return separated(rows, cols, signs, candidates)
