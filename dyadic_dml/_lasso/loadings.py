"""Penalty loadings: the standard errors of the mean of (residual x column), at one fit.

The unpenalised columns are first partialled out of each column (Frisch-Waugh-Lovell), so that
shifting it changes nothing. For a likelihood, that regression has the current IRLS weights.
"""

import numpy as np

from .._linalg import Array, solve_psd
from .problem import Problem


def _positive(problem: Problem, variance: Array) -> Array:
    """The loadings from their variances, with a floor so that every penalty is positive.

    The variance is zero for a column that fits its few rows exactly.
    """
    least = 1e-12 * np.maximum(problem.partial_variance, 0) * problem.outcome_scale**2
    return np.sqrt(np.maximum(variance, least))


class RowLoadings:
    """Heteroskedasticity-robust loadings, for independent rows.

    `values` has ``sqrt(sum_r e_r^2 x_r^2)`` for each column, where e is the weighted residual and x
    the partialled-out column. `score` is the score at the fit.
    """

    def __init__(self, problem: Problem, coef: Array) -> None:
        matrix, free, projection = problem.objective.rows.matrix, problem.free, problem.projection
        residual, curvature = problem.objective.row_terms(coef)
        if not problem.linear:
            across = matrix.gram(curvature, n_lassos=0).columns(free)
            projection = solve_psd(across[free], across.T)
        spread = matrix.gram(residual**2, n_lassos=0)
        across = spread.columns(free).T
        partialled = (across[:, free] @ projection - 2 * across) * projection
        self.score = problem.objective.score(coef)
        self.values = _positive(problem, spread.diagonal + partialled.sum(axis=0))

    def apply_floor(self, cols: Array) -> bool:
        """These loadings have no floor, so none rises."""
        return False


class NodeLoadings:
    """Loadings clustered by node, with the attributes of `RowLoadings`.

    `values` has ``sqrt(c sum_i s_i^2)``, where s_i is the centred sum of ``e_r x_r`` over node i's
    rows. With N nodes and k selected controls, ``c = N / max(N - 2 k, N / 4)``.
    """

    def __init__(self, problem: Problem, coef: Array) -> None:
        objective, free = problem.objective, problem.free
        rows = self._rows = objective.rows
        self._problem, self._floored = problem, np.zeros(objective.width, dtype=bool)
        self._residual, self._curvature = terms = objective.row_terms(coef)
        linear = problem.linear
        sums, across = rows.matrix.node_cross(rows.network, *terms, free[:0] if linear else free)
        self._projection = problem.projection if linear else solve_psd(across[free], across.T)
        self.score = sums.sum(axis=0) / 2
        sums -= sums[:, free] @ self._projection
        self._mean = sums.sum(axis=0) / 2
        degree = rows.network.node_sums(objective.weights)
        sums = sums[:-1] - np.outer(degree, self._mean)
        # A selected control takes about two nodes' worth of variation out of the residuals: one
        # for its coefficient, and one for having been picked.
        n_nodes = np.count_nonzero(degree)
        inflation = n_nodes / max(n_nodes - 2 * len(problem.support(coef)), n_nodes / 4)
        self.values = _positive(problem, inflation * (sums**2).sum(axis=0))
        self._pooled = np.square(np.bincount(rows.pair, self._residual)).sum() / terms[1].sum()
        self._across = across
        # Where a guess puts the floor near, it is set now. That spares solving again for each
        # rare column that would enter in turn.
        guess = self._pooled * terms[1].sum() * problem.partial_variance
        self._raise_to_typical(np.flatnonzero(4 * guess > self.values**2))

    def _raise_to_typical(self, cols: Array) -> None:
        """Raise loadings to the pair-clustered standard error under homoskedasticity.

        A rare dummy whose few rows have no links has a robust standard error near zero, and would
        otherwise enter with a wild coefficient.
        """
        left = self._problem.partial_variance[cols]
        if len(cols) and not self._problem.linear:
            explained = (self._across[cols].T * self._projection[:, cols]).sum(axis=0)
            left = self._rows.matrix.squares(self._curvature, cols) - explained
        self.values[cols] = np.sqrt(np.maximum(self.values[cols] ** 2, self._pooled * left))

    def apply_floor(self, cols: Array) -> bool:
        """Raise these loadings to at least their pair-clustered standard errors. Did any rise?

        Both the homoskedastic and the robust one are floors. A higher penalty cannot matter to a
        column that is left out, so only selected ones need it.
        """
        problem, rows = self._problem, self._rows
        cols = cols[~self._floored[cols]]
        before, self._floored[cols] = self.values[cols], True
        self._raise_to_typical(cols)
        for col in cols:
            coef = np.zeros(len(self.values))
            coef[problem.free], coef[col] = -self._projection[:, col], 1
            terms = rows.matrix.times(coef) * self._residual
            terms -= self._mean[col] * problem.objective.weights
            # By Cauchy-Schwarz this is a bound, which mostly spares the sum by pair.
            if rows.design.network.most_per_pair * (terms @ terms) > self.values[col] ** 2:
                floor = np.linalg.norm(np.bincount(rows.pair, terms))
                self.values[col] = max(self.values[col], floor)
        return bool((self.values[cols] > before * (1 + 1e-12)).any())
