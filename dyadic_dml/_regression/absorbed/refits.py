"""Leaving a node out of a fit with absorbed effects: by Newton steps, and by fitting again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._design.design import Design
from ..._fixef.batches import Local
from ..._fixef.blocks import Batch
from ..._fixef.demean import Demeaner
from ..._fixef.leave_out import Demeaned, Downdates
from ..._inference.jackknife import LeaveOut, NewtonSteps, steps_without
from ..._inference.refit_rule import EXACT_DOWNDATE_LEVERAGE, Maximum, refined, residual_after
from ..._inference.refits import NodeLoop, Refit, exact_jackknife
from ..._linalg import Array, solve_psd
from ..._messages import warn
from ...exceptions import CovarianceWarning, EstimationError
from ..base import warn_not_converged
from .bias_correction import incidental_parameter_bias, is_too_large
from .irls import BatchFit, FixedEffectsIRLS
from .maximum import AbsorbedSolution, fit_dropping_separated, identified
from .warm_refit import warm_refit

_CORRECTION_FAILS = (
    "Without some node the bias correction is over half the size of the coefficients, so the exact "
    "jackknife's standard errors may be far too large. Use the default jackknife."
)


def under_effects(downdates: Downdates, solve: Callable[[Array], NewtonSteps]) -> NewtonSteps:
    """Take the nodes' Newton steps under absorbed effects. `solve` makes them from downdates.

    Large data get approximate downdates. Those of nodes with high leverage are then made exact,
    and the steps are taken again.
    """
    matrices, is_exact = downdates.of_all_nodes()
    steps = solve(matrices)
    nodes = np.flatnonzero((steps.leverage > EXACT_DOWNDATE_LEVERAGE).any(axis=1) & ~is_exact)
    if not len(nodes):
        return steps
    matrices[nodes] = downdates.exact(nodes)
    return solve(matrices)


@dataclass(frozen=True)
class AbsorbedMaximum(Maximum):
    """The maximum of a likelihood with `n_effects` free absorbed effects.

    `hessian` is that of the `solution`'s demeaned columns, and `degrees` counts each node's pairs.
    """

    design: Design
    solution: AbsorbedSolution
    hessian: Array
    degrees: Array
    n_pairs: int
    n_effects: int
    iterates = True

    def leave_out(
        self, printed: Array, exact: NodeLoop | None, bias: Array | None = None
    ) -> LeaveOut:
        """Compute the nodes' changes, as `UnpenalisedFit.leave_out` describes.

        `bias` is what a bias correction took off the coefficients. The exact jackknife then
        corrects each refit too.
        """
        irls, watched = self.solution.irls, np.union1d(self.targets, printed)
        downdates = Downdates(irls.batches, _with_working_residual, self.degrees)
        solve = partial(steps_without, self.hessian, irls.basis, watched)
        if exact is None:
            steps = under_effects(downdates, solve)
            return steps if self.family.linear else refined(steps, self, printed)
        # Several batches are already shared among threads, or among Dask's workers.
        is_whole = isinstance(irls.batches, Local) and len(irls.batches) == 1
        loop = exact if is_whole else replace(exact, n_jobs=1)
        change = self.change_without if bias is None else partial(self._corrected_change, bias)
        changes = loop.map(change, len(self.degrees))
        return exact_jackknife(changes, lambda nodes: solve(downdates.exact(nodes)))

    def fills_pairs(self) -> bool:
        return len(self.cols) + self.n_effects >= self.n_pairs

    def inverse_hessian(self) -> Array:
        basis = self.solution.irls.basis
        return basis @ solve_psd(self.hessian, basis.T)

    def level_sums(self) -> tuple[Array, Array, float]:
        def in_batch(fit: BatchFit) -> tuple[Array, Array, float]:
            """Sum one batch's residuals and curvature by node, and its curvature in all."""
            by_node = fit.batch.node_sums
            return by_node(fit.residual), by_node(fit.curvature), float(fit.curvature.sum())

        return self.solution.irls.batches.sum(in_batch)

    def second_steps(self, nodes: Array, changes: Array, tol: float) -> Array:
        irls = self.solution.irls
        first_steps = -np.linalg.solve(irls.basis, changes.T).T
        (scores,) = irls.batches.sum(_scores_after_steps, tol, nodes, first_steps)
        return (irls.basis @ solve_psd(self.hessian, scores.T)).T

    def without(self, node: int) -> Refit:
        """Go on from this fit if that is safe, and otherwise fit afresh with it as the offset."""
        if (irls := warm_refit(self.solution, node)) is not None:
            return Refit(self.cols, irls.coef - self.solution.irls.coef, partial(_fitted, irls))
        refit = self._fit_afresh(node, from_offset=True)
        known = ~np.isin(refit.cols, self._not_identified(refit))
        return Refit(refit.cols[known], refit.irls.coef[known], partial(_fitted, refit.irls))

    def _not_identified(self, refit: AbsorbedSolution) -> Array:
        """List the columns that a `refit` lost, and those that span them and so took their part.

        Each of the latter is dropped in turn once the columns found so far are put first.
        """
        lost = found = np.setdiff1d(self.cols, refit.cols)
        while len(found):
            others, rows = (
                np.setdiff1d(self.cols, lost),
                refit.irls.batches.derive(lambda f: f.batch),
            )
            found = np.setdiff1d(others, identified(self.design, np.append(lost, others), rows))
            lost = np.append(lost, found)
        return lost

    def _fit_afresh(self, node: int, from_offset: bool) -> AbsorbedSolution:
        """Fit the rows that do not touch the node, with all checks for separation and collinearity.

        With `from_offset`, the whole sample's linear predictor is the offset, so the coefficients
        found are moves from the whole sample's. The jackknife uses it where going on from the whole
        sample's fit is unsafe, and for a bias-corrected fit.
        """

        def other_rows(fit: BatchFit) -> Batch | None:
            """Return one batch without the node's rows, or None if it has no others."""
            batch = fit.batch.with_offset(fit.linpred) if from_offset else fit.batch
            return batch.take(~batch.touches(node))

        design = self.with_refit_roles(self.design)
        batches = self.solution.irls.batches.derive(other_rows)
        refit = fit_dropping_separated(design, batches, self.family, design.targets)
        if not refit.irls.converged:
            warn_not_converged(design, is_refit=True)
        return refit

    def _corrected_change(self, bias: Array, node: int) -> Array:
        """Return the bias-corrected coefficients less those of a corrected fit without the node.

        `bias` is the whole sample's. A coefficient that has no estimate without the node gets NaN.
        The correction finds repeated rows by their offsets, so this fit cannot start from one. This
        is one node's change in the exact jackknife of a bias-corrected fit.
        """
        without = np.full(len(self.design.names), np.nan)
        with suppress(EstimationError):  # The other rows are too few, or all separated.
            refit = self._fit_afresh(node, from_offset=False)
            irls, its_bias = refit.irls, slope_bias(refit)
            without[refit.cols] = irls.coef - irls.basis @ its_bias
            if self.family.binary:
                slopes = np.linalg.solve(irls.basis, irls.coef)
                if is_too_large(its_bias, slopes, irls.whole.gram()[0]):
                    warn(_CORRECTION_FAILS, CovarianceWarning)
        return self.solution.irls.coef - bias - without[self.cols]


def slope_bias(solution: AbsorbedSolution) -> Array:
    """Compute the incidental parameter bias of a fit in one batch, in its own basis of columns."""
    fit = solution.irls.whole
    return incidental_parameter_bias(
        fit.family, fit.rows, solution.cols, fit.demeaner, fit.linpred, fit.columns
    )


def row_numbers(fit: BatchFit) -> Array:
    """Return the numbers that a batch's rows have in the whole design, for a fit in memory."""
    return fit.batch.origin.rows[fit.rows.positions]


def _fitted(irls: FixedEffectsIRLS) -> tuple[Array, Array]:
    """Return the design's rows that have weight in a fit in memory, and their linear predictor.

    After a refit without a node, the jackknife computes the average effects again from these.
    """
    parts = irls.batches.map(lambda fit: (row_numbers(fit), fit.linpred, fit.weights > 0))
    rows, linpred, used = map(np.concatenate, zip(*parts, strict=True))
    return rows[used], linpred[used]


def _with_working_residual(fit: BatchFit) -> Demeaned:
    """Return a batch's demeaned columns, with ``residual / curvature`` as a last one.

    Under the curvature as weights, their Gram matrix holds both the Hessian and the score. What
    that matrix loses without a node gives the jackknife's Newton step.
    """
    return Demeaned(fit.batch, fit.demeaner, np.vstack([fit.columns, fit.residual / fit.curvature]))


def _scores_after_steps(fit: BatchFit, tol: float, nodes: Array, steps: Array) -> tuple[Array]:
    """Compute one batch's part of the slopes' score without each node, after a first Newton step.

    `steps` has that step in the slopes for each of `nodes`. The matching step in the absorbed
    effects is solved for here, to the tolerance `tol`. The result is nodes by slopes. It gives a
    second Newton step, whose size tells the jackknife whether the node needs a refit.
    """
    scores = []
    for node, step in zip(nodes, steps, strict=True):
        kept, move = ~fit.batch.touches(node), step @ fit.columns
        demeaner = Demeaner(fit.layout, fit.curvature * kept, fit.demeaner, near=True)
        effects_step = demeaner.solve(fit.residual * kept - demeaner.weights * move, tol)
        move += fit.layout.effects.times(effects_step)
        residual = residual_after(fit.family, fit.rows.y, fit.linpred, move)
        scores.append(fit.columns @ (fit.weights * kept * residual))
    return (np.array(scores),)
