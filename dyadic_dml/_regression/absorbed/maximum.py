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
from .separation import without_constant_groups, without_separated, zero_outcomes

#: A binary fit is checked for separation after this many steps, if it has not converged sooner.
#: A separated row's predictor grows by about one a step, so by then its residual is nearly zero.
_PATIENCE = 14


@dataclass(frozen=True)
class AbsorbedSolution:
    """A fit with absorbed effects on the `n_rows` rows that are not separated.

    `cols` holds the design's columns that were kept, in the order of ``irls.coef``. `dropped`
    counts the rows that were left out, by reason.
    """

    irls: FixedEffectsIRLS
    cols: Array
    n_rows: int
    dropped: dict[str, int]

    def dispersion(self, n_effects: int) -> float:
        """Return the factor that turns the inverse Hessian into the classical covariance.

        The Hessian is a mean over the n rows, so the factor is 1 / n. In a linear model it is the
        mean squared residual over ``n - len(cols) - n_effects``, where `n_effects` is the rank of
        the effects' dummies.
        """
        if not self.irls.family.linear:
            return 1 / self.n_rows
        return self.irls.sum_of_squares() / (self.n_rows - len(self.cols) - n_effects)


def _count_rows(batches: Batches[Batch]) -> int:
    """Count the rows in all batches, to learn how many were dropped as predicted perfectly."""
    return sum(batches.map(lambda batch: len(batch.rows)))


def _demeaned(
    design: Design, batches: Batches[Batch], cols: Array
) -> tuple[Batches[DemeanedColumns], DemeanedBasis]:
    """Demean the columns `cols` in every batch, and find which of them are linearly independent.

    The sampling weights are scaled to sum to one over all batches. Returns each batch's demeaned
    columns, without the collinear ones, and the basis in which they are expressed.
    """
    total = sum(batches.map(lambda batch: batch.rows.sampling.sum()))
    columns = batches.derive(
        lambda batch: DemeanedColumns(batch, cols, batch.rows.sampling / total)
    )
    return columns, demeaned_basis(columns, design.precision_of(cols))


def identified(design: Design, cols: Array, batches: Batches[Batch] | None = None) -> Array:
    """Return the columns in `cols` that the effects and the earlier columns do not span.

    This is judged on the rows of `batches`, by default all rows of the design.
    """
    batches = split(design) if batches is None else batches
    return cols[_demeaned(design, batches, cols)[1].kept]


def start_fit(
    design: Design, batches: Batches[Batch], family: Family, cols: Array
) -> tuple[FixedEffectsIRLS, Array]:
    """Set up an IRLS fit on the columns `cols`, without taking a step.

    Returns the fit, and the columns that it keeps because they are not collinear.
    """
    columns, basis = _demeaned(design, batches, cols)
    return FixedEffectsIRLS(columns, family, basis.basis), cols[basis.kept]


def _nearly_fitted(outcome_mean: float, fit: BatchFit) -> tuple[Batch, Array]:
    """Return a binary fit's batch, and flags for the rows that it predicts almost perfectly.

    Only those rows can be separated. `outcome_mean`, over all batches, sets the scale of "almost".
    """
    return fit.batch, nearly_separated(fit.rows.y, fit.family, fit.linpred, outcome_mean)


def _run_and_check(fit: FixedEffectsIRLS, cols: Array, precision: Array) -> Batches[Batch] | None:
    """Run the fit, and check a binary one for separation now and then, and at its end.

    If some rows are separated, this stops and returns the batches without them, to be fitted
    afresh. Otherwise it returns None. `precision` is the relative rounding error of each of `cols`.
    `cols` has the design's columns that are searched for separation.
    """
    if not fit.family.binary:
        fit.run(MAX_STEPS)
        return None
    outcome_mean = sum(fit.batches.map(lambda part: part.weights @ part.rows.y))
    suspect = partial(_nearly_fitted, outcome_mean)
    for n_steps in (_PATIENCE, 2 * _PATIENCE, MAX_STEPS):
        fit.run(n_steps)
        remaining = without_separated(fit.batches, suspect, cols, precision, fit.family)
        if fit.converged or remaining is not None:
            break
    return remaining


def fit_dropping_separated(
    design: Design, batches: Batches[Batch], family: Family, protected: Array
) -> AbsorbedSolution:
    """Maximise the likelihood, leaving out separated rows and collinear columns.

    Levels whose outcome is always at one bound go first. The other separated rows are found before
    the fit in a Poisson model. In a binary model they are found during the fit, which then starts
    again without them. It is an error if a column in `protected` turns out to be collinear.
    """
    cols = ordered(design, protected)
    remaining: Batches[Batch] | None = batches.derive(without_constant_groups, family)
    assert remaining is not None
    n_varying = _count_rows(remaining)
    # Only zeros can be separated in a Poisson model, so it is settled before the fit.
    if family.nonnegative:
        fewer = without_separated(remaining, zero_outcomes, cols, design.precision_of(cols), family)
        remaining = remaining if fewer is None else fewer
    while remaining is not None:
        if not (n_rows := _count_rows(remaining)):
            raise EstimationError(
                "The absorbed effects and the columns predict every row perfectly. Absorb fewer "
                "effects, or look for a term that restates the outcome."
            )
        fit, kept = start_fit(design, remaining, family, cols)
        del remaining  # On Dask, this frees the workers' copies while the fit runs.
        if len(np.setdiff1d(protected, kept)):
            require(design, protected, identified(design, cols, batches), ABSORBED)
            require(design, protected, kept, SEPARATED)
        # A column that the others span adds no direction, but its rounding could pass for one.
        remaining = _run_and_check(fit, kept, design.precision_of(kept))
        if remaining is not None:  # The separated rows may have been all that varied in a level.
            remaining = remaining.derive(without_constant_groups, family)
    dropped = {CONSTANT_GROUPS: _count_rows(batches) - n_varying, PERFECT: n_varying - n_rows}
    return AbsorbedSolution(
        fit, kept, n_rows, {reason: count for reason, count in dropped.items() if count}
    )
