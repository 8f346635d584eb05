"""The plug-in penalty: z times each column's dyadic standard error."""

import numpy as np
from scipy import special

from .._linalg import Array, descending, largest
from .loadings import NodeLoadings, RowLoadings
from .problem import Problem

#: The pilot picks five controls from the twenty with the largest scores: enough to take the main
#: signal out of the residuals, and few enough to need only a small Gram matrix.
_PILOT_SIZE, _SHORTLIST = 5, 20
#: With more controls than nodes, further rounds feed on themselves: each noise column absorbs
#: node effects, which lowers the loadings, which lets in more.
_ROUNDS = 2


def dyadic_z(n_candidates: int) -> float:
    """Return ``z = 1.2 sqrt(log max(p, 10))`` for p candidates, a rule calibrated by simulation.

    A column enters the lasso when its score exceeds z node-clustered standard errors.
    """
    return float(1.2 * np.sqrt(np.log(max(n_candidates, 10))))


def independent_z(n_candidates: int, n_rows: int) -> float:
    """Return ``z = 1.1 Phi^-1(1 - gamma / (2 p))``, with ``gamma = 0.1 / log(n)``.

    A column enters the lasso when its score exceeds z standard errors. This is the rule of Belloni,
    Chen, Chernozhukov and Hansen (2012) for p candidates and n independent rows, as in the R
    package hdm.
    """
    level = 0.1 / np.log(max(n_rows, 3))
    return float(-1.1 * special.ndtri(level / (2 * n_candidates)))


def pilot(problem: Problem) -> Array:
    """Return the coefficients of a first fit, found by a few steps of forward selection.

    Its residuals give the first penalty loadings. Loadings from the raw outcome would count the
    signal as noise, and could shut out every control. Each step adds the shortlisted control with
    the largest squared score over its variance, and partials it out of the others.
    """
    objective, no_controls = problem.objective, problem.candidates[:0]
    coef = problem.refit(no_controls, objective.start(), rough=True)
    score = objective.score(coef)
    strength = score[problem.candidates] ** 2 / problem.partial_variance[problem.candidates]
    shortlist = np.sort(problem.candidates[descending(strength)[:_SHORTLIST]])
    n_free = len(problem.free)
    cross = objective.gram.submatrix(np.concatenate([problem.free, shortlist]))
    gram = cross[n_free:, n_free:] - cross[n_free:, :n_free] @ problem.projection[:, shortlist]
    score, floor, chosen = score[shortlist], 1e-6 * problem.partial_variance[shortlist], []
    for _ in range(min(_PILOT_SIZE, len(shortlist))):
        variance = gram.diagonal()
        best = largest(np.where(variance > floor, score**2 / np.maximum(variance, floor), -1))
        if variance[best] <= floor[best]:
            break
        chosen.append(best)
        slopes = gram[best] / variance[best]
        score, gram = score - score[best] * slopes, gram - gram[best, :, None] * slopes
    return problem.refit(np.sort(shortlist[chosen]), coef, rough=True)


def elastic(problem: Problem, strength: Array, l1_ratio: float) -> tuple[Array, Array]:
    """Return each column's L1 weight and ridge weight in an elastic net.

    `strength` has each column's penalty in the pure lasso, of which the share `l1_ratio` stays L1.
    The remainder becomes a ridge weight, rescaled so that it does not depend on the units of the
    column or the outcome. Columns that are not candidates get zeros.
    """
    penalties = np.zeros(problem.objective.width)
    penalties[problem.candidates] = strength[problem.candidates]
    linpred_sd = problem.outcome_scale if problem.linear else 1.0
    return l1_ratio * penalties, (1 - l1_ratio) * penalties * problem.sd / linpred_sd


def plugin_lasso(problem: Problem, l1_ratio: float, dyadic: bool) -> tuple[Array, Array]:
    """Return the coefficients of the lasso at the plug-in penalty, and those of its post-lasso.

    Each column's penalty is z times its loading, which is clustered by node if `dyadic`. The first
    loadings come from the pilot. If the lasso then selects a control that the pilot lacks, they are
    refreshed from the post-lasso residuals and the lasso is solved again.
    """
    n_candidates, n_rows = len(problem.candidates), len(problem.objective.rows)
    z = dyadic_z(n_candidates) if dyadic else independent_z(n_candidates, n_rows)
    refit = pilot(problem)
    for rounds_left in range(_ROUNDS)[::-1]:
        loadings = (NodeLoadings if dyadic else RowLoadings)(problem, refit)
        while True:
            l1, l2 = elastic(problem, z * loadings.values, l1_ratio)
            coef = problem.lasso(l1, l2, refit, loadings.score)
            if not loadings.apply_floor(problem.support(coef)):
                break
        support = problem.support(coef)
        # The last refit is the better start, unless the lasso has dropped one of its columns.
        start = refit if coef[problem.support(refit)].all() else coef
        if not rounds_left or refit[support].all():
            break
        refit = problem.refit(support, start, rough=True)
    return coef, problem.refit(support, start)
