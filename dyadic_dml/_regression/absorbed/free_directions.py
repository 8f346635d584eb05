"""Directions of the effects that change the linear predictor only on rows of zero weight.

The check for separation gives zero weight to the rows that may be separated, and searches these.
Sparse data have many, each on a few rows, so they are kept in a sparse matrix.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._design.network import column_sets
from ..._fixef.demean import Demeaner
from ..._linalg import Array

#: About the most entries that one pivot may add to the equations.
_FILL = 16
_NOISE = 1e-6


def free_directions(demeaner: Demeaner) -> Any:
    """Those changes in the linear predictor: the rows of zero weight by directions.

    Regress a random sum of effects on the effects, on the rows with weight: its residual is a
    random such change. So the directions are complete once one more of those adds nothing. Where
    elimination has missed some, its part in each block is a new direction.
    """
    effects, free = demeaner.layout.effects, demeaner.weights == 0
    rng, directions = np.random.default_rng(0), None
    while True:
        probe = effects.times(rng.standard_normal(sum(effects.sizes)))
        probe -= effects.times(demeaner.solve(demeaner.weights * probe, 1e-10))
        if directions is None:
            if np.abs(probe[free]).max() <= _NOISE:
                return sparse.csr_matrix((free.sum(), 0))
            dummies = effects.incidence()
            directions, block = _by_elimination(dummies, free), column_sets(dummies)
            block = block[dummies.indices[dummies.indptr[:-1]]][free]
        lacking = np.unique(block[np.abs(_unexplained(directions, probe[free])) > _NOISE])
        if not len(lacking):
            return directions
        probe -= effects.times(demeaner.solve(demeaner.weights * probe, 1e-6))
        by_block = sparse.csc_matrix((probe[free], (np.arange(len(block)), block)))
        directions = sparse.hstack([directions, _without_noise(by_block[:, lacking])], "csr")


def _unexplained(directions: Any, change: Array) -> Array:
    """The least squares residual. A ridge allows dependent directions, and repeats undo it."""
    if not directions.shape[1]:
        return change
    gram = directions.T @ directions
    gram = (gram + sparse.diags(1e-12 * gram.diagonal() + 1e-30)).tocsc()
    factor = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    for _ in range(3):
        change = change - directions @ factor.solve(directions.T @ change)
    return change


def _without_noise(moves: Any) -> Any:
    moves.data[np.abs(moves.data) <= 1e-9] = 0
    moves.eliminate_zeros()
    return moves


def _by_elimination(dummies: Any, free: Array) -> Any:
    """The directions that sparse elimination finds, where each row with weight is an equation.

    Such a row must not move. An unknown that no equation holds any longer is a direction.
    """
    dummies.sum_duplicates()
    equations, moves = dummies[~free], dummies[free]
    while (substitution := _substitution(equations := _nonzero_rows(equations))) is not None:
        equations, moves = equations @ substitution, moves @ substitution
    return moves[:, np.setdiff1d(_without_noise(moves).indices, equations.indices)]


def _nonzero_rows(matrix: Any) -> Any:
    return matrix[np.diff(_without_noise(matrix).indptr) > 0]


def _substitution(equations: Any) -> Any:
    """All unknowns in terms of fewer, by one round of pivots; None if no pivot is cheap.

    Pivots are 1 or 2 in size, so nothing is rounded, and none lies in another's equation.
    """
    entries, size = equations.tocoo(), equations.shape[1]
    lengths, counts = np.diff(equations.indptr)[entries.row], np.bincount(entries.col)[entries.col]
    fill = (lengths - 2.0) * (counts - 2)
    cheap = np.flatnonzero((fill <= _FILL) & np.isin(np.abs(entries.data), (1, 2)))
    if not len(cheap):
        return None
    # Markowitz's order. Ties are broken at random, or a chain would lose one link in each round.
    ties = np.random.default_rng(0).random(len(cheap))
    pivots = cheap[np.argsort((lengths[cheap] - 1.0) * (counts[cheap] - 1) + ties)]
    for place in (entries.col, entries.row):
        pivots = pivots[np.sort(np.unique(place[pivots], return_index=True)[1])]
    clashes = equations[entries.row[pivots]][:, entries.col[pivots]].tocoo()
    pivots = np.delete(pivots, np.maximum(clashes.row, clashes.col)[clashes.row != clashes.col])
    rows, solved = entries.row[pivots], entries.col[pivots]
    weights = sparse.csr_matrix((1 / entries.data[pivots], (solved, rows)), equations.shape[::-1])
    return (sparse.identity(size) - weights @ equations)[:, np.delete(np.arange(size), solved)]
