"""Columns with no coefficient of their own, and whether a change needs one."""

from functools import cached_property

import numpy as np

from ..._design.design import Design, Rows
from ..._design.rank import spanned
from ..._estimators.estimate import Estimate
from ..._glm.changes import Change
from ..._linalg import Array, outer_sum, solve_psd
from ..._regression.absorbed.demeaned import demeaner_of
from ..._regression.absorbed.maximum import identified

#: What is left of a change that keeps a relation.
_TOL = 1e-6


class Redundant:
    """`lost` are those of `cols` that the fit left out or, after selection, would have to."""

    def __init__(self, design: Design, estimate: Estimate, cols: Array) -> None:
        self._design = design
        if (fitted := estimate.regression.columns) is not None:
            self.lost, self._kept = np.setdiff1d(cols, fitted), fitted
            return
        more = np.setdiff1d(cols, design.targets)
        others = np.concatenate(
            [design.constant, np.setdiff1d(design.always, more), design.targets]
        )
        self.lost = more
        if len(more) and design.effects is None:
            self.lost = spanned(design, more, others)
        elif len(more):
            self.lost = np.setdiff1d(more, identified(design, np.append(others, more)))
        self._kept = np.append(others, np.setdiff1d(more, self.lost))

    @cached_property
    def _relations(self) -> Array:
        """All columns by `lost`: each as a combination of those kept."""
        cols, size = np.append(self._kept, self.lost), len(self._kept)
        rows = Rows(self._design)
        if self._design.effects is None:
            gram = rows.matrix.sub_gram(rows.weights, cols)
        else:
            demeaner, x = demeaner_of(self._design), rows.raw(cols).T
            noise = self._design.precision_of(cols) * demeaner.lengths(x)
            gram = outer_sum(demeaner.demean(x, noise)[0], rows.weights)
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
