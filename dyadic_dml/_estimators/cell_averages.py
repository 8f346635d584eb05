"""Averages of cohort-by-period effects, and their covariance."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._design.design import Design
from .._inference.covariances import Linearisation
from .._inference.jackknife import LeaveOut, warn_if_unidentified
from .._limits import check_limit
from .._linalg import Array
from .._parallel import progress_bar, warn_once
from .._regression.absorbed.cell_effects import CellEffects, CellFit
from .._regression.absorbed.cell_responses import Responses
from .._regression.absorbed.nearly_spanned import faint_beside_effects
from .._regression.base import REFIT, check_size, ordered, require, warn_not_converged
from ..exceptions import EstimationError
from .clusters import cluster_terms
from .cohorts import Cells
from .estimate import Averages
from .lone_clusters import lone_ways, warn_if_lone
from .options import Options
from .rounding import warn_of_faint
from .specification import Specification

_SPANNED = (
    "The target {} moves with whole cohorts, so its effect cannot be told from the treatment's. "
    "Give it as always=, which leaves those cohorts and periods out of the averages."
)


def _targets_last(design: Design) -> Design:
    """With the targets as the last controls, which are the ones to go if others span them."""
    return replace(design, targets=design.targets[:0], controls=design.targets)


class CellAverages:
    """The model with `cells` in place of the treatment, which is the design's column `col`."""

    def __init__(
        self, spec: Specification, col: int, cells: Cells, period: Array, options: Options
    ) -> None:
        design, self._family, self._options = spec.design(selecting=False), spec.family, options
        self._size, self._place = len(cells.cohort), int(np.argmax(design.targets == col))
        self._others = np.delete(design.targets, self._place)
        design = replace(design, targets=self._others)
        self.fit = fit = self._fit(design, cells.codes)
        if not fit.solution.irls.converged:
            warn_not_converged(design)
        faint = faint_beside_effects(fit.solution.irls, fit.cols, ordered(design, self._others))
        warn_of_faint(spec.data, fit.cols, faint)
        fit.state.reweight(1e-9, near=True)
        dropped, self._period = dict(fit.solution.dropped), period[fit.state.rows.positions]
        #: The data on the rows of the fit.
        self.used = spec.data.take(fit.state.rows.positions, dropped)
        self._design: Design = replace(self.used.design, targets=self._others, intercept=False)
        #: The cells that have an estimate.
        self.n_cells = int(np.count_nonzero(fit.estimates.weights[1:]))
        #: The number of free effects, the cells' included.
        self.rank = fit.state.layout.rank()
        check_size(fit.solution.n_rows, fit.cols, self.rank * spec.family.linear)

    def _fit(self, design: Design, codes: Array) -> CellFit:
        try:
            return CellFit(design, self._family, codes, self._size, design.targets)
        except EstimationError:
            # The usual advice, to remove a target, would fold its effect into the treatment's.
            unprotected = _targets_last(design)
            fit = CellFit(unprotected, self._family, codes, self._size, unprotected.targets)
            require(design, np.intersect1d(design.targets, fit.spanned), fit.cols, _SPANNED)
            raise

    def with_targets(self, groups: Array) -> Averages:
        """One average, in the treatment's place among the other targets."""
        order = np.insert(np.arange(len(self._others)), self._place, len(self._others))
        responses = self._responses(groups, self._others)
        _, params, cov, influence = self._averages(groups, self._others, responses)
        self._warn_if_lone(groups, responses, ~np.isnan(cov.diagonal()))
        return Averages([], params[order], cov[order][:, order], influence[:, order])

    def averages(self, groups: Array) -> Averages:
        """The average of each group of cells."""
        no_slopes = self._others[:0]
        return self._averages(groups, no_slopes, self._responses(groups, no_slopes))

    def _responses(self, groups: Array, slopes: Array) -> Responses:
        places = [int(np.argmax(self.fit.cols == col)) for col in slopes]
        return Responses.of(self.fit, self._period, places, self.fit.estimates.shares(groups))

    def _warn_if_lone(self, groups: Array, responses: Responses, has_error: Array) -> None:
        """If one cluster holds a target, or the rows that the average is compared with."""
        design, codes, kind = self._design, self.fit.codes, self._options.covariance
        compared = (codes == 0) & np.isin(self._period, self._period[groups[codes] >= 0])
        names = [*(design.names[col] for col in self._others), "the average"]
        supports = [*(design.raw(self._others).T != 0), compared]
        information = (
            responses.on_rows(k) ** 2 * self.fit.state.curvature for k in range(len(names))
        )
        warn_if_lone(
            (name, lone_ways(kind, design, by_row, [support]))
            for name, by_row, support, shown in zip(
                names, information, supports, has_error, strict=True
            )
            if shown
        )

    def _averages(self, groups: Array, slopes: Array, responses: Responses) -> Averages:
        """The coefficients of the columns `slopes`, then the average of each group of cells."""
        fit, kind = self.fit, self._options.covariance
        params = fit.estimates.values(slopes, groups)
        lone = np.append(np.zeros(len(slopes), dtype=bool), self._rests_on_one(groups))
        if kind.clusters_of(self._design):
            shares = (responses.information(fit.state.curvature, k) for k in range(len(params)))
            ways = [lone_ways(kind, self._design, information, []) for information in shares]
            warn_if_lone(zip((self._design.names[col] for col in slopes), ways, strict=False))
            lone[len(slopes) :] |= np.array(list(map(bool, ways[len(slopes) :])), dtype=bool)

        def leave_out() -> LeaveOut:
            changes = params - np.array([one.values(slopes, groups) for one in self._refits])
            return LeaveOut(np.nan_to_num(changes), np.isnan(changes), np.zeros(changes.shape))

        parts = Linearisation(
            sandwich=responses.sandwich(self._design.network),
            classical=responses.inverse_hessian * fit.solution.dispersion(self.rank),
            leave_out=leave_out,
            primary=~lone,
            clusters=cluster_terms(
                self._design, self._family, responses.influence_by, len(fit.cols) + self.n_cells
            ),
        )
        variance = kind.estimate(parts, self._options.psd)
        if (unidentified := variance.unidentified) is not None:
            lone[len(slopes) :] |= unidentified[:, len(slopes) :].any(axis=0)
            names = [self._design.names[col] for col in slopes]
            warn_if_unidentified(unidentified[:, : len(slopes)], self.used.node_labels, names)
        cov = np.where(lone | lone[:, None], np.nan, variance.cov)
        return Averages([], params, cov, variance.influence)

    def _rests_on_one(self, groups: Array) -> Array:
        """Flags for the averages of one pair or cluster; or one node, if nodes are the clusters."""
        design, size = self._design, groups.max() + 1
        rows = np.flatnonzero((groups[self.fit.codes] >= 0) & self._informative)
        average, network = groups[self.fit.codes[rows]], design.network.take(rows)

        def share_one(*columns: Array) -> Array:
            """Whether a value of the first column is in some column on all of an average's rows."""
            sample = np.zeros(size, dtype=int)
            sample[average] = columns[0]
            lacking = ~np.any([column == sample[average] for column in columns], axis=0)
            return np.bincount(average[lacking], minlength=size) == 0

        ways = [[codes[rows]] for codes in (design.network.pair, *design.clusters.values())]
        if self._options.covariance.by_node:
            ways += [[network.i, network.j], [network.j, network.i]]
        return np.any([share_one(*way) for way in ways], axis=0)

    @cached_property
    def _informative(self) -> Array:
        return self._design.informative

    @cached_property
    def _refits(self) -> list[CellEffects]:
        """Without each node. A cell can vanish with a node, so one Newton step would not do."""
        design, network, out = self._design, self._design.network, []
        check_limit("rows refitted", network.n_nodes * len(design), 'Use cov_type="dyadic".')
        design = _targets_last(replace(design, always=np.intersect1d(design.always, self.fit.cols)))
        with (
            warn_once(),
            progress_bar(network.n_nodes, self._options.progress, "Jackknife", "node") as bar,
        ):
            for node in range(network.n_nodes):
                rows = np.flatnonzero(~network.touches(node))
                out.append(self._refit(design.take(rows, network.take(rows)), self.fit.codes[rows]))
                bar.update()
        return out

    def _refit(self, design: Design, codes: Array) -> CellEffects:
        try:
            fit = CellFit(design, self._family, codes, self._size, design.targets)
        except EstimationError:  # All these rows are separated, or there are none.
            return CellEffects(np.full(len(design.names), np.nan), *np.zeros((2, self._size)))
        if not fit.solution.irls.converged:
            warn_not_converged(design, REFIT)
        return fit.estimates
