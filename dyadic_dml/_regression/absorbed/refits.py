"""The node jackknife of a fit with absorbed effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._design.design import Design
from ..._fixef.blocks import Batch
from ..._fixef.demean import Demeaner
from ..._fixef.leave_out import Demeaned, Downdates
from ..._inference.jackknife import LeaveOut, steps_without
from ..._linalg import Array, solve_psd
from ..base import REFIT, warn_not_converged
from ..refits import Maximum, refined, residual_after, under_effects
from .irls import BatchFit, FixedEffectsIRLS
from .maximum import fit_dropping_separated


@dataclass(frozen=True)
class AbsorbedMaximum(Maximum):
    """`hessian` is that of the fit's own columns, and `degrees` counts each node's pairs."""

    design: Design
    irls: FixedEffectsIRLS
    hessian: Array
    degrees: Array
    n_pairs: int
    n_effects: int
    iterates = True

    def leave_out(self, printed: Array) -> LeaveOut:
        downdates = Downdates(self.irls.batches, _with_residual, self.degrees)
        watched = np.union1d(self.watched, printed)
        solve = partial(steps_without, self.hessian, self.irls.basis, watched)
        steps = under_effects(downdates, solve)
        return steps if self.family.linear else refined(steps, self, printed)

    def fills_pairs(self) -> bool:
        return len(self.cols) + self.n_effects >= self.n_pairs

    def inverse_hessian(self) -> Array:
        return self.irls.basis @ solve_psd(self.hessian, self.irls.basis.T)

    def level_sums(self) -> tuple[Array, Array, float]:
        residuals, curvatures, total = self.irls.batches.sum(_level_sums)
        return residuals, curvatures, total

    def second_steps(self, nodes: Array, changes: Array, tol: float) -> Array:
        """One pass serves all the nodes."""
        basis = self.irls.basis
        slopes = -np.linalg.solve(basis, changes.T).T
        (scores,) = self.irls.batches.sum(_scores_after, tol, nodes, slopes)
        return (basis @ solve_psd(self.hessian, scores.T)).T

    def refit(self, node: int, roles: dict[str, Any]) -> tuple[Array, Array]:
        design, rest = replace(self.design, **roles), self.irls.batches.derive(_without, node)
        found = fit_dropping_separated(design, rest, self.family, design.targets)
        if not found.irls.converged:
            warn_not_converged(design, REFIT)
        return found.cols, found.irls.coef


def _with_residual(fit: BatchFit) -> Demeaned:
    return Demeaned(fit.batch, fit.demeaner, np.vstack([fit.columns, fit.residual / fit.curvature]))


def _level_sums(fit: BatchFit) -> tuple[Array, Array, float]:
    by_node = fit.batch.node_sums
    return by_node(fit.residual), by_node(fit.curvature), float(fit.curvature.sum())


def _scores_after(fit: BatchFit, tol: float, nodes: Array, slopes: Array) -> tuple[Array]:
    return (np.array(list(map(partial(_score_after, fit, tol), nodes, slopes))),)


def _score_after(fit: BatchFit, tol: float, node: int, slopes: Array) -> Array:
    """The slopes' score without the node, once they have made this step and the effects theirs."""
    others, effects = ~fit.batch.touches(node), fit.layout.effects
    weights, move = fit.curvature * others, slopes @ fit.columns
    demeaner = Demeaner(fit.layout, weights, fit.demeaner, near=True)
    move += effects.times(demeaner.solve(fit.residual * others - weights * move, tol))
    residual = fit.weights * others * residual_after(fit.family, fit.rows.y, fit.linpred, move)
    return fit.columns @ residual


def _without(fit: BatchFit, node: int) -> Batch | None:
    return fit.batch.with_offset(fit.linpred).take(~fit.batch.touches(node))
