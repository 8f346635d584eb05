"""Penalty loadings: the standard errors of the mean of (residual x column), at one fit.

The unpenalised columns are first partialled out of each column (Frisch-Waugh-Lovell), so that
shifting it changes nothing. For a likelihood, that regression has the current IRLS weights.
"""

import numpy as np

from .._linalg import Array, solve_psd
from .problem import Problem

#: The quick guess at a loading's floor is trusted to within this factor, as a variance.
_GUESS_MARGIN = 4


def _positive_root(problem: Problem, variance: Array) -> Array:
    """Turn each column's loading `variance` into a standard error that is above zero.

    The variance is zero for a column that fits its few rows exactly, and that column would then go
    unpenalised. The floor is tiny, and is in the units of the column and the outcome.
    """
    floor = 1e-12 * np.maximum(problem.partial_variance, 0) * problem.outcome_scale**2
    return np.sqrt(np.maximum(variance, floor))


class RowLoadings:
    """Heteroskedasticity-robust loadings, for independent rows.

    `values` has ``sqrt(sum_r e_r^2 x_r^2)`` for each column, where e is the weighted residual and x
    the partialled-out column. `score` is the score at the fit.
    """

    def __init__(self, problem: Problem, coef: Array) -> None:
        """Compute the loadings from the residuals of the fit with coefficients `coef`.

        With M the Gram matrix under squared residuals, and p the projection of column x on the
        unpenalised columns F, the variance is ``M_xx - 2 p' M_Fx + p' M_FF p``.
        """
        matrix, free, projection = problem.objective.rows.matrix, problem.free, problem.projection
        residual, curvature = problem.objective.row_terms(coef)
        if not problem.linear:
            cross = matrix.gram(curvature, n_lassos=0).columns(free)
            projection = solve_psd(cross[free], cross.T)
        meat = matrix.gram(residual**2, n_lassos=0)
        cross = meat.columns(free).T
        correction = (cross[:, free] @ projection - 2 * cross) * projection
        self.score = problem.objective.score(coef)
        self.values = _positive_root(problem, meat.diagonal + correction.sum(axis=0))

    def apply_floor(self, cols: Array) -> bool:
        """Return False, since loadings for independent rows have no floor that could raise them."""
        return False


class NodeLoadings:
    """Penalty loadings that are clustered by node.

    `values` has ``sqrt(c sum_i s_i^2)`` for each column x, where s_i is the centred sum of
    ``e_r x_r`` over node i's rows and e is the weighted residual. With N nodes and k selected
    controls, ``c = N / max(N - 2 k, N / 4)``. `score` is the score at the fit.
    """

    def __init__(self, problem: Problem, coef: Array) -> None:
        """Compute the loadings from the residuals of the fit with coefficients `coef`."""
        objective, free, linear = problem.objective, problem.free, problem.linear
        rows = self._rows = objective.rows
        self._problem, self._floored = problem, np.zeros(objective.width, dtype=bool)
        self._residual, self._curvature = terms = objective.row_terms(coef)
        # Least squares already has the projection on the unpenalised columns. A likelihood needs
        # it under the current curvature, and gets the cross products from the same pass.
        sums, cross = rows.matrix.node_cross(rows.network, *terms, free[:0] if linear else free)
        self._cross = cross
        self._projection = problem.projection if linear else solve_psd(cross[free], cross.T)
        # `sums` is nodes by columns, with a last row for self-pairs, and holds every row twice.
        self.score = sums.sum(axis=0) / 2
        sums -= sums[:, free] @ self._projection
        self._mean = sums.sum(axis=0) / 2
        degree = rows.network.node_sums(objective.weights)
        sums = sums[:-1] - np.outer(degree, self._mean)
        # A selected control takes about two nodes' worth of variation out of the residuals: one
        # for its coefficient, and one for having been picked.
        n_nodes = np.count_nonzero(degree)
        inflation = n_nodes / max(n_nodes - 2 * len(problem.support(coef)), n_nodes / 4)
        self.values = _positive_root(problem, inflation * (sums**2).sum(axis=0))
        total_curvature = self._curvature.sum()
        self._dispersion = np.square(np.bincount(rows.pair, self._residual)).sum() / total_curvature
        # Where a guess puts the floor near, it is set now. That spares solving again for each
        # rare column that would enter in turn.
        guess = self._dispersion * total_curvature * problem.partial_variance
        self._raise_to_homoskedastic(np.flatnonzero(_GUESS_MARGIN * guess > self.values**2))

    def _raise_to_homoskedastic(self, cols: Array) -> None:
        """Raise the loadings of `cols` to their pair-clustered, homoskedastic standard errors.

        Such an error is the root of the residuals' dispersion times the column's variance given the
        unpenalised columns. A rare dummy whose few rows have no links has a robust standard error
        near zero, and without this floor would enter with a wild coefficient.
        """
        variance = self._problem.partial_variance[cols]
        if len(cols) and not self._problem.linear:
            explained = (self._cross[cols].T * self._projection[:, cols]).sum(axis=0)
            variance = self._rows.matrix.squares(self._curvature, cols) - explained
        self.values[cols] = np.sqrt(np.maximum(self.values[cols] ** 2, self._dispersion * variance))

    def apply_floor(self, cols: Array) -> bool:
        """Raise the loadings of `cols` to their pair-clustered errors, and say whether any rose.

        Both the homoskedastic and the robust standard error are floors. A higher penalty cannot
        matter to a column that is left out, so only the selected ones need this, and each only
        once.
        """
        problem, rows = self._problem, self._rows
        cols = cols[~self._floored[cols]]
        before, self._floored[cols] = self.values[cols], True
        self._raise_to_homoskedastic(cols)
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
