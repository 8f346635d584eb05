"""Maximum likelihood, of which least squares is a case."""

from functools import partial

import numpy as np

from .._inference.jackknife import leave_nodes_out
from .._inference.sandwich import Sandwich
from .._linalg.matrices import Array, solve_psd
from .._linalg.newton import minimise
from .._losses.families import GAUSSIAN, Family
from .._losses.objectives import Likelihood
from .._messages import warn
from .._rows.design import CONSTANT, OUTCOME, Design, Rows
from .._rows.rank import independent
from ..exceptions import ConvergenceWarning
from .base import SPANNED, Unpenalised, check_size, ordered, require, unshift

_SEPARATED = (
    "The outcome is predicted perfectly, and the target {} has no finite estimate. Remove the "
    "term that restates the outcome, drop the rows it predicts with subset=, or move the "
    "target to always=."
)


def fit_likelihood(design: Design, family: Family, protected: Array) -> Unpenalised:
    """Maximum likelihood. Redundant columns and perfectly predicted rows are left out.

    Leaving out those rows gives the limit that the other coefficients tend to as the
    separating ones run off to infinity.
    """
    rows, everything = Rows(design), ordered(design, protected)
    check_size(rows, everything)
    cols, basis = independent(rows, everything)
    require(design, protected, cols, SPANNED)
    collinear = np.setdiff1d(everything, cols)
    offset = design.shift[OUTCOME] if family is GAUSSIAN else 0.0
    while True:
        objective = Likelihood(rows, rows.y - offset, rows.weights, family)
        local, transform = objective.on(cols, basis), np.eye(len(cols)) if basis is None else basis
        scale = rows.weights @ objective.y**2 if family is GAUSSIAN else objective.scale
        fit = minimise(local, np.linalg.solve(transform, objective.start()[cols]), 1e-16 * scale)
        shifted = np.zeros(objective.width)
        shifted[cols] = transform @ fit.coef
        index = rows.matrix.times(shifted)
        perfect = _perfectly_predicted(objective, index, cols)
        if not perfect.any():
            break
        if perfect.all() or np.ptp(objective.y[~perfect]) == 0:
            require(design, protected if len(protected) else cols, cols[:0], _SEPARATED)
        rows = Rows(design, rows.index[~perfect])
        cols, basis = independent(rows, cols)
        require(design, protected, cols, _SEPARATED)
    if not fit.converged:
        warn(
            "Maximum likelihood did not converge. Look for extreme values and nearly collinear "
            "columns.",
            ConvergenceWarning,
        )
    _, residual, curvature = family.terms(objective.y, index)
    back, hessian = unshift(design, cols, basis), local(fit.coef)[2]
    bread, weighted = (
        back @ solve_psd(hessian, np.eye(len(cols))),
        (rows.weights * residual)[:, None],
    )

    def read(places: Array) -> Array:
        x = rows.matrix.read(cols, places)
        return x if basis is None else x @ basis

    dispersion = _dispersion(rows, residual, len(cols)) if family is GAUSSIAN else 1 / len(rows)
    return Unpenalised(
        cols,
        back @ fit.coef + offset * (cols == CONSTANT),
        bread @ back.T * dispersion,
        Sandwich.from_scores(rows.network, lambda places: read(places) * weighted[places], bread),
        partial(
            leave_nodes_out, rows.network, read, rows.weights * curvature, weighted, hessian, back
        ),
        rows.index,
        collinear,
    )


def _dispersion(rows: Rows, residual: Array, n_columns: int) -> float:
    return float(rows.weights @ residual**2) / (len(rows) - n_columns)


def _perfectly_predicted(objective: Likelihood, index: Array, cols: Array) -> Array:
    """Rows fitted at the edge of the outcome's range by a direction that no other row pins."""
    rows, y, family = objective.rows, objective.y, objective.family
    if family is GAUSSIAN:
        return np.zeros(len(y), dtype=bool)
    edge = (np.abs(y - family.mean(index)) < 1e-8 * objective.scale) & (family.binary | (y == 0))
    if edge.all() or not edge.any():
        return edge
    others = Rows(rows.design, rows.index[~edge])
    kept, basis = independent(others, cols)
    loose = np.setdiff1d(cols, kept)
    if not len(loose):
        return ~edge & edge
    # On the other rows the loose columns are combinations of the kept ones. An edge row where
    # that fails lies in a direction that only edge rows determine.
    x = rows.matrix.read(kept) @ (np.eye(len(kept)) if basis is None else basis)
    rest = rows.matrix.read(loose)
    size, weighted = np.abs(rest).max(axis=0), x[~edge].T * others.weights
    gap = np.abs(rest - x @ solve_psd(weighted @ x[~edge], weighted @ rest[~edge]))
    return edge & (gap > np.maximum(1e-9 * size, 100 * gap[~edge].max(axis=0))).any(axis=1)
