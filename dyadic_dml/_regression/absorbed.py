"""Maximum likelihood with absorbed effects: Newton's method on columns cleared of them."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from .._absorb.layout import Layout, lies_within, owners, reciprocal
from .._absorb.leave_out import lost_with_nodes
from .._absorb.rank import absorbed_rank
from .._absorb.solver import Solver
from .._inference.jackknife import LeaveOut, steps_without
from .._inference.sandwich import Sandwich
from .._linalg.matrices import Array, cholesky, outer_sum, solve_psd, unit_diagonal
from .._losses.families import GAUSSIAN, POISSON, Family
from .._losses.objectives import level_of
from .._messages import warn
from .._rows.dense import Dense
from .._rows.design import OUTCOME, Design, Rows
from .._rows.effects import Effects, term_sums
from ..exceptions import ConvergenceWarning, EstimationError
from .base import (
    ABSORBED,
    CONSTANT_GROUPS,
    NOT_CONVERGED,
    PERFECT,
    SEPARATED,
    Unpenalised,
    check_size,
    ordered,
    require,
)
from .bias import bias
from .separation import in_constant_groups, near_the_edge, pull, separated_under

_MAX_STEPS, _GAIN_TOL = 100, 1e-14
#: Rounds of proportional fitting for the start, and steps after which a fit is suspected.
_ROUNDS, _PATIENCE = 4, 14


class Absorbed:
    """A fit in progress on some rows. `columns` (columns by rows) are kept cleared."""

    def __init__(self, rows: Rows, family: Family, layout: Layout, cols: Array) -> None:
        self.rows, self.family, self.layout = rows, family, layout
        self.effects = _start(rows, family, layout.effects)
        self.index = layout.effects.times(self.effects) + rows.offset
        self._evaluate(self.index)
        self.solver = Solver(layout, self.curvature)
        columns, taken = self.solver.cleared(rows.raw(cols).T, 1e-3)
        kept = (
            cholesky(unit_diagonal(outer_sum(columns, self.curvature))[0])[0] if len(cols) else cols
        )
        self.cols, self.columns, self._taken = cols[kept], columns[kept], taken[kept]
        self.coef, self.converged = np.zeros(len(kept)), False
        self._scale = float(
            rows.weights @ rows.y
            if family is POISSON
            else self.residual @ (self.residual / self.curvature)
        )

    def _evaluate(self, index: Array) -> float:
        weights = self.rows.weights
        loss, residual, curvature = self.family.terms(self.rows.y, index)
        self.residual, self.curvature = weights * residual, weights * np.maximum(curvature, 1e-200)
        self.loss = float(weights @ loss)
        return self.loss

    def reweight(self, tol: float, like: Solver | None = None) -> None:
        """Clear the columns under the present curvature."""
        self.solver = Solver(self.layout, self.curvature, like)
        self._taken += self.solver.clear(self.columns, tol)

    def run(self, n_steps: int) -> None:
        """Early steps are solved loosely, since the weights will change anyway."""
        tol, largest = 0.03, np.inf
        for count in range(n_steps):
            if count:
                self.reweight(tol, self.solver if largest < 1 or self.family is GAUSSIAN else None)
            effects = self.solver.solve(self.residual, tol)
            move = self.layout.effects.times(effects)
            pull_ = self.columns @ (self.residual - self.curvature * move)
            step = solve_psd(outer_sum(self.columns, self.curvature), pull_)
            move += step @ self.columns
            gain = float(self.residual @ move) / self._scale
            before, length = self.loss, 1.0
            while (
                self._evaluate(self.index + length * move) > before + 1e-12 * abs(before)
                and length > 1e-9
            ):
                length /= 2
            self.index, self.coef = self.index + length * move, self.coef + length * step
            self.effects += length * (effects - step @ self._taken)
            largest = np.sqrt(abs(gain)) if self.family is GAUSSIAN else np.abs(move).max()
            self.converged = gain <= _GAIN_TOL and largest < 0.01
            if self.converged:
                return
            tol = (
                float(np.clip(np.sqrt(abs(gain)), 1e-3, 0.03))
                if self.family is not GAUSSIAN
                else 1e-5
            )


def _start(rows: Rows, family: Family, effects: Effects) -> Array:
    """A constant; and for Poisson some rounds of proportional fitting, which need no solver."""
    coef = effects.constant(level_of(family, rows.y, rows.weights, rows.offset))
    if family is POISSON:
        mean = rows.weights * family.mean(effects.times(coef) + rows.offset)
        wanted = effects.split(effects.sums(rows.weights * rows.y))
        terms = list(zip(effects.codes, effects.split(coef), wanted, strict=True))
        for codes, own, total in terms * _ROUNDS:
            ratio = np.where(total > 0, total * reciprocal(term_sums(codes, mean, len(own))), 1)
            ratio **= 1 / codes.shape[1]
            own += np.log(ratio)
            for column in codes.T:
                mean *= ratio.take(column)
    return coef


def settle(design: Design, family: Family, protected: Array) -> tuple[Absorbed, dict[str, Array]]:
    """The converged fit on the rows that are not separated, and those that are, by reason."""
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
        test = partial(separated_under, layout, rows.matrix.read(cols).T, pulls)
        # Only zeros can be separated in a Poisson model, so it is settled before the fit.
        if family is POISSON and not attempt and (perfect := test(pulls != 0)).any():
            continue
        fit = Absorbed(rows, family, layout, cols)
        if len(np.setdiff1d(protected, fit.cols)):
            _refuse(design, protected, fit.cols)
        for n_steps in (_PATIENCE, _MAX_STEPS) if family.binary else (_MAX_STEPS,):
            fit.run(n_steps)
            perfect = test(near_the_edge(rows.y, family, fit.index, rows.weights) & family.binary)
            if fit.converged or perfect.any():
                break
        if not perfect.any():
            return fit, gone
    raise AssertionError("unreachable")


def identified(design: Design, cols: Array) -> Array:
    """Those of `cols` that the effects and the earlier ones do not span, on all rows."""
    solver = linear_solver(design)
    cleared = solver.cleared(design.matrix.read(cols).T)[0]
    return cols[cholesky(unit_diagonal(outer_sum(cleared, solver.weights))[0])[0]]


def _refuse(design: Design, protected: Array, kept: Array) -> None:
    require(design, protected, identified(design, ordered(design, protected)), ABSORBED)
    require(design, protected, kept, SEPARATED)


def fit_absorbed(design: Design, family: Family, protected: Array, correct: bool) -> Unpenalised:
    """With `correct`, the coefficients are corrected for the bias that the effects cause."""
    fit, gone = settle(design, family, protected)
    rows, cols, everything = fit.rows, fit.cols, ordered(design, protected)
    fit.reweight(1e-7, fit.solver)
    if not (fit.converged and fit.solver.converged):
        warn(NOT_CONVERGED, ConvergenceWarning)
    x, residual, curvature = fit.columns, fit.residual, fit.curvature
    hessian, rank = outer_sum(x, curvature), absorbed_rank(fit.layout)
    check_size(rows, cols, rank if family is GAUSSIAN else 0)
    bread, coef, effects = solve_psd(hessian, np.eye(len(cols))), fit.coef, fit.effects
    if correct:
        coef = coef - bias(family, rows, fit.layout, fit.index, x)
        effects = _effects_given(rows, family, fit.layout, rows.raw(cols) @ coef)

    def leave_out() -> LeaveOut:
        lost = lost_with_nodes(fit.solver, np.vstack([x, residual / curvature]))
        return steps_without(hessian, lost, np.eye(len(cols)))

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
        bread * dispersion,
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
    fit = Absorbed(
        Rows(replace(rows.design, offset=offset), rows.index), family, layout, rows.index[:0]
    )
    fit.run(_MAX_STEPS)
    return fit.effects


def cleared_design(design: Design, solver: Solver, outcome: Array) -> Design:
    """A design without effects, whose weights are the solver's and whose columns are cleared."""
    columns = design.matrix.read(design.everything).T
    columns[OUTCOME] = outcome
    columns[OUTCOME:] = solver.cleared(columns[OUTCOME:])[0]
    if not solver.converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    weights, shift = solver.weights / solver.weights.mean(), np.zeros(len(columns))
    plain = replace(design, effects=None, offset=None, intercept=False)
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
    network, terms = (
        design.network,
        list(zip(design.effects.codes, design.effects.sizes, strict=True)),
    )
    if any(
        lies_within(*term, network.pair)
        or (term[0].shape[1] == 2 and owners(*term, network) is not None)
        for term in terms
    ):
        return True
    return all(any(lies_within(*term, end) for term in terms) for end in (network.i, network.j))
