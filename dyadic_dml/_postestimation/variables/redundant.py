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

#: A change keeps a linear relation among columns if it misses it by less than this share of the
#: relation's terms. That leaves room for the error of numerical derivatives.
_RELATION_TOL = 1e-6


class Redundant:
    """Finds which of the design's columns `cols` have no coefficient, and lists them in `lost`.

    After an unpenalised fit, they are the ones that the fit left out. After selection, they are the
    controls among `cols` that the constant, the targets, the `always` controls, the earlier `cols`
    and any absorbed effects span.
    """

    def __init__(self, design: Design, estimate: Estimate, cols: Array) -> None:
        self._design = design
        if (fitted := estimate.regression.columns) is not None:
            self.lost, self._kept = np.setdiff1d(cols, fitted), fitted
            return
        controls = np.setdiff1d(cols, design.targets)
        other_always = np.setdiff1d(design.always, controls)
        certain = np.concatenate([design.constant, other_always, design.targets])
        self.lost = controls
        if len(controls) and design.effects is None:
            self.lost = spanned(design, controls, certain)
        elif len(controls):
            self.lost = np.setdiff1d(controls, identified(design, np.append(certain, controls)))
        self._kept = np.append(certain, np.setdiff1d(controls, self.lost))

    @cached_property
    def _relations(self) -> Array:
        """Regress each lost column on the columns that were kept, after any absorbed effects.

        The result has a row for each of the design's columns, and a column for each lost one. A
        change that keeps to these relations has an identified effect, although the lost columns
        have no coefficients.
        """
        cols, n_kept = np.append(self._kept, self.lost), len(self._kept)
        rows = Rows(self._design)
        if self._design.effects is None:
            gram = rows.matrix.sub_gram(rows.weights, cols)
        else:
            demeaner, x = demeaner_of(self._design), rows.raw(cols).T
            noise = self._design.precision_of(cols) * demeaner.lengths(x)
            gram = outer_sum(demeaner.demean(x, noise)[0], rows.weights)
        coef = np.zeros((len(self._design.names), len(self.lost)))
        coef[self._kept] = solve_psd(gram[:n_kept, :n_kept], gram[:n_kept, n_kept:])
        return coef

    def needed(self, cols: Array, change: Change) -> list[int]:
        """List the lost columns whose coefficients the effect of `change`, on `cols`, depends on.

        A lost column equals a combination of the kept ones. If the change moves it as it moves that
        combination, the kept coefficients give the effect. Otherwise the effect is not identified.
        """
        moves = change.moves.values()
        return [
            int(col)
            for k, col in enumerate(self.lost)
            if col in cols and any(self._breaks_relation(k, cols, move) for move in moves)
        ]

    def broken_by(self, move: Array) -> list[int]:
        """List the lost columns that a change takes out of their relation to the kept ones.

        `move` is rows by all the design's columns. This is stricter than `needed`: a lost column is
        listed too if it stays while the columns that it is collinear with move.
        """
        if not len(self.lost):
            return []
        misses = np.abs(move[:, self.lost] - move @ self._relations).max(axis=0, initial=0)
        return self.lost[misses > _RELATION_TOL * self._design.raw(self.lost).std(axis=0)].tolist()

    def _breaks_relation(self, k: int, cols: Array, move: Array) -> bool:
        """Say whether lost column `k` moves otherwise than the sum of kept columns that it equals.

        `move`, rows by `cols`, holds the change in each of the design's columns `cols`. If it does,
        the effect needs that column's missing coefficient, and is refused.
        """
        lost_move = move[:, cols == self.lost[k]][:, 0]
        if not lost_move.any():
            return False
        coef = self._relations[cols, k]
        size = np.abs(lost_move) + np.abs(move) @ np.abs(coef)
        return bool(np.abs(lost_move - move @ coef).max() > _RELATION_TOL * size.max())
