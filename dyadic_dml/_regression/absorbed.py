"""Maximum likelihood with absorbed effects, and designs that are cleared of them."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from .._absorb.layout import Layout, reciprocal
from .._absorb.leave_out import lost_with_nodes
from .._absorb.nesting import lies_within, owners
from .._absorb.rank import absorbed_rank
from .._absorb.solver import Solver
from .._absorb.span import Span, span_of
from .._inference.jackknife import LeaveOut, steps_without
from .._inference.sandwich import Sandwich
from .._linalg.matrices import Array, outer_sum, solve_psd
from .._losses.families import GAUSSIAN, POISSON, Family
from .._rows.dense import Dense
from .._rows.design import OUTCOME, Design, Rows
from .._rows.rank import LENGTH_TOL
from ..exceptions import EstimationError
from .base import (
    ABSORBED,
    CONSTANT_GROUPS,
    PERFECT,
    SEPARATED,
    Unpenalised,
    check_size,
    ordered,
    require,
    warn_not_converged,
)
from .bias import bias, warn_if_too_large
from .irls import MAX_STEPS, Absorbed
from .separation import in_constant_groups, near_the_edge, pull, separated_under

#: Steps after which a binary outcome is suspected of being separated.
_PATIENCE = 14


def _span(solver: Solver, rows: Rows, cols: Array) -> Span:
    return span_of(solver, rows.raw(cols).T, rows.design.precision_of(cols))


def settle(
    design: Design, family: Family, protected: Array
) -> tuple[Absorbed, Array, dict[str, Array]]:
    """The fit on the rows that are not separated, its columns, and the other rows by reason."""
    assert design.effects is not None
    rows, cols = Rows(design), ordered(design, protected)
    constant = in_constant_groups(design.effects, pull(rows.y, family))
    gone = {CONSTANT_GROUPS: rows.index[constant], PERFECT: rows.index[:0]}
    rows, perfect = rows.take(~constant), constant[~constant]
    for attempt in itertools.count():
        gone[PERFECT], rows = np.append(gone[PERFECT], rows.index[perfect]), rows.take(~perfect)
        if not len(rows):
            raise EstimationError(
                "The absorbed effects and the columns predict every row perfectly. Absorb fewer "
                "effects, or look for a term that restates the outcome."
            )
        layout, pulls = Layout(design.effects.take(rows.index), rows.network), pull(rows.y, family)
        test = partial(separated_under, layout, rows, cols, pulls)
        # Only zeros can be separated in a Poisson model, so it is settled before the fit.
        if family is POISSON and not attempt and (perfect := test(pulls != 0)).any():
            continue
        solver = Solver(layout, rows.weights)
        span = _span(solver, rows, cols)
        if len(np.setdiff1d(protected, cols[span.kept])):
            _refuse(design, protected, cols[span.kept])
        fit = Absorbed(rows, family, solver, span)
        for n_steps in (_PATIENCE, MAX_STEPS) if family.binary else (MAX_STEPS,):
            fit.run(n_steps)
            perfect = test(near_the_edge(rows.y, family, fit.index, rows.weights) & family.binary)
            if fit.converged or perfect.any():
                break
        if not perfect.any():
            return fit, cols[span.kept], gone
    raise AssertionError("unreachable")


def identified(design: Design, cols: Array) -> Array:
    """Those of `cols` that the effects and the earlier ones do not span, on all rows."""
    return cols[_span(linear_solver(design), Rows(design), cols).kept]


def _refuse(design: Design, protected: Array, kept: Array) -> None:
    require(design, protected, identified(design, ordered(design, protected)), ABSORBED)
    require(design, protected, kept, SEPARATED)


def fit_absorbed(design: Design, family: Family, protected: Array, correct: bool) -> Unpenalised:
    """With `correct`, the coefficients are corrected for the bias that the effects cause."""
    fit, cols, gone = settle(design, family, protected)
    rows, everything = fit.rows, ordered(design, protected)
    fit.reweight(1e-7, near=True)
    if not (fit.converged and fit.solver.converged):
        warn_not_converged(design)
    x, residual, curvature = fit.columns, fit.residual, fit.curvature
    hessian, rank = outer_sum(x, curvature), absorbed_rank(fit.layout.effects)
    check_size(rows, cols, rank if family is GAUSSIAN else 0)
    bread, coef, effects = fit.basis @ solve_psd(hessian, np.eye(len(cols))), fit.coef, fit.effects
    if correct:
        correction = bias(family, rows, cols, fit.solver, fit.index, x)
        if family.binary:
            warn_if_too_large(correction, np.linalg.solve(fit.basis, coef), hessian)
        coef = coef - fit.basis @ correction
        effects = _effects_given(rows, family, fit.layout, rows.raw(cols) @ coef)

    def leave_out() -> LeaveOut:
        lost = lost_with_nodes(fit.solver, np.vstack([x, residual / curvature]))
        return steps_without(hessian, lost, fit.basis)

    linear = family is GAUSSIAN
    dispersion = (
        residual @ (residual / curvature) / (len(rows) - len(cols) - rank)
        if linear
        else 1 / len(rows)
    )
    collinear = np.setdiff1d(everything, cols)
    if len(collinear) and len(rows) < len(design):
        collinear = np.setdiff1d(everything, identified(design, everything))
    return Unpenalised(
        cols,
        coef,
        bread @ fit.basis.T * dispersion,
        Sandwich.from_scores(
            rows.network, lambda places: (x[:, places] * residual[places]).T, bread
        ),
        leave_out,
        rows.index,
        collinear,
        {reason: len(some) for reason, some in gone.items() if len(some)},
        effects,
        rank,
    )


def _effects_given(rows: Rows, family: Family, layout: Layout, index: Array) -> Array:
    """The effects that fit best beside this part of the index."""
    offset = np.zeros(len(rows.design))
    offset[rows.index] = rows.offset + index
    rows, solver = (
        Rows(replace(rows.design, offset=offset), rows.index),
        Solver(layout, rows.weights),
    )
    fit = Absorbed(rows, family, solver, _span(solver, rows, rows.index[:0]))
    fit.run(MAX_STEPS)
    if not fit.converged:
        warn_not_converged(rows.design)
    return fit.effects


def cleared_design(design: Design, solver: Solver, outcome: Array) -> Design:
    """A design without effects, whose weights are the solver's and whose columns are cleared.

    Each column keeps its rounding error, and gains the solver's, though little may be left of it.
    """
    columns = design.raw(design.everything).T
    columns[OUTCOME] = outcome
    noise = design.precision_of(design.everything) * solver.lengths(columns)
    noise[OUTCOME] = 0
    noise = np.maximum(noise, LENGTH_TOL * solver.lengths(solver.centred(columns)[0]))
    columns[OUTCOME:] = solver.cleared(columns[OUTCOME:], noise[OUTCOME:])[0]
    if not solver.converged:
        warn_not_converged(design)
    weights, shift = solver.weights / solver.weights.mean(), np.zeros(len(columns))
    precision = noise * reciprocal(solver.lengths(columns))
    plain = replace(design, effects=None, offset=None, intercept=False, precision=precision)
    return replace(plain, matrix=Dense(columns.T), shift=shift, weights=weights)


def linear_solver(design: Design) -> Solver:
    assert design.effects is not None
    return Solver(Layout(design.effects, design.network), Rows(design).weights)


def cleared_for_selection(design: Design) -> Design:
    """A linear model's design, cleared of its effects."""
    return cleared_design(design, linear_solver(design), design.y)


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
