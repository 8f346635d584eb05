"""Average effects at an unpenalised fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from .._design.dense import Dense
from .._design.design import Design, Rows
from .._design.effects import Effects
from .._design.matrix import Matrix
from .._estimators.estimate import Estimate
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._glm.changes import Change
from .._glm.families import Family
from .._inference.sandwich import Sandwich
from .._linalg import Array, outer_sum, solve_psd, submatrix
from .._regression.bias_correction import binary_bias


@dataclass(frozen=True)
class _Linearised:
    """A fit to first order. Its regressors are ``matrix @ basis``, cleared of absorbed effects."""

    linpred: Array
    matrix: Matrix
    basis: Array
    hessian: Array
    #: Each row's weighted residual.
    residual: Array
    demeaner: Demeaner | None

    def cross(self, values: Array) -> Array:
        """The columns of `values` by the regressors."""
        return np.array([self.matrix.cross(column) for column in values.T]) @ self.basis

    def passed_on(self, gradient: Array) -> Array:
        """Rows by effects: the residuals' parts in some functions of the parameters."""
        coef = self.basis @ solve_psd(self.hessian, gradient.T)
        return np.column_stack([self.matrix.times(own) for own in coef.T])


def fitted_linpred(design: Design, estimate: Estimate) -> Array:
    coef = estimate.refit
    if coef is None:
        coef = np.bincount(cast(Array, estimate.columns), estimate.params, len(design.names))
    linpred = design.linpred(design.everything, coef) + Rows(design).offset
    return (
        linpred + design.effects.times(cast(Array, estimate.effects)) if design.effects else linpred
    )


def _linearise(design: Design, family: Family, estimate: Estimate) -> _Linearised:
    rows, cols, linpred = (
        Rows(design),
        cast(Array, estimate.columns),
        fitted_linpred(design, estimate),
    )
    _, residual, curvature = (
        rows.weights * one for one in family.loss_grad_hess(design.y, linpred)
    )
    exogenous = np.union1d(np.setdiff1d(cols, design.endogenous), design.instruments)
    used, matrix, demeaner = np.union1d(cols, exogenous).astype(int), rows.matrix, None
    places = used
    if design.effects is not None:
        demeaner = Demeaner(EffectsLayout(design.effects, design.network), curvature)
        matrix, places = Dense(demeaner.demean(matrix.read(used).T)[0].T), np.arange(len(used))
    gram = matrix.block(curvature, places)
    # The regressors, or under IV their fitted values, in terms of the columns used.
    fitted = np.eye(len(used))[:, np.searchsorted(used, cols)]
    if estimate.endogenous:
        z = np.searchsorted(used, exogenous)
        fitted = np.eye(len(used))[:, z] @ solve_psd(submatrix(gram, z), gram[z] @ fitted)
    basis = np.zeros((matrix.shape[1], len(cols)))
    basis[places] = fitted
    return _Linearised(linpred, matrix, basis, fitted.T @ gram @ fitted, residual, demeaner)


def plug_in_effects(
    design: Design, family: Family, estimate: Estimate, cols: Array, changes: Sequence[Change]
) -> dict[str, Any]:
    """An `Estimate`'s fields. The errors add the fit's to those of averaging over these rows."""
    fitted = cast(Array, estimate.columns)
    weights, network, fit = (
        Rows(design).weights,
        design.network,
        _linearise(design, family, estimate),
    )
    moving = 1.0 * (cols[:, None] == fitted)
    found = [change.effect(family, fit.linpred, moving @ estimate.params) for change in changes]
    values, by_linpred = (
        np.column_stack([one[k] for one in found]) * weights[:, None] for k in (0, 1)
    )
    effects = values.sum(axis=0)
    # The gradient is for the coefficients of `fit`, whose constant has absorbed any shift.
    gradient = fit.cross(by_linpred) + np.array([weights @ one.by_coef for one in found]) @ moving
    averaging = values - np.outer(weights, effects)
    # The variance of the averaging and the absorbed effects, if the model's variance is right.
    classical = averaging.T @ averaging
    if fit.demeaner is not None:
        sums = np.column_stack(
            [fit.demeaner.layout.effects.times(fit.demeaner.solve(u, 1e-9)) for u in by_linpred.T]
        )
        averaging += sums * fit.residual[:, None]
        classical += outer_sum(sums.T, fit.demeaner.weights) / len(design)
        if estimate.bias_corrected and family.binary:
            effects = effects - _bias(
                design, family, fitted, fit, sums, changes, moving @ estimate.params
            )
    rows = averaging + fit.passed_on(gradient) * fit.residual[:, None]
    parts, everything = (
        Sandwich.from_scores(network, rows.__getitem__, np.eye(len(found))),
        np.ones(len(found), dtype=bool),
    )
    # The same gradient, for the reported coefficients.
    if design.effects is None:
        gradient = gradient + np.outer(by_linpred.sum(axis=0), design.shift[fitted])
    influence = parts.influence
    if estimate.cov_type == "jackknife":
        left = 1 - network.node_sums(weights)[:, None]
        influence = estimate.influence @ gradient.T + network.node_sums(averaging) / left
        cov = parts.jackknife(influence, everything)
    elif estimate.cov_type == "nonrobust":
        cov = gradient @ estimate.cov @ gradient.T + classical
    else:
        cov = parts.covariance(estimate.cov_type, estimate.psd or "repair", everything)[0]
    return {"params": effects, "cov": cov, "influence": influence}


def _bias(
    design: Design,
    family: Family,
    cols: Array,
    fit: _Linearised,
    sums: Array,
    changes: Sequence[Change],
    coef: Array,
) -> Array:
    """What the noise in the absorbed effects adds: through their own bias, and the curve."""
    rows, step = Rows(design), 1e-4
    parts, variance = binary_bias(family, rows, cols, cast(Effects, design.effects), fit.linpred)
    curvatures = [
        np.subtract(*(c.effect(family, fit.linpred + h, coef).by_linpred for h in (step, -step)))
        / (2 * step)
        for c in changes
    ]
    return parts @ sums + np.array(curvatures) @ (rows.weights * variance) / 2
