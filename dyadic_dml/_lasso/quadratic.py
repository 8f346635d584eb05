"""The lasso on a small Gram matrix: the problem inside each IRLS step.

The engines never see the rows. They get a square root of the Gram matrix, with the
unpenalised columns partialled out and the rest scaled to one common penalty. That avoids
glmnet's rescaling of penalty factors and its treatment of zero ones, and makes a call cost
the same whatever the number of rows.
"""

import numpy as np
from scipy.linalg import lapack

from .._linalg import RANK_TOL, Array, cholesky, solve_psd, submatrix, unit_diagonal
from .engines import Engine


def _finish(gram: Array, linear: Array, penalty: Array, coef: Array) -> Array:
    """Move from a near solution to the exact one, by solving for the active set's signs.

    Coordinate descent crawls on collinear columns. Each step here goes to the minimum for
    the current signs, or as far as the first coefficient that reaches zero.
    """
    sign = np.sign(coef)
    slack = 1e-10 * np.abs(linear).max()
    for _ in range(20 + 10 * len(coef)):
        active = sign.nonzero()[0]
        if len(active):
            score = linear[active] - gram[active] @ coef - (penalty * sign)[active]
            block = submatrix(gram, active)
            block.flat[:: len(active) + 1] += 1e-12
            _, step, info = lapack.dposv(block, score)
            if info:
                step = solve_psd(block, score)
            crossing = (coef[active] + step) * sign[active] < 0
            if crossing.any():
                reach = -coef[active][crossing] / step[crossing]
                coef[active] += reach.min() * step
                leaver = active[crossing][reach.argmin()]
                coef[leaver] = sign[leaver] = 0
                continue
            coef[active] += step
        score = linear - gram @ coef
        excess = np.where(sign == 0, np.abs(score) - penalty, 0)
        worst = excess.argmax()
        if excess[worst] <= slack:
            break
        sign[worst] = np.sign(score[worst])
    # A column that is just about to enter must not do so by one engine's rounding.
    return np.where(np.abs(coef) > slack, coef, 0)


def _with_signs(gram: Array, linear: Array, penalty: Array, guess: Array) -> Array | None:
    """The solution if the signs of `guess` meet the KKT conditions, as they soon do; else None."""
    inside = (guess != 0) | (penalty == 0)
    active, push = inside.nonzero()[0], penalty * np.sign(guess)
    coef = np.zeros(len(guess))
    coef[active] = solve_psd(submatrix(gram, active), (linear - push)[active])
    same_sign = (coef * push > 0) | (penalty == 0)
    holds = np.where(inside, same_sign, abs(linear - gram @ coef) <= penalty)
    return coef if holds.all() else None


def solve_quadratic(
    gram: Array, linear: Array, penalty: Array, engine: Engine, guess: Array | None = None
) -> Array:
    """Minimise ``x' gram x / 2 - linear' x + penalty' |x|``. Unpenalised columns come first."""
    if guess is not None and (found := _with_signs(gram, linear, penalty, guess)) is not None:
        return found
    n_free = int(np.count_nonzero(penalty == 0))
    unit, scale = unit_diagonal(gram)
    linear, penalty = linear / scale, (penalty / scale)[n_free:]
    across = unit[:n_free, n_free:]
    partial = solve_psd(unit[:n_free, :n_free], np.column_stack([linear[:n_free], across]))
    inner = unit[n_free:, n_free:] - across.T @ partial[:, 1:]
    score = linear[n_free:] - across.T @ partial[:, 0]

    coef = np.zeros(len(score))
    use = (inner.diagonal() > RANK_TOL).nonzero()[0]
    if (np.abs(score[use]) > penalty[use]).any():
        inner, spread = unit_diagonal(submatrix(inner, use))
        score, penalty = score[use] / spread, penalty[use] / spread
        # Of duplicates with equal penalties only the first may enter.
        twin = (np.abs(inner) > 1 - RANK_TOL) & (penalty[:, None] <= penalty * (1 + 1e-7))
        if np.count_nonzero(twin) > len(use):
            first = np.flatnonzero(~np.triu(twin, 1).any(axis=0))
            inner, score, penalty = submatrix(inner, first), score[first], penalty[first]
            use, spread = use[first], spread[first]
        kept, factor = cholesky(inner)
        # A last row of zeros keeps glmnet from taking any column for a constant.
        root = np.zeros((len(kept) + 1, len(use) + 1))
        root[:-1] = lapack.dtrtrs(factor, np.column_stack([inner, score])[kept], lower=True)[0]
        rough = engine(root[:, :-1] / penalty, np.ascontiguousarray(root[:, -1])) / penalty
        coef[use] = _finish(inner, score, penalty, rough) / spread
    return np.concatenate([partial[:, 0] - partial[:, 1:] @ coef, coef]) / scale
