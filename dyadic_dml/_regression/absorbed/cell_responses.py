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
        """For the coefficients at the places `slopes`, then averages whose `shares` are fixed."""
        state, dummies = fit.state, fit.state.layout.effects.incidence()
        # The cells are the last term, and their effects are relative to the first of them.
        others = sparse.csr_matrix((len(slopes) + shares.shape[0], dummies.shape[1] - fit.size))
        contrasts = sparse.hstack([-shares.sum(axis=1), shares[:, 1:]])
        contrasts = sparse.vstack([sparse.csr_matrix((len(slopes), fit.size)), contrasts])
        totals = sparse.hstack([others, contrasts], format="csr")
        by_level = _solve(fit, dummies, period, totals)
        moved = -(dummies.T @ (state.rows.raw(fit.cols) * state.curvature[:, None])).T @ by_level
        moved[slopes, np.arange(len(slopes))] = 1
        hessian = outer_sum(state.columns, state.curvature)
        by_column = solve_psd(hessian, fit.solution.irls.basis.T @ moved)
        # F and X are orthogonal under the curvature, so their parts add.
        inverse = totals @ by_level + by_column.T @ hessian @ by_column
        inverse = (inverse + inverse.T) / 2
        return cls(dummies, state.columns.T, state.residual, by_level, by_column, inverse)

    def on_rows(self, place: int) -> Array:
        """One estimate's response to each row."""
        return self.dummies @ self.by_level[:, place] + self.columns @ self.by_column[:, place]

    def influence_by(self, groups: Array) -> Array:
        """The influence function, summed within groups of rows."""
        summing = sparse.csr_matrix((self.residual, (groups, np.arange(len(groups)))))
        return summing @ self.dummies @ self.by_level + summing @ self.columns @ self.by_column

    def information(self, curvature: Array, place: int) -> Array:
        """Each row's `curvature` times the square of one estimate's response to it."""
        by_level, by_column = self.by_level[:, place], self.by_column[:, place]
        return curvature * (self.dummies @ by_level + self.columns @ by_column) ** 2

    def _row_squares(self) -> Array:
        """The sum over rows of the influence function's outer products."""
        weights = self.residual**2
        weighted = self.dummies.T @ sparse.diags(weights)
        gram = weighted @ self.dummies
        out = self.by_level.T @ (weighted @ self.columns) @ (2 * self.by_column)
        for part in chunks(len(out), len(self.by_level), least=64):
            out[:, part] += self.by_level.T @ (gram @ self.by_level[:, part])
        out += self.by_column.T @ outer_sum(self.columns.T, weights) @ self.by_column
        return (out + out.T) / 2

    def sandwich(self, network: Network) -> Sandwich:
        by_pair = self.influence_by(network.pair)
        pairs, identity = network.take(one_of_each(network.pair)), np.eye(by_pair.shape[1])
        parts = Sandwich.from_scores(pairs, lambda rows: by_pair[rows], identity)
        return replace(parts, row=self._row_squares())


def _solve(fit: CellFit, dummies: Any, period: Array, totals: Any) -> Array:
    """Levels by averages: the effects whose sums by level, under the curvature, are `totals`."""
    state, n_levels = fit.state, dummies.shape[1]
    periods = np.repeat(period, np.diff(dummies.indptr))
    level_period = np.zeros(n_levels, dtype=int)
    level_period[dummies.indices] = periods
    level_period[dummies.indices[level_period[dummies.indices] != periods]] = -1
    if (level_period < 0).sum() <= tuning.LEVELS_PER_AVERAGE * totals.shape[0]:
        hessian = (dummies.T @ sparse.diags(state.curvature) @ dummies).tocsr()
        return _solve_by_period(hessian, level_period, totals.T.tocsr())
    out = np.column_stack([state.demeaner.solve_totals(row.toarray()[0], 1e-9) for row in totals])
    if not state.demeaner.converged:
        warn_not_converged(state.rows.design)
    return out


def _solve_by_period(hessian: Any, level_period: Array, totals: Any) -> Array:
    """Block elimination. `level_period` is -1 for a level that lasts over several periods.

    No row joins levels of two periods, so those are eliminated one period at a time. That leaves a
    system in the lasting levels, whose size does not grow with the periods.
    """
    lasting, *blocks = members(level_period + 1)
    passing, ends = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
    inner, ties = hessian[passing][:, passing], hessian[lasting][:, passing]
    white = sparse.block_diag(
        [whitener(inner[a:b, a:b].toarray()) for a, b in pairwise(ends)], format="csc"
    )
    reduced = hessian[lasting][:, lasting].toarray()
    for part in chunks(white.shape[1], len(lasting)):
        explained = (ties @ white[:, part]).toarray()
        reduced -= explained @ explained.T
    whitened, out = white.T @ totals[passing], np.empty(totals.shape)
    out[lasting] = solve_psd(reduced, (totals[lasting] - ties @ (white @ whitened)).toarray())
    for part in chunks(out.shape[1], len(out), least=64):
        left = whitened[:, part].toarray() - white.T @ (ties.T @ out[lasting, part])
        out[passing, part] = white @ left
    return out
