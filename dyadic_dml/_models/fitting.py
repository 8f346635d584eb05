"""Runs the numerics on prepared data, and labels what comes back."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .._core.arrays import Array, submatrix
from .._core.crossfit import Job, Tally
from .._core.design import OUTCOME, Design
from .._core.dml import cross_fit
from .._core.estimators import resolve_learners
from .._core.families import GAUSSIAN, Family
from .._core.linear_score import endogenous, excluded
from .._core.mle import SPANNED, Unpenalised, fit_2sls, fit_likelihood
from .._core.parallel import one_thread
from .._core.rank import spanned
from .._core.sandwich import Sandwich
from .._core.score import Score
from .._data.prepared import Prepared
from .._messages import listing, plural, warn
from ..exceptions import (
    CollinearityWarning,
    CovarianceWarning,
    EstimationError,
    SeparationWarning,
    SpecificationError,
)
from .estimate import Estimate
from .options import Options, make_draws

#: Up to this many columns, targets are checked against the span of all controls before the
#: fit. Beyond it the check would cost more than the fit, whose own residuals then show it.
_SPAN_CHECK = 600
_ONE_NODE = 0.8
_LOSSES = {"gaussian": "squared error", "poisson": "deviance"}


def model_design(data: Prepared, method: str) -> Design:
    """The design to fit. Arrays have no formula to remove the intercept, so under DML it stays."""
    keeps = data.has_intercept or (method == "dml" and data.formula is None)
    return data.design if keeps else data.design.without_intercept()


def all_columns(data: Prepared) -> Array:
    """The columns of an unpenalised fit, in the order in which they are reported."""
    return np.concatenate([data.exog, data.design.always, data.design.controls])


def _common(
    data: Prepared, options: Options, cols: Array | None, names: list[str]
) -> dict[str, Any]:
    design, terms = data.design, dict[str, list[int]]()
    for place, name in enumerate(names):
        term = (
            name
            if cols is None or cols[place] < OUTCOME
            else data.blueprint.recipes[cols[place]].term
        )
        terms.setdefault(term, []).append(place)
    by_row = options.crossfit == "iid" or options.cov_type in ("nonrobust", "HC0")
    if by_row:
        df = len(design) - len(names)
    elif options.cov_type == "pair":
        df = design.network.n_pairs - 1
    else:
        df = min(len(side) for side in design.network.sides) - 1
    return {
        "method": options.method,
        "names": names,
        "terms": terms,
        "node_labels": data.node_labels,
        "nobs": len(design),
        "n_pairs": design.network.n_pairs,
        "n_controls": len(design.controls),
        "n_always": len(design.always),
        "df_inference": max(df, 1),
        "use_t": bool(options.use_t),
        "weighted": design.weights is not None,
        "dropped": data.dropped,
        "outcome": design.names[OUTCOME],
        "outcome_level": data.outcome_level,
    }


def _reduced_form(
    design: Design, coef: Sequence[Array], cov: Sequence[Array], pick: Array
) -> dict[str, Any]:
    """Each split's reduced form, cut down to the excluded instruments at the positions `pick`."""
    names = [design.names[col] for col in endogenous(design)]
    shape = len(coef), 1 + len(names), -1
    coefs = np.reshape(coef, shape)
    covs = np.reshape(cov, coefs.shape + coefs.shape[1:])
    return {
        "endogenous": names,
        "reduced_coef": coefs[:, :, pick],
        "reduced_cov": covs[:, :, pick][..., pick],
    }


def _covariance(
    fit: Unpenalised, order: Array, options: Options, primary: Array
) -> tuple[Array, bool]:
    if options.cov_type == "nonrobust":
        return submatrix(fit.nonrobust, order), False
    parts = fit.sandwich
    parts = Sandwich(
        parts.influence[:, order], submatrix(parts.pair, order), submatrix(parts.row, order)
    )
    return parts.covariance(options.cov_type, options.psd, primary)


def warn_if_one_node(data: Prepared) -> None:
    """A node's score sum is near zero if the node alone fits a target, and so is the error."""
    design = data.design
    for col in np.setdiff1d(design.targets, data.node_dummies):
        values = design.raw(np.array([col]))[:, 0]
        squares = (values - values.mean()) ** 2
        shares = design.network.node_sums(squares) / squares.sum()
        if shares.max() > _ONE_NODE:
            warn(
                f"The rows of the node {data.node_labels[shares.argmax()]!r} hold "
                f"{shares.max():.0%} of the variation in {design.names[col]!r}. Dyadic errors need "
                "many nodes, so this one's may be far too small. Look for an outlier, or move the "
                "term to always=.",
                CovarianceWarning,
            )


def fit_unpenalised(data: Prepared, family: Family, options: Options) -> tuple[Estimate, Prepared]:
    """The estimate, and the data without the rows that were predicted perfectly."""
    design, extra = model_design(data, "mle"), dict[str, Any]()
    protected = np.setdiff1d(design.targets, data.node_dummies)
    if len(design.instruments):
        fit, reduced = fit_2sls(design, protected)
        everything = np.arange(len(reduced.coef))
        cov = _covariance(reduced, everything, options, everything >= 0)[0]
        extra = _reduced_form(design, [reduced.coef], [cov], np.arange(len(reduced.cols)))
    else:
        fit = fit_likelihood(design, family, protected)
    wanted = all_columns(data)
    cols = wanted[np.isin(wanted, fit.cols)]
    order = np.argsort(fit.cols)[np.searchsorted(np.sort(fit.cols), cols)]
    omitted = _report_omitted(data, fit, wanted[~np.isin(wanted, cols)])
    primary = np.isin(cols, protected)
    cov, repaired = _covariance(fit, order, options, primary)

    network = design.network.take(fit.rows)
    present = network.node_sums(np.ones(len(fit.rows))) > 0
    data = data.take(fit.rows, "predicted perfectly")
    if not len(design.instruments):
        y, weights = data.design.y, data.design.weights
        index = data.design.index(cols, fit.coef[order])
        extra["llf"] = float(
            np.average(family.loglike(y, index, weights), weights=weights) * len(y)
        )
        if family is GAUSSIAN:
            centre = np.average(y, weights=weights) if design.intercept else 0
            left, total = (np.average((y - v) ** 2, weights=weights) for v in (index, centre))
            extra["rsquared"] = float(1 - left / total)
    estimate = Estimate(
        **_common(data, options, cols, [design.names[col] for col in cols]),
        params=fit.coef[order],
        cov=cov,
        cov_type=options.cov_type,
        primary=primary,
        influence=fit.sandwich.influence[present][:, order],
        omitted=omitted,
        columns=cols,
        node_effects=[design.names[col] for col in cols[np.isin(cols, data.node_dummies)]],
        psd=options.psd,
        repaired=repaired,
        **extra,
    )
    return estimate, data


def _report_omitted(data: Prepared, fit: Unpenalised, lost: Array) -> dict[str, str]:
    names = data.design.names
    omitted = dict.fromkeys(data.constant, "constant")
    omitted |= {names[c]: "collinear" if c in fit.collinear else "separating" for c in lost}
    if redundant := [name for name, reason in omitted.items() if reason != "separating"]:
        warn(
            f"Left out {plural(len(redundant), 'constant or collinear column')}: "
            f"{listing(redundant)}. The targets' coefficients do not depend on them. `omitted` "
            "lists them all.",
            CollinearityWarning,
        )
    if gone := len(data.design) - len(fit.rows):
        warn(
            f"Dropped {plural(gone, 'row')} whose outcome is predicted perfectly, and the columns "
            f"that then say nothing: {listing(n for n in omitted if n not in redundant)}. "
            "The targets' coefficients are their limits on all rows. A set of dummies may have a "
            "new reference level.",
            SeparationWarning,
        )
    return omitted


def _check_for_dml(data: Prepared, design: Design) -> None:
    if len(data.node_dummies):
        raise SpecificationError(
            f"{listing((design.names[c] for c in data.node_dummies), 3)} are node dummies, which "
            'DML cannot use: a held-out node has no dummy to predict from. Use method="mle", or '
            "replace them with the nodes' characteristics."
        )
    others = np.concatenate([design.constant, design.always])
    if len(others) + len(design.controls) < min(_SPAN_CHECK, design.network.n_pairs // 2):
        others = np.concatenate([others, design.controls])
    for cols, noun in ((design.targets, "target"), (design.instruments, "instrument")):
        if len(cols) and len(lost := spanned(design, cols, others)):
            names = listing(design.names[col] for col in lost)
            raise EstimationError(SPANNED.replace("target", noun).format(names))


def fit_dml(data: Prepared, design: Design, score: Score, options: Options) -> Estimate:
    """Cross-fit `score`."""
    keep_order = options.crossfit == "iid" and options.folds is not None
    learners = resolve_learners(options.learner, score.roles, keep_order)
    draws = make_draws(options, data)
    with one_thread():
        _check_for_dml(data, design)
    fit = cross_fit(
        Job(design, score, learners, options.crossfit), draws, options.n_jobs, options.progress
    )
    targets = [design.names[col] for col in design.targets]
    names, size = [str(name) for name in score.names(targets)], len(fit.solution.theta)
    if len(set(names)) != size:
        raise SpecificationError(f"Score.names() must give {size} distinct names, not {names}.")
    blank = np.full(size, np.nan)
    companions = [split.companion for split in fit.splits if split.companion]
    extra = _describe_nuisances(design, fit.tally)
    if companions:
        coef, cov = [c.theta for c in companions], [c.cov for c in companions]
        extra |= _reduced_form(design, coef, cov, excluded(design))
    return Estimate(
        **_common(data, options, design.targets if names == targets else None, names),
        params=fit.solution.theta,
        cov=fit.solution.cov,
        cov_type="HC0" if options.crossfit == "iid" else "dyadic",
        primary=np.ones(size, dtype=bool),
        influence=fit.solution.influence,
        omitted=dict.fromkeys(data.constant, "constant"),
        crossfit=options.crossfit,
        n_folds=int(draws[0].labels.max()) + 1,
        n_rep=len(draws),
        seed=str(options.rng) if isinstance(options.rng, Integral) else type(options.rng).__name__,
        own_folds=options.folds is not None,
        learner=_describe_learner(options.learner),
        score=options.score,
        center=bool(options.center),
        split_params=np.array([s.solution.theta if s.solution else blank for s in fit.splits]),
        split_bse=np.sqrt([s.solution.cov.diagonal() if s.solution else blank for s in fit.splits]),
        **extra,
    )


def _describe_learner(learner: Any) -> str:
    if learner is None:
        return "PostLasso()"
    if isinstance(learner, dict):
        return ", ".join(f"{role}: {_describe_learner(item)}" for role, item in learner.items())
    return " ".join(repr(learner).split())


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
