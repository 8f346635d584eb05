"""A fit with an effect for each of many cells, which are absorbed and never made into columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._design.design import Design
from ..._design.effects import Effects
from ..._fixef.batches import Local
from ..._fixef.blocks import whole
from ..._fixef.demean import Demeaner
from ..._glm.families import Family
from ..._linalg import Array, solve_psd
from ..base import ordered
from .maximum import fit_dropping_separated, identified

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

    def shares(self, groups: Array) -> Any:
        """From each cell's average (-1 for none): a sparse matrix of the cells' shares in each."""
        cells = np.flatnonzero((groups >= 0) & (self.weights > 0))
        rows, weights = groups[cells], self.weights[cells]
        shares = weights / np.bincount(rows, weights)[rows]
        return sparse.csr_matrix((shares, (rows, cells)), (groups.max() + 1, len(groups)))

    def values(self, cols: Array, groups: Array) -> Array:
        """The coefficients of `cols`, and then the averages. One that has no cell is NaN."""
        shares = self.shares(groups)
        averages = np.where(shares.getnnz(axis=1), shares @ self.effects, np.nan)
        return np.append(self.coef[cols], averages)


class CellFit:
    """The likelihood's maximum with the `size` cells `codes` as a last absorbed term.

    The columns `protected` must be identified.
    """

    def __init__(
        self, design: Design, family: Family, codes: Array, size: int, protected: Array
    ) -> None:
        assert design.effects is not None
        effects = Effects.of([*design.effects.terms, (codes[:, None], size)])
        with_cells, self.size = replace(design, effects=effects), size
        batches = Local([whole(with_cells)])
        self.solution = fit_dropping_separated(with_cells, batches, family, protected)
        self.cols, self.state = self.solution.cols, self.solution.irls.whole
        rows = self.state.rows
        self.codes = codes[rows.positions]
        #: The columns that were left out only because the cells help to span them.
        self.spanned, offered = self.cols[:0], ordered(design, protected)
        if len(self.cols) < len(offered):
            left_out = offered[~np.isin(offered, self.cols)]
            on_rows = design.take(rows.positions, rows.network)
            free = identified(on_rows, np.append(self.cols, left_out))
            self.spanned = np.setdiff1d(free, self.cols)
        coef, levels = np.full(len(design.names), np.nan), self.state.effects[-size:]
        coef[self.cols] = self.solution.irls.coef
        weights = np.bincount(self.codes, rows.sampling, size) * self._identified()
        self.estimates = CellEffects(coef, levels - levels[0], weights)

    def _identified(self) -> Array:
        """Flags for the cells whose effects can be read back from a random linear predictor.

        A cell that helps to span a column has no flag, since its effect would hold that column's.
        """
        layout = self.state.layout
        drawn = np.random.default_rng(0).standard_normal(len(self.state.effects))
        demeaner = Demeaner(layout, np.ones(len(self.codes)), self.state.demeaner)
        lost = (drawn - demeaner.solve(layout.effects.times(drawn), 1e-9))[-self.size :]
        flags = np.abs(lost - lost[0]) < _RECOVERED
        if n_spanned := len(self.spanned):
            left, taken = demeaner.demean(self.state.rows.raw(np.append(self.spanned, self.cols)).T)
            spanned, kept = np.split(left, [n_spanned])
            slopes = solve_psd(kept @ kept.T, kept @ spanned.T)
            parts = (taken[:n_spanned] - slopes.T @ taken[n_spanned:])[:, -self.size :]
            parts = np.abs(parts - parts[:, :1]) * (np.bincount(self.codes, None, self.size) > 0)
            flags &= (parts < _RECOVERED * parts.max(axis=1, keepdims=True)).all(axis=0)
        return flags
