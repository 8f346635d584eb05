"""The estimator ``method="dml"``."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from .._crossfit.repetitions import cross_fit
from .._crossfit.split import Job
from .._crossfit.tally import Tally
from .._data.prepared import Prepared
from .._inference.sandwich import warn_if_zero
from .._learners.postlasso import LassoLearner, PostLasso
from .._learners.scikit import resolve_learners
from .._limits import check_limit
from .._linalg.matrices import Array
from .._losses.families import GAUSSIAN, POISSON
from .._messages import listing
from .._parallel import one_thread
from .._regression.absorbed import cleared_for_selection
from .._rows.design import OUTCOME, Design
from .._scores.base import Moment
from .._scores.index import IndexScore
from .._scores.linear import IVType, PartiallingOut
from .._scores.own import OwnMoment
from ..exceptions import SpecificationError
from .checks import check_not_spanned, warn_if_entangled
from .draws import make_draws
from .estimate import Estimate
from .labels import common_fields, describe_learner, reduced_form_fields
from .options import Options
from .specification import Specification

_LOSSES = {"gaussian": "squared error", "poisson": "deviance"}


def _centre(design: Design, options: Options) -> Array | None:
    if not options.center:
        return None
    if not design.intercept:
        raise SpecificationError(
            "center=True needs an intercept, and the formula removes it. Put it back, or use "
            "center=False."
        )
    return np.average(design.raw(design.targets), axis=0, weights=design.weights)


def choose_moment(spec: Specification, design: Design, options: Options) -> Moment:
    if spec.own_score is not None:
        if options.changed("score"):
            raise SpecificationError("Give DyadicModel its score when you build it, not in fit().")
        return OwnMoment(spec.own_score.get("the score's functions"))
    if spec.family is GAUSSIAN:
        return _linear_moment(design, options)
    if options.changed("score"):
        raise SpecificationError("score= applies only to dyadic_ols and dyadic_iv.")
    # Flows put their weight on a few large pairs, far from the targets' plain means, and there
    # the centred score has wild roots.
    monotone = options.center and (options.crossfit == "all" or spec.family is POISSON)
    return IndexScore(spec.family, _centre(design, options), monotone)


def _linear_moment(design: Design, options: Options) -> Moment:
    iv, conventional = bool(len(design.instruments)), options.crossfit == "iid"
    given = options.learner.values() if isinstance(options.learner, Mapping) else [options.learner]
    if any(isinstance(one, PostLasso) and one.penalize_targets for one in given):
        raise SpecificationError(
            "penalize_targets=True does not apply to the linear models, whose nuisance equations "
            "hold no target. Leave it out."
        )
    if options.score == "partialling-out":
        return PartiallingOut(iv, conventional)
    second = IVType(iv, conventional, centre=_centre(design, options))
    return PartiallingOut(iv, conventional, then=second) if conventional else second


def _cleared(spec: Specification, design: Design, options: Options) -> Design:
    """A held-out node has no effect to predict from, so the effects are taken out beforehand."""
    learners = resolve_learners(options.learner, ("outcome", "target", "instrument"), False)
    if spec.family is not GAUSSIAN or not all(
        isinstance(v, LassoLearner) for v in learners.values()
    ):
        raise SpecificationError(
            'With absorb=, method="dml" is for the linear and IV models with PostLasso, whose '
            'columns can be cleared of the effects. Use method="double-selection".'
        )
    return replace(cleared_for_selection(design), intercept=True)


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


def fit_dml(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """Cross-fit the model's moment condition."""
    data, design = spec.data, spec.design("dml")
    if not len(design.targets):
        raise SpecificationError("The formula has no terms for DML to estimate. Add a target.")
    if data.absorbed:
        design = _cleared(spec, design, options)
    moment = choose_moment(spec, design, options)
    keep_order = options.crossfit == "iid" and options.folds is not None
    learners = resolve_learners(options.learner, moment.roles, keep_order)
    draws = make_draws(options, data)
    with one_thread():
        _check_for_dml(data, design)
    pooled = options.cov_type != "median" and options.crossfit != "iid" and len(draws) > 1
    job = Job(design, moment, learners, options.crossfit, pooled)
    fit = cross_fit(job, draws, options.n_jobs, options.progress)
    targets = [design.names[col] for col in design.targets]
    names, size = moment.names(targets), len(fit.solution.theta)
    if len(set(names)) != size:
        raise SpecificationError(f"Score.names() must give {size} distinct names, not {names}.")
    blank = np.full(size, np.nan)
    companions = [split.companion for split in fit.splits if split.companion]
    extra = _describe_nuisances(design, fit.tally)
    if companions:
        coef, cov = [c.theta for c in companions], [(fit.companion or c).cov for c in companions]
        extra |= reduced_form_fields(design, coef, cov, design.excluded)
    estimate = Estimate(
        **common_fields(data, options, design.targets if names == targets else None, names),
        params=fit.solution.theta,
        cov=fit.solution.cov,
        cov_type="HC0" if options.crossfit == "iid" else options.cov_type,
        pooled=fit.pooled,
        primary=np.ones(size, dtype=bool),
        influence=fit.solution.influence,
        omitted=dict.fromkeys(data.constant, "constant"),
        crossfit=options.crossfit,
        n_folds=int(draws[0].labels.max()) + 1,
        n_rep=len(draws),
        seed=str(options.rng) if isinstance(options.rng, Integral) else type(options.rng).__name__,
        own_folds=options.folds is not None,
        learner=describe_learner(options.learner),
        score=options.score,
        center=bool(options.center),
        split_params=np.array([s.solution.theta if s.solution else blank for s in fit.splits]),
        split_bse=np.sqrt([s.solution.cov.diagonal() if s.solution else blank for s in fit.splits]),
        **extra,
    )
    exact = _is_predicted_exactly(design, fit.tally)
    warn_if_zero(names, estimate.params, estimate.cov, np.full(size, np.inf if exact else 0))
    return estimate, data


def _is_predicted_exactly(design: Design, tally: Tally) -> bool:
    loss, weight = tally.loss.get(design.names[OUTCOME], (1, 0))
    return bool(loss <= 1e-20 * weight * design.y.var())


def _describe_nuisances(design: Design, tally: Tally) -> dict[str, Any]:
    return {
        "candidates": [design.names[col] for col in design.controls],
        "selected": {k: kept[design.controls] / tally.n_blocks for k, kept in tally.kept.items()},
        "losses": {
            name: (_LOSSES.get(tally.families[name], "log loss"), float(total / weight))
            for name, (total, weight) in tally.loss.items()
            if weight > 0
        },
        "n_stabilised": sum(
            n for (kind, _), n in tally.alerts.items() if kind in ("separated", "stabilised")
        ),
        "no_root": {name: n for (kind, name), n in tally.alerts.items() if kind == "no root"},
    }
