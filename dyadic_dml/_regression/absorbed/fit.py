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
from ..base import UnpenalisedFit, check_size, ordered, warn_not_converged
from .bias_correction import incidental_parameter_bias, warn_if_too_large
from .irls import MAX_STEPS, BatchFit
from .maximum import fit_dropping_separated, identified, start_fit
from .nearly_spanned import faint_beside_effects
from .refits import AbsorbedMaximum


class AbsorbedFit:
    """`design` gives the columns' roles and names, and `batches` the rows, wherever they are."""

    def __init__(
        self, design: Design, batches: Batches[Batch], family: Family, protected: Array
    ) -> None:
        self._found = found = fit_dropping_separated(design, batches, family, protected)
        self.irls, self.cols, self.n_rows = found.irls, found.cols, found.n_rows
        self.batches, everything = self.irls.batches, ordered(design, protected)
        if not (all(self.batches.update(BatchFit.reweight, 1e-9, True)) and self.irls.converged):
            warn_not_converged(design)
        self.hessian, by_row, n_effects = self.batches.sum(_totals)
        check_size(self.n_rows, self.cols, n_effects if family.linear else 0)
        self.bread = self.irls.basis @ solve_psd(self.hessian, np.eye(len(self.cols)))
        of_pairs = partial(_of_pairs, design.network.n_nodes, self.bread)
        sandwich, self.degrees, self.n_pairs = self.batches.sum_by_key(_by_pair, of_pairs)
        self._sandwich = replace(sandwich, row=self.bread @ by_row @ self.bread.T)
        self._maximum = AbsorbedMaximum(
            family, self.cols, np.flatnonzero(np.isin(self.cols, protected)), design, self.irls,
            self.hessian, self.degrees, self.n_pairs, n_effects,
        )  # fmt: skip
        self._collinear = np.setdiff1d(everything, self.cols)
        if len(self._collinear) and found.dropped:
            self._collinear = np.setdiff1d(everything, identified(design, everything, batches))
        self._faint = faint_beside_effects(self.irls, self.cols, everything)

    def record(self, influence_by: Callable[[Array], Array] | None, rows: Array) -> UnpenalisedFit:
        n_effects = self._maximum.n_effects
        classical = self.bread @ self.irls.basis.T * self._found.dispersion(n_effects)
        return UnpenalisedFit(
            self.cols,
            self.irls.coef,
            classical,
            self._sandwich,
            self._maximum.leave_out,
            influence_by,
            self._information,
            rows,
            self._collinear,
            self._found.dropped,
            self._faint,
            n_effects=n_effects,
            goodness=self.irls.goodness(self.n_rows),
        )

    def _information(self, place: int) -> Array:
        """Of a fit in memory, whose batches know their rows' places."""
        parts = self.batches.map(_placed_information, self.bread[[place]])
        rows, values = map(np.concatenate, zip(*parts, strict=True))
        return values[np.argsort(rows)]


def row_information(fit: BatchFit, bread: Array) -> Array:
    """Rows by coefficients: the curvature times the square of the response to a row's residual."""
    return (fit.curvature * (bread @ fit.columns) ** 2).T


def _placed_information(fit: BatchFit, bread: Array) -> tuple[Array, Array]:
    return _placed(fit)[0], row_information(fit, bread)[:, 0]


def row_scores(fit: BatchFit) -> Array:
    """Rows by columns."""
    return (fit.columns * fit.residual).T


def _totals(fit: BatchFit) -> tuple[Array, Array, int]:
    scores = row_scores(fit)
    return fit.gram()[0], scores.T @ scores, fit.layout.rank()


def _by_pair(fit: BatchFit) -> tuple[Array, Array]:
    network = fit.rows.network
    return fit.batch.pair_keys(), group_sums(network.pair, row_scores(fit), network.n_pairs)


def _of_pairs(n_nodes: int, bread: Array, keys: Array, sums: Array) -> tuple[Sandwich, Array, int]:
    """From some pairs' score sums: their sandwich, each node's number of them, and their number."""
    pairs = Network(keys // n_nodes, keys % n_nodes, n_nodes)
    return Sandwich.from_scores(pairs, sums.__getitem__, bread), pairs.degrees, len(keys)


def fit_absorbed(
    design: Design, family: Family, protected: Array, correct: bool, n_jobs: int | None
) -> UnpenalisedFit:
    """In memory. With `correct`, the coefficients are corrected for the effects' bias."""
    assert design.effects is not None
    batches = Local([whole(design)]) if correct else split(design, n_jobs)
    fit = AbsorbedFit(design, batches, family, protected)
    used, effects = np.zeros(len(design), dtype=bool), np.zeros(sum(design.effects.sizes))
    for rows, levels, own in fit.batches.map(_placed):
        used[rows], effects[levels] = True, own

    def influence_by(groups: Array) -> Array:
        of_rows, sums = (
            np.zeros(len(design), dtype=int),
            np.zeros((groups.max() + 1, len(fit.cols))),
        )
        of_rows[used] = groups
        for present, own in fit.batches.map(_by_group, of_rows):
            sums[present] += own
        return sums @ fit.bread.T

    record = replace(fit.record(influence_by, np.flatnonzero(used)), effects=effects)
    return _corrected(design, fit, record) if correct else record


def _placed(fit: BatchFit) -> tuple[Array, Array, Array]:
    """The places of its rows and levels in the whole design, and the levels' effects."""
    rows, levels = fit.batch.origin
    return rows[fit.rows.positions], levels, fit.effects


def _by_group(fit: BatchFit, groups: Array) -> tuple[Array, Array]:
    return sums_by_key(groups[_placed(fit)[0]], row_scores(fit))


def _corrected(design: Design, fit: AbsorbedFit, record: UnpenalisedFit) -> UnpenalisedFit:
    """With the bias taken off the slopes, and the effects that fit best beside those."""
    own, family, basis, cols = fit.irls.whole, fit.irls.family, fit.irls.basis, fit.cols
    bias = incidental_parameter_bias(family, own.rows, cols, own.demeaner, own.linpred, own.columns)
    if family.binary:
        warn_if_too_large(bias, np.linalg.solve(basis, record.coef), fit.hessian)
    coef = record.coef - basis @ bias
    given = own.batch.with_offset(own.rows.offset + own.rows.raw(cols) @ coef)
    again = start_fit(design, Local([given]), family, cols[:0])[0]
    again.run(MAX_STEPS)
    if not again.converged:
        warn_not_converged(given.rows.design)
    goodness = again.goodness(fit.n_rows)
    return replace(record, coef=coef, effects=again.whole.effects, goodness=goodness)
