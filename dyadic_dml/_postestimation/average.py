"""Average effects by variable, after each method."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._design.design import Design, Rows
from .._estimators.dml import cross_fit_again, split_estimates
from .._estimators.double_selection import chosen_controls, refit_on, select
from .._estimators.estimate import Estimate
from .._estimators.options import Options
from .._estimators.specification import Specification
from .._estimators.unpenalised import warn_of_omitted
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._glm.families import GAUSSIAN
from .._learners.base import Context, Task
from .._learners.scikit import resolve_learners
from .._linalg import Array
from .._messages import listing
from .._regression.base import PERFECT
from .._regression.fixed_effects import demeaned_design
from .._scores.augmented import AverageEffects
from ..exceptions import EstimationError, SpecificationError
from .identified import Counterfactuals
from .plug_in import fitted_linpred, plug_in_effects


def average_effects(
    spec: Specification,
    estimate: Estimate,
    learner: Any,
    variables: Sequence[str] | None,
    logs: bool,
) -> Estimate:
    if spec.own_score is not None or estimate.estimand is not None:
        raise SpecificationError("These results have no index to take average effects through.")
    if logs and spec.family is GAUSSIAN:
        raise SpecificationError("A linear mean may be negative. For elasticities, fit it in logs.")
    found = Counterfactuals(spec.with_rows(), estimate, variables, logs)
    if estimate.method == "mle":
        own = plug_in_effects(spec.design("mle"), spec.family, estimate, found.cols, found.changes)
    else:
        after = _after_dml if estimate.method == "dml" else _after_selection
        own = after(_with_targets(spec, found), estimate, learner, found)
    names, terms = [change.name for change in found.changes], dict[str, list[int]]()
    for place, change in enumerate(found.changes):
        terms.setdefault(change.variable, []).append(place)
    gone: dict[str, Any] = dict.fromkeys(
        ["columns", "llf", "rsquared", "refit", "effects", "jackknife_bse", "reduced_coef"]
    )
    return replace(
        estimate,
        **gone | own,
        names=names,
        terms=terms,
        primary=np.ones(len(names), dtype=bool),
        node_effects=[],
        endogenous=[],
        correctable=False,
        estimand="elasticities" if logs else "average effects",
    )


def _check_estimated(design: Design, estimate: Estimate, found: Counterfactuals) -> None:
    if lost := [design.names[col] for col in found.cols if design.names[col] in estimate.omitted]:
        raise EstimationError(
            f"The effects need {listing(lost)}, which the fit left out (see `omitted`). Remove "
            "those terms, or name other variables."
        )


def _with_targets(spec: Specification, found: Counterfactuals) -> Specification:
    """A control that moves with a variable needs a valid coefficient, so it becomes a target."""
    design = spec.data.design
    more = np.intersect1d(found.cols, np.append(design.always, design.controls))
    gone = np.append(more, found.redundant)
    always, controls = (own[~np.isin(own, gone)] for own in (design.always, design.controls))
    instruments = np.append(design.instruments, more if len(design.instruments) else more[:0])
    roles: dict[str, Any] = {"targets": np.append(design.targets, more), "instruments": instruments}
    design = replace(design, always=always, controls=controls, **roles)
    return replace(
        spec, data=replace(spec.data, design=design, exog=np.append(spec.data.exog, more))
    )


def _after_dml(
    spec: Specification, estimate: Estimate, learner: Any, found: Counterfactuals
) -> dict[str, Any]:
    targets = spec.data.design.targets
    changes = [change.onto(1.0 * (found.cols[:, None] == targets)) for change in found.changes]
    fit = cross_fit_again(
        spec,
        estimate,
        learner,
        lambda base: AverageEffects(base, len(targets), spec.family, changes),
    )
    own, (params, bse) = slice(len(targets), None), split_estimates(fit)
    return {
        "params": fit.solution.theta[own],
        "cov": fit.solution.cov[own, own],
        "influence": fit.solution.influence[:, own],
        "split_params": params[:, own],
        "split_bse": bse[:, own],
        "pooled": fit.pooled,
    }


def _after_selection(
    spec: Specification, estimate: Estimate, learner: Any, found: Counterfactuals
) -> dict[str, Any]:
    """Refit with the controls that the effects' Riesz representers select too.

    That makes the first-order correction for the learnt index, and leaves none to add.
    """
    design, family = spec.design(estimate.method), spec.family
    options = Options(
        estimate.method,
        learner=learner,
        cov_type=estimate.cov_type,
        psd=estimate.psd or "repair",
        bias_correction=estimate.bias_corrected,
    )
    names = {
        name
        for shares in estimate.selected.values()
        for name in itertools.compress(estimate.candidates, shares)
    }
    chosen = {col for col in design.controls.tolist() if design.names[col] in names}
    if len(design.targets) > len(estimate.names):
        chosen |= set(chosen_controls(design, select(spec, design, options)).tolist())
    if family is not GAUSSIAN:
        linpred, coef = fitted_linpred(design, estimate), cast(Array, estimate.refit)[found.cols]
        curvature = np.maximum(family.mean_deriv(linpred) * family.score_weight(linpred), 1e-100)
        for change in found.changes:
            derivative = change.effect(family, linpred, coef).by_linpred / curvature
            chosen |= set(_selected_for(design, derivative, curvature, learner).tolist())
    whole, used = refit_on(spec, design.controls[np.isin(design.controls, list(chosen))], options)
    kept = np.flatnonzero(used.used[spec.data.used])
    if len(kept) < len(design):
        warn_of_omitted(replace(whole, omitted={}, dropped={PERFECT: len(design) - len(kept)}))
    design = replace(spec, data=used).design("mle")
    _check_estimated(design, whole, found)
    changes = [change.take(kept) for change in found.changes]
    counts = {
        "node_labels": whole.node_labels,
        "nobs": whole.nobs,
        "n_pairs": whole.n_pairs,
        "dropped": whole.dropped,
    }
    return plug_in_effects(design, family, whole, found.cols, changes) | counts


def _selected_for(design: Design, outcome: Array, curvature: Array, learner: Any) -> Array:
    """The candidates that a weighted lasso of `outcome` selects."""
    weights = Rows(design).weights * curvature
    if np.ptp(outcome) <= 1e-9 * np.abs(outcome).max():
        return design.controls[:0]
    if design.effects is not None:
        design = demeaned_design(
            design, Demeaner(EffectsLayout(design.effects, design.network), weights), outcome
        )
        outcome = design.y
    learners = resolve_learners(learner, ("outcome", "target"), keep_order=False)
    task = Task(outcome, weights / weights.sum(), GAUSSIAN, design.targets)
    fit = learners["target"].fit(Rows(design), task, Context(np.random.default_rng(0), dyadic=True))
    return np.intersect1d(cast(Array, fit.selected), design.controls)
