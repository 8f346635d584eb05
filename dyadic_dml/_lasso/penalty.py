"""The plug-in penalty: z times each column's dyadic standard error."""

import numpy as np
from scipy import special

from .._linalg import Array, descending, largest
from .loadings import NodeLoadings, RowLoadings
from .problem import Problem

_PILOT_SIZE, _SHORTLIST = 5, 20
#: With more controls than nodes, further rounds feed on themselves: each noise column absorbs
#: node effects, which lowers the loadings, which lets in more.
_ROUNDS = 2


def dyadic_z(n_candidates: int) -> float:
    """The multiple of its standard error at which a column enters, calibrated by simulation."""
    return float(1.2 * np.sqrt(np.log(max(n_candidates, 10))))


def independent_z(n_candidates: int, n_rows: int) -> float:
    """``1.1 Phi^-1(1 - gamma / (2 p))`` with ``gamma = 0.1 / log(n)``, for independent rows.

    It is the constant of Belloni, Chen, Chernozhukov and Hansen (2012), as in the R package hdm.
    """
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
    strength = score[problem.candidates] ** 2 / problem.partial_variance[problem.candidates]
    short = np.sort(problem.candidates[descending(strength)[:_SHORTLIST]])
    size, block = len(problem.free), objective.gram.submatrix(np.concatenate([problem.free, short]))
    gram = block[size:, size:] - block[size:, :size] @ problem.projection[:, short]
    score, floor, chosen = score[short], 1e-6 * problem.partial_variance[short], []
    for _ in range(min(_PILOT_SIZE, len(short))):
        left = gram.diagonal()
        best = largest(np.where(left > floor, score**2 / np.maximum(left, floor), -1))
        if left[best] <= floor[best]:
            break
        chosen.append(best)
        slopes = gram[best] / left[best]
        score, gram = score - score[best] * slopes, gram - gram[best, :, None] * slopes
    return problem.refit(np.sort(short[chosen]), coef, rough=True)


def elastic(problem: Problem, strength: Array, l1_ratio: float) -> tuple[Array, Array]:
    """The L1 and ridge weights of an elastic net whose pure lasso has penalties `strength`."""
    full = np.zeros(problem.objective.width)
    full[problem.candidates] = strength[problem.candidates]
    linpred_sd = problem.outcome_scale if problem.linear else 1.0
    return l1_ratio * full, (1 - l1_ratio) * full * problem.sd / linpred_sd


def plugin_lasso(problem: Problem, l1_ratio: float, dyadic: bool) -> tuple[Array, Array]:
    """The lasso at the plug-in penalty, and its refit.

    The first loadings come from the pilot. If the lasso then selects a control that the pilot
    lacks, they are refreshed from the post-lasso residuals and the lasso is solved again.
    """
    count = len(problem.candidates)
    z = dyadic_z(count) if dyadic else independent_z(count, len(problem.objective.rows))
    refit = pilot(problem)
    for left in range(_ROUNDS)[::-1]:
        loadings = (NodeLoadings if dyadic else RowLoadings)(problem, refit)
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
    """Starting values for the next refit: the last one, unless the lasso has dropped a column."""
    return refit if lasso[problem.support(refit)].all() else lasso
