"""Average effects by variable, after each method."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._crossfit.repetitions import CrossFit
from .._data.later import Categories
from .._design.design import Design, Rows
from .._estimators.dml import cross_fit_again, split_covariances, split_estimates
from .._estimators.double_selection import chosen_controls, refit_on, select
from .._estimators.estimate import Estimate, Selection, Splits
from .._estimators.lone_clusters import LONE_SHARE
from .._estimators.options import Options
from .._estimators.specification import Specification
from .._estimators.unpenalised import warn_of_omitted
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._glm.changes import Change
from .._glm.families import GAUSSIAN
from .._inference.covariances import Linearisation
from .._learners.base import Context, Task
from .._learners.scikit import resolve_learners
from .._limits import check_limit
from .._linalg import Array
from .._messages import listing, warn
from .._parallel import warn_once
from .._regression.absorbed.demeaned import demeaned_design
from .._scores.augmented import AverageEffects
from ..exceptions import CovarianceWarning, EstimationError, SpecificationError, SplitWarning
from .derived import derive
from .plug_in import Move, fitted_linpred, plug_in_effects
from .variables.identified import IdentifiedChanges

#: How a method estimates average effects, from the model, the fit, its learner and the changes.
AfterFit = Callable[[Specification, Estimate, Any, IdentifiedChanges], Estimate]


def average_effects(
    spec: Specification,
    estimate: Estimate,
    learner: Any,
    after: AfterFit | None,
    variables: Sequence[str] | None,
    logs: bool,
    groups: Categories | None,
) -> Estimate:
    if after is None:
        raise SpecificationError(
            "These results have no linear predictor to take average effects through."
        )
    if logs and spec.family.linear:
        raise SpecificationError("A linear mean may be negative. For elasticities, fit it in logs.")
    found = IdentifiedChanges(spec.with_rows(), estimate, variables, logs)
    if groups is not None:
        found.changes = _by_group(found.changes, groups, spec, estimate)
    effects = after(spec, estimate, learner, found)
    return replace(effects, estimand="elasticities") if logs else effects


def _as_effects(
    parent: Estimate, changes: Sequence[Change], values: Array, uncertainty: Array | Linearisation
) -> Estimate:
    """Call `derive` with a name for each change. A variable's changes are tested together."""
    names, variables = [c.name for c in changes], [c.variable for c in changes]
    return derive(parent, "average effects", names, values, uncertainty, terms=variables)


def _by_group(
    changes: Sequence[Change], groups: Categories, spec: Specification, estimate: Estimate
) -> list[Change]:
    """Each change within each group."""
    present, network = np.unique(groups.codes), spec.data.design.network
    size = len(changes) * len(present)
    check_limit("effects by group", size, "Give by= fewer groups.")
    check_limit("rows times parameters", size * len(groups.codes), "Give by= fewer groups.")
    flags = {f"{groups.name}[{groups.labels[k]}]": 1.0 * (groups.codes == k) for k in present}
    lone = [
        name
        for name, in_group in flags.items()
        if network.node_sums(in_group).max() > LONE_SHARE * in_group.sum()
    ]
    if lone and estimate.inference.covariance.by_node:
        warn(
            f"All or most of the pairs in {listing(lone)} share one node, so the standard errors "
            "of their effects leave out what is particular to it. Use wider groups in by=.",
            CovarianceWarning,
        )
    return [
        replace(change, name=f"{change.name}:{name}", within=own)
        for change in changes
        for name, own in flags.items()
    ]


def _plugged_in(
    spec: Specification, fit: Estimate, cols: Array, changes: Sequence[Change], reported: Estimate
) -> Estimate:
    moves = [Move(change.name, cols, change.effect, change.within) for change in changes]
    effects, influence = plug_in_effects(spec.design(selecting=False), spec.family, fit, moves)
    return _as_effects(reported, changes, effects, influence)


def after_mle(
    spec: Specification, estimate: Estimate, learner: Any, found: IdentifiedChanges
) -> Estimate:
    return _plugged_in(spec, estimate, found.cols, found.changes, estimate)


def _check_estimated(design: Design, estimate: Estimate, found: IdentifiedChanges) -> None:
    if lost := [design.names[col] for col in found.cols if design.names[col] in estimate.omitted]:
        raise EstimationError(
            f"The effects need {listing(lost)}, which the fit left out (see `omitted`). Remove "
            "those terms, or name other variables."
        )


def _with_targets(spec: Specification, found: IdentifiedChanges) -> Specification:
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


def _warn_if_confounded(fit: CrossFit, targets: Sequence[str]) -> None:
    """The moments correct the outcome's fit to first order. The square of its error remains."""
    if "confounded" not in (counts := fit.diagnostics.counts):
        return
    errors = np.sqrt(fit.solution.cov.diagonal()[: len(targets)])
    sizes = np.abs(counts["confounded"] / counts["splits"]) / errors
    if (large := sizes > 1).any():
        warn(
            "The outcome's lasso left out controls that predict "
            f"{listing(itertools.compress(targets, large))}, which moved its own slope by up to "
            f"{sizes.max():.1f} standard errors. DML corrects that only to first order, so the "
            "average effects may be biased. Move the controls that `selected` shows for the target "
            'to always=, or use method="double-selection".',
            SplitWarning,
        )


def after_dml(
    spec: Specification, estimate: Estimate, learner: Any, found: IdentifiedChanges
) -> Estimate:
    """Cross-fit the effects' own orthogonal moments, on the fit's splits."""
    spec = _with_targets(spec, found)
    targets = spec.data.design.targets
    changes = [change.onto(1.0 * (found.cols[:, None] == targets)) for change in found.changes]
    extend = partial(AverageEffects, n_base=len(targets), family=spec.family, changes=changes)
    fit = cross_fit_again(spec, estimate, learner, extend)
    _warn_if_confounded(fit, [spec.data.design.names[col] for col in targets])
    # The new fit has the coefficients and then the effects, which a Jacobian picks out.
    solution, (params, bse) = fit.solution, split_estimates(fit)
    splits = replace(cast(Splits, estimate.splits), split_covs=split_covariances(fit))
    extended = replace(
        estimate,
        params=solution.theta,
        selection=replace(cast(Selection, estimate.selection), joint=fit.joint),
        inference=replace(
            estimate.inference, cov=solution.cov, influence=solution.influence, pooled=fit.pooled
        ),
        splits=replace(splits, split_params=params, split_bse=bse),
    )
    picks = np.eye(len(solution.theta))[len(targets) :]
    return _as_effects(extended, changes, solution.theta[len(targets) :], picks)


def after_selection(
    spec: Specification, estimate: Estimate, learner: Any, found: IdentifiedChanges
) -> Estimate:
    """Refit with the controls that the effects' Riesz representers select too.

    That makes the first-order correction for the selection, and leaves none to add.
    """
    spec, selection = _with_targets(spec, found), cast(Selection, estimate.selection)
    design, family = spec.design(selecting=True), spec.family
    options = Options(
        estimate.method,
        learner=learner,
        joint=selection.joint_asked,
        cov_type=estimate.inference.cov_type,
        psd=estimate.inference.psd or "repair",
        bias_correction=estimate.regression.bias_corrected,
    )
    names = set(itertools.compress(selection.candidates, selection.ever_kept))
    chosen = {col for col in design.controls.tolist() if design.names[col] in names}
    if len(design.targets) > len(estimate.names):
        chosen |= set(chosen_controls(design, select(spec, design, options)[0]).tolist())
    if not family.linear:
        linpred = fitted_linpred(design, estimate)
        coef = estimate.all_coefficients(len(design.names))[found.cols]
        curvature = np.maximum(family.irls_weight(linpred), 1e-100)
        for change in found.changes:
            derivative = change.effect(family, linpred, coef).by_linpred * change.within / curvature
            chosen |= set(_selected_for(design, derivative, curvature, learner).tolist())
    with warn_once():  # The refit may warn of a coefficient in the same words as of its effect.
        whole, used = refit_on(
            spec, design.controls[np.isin(design.controls, list(chosen))], options
        )
        kept = np.flatnonzero(used.used[spec.data.used])
        warn_of_omitted({}, len(design) - len(kept))
        _check_estimated(design, whole, found)
        changes, before = [change.take(kept) for change in found.changes], estimate.sample
        sample = replace(whole.sample, n_controls=before.n_controls, n_always=before.n_always)
        estimate = replace(estimate, sample=sample)
        return _plugged_in(replace(spec, data=used), whole, found.cols, changes, estimate)


def _selected_for(design: Design, outcome: Array, curvature: Array, learner: Any) -> Array:
    """The candidates that a weighted lasso of `outcome` selects."""
    weights = Rows(design).weights * curvature
    if np.ptp(outcome) <= 1e-9 * np.abs(outcome).max():
        return design.controls[:0]
    if design.effects is not None:
        design = demeaned_design(
            design, Demeaner(EffectsLayout(design.effects, design.network), weights), outcome
        )
        if not (outcome := design.y).any():
            return design.controls[:0]
    learners = resolve_learners(learner, ("outcome", "target"), keep_order=False)
    task = Task(outcome, weights / weights.sum(), GAUSSIAN, design.targets)
    fit = learners["target"].fit(Rows(design), task, Context(np.random.default_rng(0), dyadic=True))
    return np.intersect1d(cast(Array, fit.selected), design.controls)
