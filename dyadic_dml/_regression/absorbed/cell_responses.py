"""How averages of cell effects respond to each row, without an array of rows by averages."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..._design import tuning
from ..._design.network import Network, members, one_of_each
from ..._design.tuning import chunks
from ..._inference.sandwich import Sandwich
from ..._linalg import Array, outer_sum, solve_psd, whitener
from ..base import warn_not_converged
from .cell_effects import CellFit


@dataclass(frozen=True)
class Responses:
    """A row's influence on the estimates is its `residual` times its row of ``F U + X V``.

    F is the effects' `dummies`, and X the demeaned `columns`. U is `by_level` and V is `by_column`.
    """

    dummies: Any
    columns: Array
    residual: Array
    by_level: Array
    by_column: Array
    #: The sum over rows of the responses' outer products, each times the row's curvature.
    inverse_hessian: Array

    @classmethod
    def of(cls, fit: CellFit, period: Array, slopes: list[int], shares: Any) -> "Responses":
        """Compute the responses of the coefficients at the places `slopes`, then of some averages.

        `shares`, averages by cells, has the averages' weights, which are taken as fixed. `period`
        has each row's period. An estimate ``c' theta`` responds to a row x by ``x' H^-1 c``, and
        this solves for ``H^-1 c``, first in the effects and then in the slopes.
        """
        state, dummies = fit.state, fit.state.layout.effects.incidence()
        # The cells are the last term, and their effects are relative to the first of them.
        other_terms = sparse.csr_matrix(
            (len(slopes) + shares.shape[0], dummies.shape[1] - fit.size)
        )
        contrasts = sparse.hstack([-shares.sum(axis=1), shares[:, 1:]])
        contrasts = sparse.vstack([sparse.csr_matrix((len(slopes), fit.size)), contrasts])
        totals = sparse.hstack([other_terms, contrasts], format="csr")
        by_level = _solve_for_levels(fit, dummies, period, totals)
        # Each estimate's derivative in the slopes, once the effects have adjusted to them.
        gradient = -(dummies.T @ (state.rows.raw(fit.cols) * state.curvature[:, None])).T @ by_level
        gradient[slopes, np.arange(len(slopes))] = 1
        hessian = outer_sum(state.columns, state.curvature)
        by_column = solve_psd(hessian, fit.solution.irls.basis.T @ gradient)
        # F and X are orthogonal under the curvature, so their parts add.
        inverse = totals @ by_level + by_column.T @ hessian @ by_column
        inverse = (inverse + inverse.T) / 2
        return cls(dummies, state.columns.T, state.residual, by_level, by_column, inverse)

    def influence_by(self, groups: Array) -> Array:
        """Sum the influence function within the rows' `groups`, as groups by estimates."""
        summing = sparse.csr_matrix((self.residual, (groups, np.arange(len(groups)))))
        return summing @ self.dummies @ self.by_level + summing @ self.columns @ self.by_column

    def information(self, curvature: Array, place: int) -> Array:
        """Return each row's `curvature` times the estimate at `place`'s squared response to it."""
        response = self.dummies @ self.by_level[:, place] + self.columns @ self.by_column[:, place]
        return curvature * response**2

    def _row_squares(self) -> Array:
        """Sum the influence function's outer products over the rows: the HC0 covariance.

        With r the residuals, it is ``(F U + X V)' diag(r^2) (F U + X V)``. The product is expanded,
        so that no array of rows by estimates is made.
        """
        weights = self.residual**2
        weighted = self.dummies.T @ sparse.diags(weights)
        gram = weighted @ self.dummies
        squares = self.by_level.T @ (weighted @ self.columns) @ (2 * self.by_column)
        for chunk in chunks(len(squares), len(self.by_level), least=64):
            squares[:, chunk] += self.by_level.T @ (gram @ self.by_level[:, chunk])
        squares += self.by_column.T @ outer_sum(self.columns.T, weights) @ self.by_column
        return (squares + squares.T) / 2

    def sandwich(self, network: Network) -> Sandwich:
        """Sum the influence function by node, and its squares by pair and by row."""
        by_pair = self.influence_by(network.pair)
        pairs, identity = network.take(one_of_each(network.pair)), np.eye(by_pair.shape[1])
        of_pairs = Sandwich.from_scores(pairs, lambda rows: by_pair[rows], identity)
        return replace(of_pairs, row=self._row_squares())


def _solve_for_levels(fit: CellFit, dummies: Any, period: Array, totals: Any) -> Array:
    """Solve ``F' W F u = t`` for each row t of `totals`, and return the u as levels by estimates.

    F is the effects' `dummies` and W the fit's curvature. `period` has each row's period. If few
    levels last over several periods, the system is factorised once. Otherwise each u is found by
    iteration.
    """
    state, n_levels = fit.state, dummies.shape[1]
    periods = np.repeat(period, np.diff(dummies.indptr))
    # Give each level the period of one of its rows, and then -1 if any of its rows has another.
    level_period = np.zeros(n_levels, dtype=int)
    level_period[dummies.indices] = periods
    level_period[dummies.indices[level_period[dummies.indices] != periods]] = -1
    if (level_period < 0).sum() <= tuning.LEVELS_PER_AVERAGE * totals.shape[0]:
        hessian = (dummies.T @ sparse.diags(state.curvature) @ dummies).tocsr()
        return _solve_by_period(hessian, level_period, totals.T.tocsr())
    solution = np.column_stack(
        [state.demeaner.solve_totals(row.toarray()[0], 1e-9) for row in totals]
    )
    if not state.demeaner.converged:
        warn_not_converged(state.rows.design)
    return solution


def _solve_by_period(hessian: Any, level_period: Array, totals: Any) -> Array:
    """Solve ``hessian @ u = totals``, where `hessian` is the sparse one of the absorbed effects.

    `level_period` has each level's period, or -1 for one that lasts over several, as a pair's does.
    No row joins levels of two periods, so those are eliminated one period at a time. That leaves a
    dense system in the lasting levels, whose size does not grow with the periods.
    """
    lasting, *by_period = members(level_period + 1)
    brief, ends = np.concatenate(by_period), np.cumsum([0, *map(len, by_period)])
    inner, cross = hessian[brief][:, brief], hessian[lasting][:, brief]
    white = sparse.block_diag(
        [whitener(inner[a:b, a:b].toarray()) for a, b in pairwise(ends)], format="csc"
    )
    reduced = hessian[lasting][:, lasting].toarray()
    for chunk in chunks(white.shape[1], len(lasting)):
        explained = (cross @ white[:, chunk]).toarray()
        reduced -= explained @ explained.T
    whitened, solution = white.T @ totals[brief], np.empty(totals.shape)
    solution[lasting] = solve_psd(reduced, (totals[lasting] - cross @ (white @ whitened)).toarray())
    for chunk in chunks(solution.shape[1], len(solution), least=64):
        remainder = whitened[:, chunk].toarray() - white.T @ (cross.T @ solution[lasting, chunk])
        solution[brief, chunk] = white @ remainder
    return solution
