"""The extended two-way fixed effects estimator of a staggered treatment.

Wooldridge (2023), and for gravity Nagengast and Yotov (2025): an effect for each cohort and period,
and averages of those by their rows.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._data.later import Categories
from .._data.prepared import Prepared
from .._inference.covariances import Counts
from .._linalg import Array
from .._messages import check_choice, listing, plural, warn
from .._regression.base import PERFECT
from ..exceptions import CovarianceWarning, DataWarning, EstimationError, SpecificationError
from .cell_averages import CellAverages
from .cohorts import ENDS, FROM_THE_START, Cells, find_cohorts, units_of
from .estimate import Estimate, Inference, Regression, SampleSummary, Staggered
from .labels import terms_of
from .options import Options
from .specification import Specification
from .unpenalised import warn_of_omitted

#: By the value of ``comparison``: whether a cohort's earlier periods get effects.
COMPARISONS = {"not yet": False, "never": True}


def fit_staggered(
    spec: Specification, options: Options, treatment: str, periods: Categories, comparison: str
) -> tuple[Estimate, Prepared]:
    check_choice("comparison", comparison, list(COMPARISONS))
    col = _treatment_column(spec, treatment)
    data, cells = _cells(spec, col, periods, comparison)
    study = CellAverages(replace(spec, data=data), col, cells, options)
    used, members = study.used, _members(cells, periods, study.fit.found.weights > 0)
    if not members["overall"][1].any():
        raise EstimationError(
            f"No treated row has a comparison group: pairs that are {comparison} treated, in the "
            "same period, and with an outcome that varies within the absorbed effects. Add "
            "untreated pairs or earlier periods, or absorb coarser effects."
        )
    overall, targets = study.with_targets(members.pop("overall")[1]), data.design.targets
    averages = {
        name: study.averages(flags, targets[:0])._replace(labels=labels)
        for name, (labels, flags) in members.items()
    }
    names = [treatment if own == col else data.design.names[own] for own in targets]
    n_lost = len(cells.cohort) - 1 - study.n_cells
    record = Staggered(comparison, periods.name, study.n_cells, n_lost, averages)
    kind, loose = options.covariance, np.setdiff1d(data.design.always, study.fit.cols)
    df = kind.df(Counts.of(used.design), len(study.fit.cols) + study.rank)
    omitted = dict.fromkeys(data.constant, "constant") | {
        data.design.names[c]: "collinear" for c in loose
    }
    estimate = Estimate(
        options.method, names, overall.params, np.ones(len(names), dtype=bool),
        terms_of(data, targets), omitted, SampleSummary.of(used),
        Inference(
            overall.cov, kind.name, overall.influence, df, bool(options.use_t), options.psd,
            clusters=used.design.count_clusters(),
        ),
        Regression(n_effects=study.rank + len(study.fit.cols) - len(names)),
        staggered=record, estimand="staggered",
    )  # fmt: skip
    _warn(estimate, record)
    return estimate, used


def _treatment_column(spec: Specification, treatment: str) -> int:
    data, design = spec.data, spec.data.design
    if not spec.has_coefficients or len(design.instruments):
        raise SpecificationError("fit_staggered is for dyadic_poisson, _ols, _logit and _probit.")
    if len(design.controls):
        raise SpecificationError("fit_staggered selects no controls. Give them as always=.")
    known = {data.blueprint.recipes[col].term: col for col in design.targets.tolist()}
    known |= {design.names[col]: col for col in design.targets.tolist()}
    check_choice("treatment", treatment, list(known))
    col = known[treatment]
    if not np.isin(design.raw(np.array([col])), (0, 1)).all():
        raise SpecificationError(f"The treatment {treatment!r} must be 0 or 1 in every row.")
    variables = data.blueprint.variables(np.array([col]))
    if len(others := np.setdiff1d(data.blueprint.columns_with(variables), col)):
        raise SpecificationError(
            f"The treatment {treatment!r} must be one column, but is also in "
            f"{listing(design.names[own] for own in others)}. Its effects vary by cohort and "
            "period already, so remove those terms."
        )
    return col


def _cells(
    spec: Specification, col: int, periods: Categories, comparison: str
) -> tuple[Prepared, Cells]:
    """The data without the pairs that break the design, and its cells."""
    design, period = spec.data.design, periods.codes
    treated = design.raw(np.array([col]))[:, 0] == 1
    cohort, gone = find_cohorts(treated, units_of(design, period, periods.name), period)
    kept = np.flatnonzero(~np.any(list(gone.values()), axis=0))
    never = cohort[kept] > period.max()
    if not treated[kept].any():
        raise EstimationError(
            "No pair goes from untreated to treated and stays so. Pairs that are treated from "
            "their first period, or whose treatment ends, are left out. Add earlier periods."
        )
    if COMPARISONS[comparison] and not never.any():
        raise EstimationError(
            "There is no comparison group, since every pair is treated in the end. Use "
            'comparison="not yet".'
        )
    data = spec.data.take(kept, {why: int(rows.sum()) for why, rows in gone.items() if rows.any()})
    return data, Cells.of(cohort[kept], period[kept], COMPARISONS[comparison])


def _members(
    cells: Cells, periods: Categories, fitted: Array
) -> dict[str, tuple[list[Any], Array]]:
    """For each set of averages: their labels, and flags for their cells."""
    numeric = all(isinstance(label, Real) for label in periods.labels)
    clock = np.array(periods.labels) if numeric else np.arange(len(periods.labels))
    since = (clock.take(cells.period, mode="clip") - clock.take(cells.cohort, mode="clip")).round(9)
    treated, out = cells.treated & fitted, {}
    for name, keys, among in (
        ("event", since, fitted & (cells.cohort >= 0)),
        ("cohort", cells.cohort, treated),
        ("time", cells.period, treated),
    ):
        values = np.unique(keys[among])
        labels = values.tolist() if name == "event" else [periods.labels[k] for k in values]
        out[name] = labels, (values[:, None] == keys) & among
    return {"overall": ([], treated[None])} | out


def _warn(estimate: Estimate, record: Staggered) -> None:
    dropped = estimate.sample.dropped
    parts = [
        f"{plural(dropped[why], 'row')} {why}" for why in (FROM_THE_START, ENDS) if why in dropped
    ]
    if record.n_lost_cells:
        parts.append(
            f"from the averages {plural(record.n_lost_cells, 'cell')} (cohort and period) with no "
            "comparison, or an outcome that does not vary"
        )
    if parts:
        warn(f"Left out {', and '.join(parts)}. The effects are those of the rest.", DataWarning)
    warn_of_omitted(estimate.omitted, dropped.get(PERFECT, 0))
    events = record.averages["event"]
    lone = [
        f"by_event at {v}"
        for v, var in zip(events.labels, events.cov.diagonal(), strict=True)
        if np.isnan(var)
    ]
    if lone := ["the average"] * bool(np.isnan(estimate.inference.cov).any()) + lone:
        warn(
            f"There is no standard error for {listing(lone, 4)}: all the pairs behind it, or "
            "behind its comparison, share one node.",
            CovarianceWarning,
        )
