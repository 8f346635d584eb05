"""Maximum likelihood without absorbed effects. Least squares is a case of it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._design.design import CONSTANT, OUTCOME, Design, Rows
from .._design.rank import independent, null_space
from .._glm.families import Family
from .._glm.newton import MAX_STEPS, minimise
from .._glm.objectives import Likelihood
from .._inference.jackknife import LeaveOut
from .._inference.refit_rule import Maximum, refined, residual_after
from .._inference.refits import NodeLoop, Refit, exact_jackknife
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
from .scores import Scores
from .separation import separated, separated_at

#: A Poisson fit goes on while its last step moved some row's linear predictor by an amount between
#: these. A smaller move is convergence, and a larger one is a row on its way to a mean of zero.
_AT_REST, _RUNNING_OFF = 1e-5, 2
#: The score is zero if the columns explain no more of the residuals than this share of the outcome.
_ZERO_SCORE = 1e-6


class _Optimum(NamedTuple):
    """Where Newton's method stopped, on the `rows` that are not separated.

    `coef` and `hessian` are for the design's shifted columns `cols`, times `basis` if there is one.
    """

    rows: Rows
    cols: Array
    basis: Array | None
    coef: Array
    linpred: Array
    hessian: Array
    converged: bool


def _outcome_shift(design: Design, family: Family) -> float:
    """Return what the fit subtracts from a linear model's outcome, to keep its digits."""
    return design.shift[OUTCOME] if family.linear else 0.0


def _newton(rows: Rows, family: Family, cols: Array, basis: Array | None) -> _Optimum:
    """Maximise the likelihood on `rows` in the columns ``X[:, cols] @ basis``, by Newton's method.

    The search starts from the rows' offset plus a constant. A `basis` of None is the identity.
    """
    y = rows.y - _outcome_shift(rows.design, family)
    objective = Likelihood(rows, y, rows.weights, family, rows.offset)
    expansion, transform = objective.on(cols, basis), np.eye(len(cols)) if basis is None else basis
    tol = 1e-16 * float(rows.weights @ y**2 if family.linear else objective.scale)
    fit = minimise(expansion, np.linalg.solve(transform, objective.start()[cols]), tol)
    # The likelihood hardly sees small flows beside large ones, so it can settle before they do.
    for _ in range(MAX_STEPS if family.nonnegative else 0):
        moves = rows.matrix.times(np.bincount(cols, transform @ fit.step, objective.width))
        if not (fit.converged and _AT_REST < np.abs(moves).max() < _RUNNING_OFF):
            break
        fit = minimise(expansion, fit.coef, tol)
    linpred = objective.linpred(np.bincount(cols, transform @ fit.coef, objective.width))
    (_, score, hessian), converged = expansion(fit.coef), fit.converged
    if converged and not family.linear and len(independent_columns(hessian)) < len(cols):
        # Newton's method takes no step where the curvature has vanished, whatever the score there.
        gram = transform.T @ objective.gram.submatrix(cols) @ transform
        converged = bool(score @ solve_psd(gram, score) <= _ZERO_SCORE**2 * (rows.weights @ y**2))
    return _Optimum(rows, cols, basis, fit.coef, linpred, hessian, converged)


def _maximise(
    rows: Rows, family: Family, cols: Array, basis: Array | None, protected: Array
) -> _Optimum:
    """Maximise the likelihood in the independent columns `cols`, leaving out separated rows.

    That gives the limit of the other coefficients as the separating ones run off to infinity.
    Columns that only those rows identified are left out too, which is an error for one in
    `protected`. `basis` is a well-conditioned basis for the columns, or None if they need none.
    """
    design, zeros = rows.design, (rows.y == 0) & family.nonnegative
    # Only zeros can be separated in a Poisson model, so it is settled before the fit.
    perfect = separated(rows, cols, family.recession_sign(rows.y), zeros)
    while True:
        if perfect.any():
            if perfect.all() or (family.binary and np.ptp(rows.y[~perfect]) == 0):
                require(design, protected if len(protected) else cols, cols[:0], SEPARATED)
            rows = rows.take(~perfect)
            cols, basis = independent(rows, cols)
            require(design, protected, cols, SEPARATED)
        optimum = _newton(rows, family, cols, basis)
        if not family.binary:
            return optimum
        perfect = separated_at(rows, family, cols, optimum.linpred, optimum.converged)
        if not perfect.any() and len(independent_columns(optimum.hessian, 1e-10)) < len(cols):
            perfect = separated_at(rows, family, cols, optimum.linpred, settled=False)
        if not perfect.any():
            return optimum


def fit_likelihood(design: Design, family: Family, protected: Array) -> UnpenalisedFit:
    """Fit by maximum likelihood, leaving out redundant columns and perfectly predicted rows.

    It is an error if a column in `protected` has to be left out.
    """
    rows, everything = Rows(design), ordered(design, protected)
    check_size(len(rows), everything)
    cols, basis = independent(rows, everything)
    require(design, protected, cols, SPANNED)
    collinear, faint = np.setdiff1d(everything, cols), faint_in(design, cols, basis, design)
    rows, cols, basis, coef, linpred, hessian, converged = _maximise(
        rows, family, cols, basis, protected
    )
    if not converged:
        warn_not_converged(design)
    shift = _outcome_shift(design, family)
    _, residual, curvature = family.loss_grad_hess(rows.y - shift, linpred)
    curvature = rows.weights * curvature
    if basis is None:
        faint = faint_by_gram(design, cols, hessian / curvature.sum()) | faint
    back = unshift(design, cols, basis)
    bread = back @ solve_psd(hessian, np.eye(len(cols)))
    scores = Scores(rows, cols, basis, (rows.weights * residual)[:, None])
    dispersion = 1 / len(rows)
    if family.linear:
        dispersion = float(rows.weights @ residual**2) / (len(rows) - len(cols))
    targets = np.flatnonzero(np.isin(cols, protected))
    transform = np.eye(len(cols)) if basis is None else basis
    maximum = PlainMaximum(family, cols, targets, rows, linpred, transform, back, bread)
    steps = partial(scores.leave_out, curvature, hessian, back)

    def leave_out(printed: Array, exact: NodeLoop | None) -> LeaveOut:
        if exact:
            return maximum.exact_jackknife(exact, steps(cols[:0]))
        if family.linear:  # One step is exact for least squares.
            return steps(cols[:0])
        return refined(steps(np.union1d(targets, printed)), maximum, printed)

    return UnpenalisedFit(
        cols,
        back @ coef + shift * (cols == CONSTANT),
        bread @ back.T * dispersion,
        scores.sandwich(bread),
        leave_out,
        partial(scores.influence_by, bread),
        partial(scores.responses, bread, curvature),
        rows.positions,
        collinear,
        {PERFECT: len(design) - len(rows)} if len(rows) < len(design) else {},
        faint,
        refitter=maximum,
    )


@dataclass(frozen=True)
class PlainMaximum(Maximum):
    """The maximum of a likelihood without absorbed effects, which has `linpred` on its `rows`.

    It was found in the design's shifted columns times `basis`. `back` maps those coefficients to
    the user's units, and `bread` maps their mean score to a Newton step in the user's units.
    """

    rows: Rows
    linpred: Array
    basis: Array
    back: Array
    bread: Array

    def fills_pairs(self) -> bool:
        return len(self.cols) >= self.rows.n_pairs

    def inverse_hessian(self) -> Array:
        return self.bread @ self.back.T

    def level_sums(self) -> tuple[Array, Array, float]:
        weights, by_node = self.rows.weights, self.rows.network.node_sums
        _, residual, curvature = self.family.loss_grad_hess(self.rows.y, self.linpred)
        return by_node(weights * residual), by_node(weights * curvature), float(weights @ curvature)

    def second_steps(self, nodes: Array, changes: Array, tol: float) -> Array:
        rows, steps = self.rows, []
        for node, change in zip(nodes, changes, strict=True):
            first_step = -self.basis @ np.linalg.solve(self.back, change)
            move = rows.matrix.times(np.bincount(self.cols, first_step, len(rows.design.names)))
            residual = residual_after(self.family, rows.y, self.linpred, move)
            score = rows.matrix.cross(rows.weights * residual * ~rows.network.touches(node))
            steps.append(self.bread @ (score[self.cols] @ self.basis))
        return np.array(steps)

    def without(self, node: int) -> Refit:
        """Fit the other rows with this fit as their offset, so the coefficients found are moves."""
        kept = np.flatnonzero(~self.rows.network.touches(node))
        positions = self.rows.positions[kept]
        design = self.rows.design.take(positions, self.rows.network.take(kept))
        design = self.with_refit_roles(replace(design, offset=self.linpred[kept]))
        rows, cols = Rows(design), ordered(design, design.targets)
        check_size(len(rows), cols)
        refit = _maximise(rows, self.family, *independent(rows, cols), design.targets)
        if not refit.converged:
            warn_not_converged(design, is_refit=True)
        moves = unshift(design, refit.cols, refit.basis) @ refit.coef
        linpred = refit.linpred + _outcome_shift(design, self.family)
        known = np.ones(len(moves), dtype=bool)
        if len(lost := np.setdiff1d(cols, refit.cols)):
            # The columns that span a lost one have taken over its part, so they are lost too.
            free = null_space(refit.rows, np.append(refit.cols, lost))
            known = ~free[:, refit.cols].any(axis=0) | (refit.cols == CONSTANT)
        return Refit(
            refit.cols[known], moves[known], lambda: (positions[refit.rows.positions], linpred)
        )

    def exact_jackknife(self, loop: NodeLoop, steps: LeaveOut) -> LeaveOut:
        """Refit without every node. The nodes' Newton `steps` show which coefficients are lost."""
        if loop.n_jobs not in (None, 1):
            self.rows.matrix.check_local(
                "n_jobs=", "Leave it out, since Dask's workers do the work"
            )
        changes = loop.map(self.change_without, len(steps.changes))
        return exact_jackknife(changes, partial(steps.select, parameters=np.arange(len(self.cols))))
