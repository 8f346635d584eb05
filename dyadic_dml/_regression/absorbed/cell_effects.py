"""A fit with an effect for each of many cells, which are absorbed and never made into columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._design.design import Design
from ..._design.effects import Effects, EffectTerm
from ..._fixef.batches import Local
from ..._fixef.blocks import whole
from ..._fixef.demean import Demeaner
from ..._glm.families import GAUSSIAN, Family
from ..._linalg import Array, outer_sum, solve_psd
from ...exceptions import EstimationError
from ..base import ordered, warn_not_converged
from .irls import FixedEffectsIRLS
from .maximum import fit_dropping_separated, identified
from .warm_refit import RECOVERED, undetermined_part, warm_refit


@dataclass(frozen=True)
class CellEffects:
    """A fit's estimates. A column that has none is NaN in `coef`, and such a cell has no weight."""

    #: On each of the design's columns.
    coef: Array
    #: By cell: its effect relative to cell 0, and the sampling weight of its rows in the fit.
    effects: Array
    weights: Array

    def shares(self, groups: Array) -> Any:
        """Return each cell's share of each average, as a sparse matrix of averages by cells.

        `groups` has the number of the average that each cell belongs to, or -1 for none.
        """
        cells = np.flatnonzero((groups >= 0) & (self.weights > 0))
        rows, weights = groups[cells], self.weights[cells]
        shares = weights / np.bincount(rows, weights)[rows]
        return sparse.csr_matrix((shares, (rows, cells)), (groups.max() + 1, len(groups)))

    def values(self, cols: Array, groups: Array) -> Array:
        """Return the coefficients of `cols`, and then each group of cells' mean effect.

        `groups` has each cell's group, or -1. A group in which no cell has an estimate gets NaN.
        """
        shares = self.shares(groups)
        averages = np.where(shares.getnnz(axis=1), shares @ self.effects, np.nan)
        return np.append(self.coef[cols], averages)


def targets_last(design: Design) -> Design:
    """Make the targets the design's only controls, so that a fit drops them if others span them."""
    return replace(design, targets=design.targets[:0], controls=design.targets)


class CellFit:
    """The likelihood's maximum, with the rows' cells `codes` absorbed as a term of `size` levels.

    It is an error if one of the design's targets is not identified.
    """

    def __init__(self, design: Design, family: Family, codes: Array, size: int) -> None:
        assert design.effects is not None
        effects = Effects([*design.effects.terms, EffectTerm(codes[:, None], size)])
        with_cells, self._design, self.size = replace(design, effects=effects), design, size
        batches = Local([whole(with_cells)])
        self.solution = fit_dropping_separated(with_cells, batches, family, design.targets)
        self.cols, self.state = self.solution.cols, self.solution.irls.whole
        rows = self.state.rows
        self.codes, self._all_codes = codes[rows.positions], codes
        #: The columns that were left out only because the cells help to span them.
        self.spanned, offered = self.cols[:0], ordered(design, design.targets)
        if len(self.cols) < len(offered):
            left_out = offered[~np.isin(offered, self.cols)]
            on_rows = design.take(rows.positions, rows.network)
            without_cells = identified(on_rows, np.append(self.cols, left_out))
            self.spanned = np.setdiff1d(without_cells, self.cols)
        self._is_compared, self._is_identified = self._identified_cells()
        self.estimates = self._estimates(self.solution.irls)

    def without(self, node: int) -> CellEffects:
        """Estimate again without the node: from this fit if that is safe, and otherwise afresh."""
        levels = len(self.state.effects) - self.size + np.flatnonzero(self._is_identified)
        if (irls := warm_refit(self.solution, node, compared=levels)) is not None:
            return self._estimates(irls)
        rows, always = self.state.rows, np.intersect1d(self._design.always, self.cols)
        kept = np.flatnonzero(~rows.network.touches(node))
        design = self._design.take(rows.positions[kept], rows.network.take(kept))
        design = targets_last(replace(design, always=always))
        try:
            refit = CellFit(design, self.state.family, self.codes[kept], self.size)
        except EstimationError:  # All the other rows are separated, or there are none.
            return CellEffects(np.full(len(design.names), np.nan), *np.zeros((2, self.size)))
        if not refit.solution.irls.converged:
            warn_not_converged(design, is_refit=True)
        return refit.estimates

    def count_lost(self) -> tuple[int, int, int]:
        """Count the cells with no estimate for want of comparison, for a column, and for outcomes.

        The last are those that a linear model estimates, since it drops no row for its outcome.
        """
        is_lost, linear = ~self._is_identified, self
        if is_lost.any() and self.solution.dropped:
            linear = CellFit(targets_last(self._design), GAUSSIAN, self._all_codes, self.size)
        causes = np.select([~linear._is_compared, ~linear._is_identified], [0, 1], 2)
        return tuple(np.bincount(causes[is_lost], minlength=3).tolist())

    def overlap(self, groups: Array) -> tuple[Array, Array]:
        """Measure how far each of `cols` moves with the cells, under the fit's curvature.

        The first result is the share that the cells explain of what the other effects and columns
        leave of it. The second is, for each of the `groups` of cells, the part of their mean that
        its coefficient takes, by the formula for an omitted variable. It is `cols` by groups.
        """
        state, basis = self.state, self.solution.irls.basis
        layout = whole(self._design.take(state.rows.positions, state.rows.network)).layout
        given = basis.T @ state.rows.raw(self.cols).T
        without_cells = Demeaner(layout, state.curvature).demean(given)[0]
        before, after = (
            np.diag(basis @ solve_psd(outer_sum(columns, state.curvature), basis.T))
            for columns in (without_cells, state.columns)
        )
        by_cell = np.linalg.solve(basis.T, state.taken[:, -self.size :]).T
        means = self.estimates.shares(groups) @ (by_cell - by_cell[0])
        return 1 - before / after, (means * self.estimates.coef[self.cols]).T

    def _estimates(self, irls: FixedEffectsIRLS) -> CellEffects:
        """Read the slopes and the cells' effects from `irls`: this fit, or a warm refit of it.

        A cell is a cohort and period of an event study. Its effect is relative to cell 0, and its
        weight is for the averages.
        """
        coef, state = np.full(len(self._design.names), np.nan), irls.whole
        coef[self.cols], effects = irls.coef, state.effects[-self.size :]
        weights = np.bincount(self.codes, state.rows.sampling * (state.weights > 0), self.size)
        return CellEffects(coef, effects - effects[0], weights * self._is_identified)

    def _identified_cells(self) -> tuple[Array, Array]:
        """Flag the cells whose effects, relative to cell 0, the rows of the fit identify.

        They are the ones that can be read back from a random linear predictor. A cell that helps to
        span a dropped column loses its flag in the second result, since its effect would hold that
        column's too. A cell without that flag gets no weight in the event study's averages.
        """
        demeaner = Demeaner(self.state.layout, np.ones(len(self.codes)), self.state.demeaner)
        undetermined = undetermined_part(demeaner, 1e-9)[-self.size :]
        flags = is_compared = np.abs(undetermined - undetermined[0]) < RECOVERED
        if n_spanned := len(self.spanned):
            # Write each spanned column in terms of the kept ones and the effects, and see which
            # cells' effects that takes.
            columns = self.state.rows.raw(np.append(self.spanned, self.cols)).T
            demeaned, effects = demeaner.demean(columns)
            spanned, kept = np.split(demeaned, [n_spanned])
            slopes = solve_psd(kept @ kept.T, kept @ spanned.T)
            parts = (effects[:n_spanned] - slopes.T @ effects[n_spanned:])[:, -self.size :]
            parts = np.abs(parts - parts[:, :1]) * (np.bincount(self.codes, None, self.size) > 0)
            flags = flags & (parts < RECOVERED * parts.max(axis=1, keepdims=True)).all(axis=0)
        return is_compared, flags
