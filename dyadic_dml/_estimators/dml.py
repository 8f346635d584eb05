"""The estimator ``method="dml"``."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from .._crossfit.diagnostics import NuisanceDiagnostics
from .._crossfit.repetitions import CrossFit, cross_fit
from .._crossfit.split import FoldAssignment, Job
from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._glm.families import GAUSSIAN
from .._inference.sandwich import warn_if_zero
from .._learners.postlasso import LassoLearner
from .._learners.scikit import EstimatorLearner, resolve_learners, warn_of_refits
from .._limits import check_limit
from .._linalg import Array
from .._messages import listing
from .._parallel import one_thread
from .._regression.fixed_effects import demeaned_for_selection
from .._scores.aipw import AIPWScore
from .._scores.base import Moment
from .._scores.glm import GLMScore
from ..exceptions import SpecificationError
from .checks import check_not_spanned, warn_if_entangled, with_independent_always
from .estimate import Estimate
from .folds import assign_folds
from .labels import common_fields, describe_learner, reduced_form_fields
from .moments import choose_moment
from .options import Options
from .overlap import check_groups, warn_of_poor_overlap
from .specification import Specification

_LOSSES = {"gaussian": "squared error", "poisson": "deviance"}


def _demeaned(spec: Specification, design: Design, options: Options) -> Design:
    """A held-out node has no effect to predict from, so the effects are taken out beforehand."""
    learners = resolve_learners(options.learner, ("outcome", "target", "instrument"), False)
    if spec.family is not GAUSSIAN or not all(
        isinstance(v, LassoLearner) for v in learners.values()
    ):
        raise SpecificationError(
            'With absorb=, method="dml" is for the linear and IV models with PostLasso, whose '
            'columns can be cleared of the effects. Use method="double-selection".'
        )
    return replace(demeaned_for_selection(design), intercept=True)


def _check_for_dml(data: Prepared, design: Design) -> None:
    check_limit("cross-fitted targets", len(design.targets), "Move some to controls=.")
    warn_if_entangled(data)
    if len(data.node_dummies):
        raise SpecificationError(
            f"{listing((design.names[c] for c in data.node_dummies), 3)} are node dummies, which "
            "DML cannot use: a held-out node has no dummy to predict from. Give the effects as "
            "absorb=, or replace them with the nodes' characteristics."
        )
    check_not_spanned(design, bool(data.absorbed))


def _warn_of_refits(job: Job) -> None:
    design = job.design
    if len(design.controls):
        given = len(design.targets) if isinstance(job.moment, GLMScore) else 0
        warn_of_refits(job.learners.values(), len(design.always), given)


def _job(spec: Specification, options: Options, n_rep: int, own_folds: bool) -> Job:
    design = spec.design("dml")
    if not len(design.targets):
        raise SpecificationError("The formula has no terms for DML to estimate. Add a target.")
    if spec.data.absorbed:
        design = _demeaned(spec, design, options)
    moment = choose_moment(spec, design, options)
    learners = resolve_learners(
        options.learner, moment.roles, options.crossfit == "iid" and own_folds
    )
    for one in learners.values():
        if isinstance(one, EstimatorLearner):
            design.matrix.check_local(
                f"The learner {type(one.estimator).__name__}", "Use PostLasso"
            )
    if spec.own_score is None and all(isinstance(v, LassoLearner) for v in learners.values()):
        design = with_independent_always(design)
    pooled = options.cov_type != "median" and options.crossfit != "iid" and n_rep > 1
    return Job(design, moment, learners, options.crossfit, pooled)


def cross_fit_again(
    spec: Specification, estimate: Estimate, learner: Any, extend: Callable[[Moment], Moment]
) -> CrossFit:
    """Cross-fit an extension of a fit's moment, on the fit's own splits."""
    e = estimate
    if e.fold_labels is None:
        raise SpecificationError(
            "An earlier release saved these results, without their splits. Fit again."
        )
    options = Options(
        "dml",
        crossfit=str(e.crossfit),
        learner=learner,
        center=bool(e.center),
        score=str(e.score),
        cov_type="median" if e.cov_type == "median" else "dyadic",
    )
    draws = [
        FoldAssignment(own.astype(np.int32), seed)
        for own, seed in zip(e.fold_labels, e.fold_seeds, strict=True)
    ]
    job = _job(spec, options, len(draws), e.own_folds)
    return cross_fit(replace(job, moment=extend(job.moment)), draws, None, None)


def split_estimates(fit: CrossFit) -> tuple[Array, Array]:
    """Each split's estimates and errors; NaN where it failed."""
    blank = np.full(len(fit.solution.theta), np.nan)
    params = np.array([s.solution.theta if s.solution else blank for s in fit.splits])
    return params, np.sqrt([s.solution.cov.diagonal() if s.solution else blank for s in fit.splits])


def fit_dml(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """Cross-fit the model's moment condition."""
    data, draws = spec.data, assign_folds(options, spec.data)
    job = _job(spec, options, len(draws), options.folds is not None)
    design = job.design
    with one_thread():
        _check_for_dml(data, design)
    _warn_of_refits(job)
    if isinstance(job.moment, AIPWScore):
        check_groups(job.moment, data)
    fit = cross_fit(job, draws, options.n_jobs, options.progress)
    if isinstance(job.moment, AIPWScore):
        warn_of_poor_overlap(job.moment, data, fit.diagnostics.counts)
    targets = [design.names[col] for col in design.targets]
    names, size = job.moment.names(targets), len(fit.solution.theta)
    if len(set(names)) != size:
        raise SpecificationError(f"Score.names() must give {size} distinct names, not {names}.")
    fields = common_fields(data, options, design.targets if names == targets else None, names)
    fields |= _describe_nuisances(design, fit.diagnostics) | _describe_treatment(
        spec, names, fit.diagnostics
    )
    if reduced_forms := [split.reduced_form for split in fit.splits if split.reduced_form]:
        coef, cov = (
            [c.theta for c in reduced_forms],
            [(fit.reduced_form or c).cov for c in reduced_forms],
        )
        fields |= reduced_form_fields(design, coef, cov, design.excluded)
    fields["split_params"], fields["split_bse"] = split_estimates(fit)
    n_folds = int(draws[0].labels.max()) + 1
    estimate = Estimate(
        **fields,
        params=fit.solution.theta,
        cov=fit.solution.cov,
        cov_type="HC0" if options.crossfit == "iid" else options.cov_type,
        pooled=fit.pooled,
        primary=np.ones(size, dtype=bool),
        influence=fit.solution.influence,
        omitted=dict.fromkeys(data.constant, "constant"),
        crossfit=options.crossfit,
        n_folds=n_folds,
        n_rep=len(draws),
        fold_labels=np.array([draw.labels for draw in draws], np.min_scalar_type(n_folds)),
        fold_seeds=[draw.seed for draw in draws],
        seed=str(options.rng) if isinstance(options.rng, Integral) else type(options.rng).__name__,
        own_folds=options.folds is not None,
        learner=describe_learner(options.learner),
        score=options.score,
        center=bool(options.center),
    )
    exact = _is_predicted_exactly(design, fit.diagnostics)
    warn_if_zero(names, estimate.params, estimate.cov, np.full(size, np.inf if exact else 0))
    return estimate, data


def _describe_treatment(
    spec: Specification, names: list[str], diagnostics: NuisanceDiagnostics
) -> dict[str, Any]:
    if spec.treatment is None:
        return {}
    (estimand, clip), counts = spec.treatment, diagnostics.counts
    term = spec.data.blueprint.recipes[spec.data.design.targets[0]].term
    return {
        "estimand": estimand,
        "terms": {term: list(range(len(names)))},
        "clip": clip,
        "n_clipped": int(counts["clipped"]),
        "propensities": counts["propensities"],
    }


def _is_predicted_exactly(design: Design, diagnostics: NuisanceDiagnostics) -> bool:
    loss, weight = diagnostics.loss.get(design.names[OUTCOME], (1, 0))
    return bool(loss <= 1e-20 * weight * design.y.var())


def _describe_nuisances(design: Design, diagnostics: NuisanceDiagnostics) -> dict[str, Any]:
    return {
        "candidates": [design.names[col] for col in design.controls],
        "selected": {
            k: kept[design.controls] / diagnostics.n_blocks for k, kept in diagnostics.kept.items()
        },
        "losses": {
            name: (_LOSSES.get(diagnostics.families[name], "log loss"), float(total / weight))
            for name, (total, weight) in diagnostics.loss.items()
            if weight > 0
        },
        "n_stabilised": sum(
            n for (kind, _), n in diagnostics.alerts.items() if kind in ("separated", "stabilised")
        ),
        "no_root": {name: n for (kind, name), n in diagnostics.alerts.items() if kind == "no root"},
    }
