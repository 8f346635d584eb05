"""Averages of cohort-by-period effects, and their covariance."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._design.design import Design
from .._design.network import group_sums
from .._inference.covariances import Linearisation
from .._inference.jackknife import LeaveOut, warn_if_unidentified
from .._inference.sandwich import Sandwich
from .._limits import check_limit
from .._linalg import Array, outer_sum
from .._parallel import progress_bar, warn_once
from .._regression.base import REFIT, check_size, warn_not_converged
from .._regression.cell_effects import CellEffects, CellFit
from ..exceptions import EstimationError
from .clusters import cluster_terms
from .cohorts import Cells
from .estimate import Averages
from .options import Options
from .specification import Specification


class CellAverages:
    """The model with `cells` in place of the treatment, which is the design's column `col`."""

    def __init__(self, spec: Specification, col: int, cells: Cells, options: Options) -> None:
        design, self._family, self._options = spec.design(selecting=False), spec.family, options
        self._size, self._place = len(cells.cohort), int(np.argmax(design.targets == col))
        self._others = np.delete(design.targets, self._place)
        design = replace(design, targets=self._others)
        self.fit = fit = CellFit(design, spec.family, cells.codes, self._size, self._others)
        if not fit.solution.irls.converged:
            warn_not_converged(design)
        dropped = dict(fit.solution.dropped)
        #: The data on the rows of the fit.
        self.used = spec.data.take(fit.state.rows.positions, dropped)
        self._design: Design = replace(self.used.design, targets=self._others, intercept=False)
        #: The cells that have an estimate.
        self.n_cells = int(np.count_nonzero(fit.found.weights[1:]))
        #: The number of free effects, the cells' included.
        self.rank = fit.state.layout.rank()
        check_size(fit.solution.n_rows, fit.cols, self.rank * spec.family.linear)

    def with_targets(self, members: Array) -> Averages:
        """One average, in the treatment's place among the other targets."""
        order = np.insert(np.arange(len(self._others)), self._place, len(self._others))
        found = self.averages(members, self._others)
        return Averages(
            [], found.params[order], found.cov[order][:, order], found.influence[:, order]
        )

    def averages(self, members: Array, slopes: Array) -> Averages:
        """The coefficients of the columns `slopes`, then an average for each row of flags."""
        fit, kind, network = self.fit.state, self._options.covariance, self._design.network
        places = [int(np.argmax(self.fit.cols == col)) for col in slopes]
        responses = np.vstack(
            [self.fit.slope_responses[places], self.fit.responses(self.fit.found.shares(members))]
        )
        params, lone = self.fit.found.values(slopes, members), self._rests_on_one(members)
        lone = np.append(np.zeros(len(slopes), dtype=bool), lone)

        def scores(rows: Array | slice) -> Array:
            return (responses[:, rows] * fit.residual[rows]).T

        def leave_out() -> LeaveOut:
            changes = params - np.array([one.values(slopes, members) for one in self._refits])
            return LeaveOut(np.nan_to_num(changes), np.isnan(changes), np.zeros(changes.shape))

        dispersion = self.fit.solution.dispersion(self.rank)
        parts = Linearisation(
            Sandwich.from_scores(network, scores, np.eye(len(params))),
            outer_sum(responses, fit.curvature) * dispersion, leave_out, ~lone,
            lambda groups: group_sums(groups, scores(slice(None)), groups.max() + 1),
            cluster_terms(self._design, self._family, len(self.fit.cols) + self.n_cells),
        )  # fmt: skip
        found = kind.estimate(parts, self._options.psd)
        if found.unidentified is not None:
            lone[len(slopes) :] |= found.unidentified[:, len(slopes) :].any(axis=0)
            names = [self._design.names[col] for col in slopes]
            warn_if_unidentified(found.unidentified[:, : len(slopes)], self.used.node_labels, names)
        return Averages(
            [], params, np.where(lone | lone[:, None], np.nan, found.cov), found.influence
        )

    def _rests_on_one(self, members: Array) -> Array:
        """Flags for the averages of one pair's rows; or one node's, if nodes are the clusters."""
        network, out = self._design.network, []
        for flags in members:
            rows = np.flatnonzero(flags[self.fit.codes])
            one_node = network.take(rows).has_common_node
            out.append(
                np.ptp(network.pair[rows]) == 0 or (one_node and self._options.covariance.by_node)
            )
        return np.array(out)

    @cached_property
    def _refits(self) -> list[CellEffects]:
        """Without each node. A cell can vanish with a node, so one Newton step would not do."""
        design, network, out = self._design, self._design.network, []
        check_limit("rows refitted", network.n_nodes * len(design), 'Use cov_type="dyadic".')
        # The targets come last, so that they are the ones to go if others span them.
        always = np.intersect1d(design.always, self.fit.cols)
        design = replace(design, targets=always[:0], always=always, controls=design.targets)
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
        return fit.found
