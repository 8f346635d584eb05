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


def _polish(gram: Array, linear: Array, penalty: Array, coef: Array) -> Array:
    """Turn the near solution `coef` of a lasso into the exact one, by an active-set method.

    The objective is ``x' gram x / 2 - linear' x + penalty' |x|``, where `gram` has a unit diagonal.
    Coordinate descent crawls on collinear columns. Each step here goes to the minimum for the
    current signs, or as far as the first coefficient that reaches zero, which then leaves. After a
    full step, the column that most violates its KKT condition enters. `coef` is overwritten. It is
    applied to an engine's answer, so that the fit does not depend on the engine's tolerance.
    """
    sign = np.sign(coef)
    slack = 1e-10 * np.abs(linear).max()
    for _ in range(20 + 10 * len(coef)):
        active = sign.nonzero()[0]
        if len(active):
            score = linear[active] - gram[active] @ coef - (penalty * sign)[active]
            active_gram = submatrix(gram, active)
            active_gram.flat[:: len(active) + 1] += 1e-12
            _, step, info = lapack.dposv(active_gram, score)
            if info:
                step = solve_psd(active_gram, score)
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


def _solve_with_signs(gram: Array, linear: Array, penalty: Array, guess: Array) -> Array | None:
    """Solve a lasso on the assumption that its solution has the signs and zeros of `guess`.

    The objective is ``x' gram x / 2 - linear' x + penalty' |x|``. With the signs known, that is one
    linear system. Return None if the result breaks the KKT conditions. Successive Newton steps soon
    share their signs, so this mostly saves the call to an engine.
    """
    is_active = (guess != 0) | (penalty == 0)
    active, signed_penalty = is_active.nonzero()[0], penalty * np.sign(guess)
    coef = np.zeros(len(guess))
    coef[active] = solve_psd(submatrix(gram, active), (linear - signed_penalty)[active])
    same_sign = (coef * signed_penalty > 0) | (penalty == 0)
    holds = np.where(is_active, same_sign, abs(linear - gram @ coef) <= penalty)
    return coef if holds.all() else None


def solve_quadratic(
    gram: Array, linear: Array, penalty: Array, engine: Engine, guess: Array | None = None
) -> Array:
    """Minimise ``x' gram x / 2 - linear' x + penalty' |x|``. Unpenalised columns come first.

    The signs of `guess` are tried first. Otherwise the unpenalised columns are partialled out,
    `engine` solves roughly on a Cholesky root of what is left, and `_polish` makes that exact.
    """
    if guess is not None and (exact := _solve_with_signs(gram, linear, penalty, guess)) is not None:
        return exact
    n_free = int(np.count_nonzero(penalty == 0))
    unit, scale = unit_diagonal(gram)
    linear, penalty = linear / scale, (penalty / scale)[n_free:]
    cross = unit[:n_free, n_free:]
    projection = solve_psd(unit[:n_free, :n_free], np.column_stack([linear[:n_free], cross]))
    inner = unit[n_free:, n_free:] - cross.T @ projection[:, 1:]
    score = linear[n_free:] - cross.T @ projection[:, 0]

    coef = np.zeros(len(score))
    usable = (inner.diagonal() > RANK_TOL).nonzero()[0]
    if (np.abs(score[usable]) > penalty[usable]).any():
        inner, spread = unit_diagonal(submatrix(inner, usable))
        score, penalty = score[usable] / spread, penalty[usable] / spread
        # Of duplicates with equal penalties only the first may enter.
        is_twin = (np.abs(inner) > 1 - RANK_TOL) & (penalty[:, None] <= penalty * (1 + 1e-7))
        if np.count_nonzero(is_twin) > len(usable):
            first = np.flatnonzero(~np.triu(is_twin, 1).any(axis=0))
            inner, score, penalty = submatrix(inner, first), score[first], penalty[first]
            usable, spread = usable[first], spread[first]
        kept, factor = cholesky(inner)
        # A last row of zeros keeps glmnet from taking any column for a constant.
        root = np.zeros((len(kept) + 1, len(usable) + 1))
        root[:-1] = lapack.dtrtrs(factor, np.column_stack([inner, score])[kept], lower=True)[0]
        rough = engine(root[:, :-1] / penalty, np.ascontiguousarray(root[:, -1])) / penalty
        coef[usable] = _polish(inner, score, penalty, rough) / spread
    return np.concatenate([projection[:, 0] - projection[:, 1:] @ coef, coef]) / scale
