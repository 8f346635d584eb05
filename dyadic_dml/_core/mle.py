"""Unpenalised fits on the whole network: maximum likelihood, OLS and 2SLS."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._messages import listing, warn
from ..exceptions import ConvergenceWarning, EstimationError
from .arrays import Array, inverse, solve_psd
from .design import CONSTANT, OUTCOME, Design
from .families import GAUSSIAN, Family
from .linear_score import endogenous, excluded
from .newton import minimise
from .objectives import Likelihood
from .rank import column_gram, independent
from .rows import Rows
from .sandwich import Sandwich


@dataclass(frozen=True)
class Unpenalised:
    """Coefficients on the design's columns `cols`, in the user's units, with their errors."""

    cols: Array
    coef: Array
    #: The covariance if rows were independent and the model's variance right.
    nonrobust: Array
    sandwich: Sandwich
    #: The rows used: all but those predicted perfectly.
    rows: Array
    #: Columns left out because others span them on all rows.
    collinear: Array = field(default_factory=lambda: np.zeros(0, dtype=int))


def _ordered(design: Design, protected: Array) -> Array:
    """All regressors, with those that must not be left out last."""
    loose = np.setdiff1d(design.targets, protected)
    return np.concatenate([design.constant, loose, design.always, design.controls, protected])


def _require(design: Design, protected: Array, kept: Array, problem: str) -> None:
    lost = np.setdiff1d(protected, kept)
    if len(lost):
        raise EstimationError(problem.format(listing(design.names[col] for col in lost)))


SPANNED = (
    "The target {} is a linear combination of the other columns, so its coefficient is not "
    "identified. Remove it, or the columns that span it."
)
_SEPARATED = (
    "The outcome is predicted perfectly, and the target {} has no finite estimate. Remove the "
    "term that restates the outcome, drop the rows it predicts with subset=, or move the "
    "target to always=."
)


def _unshift(design: Design, cols: Array, basis: Array | None) -> Array:
    """The map from coefficients on the shifted columns (or their basis) to the user's units."""
    out = np.eye(len(cols))
    out[cols == CONSTANT] -= design.shift[cols]
    return out if basis is None else out @ basis


def _check_size(rows: Rows, cols: Array) -> None:
    if len(rows) <= len(cols):
        raise EstimationError(
            f"{len(rows):,} rows cannot fit {len(cols):,} columns without a penalty. Use "
            'method="dml", or fewer controls.'
        )


def fit_likelihood(design: Design, family: Family, protected: Array) -> Unpenalised:
    """Maximum likelihood. Redundant columns and perfectly predicted rows are left out.

    Leaving out those rows gives the limit that the other coefficients tend to as the
    separating ones run off to infinity.
    """
    rows, everything = Rows(design, np.arange(len(design))), _ordered(design, protected)
    _check_size(rows, everything)
    cols, basis = independent(rows, everything)
    _require(design, protected, cols, SPANNED)
    collinear = np.setdiff1d(everything, cols)
    offset = design.shift[OUTCOME] if family is GAUSSIAN else 0.0
    while True:
        objective = Likelihood(rows, design.y[rows.index] - offset, rows.weights, family)
        local, transform = objective.on(cols, basis), np.eye(len(cols)) if basis is None else basis
        scale = rows.weights @ objective.y**2 if family is GAUSSIAN else objective.scale
        fit = minimise(local, np.linalg.solve(transform, objective.start()[cols]), 1e-16 * scale)
        shifted = np.zeros(objective.width)
        shifted[cols] = transform @ fit.coef
        index = rows.times(shifted)
        perfect = _perfectly_predicted(objective, index, cols)
        if not perfect.any():
            break
        if perfect.all() or np.ptp(objective.y[~perfect]) == 0:
            _require(design, protected if len(protected) else cols, cols[:0], _SEPARATED)
        rows = Rows(design, rows.index[~perfect])
        cols, basis = independent(rows, cols)
        _require(design, protected, cols, _SEPARATED)
    if not fit.converged:
        warn(
            "Maximum likelihood did not converge. Look for extreme values and nearly collinear "
            "columns.",
            ConvergenceWarning,
        )
    residual = family.residual(objective.y, index)
    back = _unshift(design, cols, basis)
    bread = back @ solve_psd(local(fit.coef)[2], np.eye(len(cols)))
    weighted = rows.weights * residual

    def scores(places: Array) -> Array:
        x = design.matrix.take(rows.index[places], axis=0)[:, cols]
        return (x if basis is None else x @ basis) * weighted[places, None]

    dispersion = _dispersion(rows, residual, len(cols)) if family is GAUSSIAN else 1 / len(rows)
    coef = back @ fit.coef + offset * (cols == CONSTANT)
    sandwich = Sandwich.from_scores(rows.network, scores, bread)
    return Unpenalised(cols, coef, bread @ back.T * dispersion, sandwich, rows.index, collinear)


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
    x = rows.design.matrix[rows.index[:, None], kept] @ (
        np.eye(len(kept)) if basis is None else basis
    )
    rest = rows.design.matrix[rows.index[:, None], loose]
    size, weighted = np.abs(rest).max(axis=0), x[~edge].T * others.weights
    gap = np.abs(rest - x @ solve_psd(weighted @ x[~edge], weighted @ rest[~edge]))
    return edge & (gap > np.maximum(1e-9 * size, 100 * gap[~edge].max(axis=0))).any(axis=1)


def fit_2sls(design: Design, protected: Array) -> tuple[Unpenalised, Unpenalised]:
    """Two-stage least squares, and the excluded instruments' reduced-form coefficients.

    These run equation after equation: the outcome's, then each endogenous target's.
    """
    rows, everything = Rows(design, np.arange(len(design))), _ordered(design, protected)
    inside, outside = endogenous(design), design.instruments[excluded(design)]
    _check_size(rows, np.union1d(everything, outside))
    cols = independent(rows, everything)[0]
    _require(design, np.union1d(protected, inside), cols, SPANNED)
    z, basis = independent(rows, np.concatenate([cols[~np.isin(cols, inside)], outside]))
    _require(design, outside, z, SPANNED.replace("target", "instrument"))
    basis = np.eye(len(z)) if basis is None else basis

    def instruments(places: Array) -> Array:
        return design.matrix.take(places, axis=0)[:, z] @ basis

    zz, cross = np.zeros((len(z),) * 2), np.zeros((design.matrix.shape[1], len(z)))
    for part, piece in rows.pieces(z):
        piece = basis.T @ piece
        zz += (piece * rows.weights[part]) @ piece.T
        cross += ((piece * rows.weights[part]) @ design.matrix[part]).T
    zz_inverse = inverse(zz)
    first = zz_inverse @ cross.T
    # Least squares of the projected outcome on the projected regressors, by QR for its digits.
    root = np.linalg.cholesky(zz).T
    scale = np.sqrt(column_gram(rows, cols).diagonal())
    q, r = np.linalg.qr(root @ first[:, cols] / scale)
    if np.abs(r.diagonal()).min() < 1e-10:
        raise EstimationError(
            "The instruments do not move the endogenous targets independently of the other "
            "columns, so the model is not identified. Add a relevant instrument."
        )
    bread = np.linalg.solve(r, q.T @ root @ zz_inverse) / scale[:, None]
    shifted, back = bread @ cross[OUTCOME], _unshift(design, cols, None)

    def residual(left: int, right: Array, coef: Array) -> Array:
        full = np.zeros(len(cross))
        full[right], full[left] = -coef, 1
        return rows.times(full)

    def result(coef: Array, errors: Array, bread: Array, cols: Array, df: int) -> Unpenalised:
        weighted = errors * rows.weights[:, None]

        def scores(places: Array) -> Array:
            return (weighted[places, :, None] * instruments(places)[:, None]).reshape(
                len(places), -1
            )

        nonrobust = np.kron(weighted.T @ errors / (len(rows) - df), bread @ zz @ bread.T)
        stacked = np.kron(np.eye(errors.shape[1]), bread)
        sandwich = Sandwich.from_scores(design.network, scores, stacked)
        return Unpenalised(
            cols, coef, nonrobust, sandwich, rows.index, np.setdiff1d(everything, cols)
        )

    coef = back @ shifted + design.shift[OUTCOME] * (cols == CONSTANT)
    main = result(coef, residual(OUTCOME, cols, shifted)[:, None], back @ bread, cols, len(cols))
    left, pick = [OUTCOME, *inside], basis[-len(outside) :]
    errors = np.column_stack([residual(col, z, basis @ first[:, col]) for col in left])
    reduced = (pick @ first[:, left]).T.ravel()
    return main, result(reduced, errors, pick @ zz_inverse, outside, len(z))
