"""Solves the absorbed effects' normal equations for the many averages of an event study."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._design import tuning
from ..._design.network import members
from ..._linalg import Array, solve_psd, whitener
from ..base import warn_not_converged
from .cell_effects import CellFit


class _Period(NamedTuple):
    """The `levels` whose rows all lie in one period, and their part of the Hessian."""

    levels: Array
    #: W, where ``W W'`` is a generalised inverse of the Hessian among them.
    white: Array
    #: The Hessian between them and the levels that last, as a sparse matrix.
    cross: Any


class LevelSolver:
    """Solves ``F' W F u = t``, where F is a fit's `dummies` and W its curvature.

    A level either lasts over several periods, as a pair's does, or is brief. No row joins brief
    levels of two periods, so those are eliminated one period at a time. That leaves a dense system
    in the lasting levels, whose size does not grow with the periods. If it is large beside the
    `n_averages` to be solved for, each u is found by iteration.
    """

    def __init__(self, fit: CellFit, period: Array, n_averages: int) -> None:
        """Sort the levels by `period`, which has each row's."""
        self._state = fit.state
        self.dummies = dummies = fit.state.layout.effects.incidence()
        periods = np.repeat(period, np.diff(dummies.indptr))
        # Give each level the period of one of its rows, and then -1 if any of its rows has another.
        level_period = np.zeros(dummies.shape[1], dtype=int)
        level_period[dummies.indices] = periods
        level_period[dummies.indices[level_period[dummies.indices] != periods]] = -1
        self._lasting, *self._brief = members(level_period + 1)
        most = min(tuning.LEVELS_PER_AVERAGE * n_averages, tuning.LASTING_LEVELS)
        self._eliminates = len(self._lasting) <= most

    def solve(self, totals: Any) -> Array:
        """Solve for each row t of the sparse `totals`, and return the u as levels by estimates."""
        if self._eliminates:
            return self._solve_by_period(totals.T.tocsr())
        demeaner = self._state.demeaner
        solution = np.column_stack([demeaner.solve_totals(t.toarray()[0], 1e-9) for t in totals])
        if not demeaner.converged:
            warn_not_converged(self._state.rows.design)
        return solution

    @cached_property
    def _eliminated(self) -> tuple[list[_Period], Array]:
        """The periods, and the Hessian in the lasting levels once the brief ones have adjusted.

        A brief level has rows in one period only, as an exporter-year does, and a lasting one spans
        periods. The solves for an event study's standard errors share this elimination.
        """
        hessian = (self.dummies.T @ sparse.diags(self._state.curvature) @ self.dummies).tocsr()
        with_lasting, periods = hessian[:, self._lasting], []
        reduced = with_lasting[self._lasting].toarray()
        for levels in self._brief:
            white, cross = whitener(hessian[levels][:, levels].toarray()), with_lasting[levels]
            periods.append(_Period(levels, white, cross))
            explained = cross.T @ white
            reduced -= explained @ explained.T
        return periods, reduced

    def _solve_by_period(self, totals: Any) -> Array:
        """Solve for the sparse `totals`, levels by estimates, first in the lasting levels.

        The solution is u in ``F' W F u = totals``, from which an event study's influence function
        is built.
        """
        (periods, reduced), solution = self._eliminated, totals.toarray()
        remainder = solution[self._lasting]
        for levels, white, cross in periods:
            remainder -= cross.T @ (white @ (totals[levels].T @ white).T)
        solution[self._lasting] = lasting = np.ascontiguousarray(solve_psd(reduced, remainder))
        for levels, white, cross in periods:
            solution[levels] = white @ (white.T @ (solution[levels] - cross @ lasting))
        return solution
