"""A fit with an effect for each of many cells, which are absorbed and never made into columns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.design import Design
from .._design.effects import Effects
from .._fixef.batches import Local
from .._fixef.blocks import whole
from .._fixef.demean import Demeaner
from .._glm.families import Family
from .._linalg import Array, outer_sum, solve_psd
from .absorbed_maximum import fit_dropping_separated
from .base import warn_not_converged

#: The effects' solver recovers an identified contrast of standard normal draws to well under this.
_RECOVERED = 1e-4


@dataclass(frozen=True)
class CellEffects:
    """A fit's estimates. What has none is NaN in `coef`, and has no weight."""

    #: On each of the design's columns.
    coef: Array
    #: By cell: its effect relative to cell 0, and its rows in the fit, by their sampling weights.
    effects: Array
    weights: Array

    def shares(self, members: Array) -> Array:
        """From flags, averages by cells: the cells' weights in each. NaN if it has no cell."""
        weights = members * self.weights
        return weights / np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)[:, None]

    def values(self, cols: Array, members: Array) -> Array:
        """The coefficients of `cols`, and then the averages."""
        return np.append(self.coef[cols], self.shares(members) @ self.effects)


class CellFit:
    """The likelihood's maximum with the `size` cells `codes` as a last absorbed term.

    The columns `protected` must be identified.
    """

    def __init__(
        self, design: Design, family: Family, codes: Array, size: int, protected: Array
    ) -> None:
        assert design.effects is not None
        design = replace(
            design, effects=Effects.of([*design.effects.terms, (codes[:, None], size)])
        )
        self.solution = fit_dropping_separated(design, Local([whole(design)]), family, protected)
        self.cols, self.state = self.solution.cols, self.solution.irls.whole
        rows, self._size = self.state.rows, size
        self.codes = codes[rows.positions]
        coef, effects = np.full(len(design.names), np.nan), self.state.effects[-size:]
        coef[self.cols] = self.solution.irls.coef
        weights = np.bincount(self.codes, rows.sampling, size) * self._identified()
        self.found = CellEffects(coef, effects - effects[0], weights)

    def _identified(self) -> Array:
        """Flags for the cells whose effects can be read back from a random linear predictor."""
        layout = self.state.layout
        drawn = np.random.default_rng(0).standard_normal(len(self.state.effects))
        demeaner = Demeaner(layout, np.ones(len(self.codes)), self.state.demeaner)
        lost = (drawn - demeaner.solve(layout.effects.times(drawn), 1e-9))[-self._size :]
        return np.abs(lost - lost[0]) < _RECOVERED

    @cached_property
    def slope_responses(self) -> Array:
        """Columns by rows. Times a row's residual, this is the slopes' influence function."""
        fit = self.state
        fit.reweight(1e-9, near=True)
        return self.solution.irls.basis @ solve_psd(
            outer_sum(fit.columns, fit.curvature), fit.columns
        )

    def responses(self, shares: Array) -> Array:
        """`slope_responses` for averages of the cells' effects, whose weights are held fixed."""
        fit, slopes = self.state, self.slope_responses
        x, out = fit.rows.raw(self.cols), np.empty((len(shares), len(self.codes)))
        for row, own in zip(out, shares, strict=True):
            totals = np.zeros(len(fit.effects))
            totals[-self._size :] = np.append(-own.sum(), own[1:])
            row[:] = fit.layout.effects.times(fit.demeaner.solve_totals(totals, 1e-9))
            row -= (row * fit.curvature) @ x @ slopes
        if not fit.demeaner.converged:
            warn_not_converged(fit.rows.design)
        return out
