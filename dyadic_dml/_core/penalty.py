"""The plug-in penalty: z times each column's dyadic standard error."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from .arrays import Array, chunks, descending, solve_psd
from .lasso import Problem

_PILOT_SIZE, _SHORTLIST = 5, 20
#: With more controls than nodes, further rounds feed on themselves: each noise column absorbs
#: node effects, which lowers the loadings, which lets in more.
_ROUNDS = 2


def dyadic_z(n_candidates: int) -> float:
    """The multiple of its standard error at which a column enters, calibrated by simulation."""
    return float(1.2 * np.sqrt(np.log(max(n_candidates, 10))))


def independent_z(n_candidates: int, n_rows: int) -> float:
    """The constant of Belloni, Chen, Chernozhukov and Hansen (2012), as in the R package hdm."""
    level = 0.1 / np.log(max(n_rows, 3))
    return float(-1.1 * special.ndtri(level / (2 * n_candidates)))


def pilot(problem: Problem) -> Array:
    """A first fit, whose residuals give the first loadings: a few steps of forward selection.

    Loadings from the raw outcome would count the signal as noise, and could shut out every
    control.
    """
    objective, none = problem.objective, problem.candidates[:0]
    coef = problem.refit(none, objective.start(), rough=True)
    score = objective.score(coef)
    strength = score[problem.candidates] ** 2 / problem.left[problem.candidates]
    short = np.sort(problem.candidates[descending(strength)[:_SHORTLIST]])
    columns = objective.gram.columns(short)
    gram = columns[short] - columns[problem.free].T @ problem.projection[:, short]
    score, floor, chosen = score[short], 1e-6 * problem.left[short], []
    for _ in range(min(_PILOT_SIZE, len(short))):
        left = gram.diagonal()
        best = descending(np.where(left > floor, score**2 / np.maximum(left, floor), -1))[0]
        if left[best] <= floor[best]:
            break
        chosen.append(best)
        score = score - gram[best] * (score[best] / left[best])
        gram = gram - np.outer(gram[best], gram[best] / left[best])
    return problem.refit(np.sort(short[chosen]), coef, rough=True)


class Loadings:
    """Standard errors of the mean of (residual x column), at one fit.

    Each column is first cleared of the unpenalised ones, so that shifting it changes nothing.
    """

    def __init__(self, problem: Problem, coef: Array, dyadic: bool) -> None:
        objective, free = problem.objective, problem.free
        self._problem, self._rows = problem, objective.rows
        self._residual, self._curvature = objective.row_terms(coef)
        self._floored = np.full(objective.width, not dyadic)
        # A likelihood clears the columns under its current weights, which takes a pass over the
        # rows. With few unpenalised columns, the pass for the node sums serves.
        shares = dyadic and not problem.linear and len(free) <= 3
        if dyadic:
            also = [self._curvature * self._rows.column(col) for col in free.tolist() if shares]
            sums, across = self._rows.node_cross(self._residual, also)
        if problem.linear:
            self._projection = problem.projection
        else:
            across = across if shares else self._rows.cross_columns(self._curvature, free)
            self._projection = solve_psd(across[free], across.T)
        variance = self._by_node(sums, len(problem.support(coef))) if dyadic else self._by_row(coef)
        # A column that fits its few rows exactly has no error, yet needs a positive penalty.
        least = 1e-12 * np.maximum(problem.left, 0) * problem.outcome_scale**2
        if dyadic and problem.linear:
            least = np.maximum(least, self._pooled * problem.left)
        elif dyadic and self._rows.design.matrix.size <= 2**20:
            # Where it is cheap, the second floor is set for all columns at once. That spares
            # solving again for each rare column that would enter in turn.
            left = self._rows.squares(self._curvature) - (across.T * self._projection).sum(axis=0)
            least = np.maximum(least, self._pooled * left)
        self.values = np.sqrt(np.maximum(variance, least))

    def _by_node(self, sums: Array, n_selected: int) -> Array:
        self.score = sums.sum(axis=0) / 2
        sums -= sums[:, self._problem.free] @ self._projection
        self._mean = sums.sum(axis=0) / 2
        degree = self._rows.network.node_sums(self._problem.objective.weights)
        sums -= np.outer(degree, self._mean)
        # A selected control takes about two nodes' worth of variation out of the residuals: one
        # for its coefficient, and one for having been picked.
        n_nodes = np.count_nonzero(degree)
        inflation = n_nodes / max(n_nodes - 2 * n_selected, n_nodes / 4)
        return inflation * np.einsum("il,il->l", sums, sums)

    def _by_row(self, coef: Array) -> Array:
        self.score = self._problem.objective.score(coef)
        squares, free = self._rows.squares(self._residual**2), self._problem.free
        across = self._rows.cross_columns(self._residual**2, free).T
        cleared = (across[:, free] @ self._projection - 2 * across) * self._projection
        return squares + cleared.sum(axis=0)

    @cached_property
    def _pooled(self) -> float:
        """The pair-clustered variance of the mean residual, per unit of curvature."""
        sums = np.bincount(self._rows.pair, self._residual)
        return float(sums @ sums / self._curvature.sum())

    def _at_most(self, cols: Array) -> Array:
        """For least squares, a bound on the pair floor from the largest residual and no column."""
        weights, left = self._problem.objective.weights, self._problem.left[cols]
        largest = np.max(self._residual**2 / np.maximum(weights, 1e-300))
        length = np.sqrt(largest * left) + np.abs(self._mean[cols]) * np.linalg.norm(weights)
        return np.sqrt(self._rows.design.network.most_per_pair) * length

    def apply_floor(self, cols: Array) -> bool:
        """Raise these columns' loadings to their floors, and say whether any rose.

        One floor is the column's pair-clustered error. The other is that error if its rows had
        typical residuals. A rare dummy whose few rows have no links shows almost no error of its
        own, and would otherwise enter with a wild coefficient. A higher penalty cannot matter to
        a column that is left out anyway, so only selected columns need their floors.
        """
        problem, rows = self._problem, self._rows
        cols = cols[~self._floored[cols]]
        self._floored[cols] = True
        if len(cols) and problem.linear:
            cols = cols[self._at_most(cols) > self.values[cols]]
        before = self.values[cols]
        for group in chunks(len(cols), len(rows) // 16, least=1):
            some = cols[group]
            clear = np.vstack([-self._projection[:, some], np.eye(len(some))]).T
            cleared = np.empty((len(some), len(rows)))
            for part, piece in rows.pieces(np.concatenate([problem.free, some])):
                cleared[:, part] = clear @ piece
            for column, col in zip(cleared, some, strict=True):
                floor = self._pooled * (column**2 @ self._curvature)
                terms = column * self._residual - self._mean[col] * problem.objective.weights
                # By Cauchy-Schwarz this is a bound, which mostly spares the sum by pair.
                if rows.design.network.most_per_pair * (terms @ terms) > self.values[col] ** 2:
                    floor = max(floor, np.square(np.bincount(rows.pair, terms)).sum())
                self.values[col] = max(self.values[col], np.sqrt(floor))
        return bool((self.values[cols] > before).any())


def elastic(problem: Problem, strength: Array, l1_ratio: float) -> tuple[Array, Array]:
    """The L1 and ridge weights of an elastic net whose pure lasso has penalties `strength`."""
    full = np.zeros(problem.objective.width)
    full[problem.candidates] = strength[problem.candidates]
    index_sd = problem.outcome_scale if problem.linear else 1.0
    return l1_ratio * full, (1 - l1_ratio) * full * problem.sd / index_sd


def plugin_lasso(problem: Problem, l1_ratio: float, dyadic: bool) -> tuple[Array, Array]:
    """The lasso at the plug-in penalty, and its refit.

    The first loadings come from the pilot. If the lasso then selects a control that the pilot
    lacks, they are refreshed from the post-lasso residuals and the lasso is solved again.
    """
    count = len(problem.candidates)
    z = dyadic_z(count) if dyadic else independent_z(count, len(problem.objective.rows))
    refit = pilot(problem)
    for left in range(_ROUNDS)[::-1]:
        loadings = Loadings(problem, refit, dyadic)
        while True:
            l1, l2 = elastic(problem, z * loadings.values, l1_ratio)
            coef = problem.lasso(l1, l2, refit, loadings.score)
            if not loadings.apply_floor(problem.support(coef)):
                break
        support = problem.support(coef)
        if not left or refit[support].all():
            break
        refit = problem.refit(support, _start(problem, coef, refit), rough=True)
    return coef, problem.refit(support, _start(problem, coef, refit))


def _start(problem: Problem, lasso: Array, refit: Array) -> Array:
    """The last refit, if the lasso has dropped none of its columns. It is nearer the next."""
    return refit if lasso[problem.support(refit)].all() else lasso
