"""Average effects at an unpenalised fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from .._design.dense import Dense
from .._design.design import Design, Rows
from .._design.effects import Effects
from .._design.matrix import Matrix
from .._design.network import group_sums
from .._estimators.clusters import cluster_terms
from .._estimators.estimate import Estimate
from .._estimators.lone_clusters import lone_ways, warn_if_lone
from .._estimators.needed_clusters import ways_needed
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._glm.changes import RowEffects
from .._glm.families import Family
from .._inference.covariances import Linearisation
from .._inference.jackknife import LeaveOut
from .._inference.sandwich import Sandwich
from .._linalg import Array, independent_columns, outer_sum, solve_psd, submatrix, whitener
from .._regression.absorbed.bias_correction import binary_bias
from ..exceptions import EstimationError
from .effect_refits import EffectRefits, growth_of_means, with_refits


class Move(NamedTuple):
    """A `Change`'s name, the columns that it moves, its `effect` and its `within`."""

    name: str
    cols: Array
    effect: Callable[[Family, Array, Array], RowEffects]
    within: Array | float = 1.0


@dataclass(frozen=True)
class _Linearised:
    """A fit to first order. Its regressors are ``matrix @ basis``, demeaned."""

    linpred: Array
    matrix: Matrix
    basis: Array
    #: The Hessian of the regressors times `conditioner`, which keeps the digits of raw powers.
    hessian: Array
    conditioner: Array
    #: Each row's weighted residual and curvature.
    residual: Array
    curvature: Array
    demeaner: Demeaner | None

    def cross(self, values: Array) -> Array:
        """The columns of `values` by the regressors."""
        return np.array([self.matrix.cross(column) for column in values.T]) @ self.basis

    def passed_on(self, gradient: Array) -> Array:
        """Rows by effects: the residuals' parts in some functions of the parameters."""
        coef = (
            self.basis @ self.conditioner @ solve_psd(self.hessian, (gradient @ self.conditioner).T)
        )
        return np.column_stack([self.matrix.times(own) for own in coef.T])

    def reach(self, change: Array, left_out: Array) -> float:
        """How far the fit moves without some rows, which is about a step's relative error.

        It is half the range of what this `change` in the coefficients does to the other rows'
        linear predictors, plus the share of the curvature that is left out.
        """
        moves = self.matrix.times(self.basis @ change)[~left_out]
        spread = np.ptp(moves) / 2 if len(moves) else 0.0
        return float(spread + self.curvature @ left_out / self.curvature.sum())


def fitted_linpred(design: Design, estimate: Estimate) -> Array:
    coef, effects = estimate.all_coefficients(len(design.names)), estimate.regression.effects
    linpred = design.linpred(design.everything, coef) + Rows(design).offset
    return linpred + design.effects.times(cast(Array, effects)) if design.effects else linpred


def _linearise(design: Design, family: Family, estimate: Estimate) -> _Linearised:
    rows, cols = Rows(design), cast(Array, estimate.regression.columns)
    linpred = fitted_linpred(design, estimate)
    _, residual, curvature = (
        rows.weights * one for one in family.loss_grad_hess(design.y, linpred)
    )
    exogenous = np.union1d(np.setdiff1d(cols, design.endogenous), design.instruments)
    used, matrix, demeaner = np.union1d(cols, exogenous).astype(int), rows.matrix, None
    places = used
    if design.effects is not None:
        demeaner = Demeaner(EffectsLayout(design.effects, design.network), curvature)
        matrix, places = Dense(demeaner.demean(matrix.read(used).T)[0].T), np.arange(len(used))
    gram = matrix.sub_gram(curvature, places)
    # The regressors, or under IV their fitted values, in terms of the columns used.
    fitted = np.eye(len(used))[:, np.searchsorted(used, cols)]
    if estimate.endogenous:
        z = np.searchsorted(used, exogenous)
        fitted = np.eye(len(used))[:, z] @ solve_psd(submatrix(gram, z), gram[z] @ fitted)
    basis = np.zeros((matrix.shape[1], len(cols)))
    basis[places] = fitted
    hessian, conditioner = fitted.T @ gram @ fitted, np.eye(len(cols))
    if len(independent_columns(hessian, 1e-6)) < len(cols):
        # A Gram matrix has half the digits of its columns, so it is made again from better ones.
        conditioner = whitener(hessian + 1e-12 * np.diag(hessian.diagonal()), 0)
        (hessian,) = matrix.total(places, partial(_gram, fitted @ conditioner), curvature)
    return _Linearised(linpred, matrix, basis, hessian, conditioner, residual, curvature, demeaner)


def _gram(basis: Array, columns: Array, weights: Array) -> tuple[Array]:
    return (outer_sum(basis.T @ columns, weights),)


def _weights(design: Design, moves: Sequence[Move]) -> Array:
    """Rows by effects. Each column sums to one."""
    sampling = Rows(design).sampling
    weights = np.column_stack([sampling * move.within for move in moves])
    if not weights.any(axis=0).all():
        raise EstimationError(
            "The refit predicts all rows of a group in by= perfectly. Merge groups."
        )
    return weights / weights.sum(axis=0)


def plug_in_effects(
    design: Design, family: Family, estimate: Estimate, moves: Sequence[Move], fixed_x: bool = False
) -> tuple[Array, Linearisation]:
    """The mean effects, whose influence function adds the fit's to that of averaging over rows.

    With `fixed_x` the classical covariance leaves the averaging out, as statsmodels' does.
    """
    fitted, inference = cast(Array, estimate.regression.columns), estimate.inference
    weights, network = _weights(design, moves), design.network
    is_corrected = estimate.regression.bias_corrected
    fit, coef = _linearise(design, family, estimate), estimate.all_coefficients(len(design.names))
    found = [move.effect(family, fit.linpred, coef[move.cols]) for move in moves]
    values, by_linpred = (np.column_stack([one[k] for one in found]) * weights for k in (0, 1))
    effects, everything = values.sum(axis=0), np.ones(len(found), dtype=bool)
    # The gradient is for the coefficients of `fit`, whose constant has absorbed any shift.
    gradient = fit.cross(by_linpred)
    for own, one, move, share in zip(gradient, found, moves, weights.T, strict=True):
        own += share @ one.by_coef @ (move.cols[:, None] == fitted)
    averaging = values - weights * effects
    # The variance of the averaging and the absorbed effects, if the model's variance is right.
    classical = averaging.T @ averaging * (not fixed_x)
    sums = np.zeros((1, len(moves)))
    if fit.demeaner is not None:
        sums = np.column_stack(
            [fit.demeaner.layout.effects.times(fit.demeaner.solve(u, 1e-9)) for u in by_linpred.T]
        )
        averaging += sums * fit.residual[:, None]
        classical += outer_sum(sums.T, fit.demeaner.weights) / len(design)
        if is_corrected and family.binary:
            effects = effects - _bias(design, family, fitted, fit, sums, moves, coef, weights)
    responses = fit.passed_on(gradient)
    rows = averaging + responses * fit.residual[:, None]
    kind, lone = inference.covariance, dict[int, list[str]]()
    if kind.clusters_of(design):
        information = (responses + sums) ** 2 * fit.curvature[:, None]
        # An effect that is the same on every row owes nothing to the rows it is averaged over.
        averaged = weights * ((averaging**2).sum(axis=0) > 1e-10 * (rows**2).sum(axis=0))
        for k in range(len(moves)):
            lone[k] = lone_ways(kind, design, information[:, k], [])
            lone[k] += lone_ways(kind, design, averaged[:, k], [])

    def moves_along(k: int, rest: Array, directions: Array) -> bool:
        slopes, free = weights[rest, k] @ found[k].by_coef[rest], directions[:, moves[k].cols]
        return bool((np.abs(free @ slopes) > 1e-6 * np.abs(free) @ np.abs(slopes)).any())

    doubtful = {k for k in range(len(moves)) if not lone.get(k)}
    lone |= ways_needed(kind, design, fitted, doubtful, moves_along)
    warn_if_lone(((moves[k].name, lone[k]) for k in sorted(lone)), kind.by_node)
    # The same gradient, for the reported coefficients.
    if design.effects is None:
        gradient = gradient + np.outer(by_linpred.sum(axis=0), design.shift[fitted])

    def leave_out() -> LeaveOut:
        left = 1 - network.node_sums(weights)
        # A group whose rows all have one node has no mean without it.
        left[left < 1e-9] = np.inf
        changes = inference.influence @ gradient.T + network.node_sums(averaging) / left
        if not family.linear:
            starts = changes - (effects - changes) * growth_of_means(design, family, weights)
            refits = EffectRefits(design, family, fitted, coef, fit.linpred)
            reach = cache(lambda node: fit.reach(inference.influence[node], network.touches(node)))
            for k, move in enumerate(moves):
                change = partial(refits.change_without, move.cols, move.effect, weights[:, k])
                refit, by_pair = None if is_corrected else change, sandwich.pair[k, k]
                changes[:, k] = with_refits(changes[:, k], starts[:, k], by_pair, reach, refit)
        return LeaveOut(changes, np.zeros(changes.shape, dtype=bool), 0 * changes)

    sandwich = Sandwich.from_scores(network, rows.__getitem__, np.eye(len(found)))
    if design.effects is None and not family.linear:
        # The delta method on the shifted columns, which keeps its digits.
        classical += outer_sum(responses.T, fit.curvature) / len(design)
    else:
        classical += gradient @ inference.cov @ gradient.T
    clusters = cluster_terms(
        design, family, lambda groups: group_sums(groups, rows, groups.max() + 1), len(fitted)
    )
    parts = Linearisation(sandwich, classical, leave_out, everything, clusters)
    return effects, parts


def _bias(
    design: Design,
    family: Family,
    fitted: Array,
    fit: _Linearised,
    sums: Array,
    moves: Sequence[Move],
    coef: Array,
    weights: Array,
) -> Array:
    """The effects' incidental parameter bias: from the fixed effects' own bias, and variance."""
    rows, step = Rows(design), 1e-4
    parts, variance = binary_bias(family, rows, fitted, cast(Effects, design.effects), fit.linpred)
    curvatures = [
        np.subtract(
            *(effect(family, fit.linpred + h, coef[cols]).by_linpred for h in (step, -step))
        )
        / (2 * step)
        for _, cols, effect, _ in moves
    ]
    return parts @ sums + (np.array(curvatures) * weights.T) @ variance / 2
