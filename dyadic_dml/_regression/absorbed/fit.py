"""Maximum likelihood with absorbed effects: the estimate, and the sums that covariances need."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._design.design import Design
from ..._design.network import Network, group_sums
from ..._fixef.batches import Batches, Local, sums_by_key
from ..._fixef.blocks import Batch, split, whole
from ..._glm.families import Family
from ..._inference.sandwich import Sandwich
from ..._linalg import Array, solve_psd
from ..._messages import warn
from ...exceptions import DataWarning
from ..base import UnpenalisedFit, check_size, ordered, warn_not_converged
from ..goodness import Goodness, least_squares_goodness, likelihood_goodness
from .bias_correction import is_too_large
from .irls import MAX_STEPS, BatchFit
from .maximum import fit_dropping_separated, identified, start_fit
from .nearly_spanned import faint_beside_effects
from .refits import AbsorbedMaximum, row_numbers, slope_bias


class AbsorbedFit:
    """A likelihood's maximum with absorbed effects, with its Hessian and its sandwich.

    `design` gives the columns' roles and names, and `batches` the rows, wherever they are. It is an
    error if a column in `protected` has to be left out.
    """

    def __init__(
        self, design: Design, batches: Batches[Batch], family: Family, protected: Array
    ) -> None:
        self.solution = solution = fit_dropping_separated(design, batches, family, protected)
        self.irls, self.cols, self.n_rows = solution.irls, solution.cols, solution.n_rows
        self.batches, everything = self.irls.batches, ordered(design, protected)
        if not (all(self.batches.update(BatchFit.reweight, 1e-9, True)) and self.irls.converged):
            warn_not_converged(design)
        self.hessian, row_meat, n_effects = self.batches.sum(_hessian_meat_and_rank)
        check_size(self.n_rows, self.cols, n_effects if family.linear else 0)
        self.bread = self.irls.basis @ solve_psd(self.hessian, np.eye(len(self.cols)))
        of_pairs = partial(_sandwich_of_pairs, design.network.n_nodes, self.bread)
        sandwich, self.degrees, self.n_pairs = self.batches.sum_by_key(_scores_by_pair, of_pairs)
        self._sandwich = replace(sandwich, row=self.bread @ row_meat @ self.bread.T)
        targets = np.flatnonzero(np.isin(self.cols, protected))
        sizes = self.degrees, self.n_pairs, n_effects
        self.maximum = AbsorbedMaximum(
            family, self.cols, targets, design, solution, self.hessian, *sizes
        )
        self._collinear = np.setdiff1d(everything, self.cols)
        if len(self._collinear) and solution.dropped:
            self._collinear = np.setdiff1d(everything, identified(design, everything, batches))
        self._faint = faint_beside_effects(self.irls, self.cols, everything)

    def record(self, influence_by: Callable[[Array], Array] | None, rows: Array) -> UnpenalisedFit:
        """Return the fit's record, given the two fields that depend on where the rows are held."""
        n_effects = self.maximum.n_effects
        return UnpenalisedFit(
            self.cols,
            self.irls.coef,
            self.bread @ self.irls.basis.T * self.solution.dispersion(n_effects),
            self._sandwich,
            self.maximum.leave_out,
            influence_by,
            self._responses,
            rows,
            self._collinear,
            self.solution.dropped,
            self._faint,
            n_effects=n_effects,
            goodness=self._goodness(),
            refitter=self.maximum,
        )

    def _goodness(self) -> Goodness:
        """Compute the fit's statistics. In a linear model the Hessian is the demeaned ``X'WX``."""
        family, n_parameters = self.irls.family, len(self.cols) + self.maximum.n_effects
        if not family.linear:
            return likelihood_goodness(self.batches, family, self.n_rows)
        slopes = np.linalg.solve(self.irls.basis, self.irls.coef)
        explained = float(slopes @ self.hessian @ slopes)
        return least_squares_goodness(
            self.batches, family, self.n_rows, n_parameters, explained_within=explained
        )

    def _responses(self, place: int) -> tuple[Array, Array]:
        """Return each used row's curvature, and the response to it of the coefficient at `place`.

        This is for a fit in memory, whose batches know their rows' numbers in the design. It serves
        the warning that a coefficient rests on one cluster or node.
        """
        bread = self.bread[place]
        parts = self.batches.map(lambda fit: (row_numbers(fit), fit.curvature, bread @ fit.columns))
        rows, curvature, response = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        return curvature[order], response[order]


def row_scores(fit: BatchFit) -> Array:
    """Return a batch's scores, rows by columns: its demeaned columns times its residuals."""
    return (fit.columns * fit.residual).T


def _hessian_meat_and_rank(fit: BatchFit) -> tuple[Array, Array, int]:
    """Return a batch's Hessian, its rows' summed squared scores, and its number of free effects.

    Summed over the batches, they give the bread, the covariance for independent rows and the
    degrees of freedom.
    """
    scores = row_scores(fit)
    return fit.gram()[0], scores.T @ scores, fit.layout.rank()


def _scores_by_pair(fit: BatchFit) -> tuple[Array, Array]:
    """Return a key for each unordered pair in a batch, and the sum of that pair's scores there.

    A pair may have rows in several batches, so these are added by key for the dyadic covariance.
    """
    network = fit.rows.network
    return fit.batch.pair_keys(), group_sums(network.pair, row_scores(fit), network.n_pairs)


def _sandwich_of_pairs(
    n_nodes: int, bread: Array, keys: Array, sums: Array
) -> tuple[Sandwich, Array, int]:
    """Return some pairs' part of the sandwich, how many of them each node is in, and their number.

    The pair of nodes i and j has the key ``i * n_nodes + j``, and a row of `sums` with its scores
    summed over all batches. `bread` maps scores to coefficients.
    """
    pairs = Network(keys // n_nodes, keys % n_nodes, n_nodes)
    return Sandwich.from_scores(pairs, sums.__getitem__, bread), pairs.degrees, len(keys)


def fit_absorbed(
    design: Design, family: Family, protected: Array, correct: bool, n_jobs: int | None
) -> UnpenalisedFit:
    """Fit a design in memory by maximum likelihood, with its effects absorbed.

    No column in `protected` may be left out. With `correct`, the coefficients are corrected for the
    incidental parameter bias. `n_jobs` threads share the batches.
    """
    assert design.effects is not None
    batches = Local([whole(design)]) if correct else split(design, n_jobs)
    fit = AbsorbedFit(design, batches, family, protected)
    used, effects = np.zeros(len(design), dtype=bool), np.zeros(sum(design.effects.sizes))
    for part in fit.batches.map(lambda part: part):
        used[row_numbers(part)], effects[part.batch.origin.levels] = True, part.effects

    def influence_by(groups: Array) -> Array:
        """Sum the influence function within `groups`, which has a number for each row used."""
        group_of_row = np.zeros(len(design), dtype=int)
        group_of_row[used] = groups
        sums = np.zeros((groups.max() + 1, len(fit.cols)))
        for present, batch_sums in fit.batches.map(
            lambda part: sums_by_key(group_of_row[row_numbers(part)], row_scores(part))
        ):
            sums[present] += batch_sums
        return sums @ fit.bread.T

    record = replace(fit.record(influence_by, np.flatnonzero(used)), effects=effects)
    return _corrected(design, fit, record) if correct else record


def _corrected(design: Design, fit: AbsorbedFit, record: UnpenalisedFit) -> UnpenalisedFit:
    """Return the fit's `record` with the incidental parameter bias taken off its coefficients.

    The absorbed effects are then fitted again with those coefficients held fixed, so that
    predictions and the log likelihood belong to the corrected estimate.
    """
    state, family, basis = fit.irls.whole, fit.irls.family, fit.irls.basis
    bias = slope_bias(fit.solution)
    if family.binary and is_too_large(bias, np.linalg.solve(basis, record.coef), fit.hessian):
        warn(
            "The bias correction is over half the size of the coefficients, so the effects have "
            "too few rows each for it, and neither estimate can be trusted. Absorb coarser ones.",
            DataWarning,
        )
    coef = record.coef - basis @ bias
    with_slopes = state.batch.with_offset(state.rows.offset + state.rows.raw(fit.cols) @ coef)
    effects_fit = start_fit(design, Local([with_slopes]), family, fit.cols[:0])[0]
    effects_fit.run(MAX_STEPS)
    if not effects_fit.converged:
        warn_not_converged(with_slopes.rows.design)
    return replace(
        record,
        coef=coef,
        leave_out=partial(fit.maximum.leave_out, bias=basis @ bias),
        effects=effects_fit.whole.effects,
        goodness=likelihood_goodness(effects_fit.batches, family, fit.n_rows, fit.batches),
    )
