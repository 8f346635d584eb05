"""Two-stage least squares."""

import numpy as np

from .._inference.sandwich import Sandwich
from .._linalg.matrices import Array, inverse, outer_sum
from .._rows.design import CONSTANT, OUTCOME, Design, Rows
from .._rows.rank import column_gram, independent
from ..exceptions import EstimationError
from .base import SPANNED, Unpenalised, check_size, ordered, require, unshift


def fit_2sls(design: Design, protected: Array) -> tuple[Unpenalised, Unpenalised]:
    """Two-stage least squares, and the excluded instruments' reduced-form coefficients.

    These run equation after equation: the outcome's, then each endogenous target's.
    """
    rows, everything = Rows(design), ordered(design, protected)
    inside, outside = design.endogenous, design.instruments[design.excluded]
    check_size(rows, np.union1d(everything, outside))
    cols = independent(rows, everything)[0]
    require(design, np.union1d(protected, inside), cols, SPANNED)
    z, basis = independent(rows, np.concatenate([cols[~np.isin(cols, inside)], outside]))
    require(design, outside, z, SPANNED.replace("target", "instrument"))
    basis = np.eye(len(z)) if basis is None else basis

    def instruments(places: Array) -> Array:
        return design.matrix.read(z, places) @ basis

    def products(x: Array, weights: Array) -> tuple[Array, Array]:
        root = basis.T @ x[z]
        return outer_sum(root, weights), x @ (root * weights).T

    zz, cross = rows.matrix.total(design.everything, products, rows.weights)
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
    shifted, back = bread @ cross[OUTCOME], unshift(design, cols, None)

    def residual(left: int, right: Array, coef: Array) -> Array:
        full = np.zeros(len(cross))
        full[right], full[left] = -coef, 1
        return rows.matrix.times(full)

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
