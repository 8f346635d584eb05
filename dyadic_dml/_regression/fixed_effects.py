"""Maximum likelihood with absorbed effects, and demeaned designs."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from .._design.dense import Dense
from .._design.design import OUTCOME, Design, Rows
from .._design.network import group_sums
from .._design.rank import LENGTH_TOL
from .._fixef.basis import DemeanedBasis, demeaned_basis
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout, reciprocal
from .._fixef.nesting import lies_within, owners
from .._fixef.rank import absorbed_rank
from .._glm.families import Family
from .._inference.jackknife import LeaveOut, steps_without
from .._inference.sandwich import Sandwich
from .._linalg import Array, outer_sum, solve_psd
from ..exceptions import EstimationError
from .base import (
    ABSORBED,
    CONSTANT_GROUPS,
    PERFECT,
    REFIT,
    SEPARATED,
    UnpenalisedFit,
    check_size,
    ordered,
    require,
    warn_not_converged,
)
from .bias_correction import incidental_parameter_bias, warn_if_too_large
from .irls import MAX_STEPS, FixedEffectsIRLS
from .refits import Refits, under_effects
from .separation import in_constant_groups, nearly_separated, separated_under

#: Steps after which a binary outcome is suspected of being separated.
_PATIENCE = 14


def _basis(demeaner: Demeaner, rows: Rows, cols: Array) -> DemeanedBasis:
    return demeaned_basis(demeaner, rows.raw(cols).T, rows.design.precision_of(cols))


def fit_dropping_separated(
    design: Design, family: Family, protected: Array
) -> tuple[FixedEffectsIRLS, Array, dict[str, Array]]:
    """The fit on the rows that are not separated, its columns, and the other rows by reason."""
    assert design.effects is not None
    rows, cols = Rows(design), ordered(design, protected)
    constant = in_constant_groups(design.effects, family.recession_sign(rows.y))
    gone = {CONSTANT_GROUPS: rows.positions[constant], PERFECT: rows.positions[:0]}
    rows, perfect = rows.take(~constant), constant[~constant]
    for attempt in itertools.count():
        gone[PERFECT], rows = np.append(gone[PERFECT], rows.positions[perfect]), rows.take(~perfect)
        if not len(rows):
            raise EstimationError(
                "The absorbed effects and the columns predict every row perfectly. Absorb fewer "
                "effects, or look for a term that restates the outcome."
            )
        layout = EffectsLayout(design.effects.take(rows.positions), rows.network)
        signs = family.recession_sign(rows.y)
        test = partial(separated_under, layout, rows, cols, signs)
        # Only zeros can be separated in a Poisson model, so it is settled before the fit.
        if family.nonnegative and not attempt and (perfect := test(signs != 0)).any():
            continue
        demeaner = Demeaner(layout, rows.weights)
        basis = _basis(demeaner, rows, cols)
        if len(np.setdiff1d(protected, cols[basis.kept])):
            _refuse(design, protected, cols[basis.kept])
        fit = FixedEffectsIRLS(rows, family, demeaner, basis)
        for n_steps in (_PATIENCE, MAX_STEPS) if family.binary else (MAX_STEPS,):
            fit.run(n_steps)
            perfect = test(
                nearly_separated(rows.y, family, fit.linpred, rows.weights) & family.binary
            )
            if fit.converged or perfect.any():
                break
        if not perfect.any():
            return fit, cols[basis.kept], gone
    raise AssertionError("unreachable")


def identified(design: Design, cols: Array) -> Array:
    """Those of `cols` that the effects and the earlier ones do not span, on all rows."""
    return cols[_basis(demeaner_of(design), Rows(design), cols).kept]


def _refuse(design: Design, protected: Array, kept: Array) -> None:
    require(design, protected, identified(design, ordered(design, protected)), ABSORBED)
    require(design, protected, kept, SEPARATED)


def fit_absorbed(design: Design, family: Family, protected: Array, correct: bool) -> UnpenalisedFit:
    """With `correct`, the coefficients are corrected for the bias that the effects cause."""
    fit, cols, gone = fit_dropping_separated(design, family, protected)
    rows, everything = fit.rows, ordered(design, protected)
    fit.reweight(1e-7, near=True)
    if not (fit.converged and fit.demeaner.converged):
        warn_not_converged(design)
    x, residual, curvature = fit.columns, fit.residual, fit.curvature
    hessian, rank = outer_sum(x, curvature), absorbed_rank(fit.layout.effects)
    check_size(rows, cols, rank if family.linear else 0)
    bread, coef, effects = fit.basis @ solve_psd(hessian, np.eye(len(cols))), fit.coef, fit.effects
    if correct:
        correction = incidental_parameter_bias(family, rows, cols, fit.demeaner, fit.linpred, x)
        if family.binary:
            warn_if_too_large(correction, np.linalg.solve(fit.basis, coef), hessian)
        coef = coef - fit.basis @ correction
        effects = _effects_given(rows, family, fit.layout, rows.raw(cols) @ coef)

    def leave_out() -> LeaveOut:
        watched = np.flatnonzero(np.isin(cols, protected))
        solve = partial(steps_without, hessian, fit.basis, watched)
        steps = under_effects(fit.demeaner, np.vstack([x, residual / curvature]), solve)
        if family.linear:
            return steps
        refits = Refits(rows, family, cols, fit.linpred, watched, rank, _slopes)
        return refits.refined(
            steps, bread[watched] @ fit.basis[watched].T, lambda a: a @ bread[watched] @ x
        )

    collinear = np.setdiff1d(everything, cols)
    if len(collinear) and len(rows) < len(design):
        collinear = np.setdiff1d(everything, identified(design, everything))
    return UnpenalisedFit(
        cols,
        coef,
        bread @ fit.basis.T * fit.dispersion(rank),
        Sandwich.from_scores(
            rows.network, lambda places: (x[:, places] * residual[places]).T, bread
        ),
        leave_out,
        lambda groups: group_sums(groups, (x * residual).T, groups.max() + 1) @ bread.T,
        rows.positions,
        collinear,
        {reason: len(some) for reason, some in gone.items() if len(some)},
        effects,
        rank,
    )


def _slopes(family: Family, design: Design) -> tuple[Array, Array]:
    fit, cols, _ = fit_dropping_separated(design, family, design.targets)
    if not fit.converged:
        warn_not_converged(design, REFIT)
    return cols, fit.coef


def _effects_given(rows: Rows, family: Family, layout: EffectsLayout, linpred: Array) -> Array:
    """The effects that fit best beside this part of the linear predictor."""
    offset = np.zeros(len(rows.design))
    offset[rows.positions] = rows.offset + linpred
    rows, demeaner = (
        Rows(replace(rows.design, offset=offset), rows.positions),
        Demeaner(layout, rows.weights),
    )
    fit = FixedEffectsIRLS(rows, family, demeaner, _basis(demeaner, rows, rows.positions[:0]))
    fit.run(MAX_STEPS)
    if not fit.converged:
        warn_not_converged(rows.design)
    return fit.effects


def demeaned_design(design: Design, demeaner: Demeaner, outcome: Array) -> Design:
    """A design without effects, with demeaned columns and the demeaner's weights.

    Each column keeps its rounding error, and gains the demeaner's, though little may be left of it.
    """
    columns = design.raw(design.everything).T
    columns[OUTCOME] = outcome
    noise = design.precision_of(design.everything) * demeaner.lengths(columns)
    noise[OUTCOME] = 0
    noise = np.maximum(noise, LENGTH_TOL * demeaner.lengths(demeaner.centred(columns)[0]))
    columns[OUTCOME:] = demeaner.demean(columns[OUTCOME:], noise[OUTCOME:])[0]
    if not demeaner.converged:
        warn_not_converged(design)
    # Where the effects fit a column exactly, a fold of such rows must not learn from its rounding.
    columns[np.abs(columns) < 1e-10 * demeaner.lengths(columns)[:, None]] = 0
    weights, shift = demeaner.weights / demeaner.weights.mean(), np.zeros(len(columns))
    precision = noise * reciprocal(demeaner.lengths(columns))
    plain = replace(design, effects=None, offset=None, intercept=False, precision=precision)
    return replace(plain, matrix=Dense(columns.T), shift=shift, weights=weights)


def demeaner_of(design: Design) -> Demeaner:
    assert design.effects is not None
    return Demeaner(EffectsLayout(design.effects, design.network), Rows(design).weights)


def demeaned_for_selection(design: Design) -> Design:
    """A linear model's demeaned design, which by Frisch-Waugh-Lovell has the same slopes."""
    return demeaned_design(design, demeaner_of(design), design.y)


def absorbs_nodes(design: Design) -> bool:
    """Whether the absorbed effects give every node its own level, on each side that it is on."""
    if design.effects is None:
        return False
    network, terms = design.network, design.effects.terms
    if any(
        lies_within(*term, network.pair)
        or (term[0].shape[1] == 2 and owners(*term, network) is not None)
        for term in terms
    ):
        return True
    return all(any(lies_within(*term, end) for term in terms) for end in (network.i, network.j))
