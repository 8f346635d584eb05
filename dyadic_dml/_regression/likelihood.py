"""Maximum likelihood, of which least squares is a case."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._design.design import CONSTANT, OUTCOME, Design, Rows
from .._design.rank import independent
from .._glm.families import Family
from .._glm.newton import MAX_STEPS, LossGradHess, Minimum, minimise
from .._glm.objectives import Likelihood
from .._inference.jackknife import LeaveOut
from .._linalg import Array, independent_columns, solve_psd
from .absorbed.nearly_spanned import faint_by_gram, faint_in
from .base import (
    PERFECT,
    SEPARATED,
    SPANNED,
    UnpenalisedFit,
    check_size,
    ordered,
    require,
    unshift,
    warn_not_converged,
)
from .refits import PlainMaximum, refined
from .scores import Scores
from .separation import separated, separated_at


def fit_likelihood(design: Design, family: Family, protected: Array) -> UnpenalisedFit:
    """Maximum likelihood. Redundant columns and perfectly predicted rows are left out.

    Leaving out those rows gives the limit that the other coefficients tend to as the
    separating ones run off to infinity.
    """
    rows, everything = Rows(design), ordered(design, protected)
    check_size(len(rows), everything)
    cols, basis = independent(rows, everything)
    require(design, protected, cols, SPANNED)
    collinear, faint = np.setdiff1d(everything, cols), faint_in(design, cols, basis, design)
    shift = design.shift[OUTCOME] if family.linear else 0.0
    # Only zeros can be separated in a Poisson model, so it is settled before the fit.
    perfect = separated(
        rows, cols, family.recession_sign(rows.y), (rows.y == 0) & family.nonnegative
    )
    while True:
        if perfect.any():
            if perfect.all() or (family.binary and np.ptp(rows.y[~perfect]) == 0):
                require(design, protected if len(protected) else cols, cols[:0], SEPARATED)
            rows = rows.take(~perfect)
            cols, basis = independent(rows, cols)
            require(design, protected, cols, SEPARATED)
        objective = Likelihood(rows, rows.y - shift, rows.weights, family, rows.offset)
        expansion = objective.on(cols, basis)
        transform = np.eye(len(cols)) if basis is None else basis
        scale = rows.weights @ objective.y**2 if family.linear else objective.scale
        fit = minimise(
            expansion, np.linalg.solve(transform, objective.start()[cols]), 1e-16 * scale
        )
        if family.nonnegative:
            fit = _polished(
                fit, expansion, 1e-16 * scale, partial(_move, objective, cols, transform)
            )
        linpred = objective.linpred(np.bincount(cols, transform @ fit.coef, objective.width))
        hessian = expansion(fit.coef)[2]
        if not family.binary:
            break
        regular = len(independent_columns(hessian, 1e-10)) == len(cols)
        perfect = separated_at(objective, cols, linpred, fit.converged)
        if not perfect.any() and not regular:
            perfect = separated_at(objective, cols, linpred, settled=False)
        if not perfect.any():
            break
    if not fit.converged:
        warn_not_converged(design)
    _, residual, curvature = family.loss_grad_hess(objective.y, linpred)
    if basis is None:
        faint = faint_by_gram(design, cols, hessian / np.sum(rows.weights * curvature)) | faint
    back = unshift(design, cols, basis)
    bread = back @ solve_psd(hessian, np.eye(len(cols)))
    scores = Scores(rows, cols, basis, (rows.weights * residual)[:, None])
    dispersion = _dispersion(rows, residual, len(cols)) if family.linear else 1 / len(rows)

    def leave_out(printed: Array) -> LeaveOut:
        steps = partial(scores.leave_out, rows.weights * curvature, hessian, back)
        if family.linear:
            return steps(cols[:0])
        watched = np.flatnonzero(np.isin(cols, protected))
        maximum = PlainMaximum(
            family, cols, watched, rows, linpred, transform, back, bread, coefficients
        )
        return refined(steps(np.union1d(watched, printed)), maximum, printed)

    return UnpenalisedFit(
        cols,
        back @ fit.coef + shift * (cols == CONSTANT),
        bread @ back.T * dispersion,
        scores.sandwich(bread),
        leave_out,
        partial(scores.influence_by, bread),
        partial(scores.information, bread, rows.weights * curvature),
        rows.positions,
        collinear,
        {PERFECT: len(design) - len(rows)} if len(rows) < len(design) else {},
        faint,
    )


def coefficients(family: Family, design: Design) -> tuple[Array, Array]:
    """The columns that `fit_likelihood` keeps, and their coefficients."""
    fit = fit_likelihood(design, family, design.targets)
    return fit.cols, fit.coef


def _move(objective: Likelihood, cols: Array, transform: Array, step: Array) -> float:
    """The most that a step moves any row's linear predictor."""
    full = np.bincount(cols, transform @ step, objective.width)
    return float(np.abs(objective.rows.matrix.times(full)).max())


def _polished(
    fit: Minimum, expansion: LossGradHess, tol: float, move: Callable[[Array], float]
) -> Minimum:
    """The likelihood hardly sees small flows beside large ones, so steps go on until all rest."""
    for _ in range(MAX_STEPS):
        if not (fit.converged and 1e-5 < move(fit.step) < 2):
            break
        fit = minimise(expansion, fit.coef, tol)
    return fit


def _dispersion(rows: Rows, residual: Array, n_columns: int) -> float:
    return float(rows.weights @ residual**2) / (len(rows) - n_columns)
