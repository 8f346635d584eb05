"""The estimator ``method="dml"``."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np

from .._crossfit.diagnostics import NuisanceDiagnostics
from .._crossfit.leave_out import unidentified_targets
from .._crossfit.repetitions import CrossFit, cross_fit
from .._crossfit.split import FoldAssignment, Job
from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._inference.covariances import Counts
from .._inference.jackknife import warn_if_unidentified
from .._inference.sandwich import warn_if_zero
from .._inference.splits import SplitEstimate
from .._learners.scikit import resolve_learners, warn_of_refits
from .._limits import check_limit
from .._linalg import Array
from .._messages import listing
from .._parallel import one_thread
from .._regression.absorbed.demeaned import demeaned_for_selection
from .._scores.aipw import AIPWScore
from .._scores.base import Moment
from ..exceptions import SpecificationError
from .checks import check_not_spanned, warn_if_entangled, with_independent_always
from .estimate import (
    MAX_SPLIT_COV_ENTRIES,
    Estimate,
    FirstStage,
    Inference,
    Overlap,
    SampleSummary,
    Selection,
    Splits,
)
from .folds import assign_folds
from .joint import check_digits_left, decide_joint, has_collinear_instruments, warn_if_few_pairs
from .labels import by_term, describe_learner, terms_of
from .moments import choose_moment
from .options import Options
from .overlap import check_groups, warn_of_poor_overlap
from .rounding import check_not_rounding
from .specification import Specification


def _demeaned(spec: Specification, design: Design, options: Options) -> Design:
    """A held-out node has no effect to predict from, so the effects are taken out beforehand."""
    learners = resolve_learners(options.learner, ("outcome", "target", "instrument"), False)
    if not spec.family.linear or not all(v.selects for v in learners.values()):
        raise SpecificationError(
            'With absorb=, method="dml" is for the linear and IV models with PostLasso, whose '
            'columns can be demeaned. Use method="double-selection".'
        )
    return replace(demeaned_for_selection(design), intercept=True)


def _check_for_dml(data: Prepared, design: Design) -> None:
    check_limit("cross-fitted targets", len(design.targets), "Move some to controls=.")
    warn_if_entangled(data)
    if len(data.node_dummies):
        names = listing((design.names[col] for col in data.node_dummies), 3)
        what, remedy = "slopes of single nodes or pairs", 'Use method="mle"'
        if data.has_node_intercepts:
            what, remedy = "node dummies", "Give the effects as absorb="
        raise SpecificationError(
            f"{names} are {what}, which DML cannot use: a held-out node has no coefficient to "
            f"predict from. {remedy}, or replace them with the nodes' characteristics."
        )
    check_not_spanned(design, bool(data.absorbed))
    check_not_rounding(data, design)


def _warn_of_refits(job: Job) -> None:
    design = job.design
    if len(design.controls):
        given = len(design.targets) if job.moment.holds_targets else 0
        warn_of_refits(job.learners.values(), len(design.always), given)


def _design(spec: Specification, options: Options) -> Design:
    """What is cross-fitted: the model's columns, less any absorbed effects."""
    design = spec.design(selecting=True)
    if not len(design.targets):
        raise SpecificationError("The formula has no terms for DML to estimate. Add a target.")
    return _demeaned(spec, design, options) if spec.data.absorbed else design


def _job(spec: Specification, design: Design, options: Options, n_rep: int, own_folds: bool) -> Job:
    scheme = options.scheme
    if design.joint:
        check_digits_left(design)
    moment = choose_moment(spec, design, options)
    learners = resolve_learners(options.learner, moment.roles, scheme.by_row and own_folds)
    if others := [one.name for one in learners.values() if not one.selects]:
        design.matrix.check_local(f"The learner {others[0]}", "Use PostLasso")
    elif spec.own_score is None:
        design = with_independent_always(design)
    pooled = bool((scheme.covariance or options.covariance).pools_splits) and n_rep > 1
    if spec.has_coefficients and (pooled or scheme.between_folds):
        lost = unidentified_targets(spec.design(selecting=True))
        moment = replace(cast(Any, moment), unidentified=lost)
    together = design.joint or (options.joint is None and has_collinear_instruments(design))
    return Job(design, moment, learners, scheme, pooled, together)


def cross_fit_again(
    spec: Specification, estimate: Estimate, learner: Any, extend: Callable[[Any], Moment]
) -> CrossFit:
    """Cross-fit an extension of a fit's moment, on the fit's own splits."""
    splits = estimate.splits
    if splits is None or splits.fold_labels is None:
        raise SpecificationError(
            "An earlier release saved these results, without their splits. Fit again."
        )
    options = Options(
        estimate.method, crossfit=splits.crossfit, learner=learner, center=splits.center,
        score=splits.score, cov_type=estimate.inference.cov_type,
    )  # fmt: skip
    draws = [
        FoldAssignment(labels.astype(np.int32), seed)
        for labels, seed in zip(splits.fold_labels, splits.fold_seeds, strict=True)
    ]
    asked = cast(Selection, estimate.selection).joint_asked
    design = decide_joint(_design(spec, options), spec.family, asked)
    job = _job(spec, design, options, len(draws), splits.own_folds)
    return cross_fit(replace(job, moment=extend(job.moment)), draws, None, None)


def split_estimates(fit: CrossFit) -> tuple[Array, Array]:
    """Each split's estimates and standard errors; NaN where it failed."""
    blank = np.full(len(fit.solution.theta), np.nan)
    params = np.array([s.solution.theta if s.solution else blank for s in fit.splits])
    return params, np.sqrt([s.solution.cov.diagonal() if s.solution else blank for s in fit.splits])


def split_covariances(fit: CrossFit) -> Array | None:
    """Stack the splits' covariances, with NaN where one failed. Give None if they are huge."""
    blank = np.full(fit.solution.cov.shape, np.nan)
    if len(fit.splits) * blank.size > MAX_SPLIT_COV_ENTRIES:
        return None
    return np.array([split.solution.cov if split.solution else blank for split in fit.splits])


def fit_dml(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """Cross-fit the model's moment condition."""
    data, design = spec.data, _design(spec, options)
    with one_thread():
        _check_for_dml(data, design)
    design = decide_joint(design, spec.family, options.joint)
    if design.joint:
        warn_if_few_pairs(design)
    draws = assign_folds(options, replace(data, design=replace(data.design, joint=design.joint)))
    job = _job(spec, design, options, len(draws), options.folds is not None)
    _warn_of_refits(job)
    if spec.treatment:
        check_groups(cast(AIPWScore, job.moment), data)
    fit = cross_fit(job, draws, options.n_jobs, options.progress)
    estimate = _estimate(data, job, fit, options, _splits(fit, draws, options))
    if spec.treatment:
        (estimand, clip), counts = spec.treatment, fit.diagnostics.counts
        warn_of_poor_overlap(cast(AIPWScore, job.moment), data, counts)
        terms = by_term([*terms_of(data, data.design.targets)] * len(estimate.names))
        overlap = Overlap(counts["propensities"], clip, int(counts["clipped"]))
        estimate = replace(estimate, estimand=estimand, terms=terms, overlap=overlap)
    if not spec.treatment:  # `check_groups` has named those.
        warn_if_unidentified(fit.solution.unidentified, data.node_labels, estimate.names)
    usual = np.inf if _is_predicted_exactly(job.design, fit.diagnostics) else 0
    warn_if_zero(estimate.names, estimate.params, fit.solution.cov.diagonal(), np.array(usual))
    return estimate, data


def _estimate(
    data: Prepared, job: Job, fit: CrossFit, options: Options, splits: Splits
) -> Estimate:
    design, found, diagnostics = job.design, fit.solution, fit.diagnostics
    targets = [design.names[col] for col in design.targets]
    names, size = job.moment.names(targets), len(found.theta)
    if len(set(names)) != size:
        raise SpecificationError(f"Score.names() must give {size} distinct names, not {names}.")
    kind, stage = job.scheme.covariance or options.covariance, None
    if forms := [split.reduced_form for split in fit.splits if split.reduced_form]:
        forms = [cast(SplitEstimate, fit.reduced_form)] if job.joint_reduced_form else forms
        covs = [(fit.reduced_form or one).cov for one in forms]
        stage = FirstStage.of(design, [one.theta for one in forms], covs, design.excluded)
    df, use_t = kind.df(Counts.of(design), size), bool(options.use_t)
    selected = {
        k: v[design.controls] / diagnostics.n_fold_fits for k, v in diagnostics.kept.items()
    }
    candidates = [design.names[col] for col in design.controls]
    linear = all(learner.selects for learner in job.learners.values())
    learner = describe_learner(options.learner)
    selection = Selection(learner, candidates, selected, linear, design.joint, options.joint)
    return Estimate(
        options.method, names, found.theta, np.ones(size, dtype=bool),
        terms_of(data, design.targets) if names == targets else by_term(names),
        dict.fromkeys(data.constant, "constant"), SampleSummary.of(data),
        Inference(found.cov, kind.name, found.influence, df, use_t, pooled=fit.pooled),
        selection=selection, splits=splits, first_stage=stage,
    )  # fmt: skip


def _splits(fit: CrossFit, draws: list[FoldAssignment], options: Options) -> Splits:
    diagnostics, n_folds = fit.diagnostics, int(draws[0].labels.max()) + 1
    seed = str(options.rng) if isinstance(options.rng, Integral) else type(options.rng).__name__
    losses = {
        name: (diagnostics.loss_names[name], float(total / weight))
        for name, (total, weight) in diagnostics.loss.items()
        if weight > 0
    }
    alerts = diagnostics.alerts.items()
    return Splits(
        options.crossfit, n_folds, len(draws), seed, options.folds is not None, options.score,
        bool(options.center), *split_estimates(fit), losses,
        n_stabilised=sum(n for (kind, _), n in alerts if kind in ("separated", "stabilised")),
        no_root={name: n for (kind, name), n in alerts if kind == "no root"},
        fold_labels=np.array([draw.labels for draw in draws], np.min_scalar_type(n_folds)),
        fold_seeds=[draw.seed for draw in draws],
        split_covs=split_covariances(fit),
    )  # fmt: skip


def _is_predicted_exactly(design: Design, diagnostics: NuisanceDiagnostics) -> bool:
    loss, weight = diagnostics.loss.get(design.names[OUTCOME], (1, 0))
    return bool(loss <= 1e-20 * weight * design.y.var())
