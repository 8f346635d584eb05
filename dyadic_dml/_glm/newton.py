"""Newton's method with a line search, with or without an L1 term."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._linalg import Array, solve_psd

#: Newton's method needs about ten steps, so a search that takes this many has failed.
MAX_STEPS = 100

#: From coefficients to the loss, the score (minus its gradient) and the Hessian.
LossGradHess = Callable[[Array], tuple[float, Array, Array]]
#: From a Hessian, a linear term and perhaps a guess, to the minimum of that quadratic's lasso.
LassoStep = Callable[[Array, Array, Array | None], Array]


@dataclass(frozen=True)
class Minimum:
    """Where the search ended, and its last step. `flat` if it was heading for infinity."""

    coef: Array
    step: Array
    converged: bool
    flat: bool = False


def with_ridge(expansion: LossGradHess, ridge: Array) -> LossGradHess:
    """Return the objective `expansion` with ``coef' ridge coef / 2`` added to its loss.

    `ridge` is a matrix, or a vector that stands for a diagonal one.
    """
    if not ridge.any():
        return expansion
    matrix = np.diag(ridge) if ridge.ndim == 1 else ridge

    def ridged(coef: Array) -> tuple[float, Array, Array]:
        """Return the loss, the score and the Hessian at `coef`, each with its ridge term."""
        loss, score, hessian = expansion(coef)
        pull = matrix @ coef
        return loss + float(pull @ coef) / 2, score - pull, hessian + matrix

    return ridged


def minimise(
    expansion: LossGradHess,
    coef: Array,
    tol: float,
    *,
    lasso: tuple[Array, LassoStep] | None = None,
    flat: float = 0.0,
) -> Minimum:
    """Minimise a convex loss by Newton's method from `coef`, halving steps that do not lower it.

    `expansion` maps coefficients to the loss, minus its gradient, and its Hessian. The search ends
    when the next step promises to gain at most `tol`, and that step is still taken. `lasso` adds an
    L1 term: it has the penalties, and the function that solves each step's quadratic lasso.

    Near a finite minimum the gains fall quadratically. If they are below `flat` and still fall only
    by a constant factor, the outcome is separated and the search stops.
    """
    penalty = np.zeros(len(coef)) if lasso is None else lasso[0]
    loss, score, hessian = expansion(coef)
    last_decrement = np.inf
    for count in range(MAX_STEPS):
        if lasso is None:
            step = solve_psd(hessian, score)
        else:
            step = lasso[1](hessian, score + hessian @ coef, coef if count else None) - coef
        l1_term = float(penalty @ np.abs(coef))
        decrement = float(score @ step + l1_term - penalty @ np.abs(coef + step))
        if decrement <= tol:
            return Minimum(coef + step, step, decrement > -1e3 * tol)
        if 0.2 * last_decrement < decrement < flat:
            return Minimum(coef, step, True, flat=True)
        last_decrement = decrement
        # Armijo's rule: a step must gain a small share of what it promised, rounding aside.
        ceiling = loss + l1_term + 1e-14 * abs(loss)
        # Where the loss is nearly linear the step is vast, and takes that many more halvings.
        for halving in range(60 + max(math.frexp(np.abs(step).max())[1], 0)):
            length = 0.5**halving
            trial = coef + length * step
            loss, score, hessian = expansion(trial)
            if loss + penalty @ np.abs(trial) <= ceiling - 1e-4 * length * decrement:
                break
        else:
            break
        coef = trial
    return Minimum(coef, step, False)
