"""Finds the likelihood's maximum with absorbed effects, on the rows that are not separated.

The `design` that these functions take gives the columns' roles and names. The rows are in batches.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._design.design import Design
from ..._fixef.basis import DemeanedBasis, DemeanedColumns, demeaned_basis
from ..._fixef.batches import Batches
from ..._fixef.blocks import Batch, split
from ..._glm.families import Family
from ..._linalg import Array
from ...exceptions import EstimationError
from ..base import ABSORBED, CONSTANT_GROUPS, PERFECT, SEPARATED, ordered, require
from ..separation import nearly_separated
from .irls import MAX_STEPS, BatchFit, FixedEffectsIRLS
from .separation import without_constant_groups, without_separated

#: Steps after which a binary outcome is suspected of being separated.
_PATIENCE = 14


@dataclass(frozen=True)
class AbsorbedSolution:
    """A fit on `n_rows` rows, in the columns `cols`. `dropped` counts the other rows by reason."""

    irls: FixedEffectsIRLS
    cols: Array
    n_rows: int
    dropped: dict[str, int]

    def dispersion(self, n_effects: int) -> float:
        """What turns the inverse Hessian into the classical covariance, given the free effects."""
        if not self.irls.family.linear:
            return 1 / self.n_rows
        return self.irls.sum_of_squares() / (self.n_rows - len(self.cols) - n_effects)


def _count(batches: Batches[Batch]) -> int:
    return sum(batches.map(lambda batch: len(batch.rows)))


def _demeaned(
    design: Design, batches: Batches[Batch], cols: Array
) -> tuple[Batches[DemeanedColumns], DemeanedBasis]:
    total = sum(batches.map(lambda batch: batch.rows.sampling.sum()))
    columns = batches.derive(lambda own: DemeanedColumns(own, cols, own.rows.sampling / total))
    return columns, demeaned_basis(columns, design.precision_of(cols))


def identified(design: Design, cols: Array, batches: Batches[Batch] | None = None) -> Array:
    """Those of `cols` that the effects and the earlier ones do not span, on all rows."""
    batches = split(design) if batches is None else batches
    return cols[_demeaned(design, batches, cols)[1].kept]


def start_fit(
    design: Design, batches: Batches[Batch], family: Family, cols: Array
) -> tuple[FixedEffectsIRLS, Array]:
    """A fit that has made no step, and those of the columns that are not collinear."""
    columns, basis = _demeaned(design, batches, cols)
    return FixedEffectsIRLS(columns, family, basis.basis), cols[basis.kept]


def _zeros(batch: Batch) -> tuple[Batch, Array]:
    return batch, batch.rows.y == 0


def _nearly_fitted(level: float, fit: BatchFit) -> tuple[Batch, Array]:
    return fit.batch, nearly_separated(fit.rows.y, fit.family, fit.linpred, level)


def _run(fit: FixedEffectsIRLS, cols: Array, precision: Array) -> Batches[Batch] | None:
    """Run the fit. If that shows a binary outcome to be separated, return the other rows."""
    if not fit.family.binary:
        fit.run(MAX_STEPS)
        return None
    suspect = partial(_nearly_fitted, sum(fit.batches.map(lambda own: own.weights @ own.rows.y)))
    for n_steps in (_PATIENCE, 2 * _PATIENCE, MAX_STEPS):
        fit.run(n_steps)
        rest = without_separated(fit.batches, suspect, cols, precision, fit.family)
        if fit.converged or rest is not None:
            break
    return rest


def fit_dropping_separated(
    design: Design, batches: Batches[Batch], family: Family, protected: Array
) -> AbsorbedSolution:
    """No column in `protected` may be left out."""
    cols = ordered(design, protected)
    precision = design.precision_of(cols)
    rest: Batches[Batch] | None = batches.derive(without_constant_groups, family)
    assert rest is not None
    n_varying = _count(rest)
    # Only zeros can be separated in a Poisson model, so it is settled before the fit.
    if family.nonnegative:
        fewer = without_separated(rest, _zeros, cols, precision, family)
        rest = rest if fewer is None else fewer
    while rest is not None:
        if not (n_rows := _count(rest)):
            raise EstimationError(
                "The absorbed effects and the columns predict every row perfectly. Absorb fewer "
                "effects, or look for a term that restates the outcome."
            )
        (fit, kept), rest = start_fit(design, rest, family, cols), None
        if len(np.setdiff1d(protected, kept)):
            require(design, protected, identified(design, cols, batches), ABSORBED)
            require(design, protected, kept, SEPARATED)
        rest = _run(fit, cols, precision)
    dropped = {CONSTANT_GROUPS: _count(batches) - n_varying, PERFECT: n_varying - n_rows}
    return AbsorbedSolution(
        fit, kept, n_rows, {why: count for why, count in dropped.items() if count}
    )
