"""The fitted linear predictor. Under DML the controls' part of it is refitted on all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import optimize
from statsmodels.stats.weightstats import DescrStatsW

from .._design.design import CONSTANT, OUTCOME, Design, Rows
from .._design.rank import null_space
from .._estimators.checks import with_independent_always
from .._estimators.estimate import Estimate, Selection
from .._estimators.joint import as_solved, is_nearly_spanned_by_always
from .._estimators.labels import reported_effects
from .._estimators.specification import Specification
from .._glm.families import Family
from .._glm.newton import minimise
from .._glm.objectives import Likelihood
from .._learners.base import Context, Predictor
from .._learners.directions import projection_on_unpenalised
from .._learners.scikit import resolve_learners
from .._learners.training import Column, Training
from .._linalg import Array, outer_sum, solve_psd
from .._regression.absorbed.demeaned import demeaned_design, demeaner_of

#: A move of the linear predictor that multiplies a row's odds or flow by twenty.
_WILD_MOVE = 3.0
#: Where a target shares a variable with a control, predictions after DML depend on its origin
#: unless the controls are adjusted to the reported slopes. That is skipped if it moves the linear
#: predictor by a root mean square under this, which is about 5% of a flow or of the odds.
_SMALL_ADJUSTMENT = 0.05


@dataclass(frozen=True)
class LinearPredictor:
    """A fit's linear predictor, without the offset.

    `coef` has a coefficient for every column of the design, in the user's units, and `effects` one
    for every absorbed level. `rest` is a learner's fit that is not linear in the columns.
    """

    coef: Array
    #: Combinations of columns, then effects, that are zero on every row fitted. They have no
    #: coefficient, so a row on which one is not zero has no prediction.
    aliases: Array | None = None
    effects: Array | None = None
    rest: Predictor | None = None

    def __call__(self, design: Design) -> Array:
        """Compute the linear predictor on the rows of `design`."""
        linpred = design.linpred(design.everything, self.coef)
        if design.effects is not None and self.effects is not None:
            linpred += design.effects.times(self.effects)
        return linpred if self.rest is None else linpred + self.rest.linpred(Rows(design))


def from_coefficients(
    spec: Specification, estimate: Estimate, learner: Callable[[], Any]
) -> LinearPredictor:
    """Make the predictor of an unpenalised fit, or of the refit after selection.

    Each column that the fit omitted is a combination of the others on the fitted rows. Those
    relations are kept as aliases, so that a new row which breaks one gets no prediction.
    """
    design, effects = spec.design(estimate.selects), estimate.regression.effects
    coef = estimate.all_coefficients(len(design.names))
    omitted = np.flatnonzero(np.isin(design.names, list(estimate.omitted)))
    if effects is not None:
        values = design.raw(omitted)
        spread = values.std(axis=0) * (np.ptp(values, axis=0) > 0)
        alias = omitted_alias(coef, omitted, spread, partial(alias_gram, design))
        return with_effects(design, coef, effects, alias)
    if not len(omitted):
        return LinearPredictor(coef)
    kept = np.union1d(np.flatnonzero(coef), design.constant)
    aliases = null_space(Rows(design), np.concatenate([kept, omitted]))
    aliases[:, CONSTANT] -= aliases @ design.shift
    return LinearPredictor(coef, aliases)


def from_refit(
    spec: Specification, estimate: Estimate, learner: Callable[[], Any]
) -> LinearPredictor:
    """Fit the predictor after DML, whose folds each have their own nuisances and leave none.

    The targets and their companions get DML's coefficients, and the controls' part is learnt once
    more on all rows, by the user's learner, which `learner` loads. Absorbed effects, which only a
    linear model can have here, are taken out first and then fitted to the residuals.
    """
    spec = as_solved(spec, estimate)
    design = spec.design(selecting=True)
    if design.effects is None:
        return _refit_controls(spec, design, estimate, learner())
    demeaner = demeaner_of(design)
    demeaned = demeaned_design(design, demeaner, design.y)
    coef = _refit_controls(spec, demeaned, estimate, learner()).coef
    residuals = design.y - design.linpred(design.everything, coef)
    effects = demeaner.demean(residuals[None])[1][0]
    return with_effects(design, coef, reported_effects(design, effects), None)


def _refit_controls(
    spec: Specification, design: Design, estimate: Estimate, learner: Any
) -> LinearPredictor:
    """Fit the outcome's equation on all rows of `design`, and give the targets the DML estimates.

    A linear model learns ``y - d @ params`` from the controls. A nonlinear one learns y from the
    targets and the controls, and then has its slopes replaced. The controls' coefficients were
    fitted beside the old slopes, so they are adjusted too wherever that matters: in a joint fit,
    and by default if the controls nearly span a target, or share a variable with one and the
    adjustment is not small. The result is what ``predict()`` uses after DML.
    """
    family, selection = spec.family, cast(Selection, estimate.selection)
    learners = resolve_learners(learner, ("outcome", "target", "instrument"), keep_order=False)
    if learners["outcome"].selects:
        design = with_independent_always(design)
    design = replace(design, joint=selection.joint)
    rows, coef = Rows(design), np.zeros(len(design.names))
    context = Context(np.random.default_rng(0), estimate.inference.covariance.by_node)
    train = Training(rows, learners, context)
    params = np.append(estimate.params, selection.companion_params)
    if family.linear:
        fit = train.learn(lambda rows: rows.y - rows.d @ params).predictor
        coef[design.targets] = params
        return _added_to(fit, design, coef)
    fit = train.learn(Column(OUTCOME), family=family, given=design.targets).predictor
    coef[design.targets] = params - fit.slopes
    unadjusted = _with_new_slopes(rows, family, fit, coef, refit_always=False)
    if not design.joint and selection.joint_asked is not None:
        return unadjusted
    related = replace(design, always=_related_controls(design, selection, fit))
    must_adjust = design.joint or is_nearly_spanned_by_always(related)
    variables = spec.data.blueprint.variables
    if not must_adjust and set(variables(design.targets)).isdisjoint(variables(related.always)):
        return unadjusted
    # The controls' part falls by the targets' rise, as far as a weighted regression explains it.
    # Otherwise a new slope for ``dist:south`` would shift southern pairs by their mean distance.
    weights = rows.weights * family.irls_weight(fit.linpred(rows))
    rise = rows.d @ coef[design.targets]
    fall = projection_on_unpenalised(Rows(related), rise[:, None], weights)[0][:, 0]
    fall[CONSTANT] -= fall @ design.shift
    adjusted = _with_new_slopes(rows, family, fit, coef - fall, refit_always=True)
    move = np.sqrt(np.average((adjusted(design) - unadjusted(design)) ** 2, weights=weights))
    return adjusted if must_adjust or move > _SMALL_ADJUSTMENT else unadjusted


def _added_to(fit: Predictor, design: Design, coef: Array) -> LinearPredictor:
    """Return the predictor that adds ``X @ coef`` to a learner's fit.

    A fit that is linear in the design's columns is merged into the coefficients. After DML, `coef`
    brings the targets' estimates into the outcome's fit, for predictions.
    """
    if (learnt := fit.coefficients()) is None:
        return LinearPredictor(coef.copy(), rest=fit)
    coef = coef + learnt
    coef[CONSTANT] -= learnt @ design.shift
    return LinearPredictor(coef)


def _with_new_slopes(
    rows: Rows, family: Family, fit: Predictor, change: Array, refit_always: bool
) -> LinearPredictor:
    """Add `change` to the coefficients of a nonlinear outcome's `fit`, and restore its level.

    The constant is set so that the mean prediction equals the mean outcome. With `refit_always`,
    the `always` controls are then refitted with it. A model with no intercept gets neither. This
    gives the predictor after DML, whose targets must have the DML estimates for slopes.
    """
    design = rows.design
    predictor = _added_to(fit, design, change)
    if not design.intercept:
        return predictor
    linpred, weights = predictor(design) + rows.offset, rows.weights
    if design.joint:
        # A wild coefficient for a rare level must not set the level of all the other rows.
        moves = linpred - fit.linpred(rows)
        moves = np.abs(moves - _median(moves, weights))
        weights = weights * (moves <= max(_WILD_MOVE, _median(moves, weights)))

    def mean_residual(level: float) -> float:
        """Return the weighted mean residual once `level` is added to the linear predictor."""
        return float(weights @ (rows.y - family.mean(linpred + level)))

    bound = np.abs(linpred).max() + abs(family.link(rows.weights @ rows.y)) + 1
    coef = predictor.coef  # It is changed in place.
    coef[CONSTANT] += optimize.brentq(mean_residual, -bound, bound, maxiter=999)
    if refit_always and len(design.always):
        coef += _always_refitted(rows, family, weights, predictor(design) + rows.offset)
    return predictor


def _median(values: Array, weights: Array) -> float:
    """Return the median of the rows' `values`, with each row counting as much as its weight."""
    return float(DescrStatsW(values, weights).quantile(0.5, return_pandas=False)[0])


def _always_refitted(rows: Rows, family: Family, weights: Array, linpred: Array) -> Array:
    """Refit the constant and the `always` controls by maximum likelihood, and return their change.

    `linpred` is the current linear predictor on `rows`, whose other parts stay fixed. The result
    has an entry for each of the design's columns, all zero if those controls separate the outcome.
    It lets those controls adjust to the targets' DML estimates, in the predictor after DML.
    """
    design, change = rows.design, np.zeros(len(rows.design.names))
    free = np.append(design.constant, design.always)
    likelihood = Likelihood(rows, rows.y, weights, family, linpred)
    unit = likelihood.scale
    fit = minimise(likelihood.on(free), change[free], 1e-11 * unit, flat=1e-7 * unit)
    if fit.converged and not fit.flat:
        change[free] = fit.coef
        change[CONSTANT] -= change @ design.shift
    return change


def _related_controls(design: Design, selection: Selection, fit: Predictor) -> Array:
    """List the design's control columns that may be related to the outcome or to a target.

    They are the `always` controls, the candidates that the outcome's `fit` selected, and those that
    half the folds kept in some equation. If a learner does not select, they are all the controls.
    Their coefficients may be adjusted when the predictor's slopes are replaced by the DML
    estimates.
    """
    if not selection.linear or fit.selected is None:
        return np.append(design.always, design.controls)
    shares = np.max([np.zeros(len(design.controls)), *selection.selected.values()], axis=0)
    kept = (shares >= 0.5) | np.isin(design.controls, fit.selected)
    return np.append(design.always, design.controls[kept])


def omitted_alias(
    coef: Array, lost: Array, spread: Array, gram_of: Callable[[Array, Array], Array]
) -> Array | None:
    """Find one combination of the design's columns that is a sum of absorbed effects on all rows.

    It is a random combination of the omitted columns `lost`, each scaled by its `spread`, less its
    regression on the columns that have a non-zero `coef`. Being random, it fails on a new row if
    any omitted column's relation does. `gram_of` computes `alias_gram` over all the fitted rows.
    The result has a weight for each column, or is None if no column was omitted.
    """
    if not len(lost):
        return None
    kept, alias = np.flatnonzero(coef), np.zeros(len(coef))
    alias[lost] = np.random.default_rng(1).uniform(1, 2, len(lost)) / np.where(spread, spread, 1)
    gram = gram_of(kept, alias)
    alias[kept] = -solve_psd(gram[:-1, :-1], gram[:-1, -1])
    return alias


def alias_gram(design: Design, kept: Array, alias: Array) -> Array:
    """Return the weighted Gram matrix of the columns `kept` and of ``X @ alias``, which comes last.

    The absorbed effects are taken out of them first.
    """
    demeaner, combined = demeaner_of(design), design.linpred(design.everything, alias)
    demeaned = demeaner.demean(np.vstack([design.raw(kept).T, combined]))[0]
    return outer_sum(demeaned, demeaner.weights)


def with_effects(
    design: Design, coef: Array, effects: Array, alias: Array | None
) -> LinearPredictor:
    """Make the predictor of a fit with absorbed `effects`, with the aliases that guard new rows.

    The first alias is a random vector of effects that sums to zero on every fitted row. It does not
    on a new row whose levels the data never connect. `alias`, if given, is a combination of columns
    that is a sum of effects on the fitted rows, and is stored with that sum subtracted.
    """
    assert design.effects is not None
    probe, demeaner = np.random.default_rng(0).standard_normal(len(effects)), demeaner_of(design)
    probe -= demeaner.demean(design.effects.times(probe)[None])[1][0]
    aliases = [np.concatenate([np.zeros(len(coef)), probe])]
    if alias is not None:
        taken = demeaner.demean(design.linpred(design.everything, alias)[None])[1][0]
        aliases.append(np.concatenate([alias, -taken]))
    return LinearPredictor(coef, np.array(aliases), effects)
