"""Columns with no coefficient of their own, and whether a change needs one."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._estimators.estimate import Estimate
from .._linalg.matrices import Array, solve_psd
from .._losses.changes import Change
from .._regression.absorbed import linear_solver
from .._rows.dense import Dense
from .._rows.design import Design, Rows
from .._rows.rank import LENGTH_TOL, spanned

#: What is left of a column that absorbed effects span, and of a change that keeps a relation.
_TOL = 1e-6


class Redundant:
    """`lost` are those of `cols` that the fit left out or, after selection, would have to."""

    def __init__(self, design: Design, estimate: Estimate, cols: Array) -> None:
        self._design = design
        if estimate.columns is not None:
            self.lost, self._kept = np.setdiff1d(cols, estimate.columns), estimate.columns
            return
        more = np.setdiff1d(cols, design.targets)
        others = np.concatenate(
            [design.constant, np.setdiff1d(design.always, more), design.targets]
        )
        self.lost = more
        if len(more):
            tol = LENGTH_TOL if design.effects is None else _TOL
            self.lost = spanned(self._cleared(np.append(others, more)), more, others, tol)
        self._kept = np.append(others, np.setdiff1d(more, self.lost))

    def _cleared(self, cols: Array) -> Design:
        """The design with the absorbed effects taken out of these columns."""
        design = self._design
        if design.effects is None:
            return design
        given = design.matrix.read(cols)
        spread, left = given.std(axis=0), linear_solver(design).cleared(given.T.copy())[0].T
        matrix = np.zeros(design.matrix.shape)
        matrix[:, cols] = left * (left.std(axis=0) > _TOL * spread) * (spread > 0)
        return replace(design, matrix=Dense(matrix), effects=None)

    @cached_property
    def _relations(self) -> Array:
        """All columns by `lost`: each as a combination of those kept."""
        cols, size = np.append(self._kept, self.lost), len(self._kept)
        rows = Rows(self._cleared(cols))
        gram = rows.matrix.block(rows.weights, cols)
        out = np.zeros((len(self._design.names), len(self.lost)))
        out[self._kept] = solve_psd(gram[:size, :size], gram[:size, size:])
        return out

    def needed(self, cols: Array, change: Change) -> list[int]:
        """The lost columns that a change in `cols` takes out of their relation to the others."""
        moves = [change.end] if change.start is None else [change.end, change.start]
        return [
            int(col)
            for k, col in enumerate(self.lost)
            if col in cols and any(self._breaks(k, cols, move) for move in moves)
        ]

    def _breaks(self, k: int, cols: Array, move: Array) -> bool:
        own = move[:, cols == self.lost[k]][:, 0]
        if not own.any():
            return False
        coef = self._relations[cols, k]
        size = np.abs(own) + np.abs(move) @ np.abs(coef)
        return bool(np.abs(own - move @ coef).max() > _TOL * size.max())
