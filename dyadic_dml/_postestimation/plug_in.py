"""Average effects at an unpenalised fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from .._data.prepared import Prepared
from .._design.dense import Dense
from .._design.design import Design, Rows
from .._design.effects import Effects
from .._design.matrix import Matrix
from .._design.network import group_sums
from .._estimators.clusters import cluster_terms
from .._estimators.estimate import Estimate
from .._estimators.lone_clusters import warn_if_lone, ways_checked, ways_of_dependence
from .._estimators.needed_clusters import ways_needed
from .._estimators.spread import NODES, Verdict, lone_ways, on_one
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._glm.changes import Change, RowEffects
from .._glm.families import Family
from .._inference.covariances import Linearisation
from .._inference.jackknife import LeaveOut
from .._inference.refit_rule import with_refits
from .._inference.refits import NodeLoop
from .._inference.sandwich import Sandwich
from .._linalg import Array, independent_columns, outer_sum, solve_psd, submatrix, whitener
from .._messages import warn
from .._regression.absorbed.bias_correction import binary_bias
from ..exceptions import CovarianceWarning, EstimationError
from .effect_refits import EffectRefits, growth_of_means
from .sides import departures_for

_NOT_EXACT = (
    "After a bias correction, the jackknife of average effects is not exact: their changes are "
    "linear in the coefficients' exact ones. For an exact one, leave bias_correction= out."
)


class Move(NamedTuple):
    """One average effect to estimate, which moves the design's columns `cols`.

    `effect` maps the family, the linear predictor and those columns' coefficients to each row's
    effect. `within` is 1 on the rows that it is averaged over, and 0 on the others.
    """

    name: str
    cols: Array
    effect: Callable[[Family, Array, Array], RowEffects]
    #: Maps the rows' weights in the estimate to the departures whose supports are its sides.
    departures: Callable[[Array], Iterable[Array]]
    within: Array | float = 1.0
    #: Whether it is one point of a grid, as in a `Linearisation`.
    on_grid: bool = False
    #: Whether it is a prediction. As a row's fit becomes perfect, that tends to the row's outcome,
    #: where an effect tends to zero.
    is_level: bool = False

    @classmethod
    def of(cls, change: Change, cols: Array, data: Prepared) -> "Move":
        """Make the move for a `change` in the columns `cols` of the design of `data`."""
        sides, on_grid = partial(departures_for, change, cols, data), bool(change.point)
        return cls(change.name, cols, change.effect, sides, change.within, on_grid, change.is_level)


@dataclass(frozen=True)
class _Linearised:
    """An unpenalised fit to first order.

    Its regressors are ``matrix @ basis``: the fitted columns with any absorbed effects taken out,
    or under IV their first-stage fitted values.
    """

    linpred: Array
    matrix: Matrix
    basis: Array
    #: ``matrix @ picks`` has the fitted columns themselves. It is `basis`, except under IV.
    picks: Array
    #: The Hessian for the regressors ``matrix @ basis @ conditioner``. `conditioner` is the
    #: identity unless the columns are nearly collinear, as raw powers are.
    hessian: Array
    conditioner: Array
    #: Each row's weighted residual and curvature.
    residual: Array
    curvature: Array
    demeaner: Demeaner | None

    def responses(self, gradient: Array) -> Array:
        """Return how far some functions of the coefficients move with each row's residual.

        `gradient` is functions by coefficients. The result is ``X H^-1 gradient'``, rows by
        functions, with X the regressors and H their Hessian.
        """
        solved = solve_psd(self.hessian, (gradient @ self.conditioner).T)
        coef = self.basis @ self.conditioner @ solved
        return np.column_stack([self.matrix.times(column) for column in coef.T])

    def reach(self, change: Array, left_out: Array) -> float:
        """Measure how far the fit moves without the rows flagged in `left_out`.

        That is about the relative error of the jackknife's linear step. It is half the range of
        what the `change` in the coefficients does to the other rows' linear predictors, plus the
        share of the curvature that is left out.
        """
        moves = self.matrix.times(self.basis @ change)[~left_out]
        spread = np.ptp(moves) / 2 if len(moves) else 0.0
        return float(spread + self.curvature @ left_out / self.curvature.sum())


def fitted_linpred(design: Design, estimate: Estimate) -> Array:
    """Compute an unpenalised fit's linear predictor, with the offset and any absorbed effects."""
    coef, effects = estimate.all_coefficients(len(design.names)), estimate.regression.effects
    linpred = design.linpred(design.everything, coef) + Rows(design).offset
    return linpred + design.effects.times(cast(Array, effects)) if design.effects else linpred


def _linearise(design: Design, family: Family, estimate: Estimate) -> _Linearised:
    """Rebuild the regressors, Hessian and residuals of an unpenalised fit at its `estimate`.

    The average effects' influence function, and so their standard errors, are computed from these.
    """
    rows, cols = Rows(design), cast(Array, estimate.regression.columns)
    linpred = fitted_linpred(design, estimate)
    residual, curvature = (rows.weights * v for v in family.loss_grad_hess(design.y, linpred)[1:])
    exogenous = np.union1d(np.setdiff1d(cols, design.endogenous), design.instruments)
    used, matrix, demeaner = np.union1d(cols, exogenous).astype(int), rows.matrix, None
    places = used
    if design.effects is not None:
        demeaner = Demeaner(EffectsLayout(design.effects, design.network), curvature)
        matrix, places = Dense(demeaner.demean(matrix.read(used).T)[0].T), np.arange(len(used))
    gram = matrix.sub_gram(curvature, places)
    # The regressors, or under IV their fitted values, in terms of the columns used.
    fitted = observed = np.eye(len(used))[:, np.searchsorted(used, cols)]
    if estimate.endogenous:
        z = np.searchsorted(used, exogenous)
        fitted = np.eye(len(used))[:, z] @ solve_psd(submatrix(gram, z), gram[z] @ fitted)
    basis, picks = np.zeros((2, matrix.shape[1], len(cols)))
    basis[places], picks[places] = fitted, observed
    hessian, conditioner = fitted.T @ gram @ fitted, np.eye(len(cols))
    if len(independent_columns(hessian, 1e-6)) < len(cols):
        # A Gram matrix has half the digits of its columns, so it is made again from better ones.
        conditioner = whitener(hessian + 1e-12 * np.diag(hessian.diagonal()), 0)
        (hessian,) = matrix.total(places, partial(_gram, fitted @ conditioner), curvature)
    return _Linearised(
        linpred, matrix, basis, picks, hessian, conditioner, residual, curvature, demeaner
    )


def _gram(basis: Array, columns: Array, weights: Array) -> tuple[Array]:
    """Return ``(X basis)' W (X basis)`` for a chunk of rows, as `Matrix.total` adds it up.

    `columns` is the transpose of X, and `weights` is the diagonal of W. It computes a nearly
    singular Hessian again in a better conditioned `basis`, to keep its digits.
    """
    return (outer_sum(basis.T @ columns, weights),)


def plug_in_effects(
    design: Design, family: Family, estimate: Estimate, moves: Sequence[Move], fixed_x: bool = False
) -> tuple[Array, Linearisation]:
    """Average each move's effect over the rows at an unpenalised fit, and linearise the averages.

    A row's influence on an average has three parts: its own effect less the average; its residual's
    pull on the coefficients; and its residual's pull on any absorbed effects. With `fixed_x` the
    classical covariance leaves out the first, as statsmodels' does.
    """
    fitted, inference = cast(Array, estimate.regression.columns), estimate.inference
    is_corrected, network = estimate.regression.bias_corrected, design.network
    on_grid = any(move.on_grid for move in moves)
    # Arrays on the rows have a column for each move. Each column of `weights` sums to one.
    weights = np.column_stack([Rows(design).sampling * move.within for move in moves])
    if not weights.any(axis=0).all():
        raise EstimationError(
            "The refit predicts all rows of a group in by= perfectly. Merge groups."
        )
    weights = weights / weights.sum(axis=0)
    fit, coef = _linearise(design, family, estimate), estimate.all_coefficients(len(design.names))
    on_rows = [move.effect(family, fit.linpred, coef[move.cols]) for move in moves]
    values = np.column_stack([effect.values for effect in on_rows]) * weights
    by_linpred = np.column_stack([effect.by_linpred for effect in on_rows]) * weights
    effects = values.sum(axis=0)

    # The gradient is for the coefficients of `fit`, whose constant has absorbed any shift. They act
    # through the linear predictor, and those of the moving columns also act directly.
    gradient = np.array([fit.matrix.cross(column) for column in by_linpred.T]) @ fit.picks
    for k, move in enumerate(moves):
        gradient[k] += weights[:, k] @ on_rows[k].by_coef @ (move.cols[:, None] == fitted)
    # `averaging` is the influence that does not pass through the coefficients, and `classical` its
    # variance if the model's variance is right.
    averaging = values - weights * effects
    classical = averaging.T @ averaging * (not fixed_x)
    dispersion = _dispersion(design, family, estimate, fit.linpred)
    via_absorbed = np.zeros((1, len(moves)))
    if (demeaner := fit.demeaner) is not None:
        by_level = (demeaner.solve(column, 1e-9) for column in by_linpred.T)
        via_absorbed = np.column_stack([demeaner.layout.effects.times(v) for v in by_level])
        averaging += via_absorbed * fit.residual[:, None]
        classical += dispersion * outer_sum(via_absorbed.T, demeaner.weights) / len(design)
        if is_corrected and family.binary:
            # The incidental parameter bias comes from the absorbed effects' bias and variance.
            score_bias, variance = binary_bias(
                family, Rows(design), fitted, cast(Effects, design.effects), fit.linpred
            )
            bends = np.array([_second_derivative(m, family, fit.linpred, coef) for m in moves])
            bias = score_bias @ via_absorbed + (bends * weights.T) @ variance / 2
            for k, move in enumerate(moves):
                _check_correction(move.name, bias[k], on_rows[k].values[weights[:, k] > 0])
            effects = effects - bias
    responses = fit.responses(gradient)
    influence = averaging + responses * fit.residual[:, None]

    # Warn of each effect that rests on one cluster, or is not identified without one.
    kind, lone = inference.covariance, dict[int, list[Verdict]]()
    if ways := ways_checked(kind, design):
        # An effect that is the same on every row owes nothing to the rows it is averaged over.
        averaged = weights * ((averaging**2).sum(axis=0) > 1e-10 * (influence**2).sum(axis=0))
        for k, response in enumerate((responses + via_absorbed).T):
            departures = moves[k].departures(fit.curvature * response)
            lone[k] = lone_ways(ways, fit.curvature, response, departures)
            # Groups whose rows share a node get a warning of their own, under the jackknife too.
            lone[k] += lone_ways(kind.clusters_of(design), averaged[:, k], np.ones(len(design)))

    def moves_along(k: int, rows: Array, directions: Array) -> bool:
        """Say whether effect k, averaged over `rows`, changes along any of some `directions`.

        Each direction is a change in the coefficients of all the design's columns.
        """
        slopes, free = weights[rows, k] @ on_rows[k].by_coef[rows], directions[:, moves[k].cols]
        return bool((np.abs(free @ slopes) > 1e-6 * np.abs(free) @ np.abs(slopes)).any())

    doubtful = {k for k in range(len(moves)) if not on_one(lone.get(k, []))}
    lone |= ways_needed(ways_of_dependence(kind, design), design, fitted, doubtful, moves_along)
    warn_if_lone((moves[k].name, lone[k]) for k in sorted(lone))
    # From here the gradient is for the reported coefficients, whose columns are not shifted.
    if design.effects is None:
        gradient = gradient + np.outer(by_linpred.sum(axis=0), design.shift[fitted])

    def leave_out() -> LeaveOut:
        """Find each average effect's change without each node, for the jackknife.

        To first order it is the coefficients' change times the gradient, plus the node's part in
        the averaging. Refits replace that where it is not enough.
        """
        left = 1 - network.node_sums(weights)
        # A group whose rows all have one node has no mean without it.
        left[left < 1e-9] = np.inf
        changes = inference.influence @ gradient.T + network.node_sums(averaging) / left
        if family.linear and not (by_linpred.any() or inference.exact_jackknife):
            return LeaveOut.of_changes(changes)
        limits = np.outer(design.y, [move.is_level for move in moves])
        starts = changes - growth_of_means(design, family, weights, limits, effects - changes)
        functions = [(move.cols, move.effect) for move in moves]
        refits = EffectRefits(
            design, family, fitted, coef, fit.linpred, inference.influence, functions, weights
        )
        if inference.exact_jackknife and not is_corrected:
            exact = np.array(NodeLoop().map(refits.changes_without, network.n_nodes))
            changes = np.where(np.isnan(exact), starts, exact)
        else:
            if inference.exact_jackknife:
                warn(_NOT_EXACT, CovarianceWarning)
            reach = cache(lambda node: fit.reach(inference.influence[node], network.touches(node)))
            refit = None if is_corrected else refits.changes_without
            changes = with_refits(changes, starts, sandwich.pair, reach, refit, on_grid)
        # Only a refit shows a loss that comes of the other rows being separated.
        unnamed = sorted(k for k in refits.lost if not on_one(lone.get(k, [])))
        warn_if_lone((moves[k].name, [Verdict(NODES)]) for k in unnamed)
        return LeaveOut.of_changes(changes)

    sandwich = Sandwich.from_scores(network, influence.__getitem__, np.eye(len(moves)))
    if design.effects is None:
        # The delta method on the shifted columns, which keeps its digits.
        classical += dispersion * outer_sum(responses.T, fit.curvature) / len(design)
    else:
        classical += gradient @ inference.cov @ gradient.T
    clusters = cluster_terms(
        design, family, lambda groups: group_sums(groups, influence, groups.max() + 1), len(fitted)
    )
    primary = np.ones(len(moves), dtype=bool)
    return effects, Linearisation(
        sandwich, classical, leave_out, primary, clusters, on_grid=on_grid
    )


def _check_correction(name: str, bias: float, values: Array) -> None:
    """Refuse the average called `name` if its `bias` exceeds every one of the rows' `values`.

    The correction is a series in the absorbed effects' noise. It has no bound where a level's rows
    are all fitted almost perfectly, and can give a change in probability of 1e29.
    """
    if not abs(bias) <= np.abs(values).max():
        raise EstimationError(
            f"The bias correction of the average {name!r} is larger than its value on any row, so "
            "the effects have too few rows each for it. Absorb coarser ones, or leave "
            "bias_correction= out."
        )


def _dispersion(design: Design, family: Family, estimate: Estimate, linpred: Array) -> float:
    """Return a linear model's residual variance about `linpred`, and 1 for any other family.

    It scales the residuals' part of the average effects' classical covariance.
    """
    if not family.linear:
        return 1.0
    df = max(len(design) - len(estimate.params) - estimate.regression.n_effects, 1)
    return float(Rows(design).weights @ (design.y - linpred) ** 2) * len(design) / df


def _second_derivative(move: Move, family: Family, linpred: Array, coef: Array) -> Array:
    """Return the second derivative of each row's effect in its linear predictor `linpred`.

    It is a central difference of the first. `coef` has an entry for each of the design's columns.
    It enters the incidental parameter bias correction of a binary model's average effects.
    """
    step = 1e-4
    above, below = (move.effect(family, linpred + h, coef[move.cols]) for h in (step, -step))
    return (above.by_linpred - below.by_linpred) / (2 * step)
