"""The fitted linear predictor. Under DML the controls' part of it is refitted on all rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import optimize

from .._design.design import CONSTANT, OUTCOME, Design, Rows
from .._design.rank import null_space
from .._estimators.checks import with_independent_always
from .._estimators.estimate import Estimate, Selection
from .._estimators.joint import is_nearly_spanned_by_always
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


@dataclass(frozen=True)
class LinearPredictor:
    """Coefficients on every column of the design, in the user's units, and the other parts.

    It leaves out the offset.
    """

    coef: Array
    #: Combinations of columns, then effects, that are zero on every row fitted. They have no
    #: coefficient, so a row on which one is not zero has no prediction.
    aliases: Array | None = None
    effects: Array | None = None
    rest: Predictor | None = None

    def __call__(self, design: Design) -> Array:
        linpred = design.linpred(design.everything, self.coef)
        if design.effects is not None and self.effects is not None:
            linpred += design.effects.times(self.effects)
        return linpred if self.rest is None else linpred + self.rest.linpred(Rows(design))


def from_coefficients(
    spec: Specification, estimate: Estimate, learner: Callable[[], Any]
) -> LinearPredictor:
    """Of an unpenalised fit, or of the refit after selection."""
    design, effects = spec.design(estimate.selects), estimate.regression.effects
    coef = estimate.all_coefficients(len(design.names))
    if effects is None:
        return _without_effects(design, coef, estimate.omitted)
    return _with_effects(design, coef, effects, estimate.omitted)


def from_refit(
    spec: Specification, estimate: Estimate, learner: Callable[[], Any]
) -> LinearPredictor:
    """After DML, whose folds each have their own nuisances."""
    return _refit_controls(spec.design(selecting=True), spec.family, estimate, learner())


def _refit_controls(
    design: Design, family: Family, estimate: Estimate, learner: Any
) -> LinearPredictor:
    """The outcome equation fitted on all rows, with the targets' coefficients set to `params`."""
    if design.effects is not None:
        demeaner = demeaner_of(design)
        coef = _refit_controls(
            demeaned_design(design, demeaner, design.y), family, estimate, learner
        ).coef
        effects = demeaner.demean((design.y - design.linpred(design.everything, coef))[None])[1][0]
        return _with_effects(design, coef, reported_effects(design, effects), [])
    learners = resolve_learners(learner, ("outcome", "target", "instrument"), keep_order=False)
    if learners["outcome"].selects:
        design = with_independent_always(design)
    selection = cast(Selection, estimate.selection)
    design = replace(design, joint=selection.joint)
    rows, coef = Rows(design), np.zeros(len(design.names))
    context = Context(np.random.default_rng(0), estimate.inference.covariance.by_node)
    train = Training(rows, learners, context)
    coef[design.targets], responds = estimate.params, False
    if family.linear:
        fit = train.learn(lambda rows: rows.y - rows.d @ estimate.params).predictor
    else:
        fit = train.learn(Column(OUTCOME), family=family, given=design.targets).predictor
        coef[design.targets] -= fit.slopes
        related = replace(design, always=_related_controls(design, selection, fit))
        by_default = selection.joint_asked is None
        if responds := design.joint or (by_default and is_nearly_spanned_by_always(related)):
            weights = rows.weights * family.irls_weight(fit.linpred(rows))
            coef -= _controls_response(Rows(related), weights, coef[design.targets])
    if (linear := fit.coefficients()) is not None:
        coef += linear
        coef[CONSTANT] -= linear @ design.shift
    result = LinearPredictor(coef, rest=fit if linear is None else None)
    if design.intercept and not family.linear:
        # New slopes move the level, so it is set to match the outcome's mean again.
        linpred, weights = result(design) + rows.offset, rows.weights
        if design.joint:
            # A wild coefficient for a rare level must not set the level of all the other rows.
            moves = linpred - fit.linpred(rows)
            moves = np.abs(moves - np.median(moves))
            weights = weights * (moves <= max(_WILD_MOVE, np.median(moves)))
        reach = np.abs(linpred).max() + abs(family.link(rows.weights @ rows.y)) + 1
        coef[CONSTANT] += optimize.brentq(
            lambda level: weights @ (rows.y - family.mean(linpred + level)),
            -reach,
            reach,
            maxiter=999,
        )
        if responds and len(design.always):
            coef += _always_refitted(rows, family, weights, result(design) + rows.offset)
    return result


def _always_refitted(rows: Rows, family: Family, weights: Array, linpred: Array) -> Array:
    """The change in the constant and the `always` coefficients that maximises the likelihood.

    Everything else in `linpred` stays. There is no change if those controls separate the outcome.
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
    """The `always` controls, those in `fit`, and those that most folds kept for some equation.

    A learner that does not select may have used any of them.
    """
    if not selection.linear or fit.selected is None:
        return np.append(design.always, design.controls)
    shares = np.max([np.zeros(len(design.controls)), *selection.selected.values()], axis=0)
    kept = (shares >= 0.5) | np.isin(design.controls, fit.selected)
    return np.append(design.always, design.controls[kept])


def _controls_response(rows: Rows, weights: Array, move: Array) -> Array:
    """How far the coefficients of the `always` controls fall when the targets' rise by `move`.

    That is the weighted regression of the rise on those controls. Without it, a new slope for
    ``dist:south`` would shift every southern pair by nine times as much.
    """
    fall = projection_on_unpenalised(rows, (rows.d @ move)[:, None], weights)[0][:, 0]
    fall[CONSTANT] -= fall @ rows.design.shift
    return fall


def _without_effects(design: Design, coef: Array, omitted: Iterable[str]) -> LinearPredictor:
    """With each omitted column as the combination of the others that it is."""
    lost = np.flatnonzero(np.isin(design.names, list(omitted)))
    if not len(lost):
        return LinearPredictor(coef)
    rows, kept = Rows(design), np.union1d(np.flatnonzero(coef), design.constant)
    aliases = null_space(rows, np.concatenate([kept, lost]))
    aliases[:, CONSTANT] -= aliases @ design.shift
    return LinearPredictor(coef, aliases)


def _with_effects(
    design: Design, coef: Array, effects: Array, omitted: Iterable[str]
) -> LinearPredictor:
    lost = np.flatnonzero(np.isin(design.names, list(omitted)))
    values = design.raw(lost)
    spread = values.std(axis=0) * (np.ptp(values, axis=0) > 0)
    return with_effects(
        design, coef, effects, omitted_alias(coef, lost, spread, partial(alias_gram, design))
    )


def omitted_alias(
    coef: Array, lost: Array, spread: Array, gram_of: Callable[[Array, Array], Array]
) -> Array | None:
    """A random combination of the columns `lost`, less that of the others which it equals.

    What is left of it is a sum of effects. `gram_of` is `alias_gram` on all rows.
    """
    if not len(lost):
        return None
    kept, alias = np.flatnonzero(coef), np.zeros(len(coef))
    alias[lost] = np.random.default_rng(1).uniform(1, 2, len(lost)) / np.where(spread, spread, 1)
    gram = gram_of(kept, alias)
    alias[kept] = -solve_psd(gram[:-1, :-1], gram[:-1, -1])
    return alias


def alias_gram(design: Design, kept: Array, alias: Array) -> Array:
    """Of the columns `kept` and then the combination `alias`, demeaned."""
    demeaner, combined = demeaner_of(design), design.linpred(design.everything, alias)
    return outer_sum(
        demeaner.demean(np.vstack([design.raw(kept).T, combined]))[0], demeaner.weights
    )


def with_effects(
    design: Design, coef: Array, effects: Array, alias: Array | None
) -> LinearPredictor:
    """With one random alias for the effects, and the `omitted_alias` if there is one."""
    assert design.effects is not None
    probe, demeaner = np.random.default_rng(0).standard_normal(len(effects)), demeaner_of(design)
    probe -= demeaner.demean(design.effects.times(probe)[None])[1][0]
    aliases = [np.concatenate([np.zeros(len(coef)), probe])]
    if alias is not None:
        taken = demeaner.demean(design.linpred(design.everything, alias)[None])[1][0]
        aliases.append(np.concatenate([alias, -taken]))
    return LinearPredictor(coef, np.array(aliases), effects)
