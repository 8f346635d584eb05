"""The estimator ``method="double-selection"``, of Belloni, Chernozhukov and Hansen (2014)."""

from dataclasses import replace

import numpy as np

from .._crossfit.diagnostics import NuisanceDiagnostics, report_fits
from .._data.prepared import Prepared
from .._design.design import Design, Rows
from .._fixef.demean import Demeaner
from .._glm.families import GAUSSIAN, Family
from .._learners.base import Context
from .._learners.postlasso import LassoLearner
from .._learners.scikit import resolve_learners
from .._learners.training import Training
from .._linalg import Array, submatrix
from .._messages import generator, plural, warn
from .._parallel import one_thread
from .._regression.fixed_effects import (
    absorbs_nodes,
    demeaned_design,
    demeaned_for_selection,
    fit_dropping_separated,
)
from .._scores.glm import GLMScore
from ..exceptions import CovarianceWarning, SpecificationError
from .checks import check_not_spanned, warn_if_entangled, with_independent_always
from .estimate import Estimate
from .labels import common_fields, describe_learner
from .moments import choose_moment
from .options import Options
from .specification import Specification
from .unpenalised import fit_all_columns, warn_of_omitted

#: With more candidates for each node, or fewer links, simulated intervals covered under 0.92.
_CANDIDATES_PER_NODE, _LINKS_PER_NODE = 1.5, 3
#: A node's change is a product of two node effects, its target's and its error's. If they are
#: normal its square has 8 times its squared mean for a variance, where a chi-square has 2.
_NODES_PER_DEGREE = 4
_ROUNDS = 3


def fit_double_selection(spec: Specification, options: Options) -> tuple[Estimate, Prepared]:
    """Run DML's lassos once on all rows, and fit without a penalty on all that any selects."""
    data, design = spec.data, spec.design(options.method)
    if not len(design.targets):
        raise SpecificationError("The formula has no terms to estimate. Add a target.")
    if len(np.intersect1d(data.node_dummies, design.controls)):
        raise SpecificationError("Node dummies cannot be selected among. Give them as absorb=.")
    warn_if_entangled(data)
    diagnostics = select(spec, design, options)
    whole, used = refit_on(spec, chosen_controls(design, diagnostics), options)
    assert whole.columns is not None
    candidates = [design.names[col] for col in design.controls]
    # Candidates may be redundant: that is the lasso's business, and no news to the user.
    spare = {*candidates, *data.constant}
    omitted = {k: why for k, why in whole.omitted.items() if why == "separating" or k not in spare}
    warn_of_omitted(replace(whole, omitted=omitted))
    used = replace(used, design=replace(used.design, controls=design.controls), exog=data.exog)
    estimate = replace(
        _targets_alone(whole, used, options),
        refit=np.bincount(whole.columns, whole.params, len(design.names)),
        omitted=omitted | dict.fromkeys(data.constant, "constant"),
        learner=describe_learner(options.learner),
        candidates=candidates,
        selected={name: 1.0 * kept[design.controls] for name, kept in diagnostics.kept.items()},
    )
    if not absorbs_nodes(design):
        _warn_if_it_cannot_cover(estimate, design.y, spec.family)
    return estimate, used


def chosen_controls(design: Design, diagnostics: NuisanceDiagnostics) -> Array:
    return design.controls[np.any(list(diagnostics.kept.values()), axis=0)[design.controls]]


def refit_on(spec: Specification, chosen: Array, options: Options) -> tuple[Estimate, Prepared]:
    """The unpenalised fit with these candidates."""
    data = spec.data
    exog = np.union1d(data.exog, spec.design(options.method).constant).astype(int)
    narrow = replace(data, design=replace(data.design, controls=chosen), exog=exog)
    return fit_all_columns(replace(spec, data=narrow), options)


def select(spec: Specification, design: Design, options: Options) -> NuisanceDiagnostics:
    return (_select_under_effects if spec.data.absorbed else _select)(spec, design, options)


def _select_under_effects(
    spec: Specification, design: Design, options: Options
) -> NuisanceDiagnostics:
    """The lassos run on columns cleared of the effects, which are thus never penalised.

    A likelihood is replaced by its weighted least-squares form at a fit without candidates, and
    then at the refit, until the selection repeats.
    """
    if spec.family is GAUSSIAN:
        return _select(spec, demeaned_for_selection(design), options)
    chosen = design.controls[:0]
    for _ in range(_ROUNDS):
        fit = fit_dropping_separated(replace(design, controls=chosen), spec.family, design.targets)[
            0
        ]
        rows, demeaner = fit.rows, Demeaner(fit.layout, fit.curvature, fit.demeaner)
        working = fit.linpred - rows.offset + fit.residual / fit.curvature
        demeaned = demeaned_design(design.take(rows.positions, rows.network), demeaner, working)
        diagnostics, before = _select(spec, demeaned, options, linearised=True), chosen
        if np.array_equal(chosen := chosen_controls(design, diagnostics), before):
            break
    return diagnostics


def _select(
    spec: Specification, design: Design, options: Options, linearised: bool = False
) -> NuisanceDiagnostics:
    plain = Options("dml", learner=options.learner, center=False)
    moment = GLMScore(GAUSSIAN, None) if linearised else choose_moment(spec, design, plain)
    learners = resolve_learners(options.learner, moment.roles, keep_order=False)
    if not all(isinstance(learner, LassoLearner) for learner in learners.values()):
        raise SpecificationError(
            'Double selection needs a learner that selects: PostLasso. For others use method="dml".'
        )
    with one_thread():
        check_not_spanned(design, bool(spec.data.absorbed))
        rows = Rows(with_independent_always(design))
        train = Training(rows, learners, Context(generator(options.rng), dyadic=True))
        diagnostics = NuisanceDiagnostics.of(moment.fit(train), train.rows)
    report_fits(design, diagnostics, 1)
    return diagnostics


def _targets_alone(whole: Estimate, data: Prepared, options: Options) -> Estimate:
    """The selected controls' own coefficients have no valid errors, so they are not reported."""
    assert whole.columns is not None
    places = np.flatnonzero(np.isin(whole.columns, data.design.targets))
    names, influence = [whole.names[k] for k in places], whole.influence[:, places]
    fields = common_fields(data, options, whole.columns[places], names, whole.n_effects)
    if options.cov_type == "jackknife" and not absorbs_nodes(data.design):
        fields["df_inference"] = max((fields["df_inference"] + 1) // _NODES_PER_DEGREE, 2)
    return replace(
        whole,
        **fields,
        params=whole.params[places],
        cov=submatrix(whole.cov, places),
        primary=whole.primary[places],
        influence=influence,
        jackknife_bse=None if whole.jackknife_bse is None else whole.jackknife_bse[places],
        node_effects=[name for name in whole.node_effects if name in names],
        columns=None,
        llf=None,
        rsquared=None,
    )


def _warn_if_it_cannot_cover(estimate: Estimate, y: Array, family: Family) -> None:
    n_nodes, n_rare = len(estimate.node_labels), min(np.count_nonzero(y), np.count_nonzero(1 - y))
    if estimate.n_controls > _CANDIDATES_PER_NODE * n_nodes:
        cause = f"chose among {estimate.n_controls:,} controls"
    elif family.binary and n_rare < _LINKS_PER_NODE * n_nodes:
        cause = f"had {plural(n_rare, 'row')} of the rarer outcome"
    else:
        return
    warn(
        f"Double selection {cause} with only {n_nodes:,} nodes. Chance selections then move the "
        'estimate, which its error does not see, so intervals are too short. Use method="dml".',
        CovarianceWarning,
    )
