"""Turns changed regressors into changes in the design, if the fit can say what they do."""

from dataclasses import dataclass

import numpy as np

from ..._data.kept_frame import KeptFrame
from ..._data.offsets import total_offset
from ..._data.prepared import Prepared
from ..._design.design import OUTCOME
from ..._estimators.estimate import Estimate
from ..._estimators.specification import Specification
from ..._formula.table import Table, read_numbers
from ..._linalg import Array
from ..._messages import listing, warn
from ...exceptions import DataError, DataWarning, EstimationError, SpecificationError
from ..variables.identified import Span
from ..variables.redundant import Redundant
from .cross_section import CrossSection, absorbed_columns, columns_of, variables_read


@dataclass(frozen=True)
class Scenario:
    """What changes in the rows of a cross-section."""

    #: The variables that changed, and a flag for each row in which one did.
    variables: list[str]
    rows: Array
    #: The positions in ``params`` of the regressors that moved, and each row's change in those.
    places: Array
    regressors: Array
    offset: Array

    def change(self, coef: Array) -> Array:
        """Return each row's change in the linear predictor, at the coefficients `coef`."""
        return self.regressors @ coef + self.offset


def read_scenario(
    spec: Specification, estimate: Estimate, frame: KeptFrame, section: CrossSection, flows: Array
) -> Scenario:
    """Find what differs in a cross-section, and refuse a change that the fit does not identify.

    `flows` has each row's baseline flow. Where it is zero, the change may be missing.
    """
    data = spec.data
    variables = _changed_variables(data, section)
    rows = np.any([np.zeros(len(flows)), *map(section.differs, variables)], axis=0)
    regressors, offset = _design_changes(data, section, variables, rows)
    unknown = ~np.isfinite(regressors.sum(axis=1) + offset)
    if (unknown & (flows > 0)).any():
        raise DataError(
            "A changed regressor is missing or infinite, before or after the change, for "
            f"{section.name_pairs(unknown & (flows > 0))}. Fill it in, or leave them unchanged."
        )
    regressors[unknown], offset[unknown] = 0, 0
    moved = np.flatnonzero(regressors.any(axis=0))
    _check_not_spanned(spec, estimate, frame, variables)
    fitted_columns = estimate.regression.columns
    if fitted_columns is not None:
        _check_estimable(spec, estimate, regressors[rows])
    elif len(controls := np.setdiff1d(moved, data.design.targets)):
        raise SpecificationError(
            f"The change moves the control {listing(data.design.names[k] for k in controls)}, and "
            "after selection only the targets have coefficients with standard errors. Put it in "
            "the formula, and fit again."
        )
    reported = data.design.targets if fitted_columns is None else fitted_columns
    places = np.flatnonzero(np.isin(reported, moved))
    return Scenario(variables, rows, places, regressors[:, reported[places]], offset)


def _changed_variables(data: Prepared, section: CrossSection) -> list[str]:
    """List the model's variables that changed. The flows and the effects' columns may not."""
    changed = [name for name in dict.fromkeys(variables_read(data)) if section.differs(name).any()]
    for name in np.intersect1d(changed, data.blueprint.variables([OUTCOME])).tolist():
        raise DataError(
            f"The outcome {name!r} differs from the model's for "
            f"{section.name_pairs(section.differs(name))}. Change only regressors: the new flows "
            "are the result."
        )
    effects = absorbed_columns(data) + data.blueprint.variables(data.node_dummies)
    if in_effects := [name for name in changed if name in effects]:
        raise SpecificationError(
            f"{listing(in_effects)} cannot change, since fixed effects are made of it. Give what "
            "should change a column of its own, as a regressor."
        )
    if not changed and (idle := [name for name in section.before if section.differs(name).any()]):
        warn(
            f"The model reads no column that changed ({listing(idle)}), so nothing happens. Change "
            f"those of its regressors: {listing(data.blueprint.variables(data.design.targets))}.",
            DataWarning,
        )
    return changed


def _design_changes(
    data: Prepared, section: CrossSection, variables: list[str], changed_rows: Array
) -> tuple[Array, Array]:
    """Return each row's change in every column of the design, and in the offset.

    The formula is run on the cross-section alone. That is right only if it gives the fit's own
    columns there, which is checked.
    """
    design, blueprint = data.design, data.blueprint
    used = data.used[section.rows]
    cols = np.union1d(
        np.setdiff1d(design.targets, data.node_dummies), blueprint.columns_with(variables)
    )
    built = used | changed_rows

    def build(side: Table) -> tuple[Array, Array]:
        """Evaluate the columns `cols`, with NaN in a row that lacks a value, and the offset."""
        with np.errstate(all="ignore"):
            matrix, complete = blueprint.build(side, cols)
        offsets = {
            kind: read_numbers(side.column(name, kind), name, kind)
            for kind, name in data.offset_sources.items()
            if name in variables
        }
        offset = total_offset(offsets, np.ones(len(side), dtype=bool))
        return np.where(complete[:, None], matrix[:, cols], np.nan), offset

    old, old_offset = build(Table(section.before[built]))
    new, new_offset = build(Table(section.after[built]))
    in_fit = design.raw(cols)[(np.cumsum(data.used) - 1)[section.rows[used]]]
    agrees = np.abs(old[used[built]] - in_fit) <= 1e-6 * np.abs(in_fit).max(axis=0, initial=0)
    if not agrees.all():
        raise SpecificationError(
            f"{listing(design.names[k] for k in cols[~agrees.all(axis=0)])} is not what it was in "
            "the fit. If it reads other rows, as a lag or a mean does, make it a column of the "
            "data. If the frame was edited in place, edit a copy."
        )
    regressors, offset = np.zeros((len(used), len(design.names))), np.zeros(len(used))
    with np.errstate(invalid="ignore"):
        regressors[np.ix_(built, cols)], offset[built] = new - old, new_offset - old_offset
    return regressors, offset


def _check_estimable(spec: Specification, estimate: Estimate, changes: Array) -> None:
    """Refuse `changes`, rows by the design's columns, that need an omitted column's coefficient."""
    design = spec.design(selecting=False)
    omitted = np.flatnonzero(np.isin(design.names, list(estimate.omitted)))
    if needed := Redundant(design, estimate, omitted).broken_by(changes):
        raise EstimationError(
            f"The change needs a coefficient on {listing(design.names[k] for k in needed)}, which "
            "the fit could not identify (see `omitted`). Leave that unchanged, change the columns "
            "that it is collinear with in step, or fit a model that identifies it."
        )


def _check_not_spanned(
    spec: Specification, estimate: Estimate, frame: KeptFrame, variables: list[str]
) -> None:
    """Refuse a change in a variable whose own slope the fixed effects or the other terms hold.

    Distance in ``rta:log_dist``, beside pair effects, is one: its interaction has a coefficient,
    but that is only a part of what distance does.
    """
    data, blueprint = spec.data, spec.data.blueprint
    moving = blueprint.columns_with(variables)
    alone = blueprint.factors(k for k in moving if len(blueprint.factors([k])) == 1)
    reads = {f: blueprint.reads[f] for f in blueprint.factors(moving) if f not in alone}
    for factor in (f for f, names in reads.items() if not set(names).isdisjoint(variables)):
        rows = Table(columns_of(frame.as_built, reads[factor], np.flatnonzero(data.used)))
        values = blueprint.evaluate(rows, [factor])[factor].data.reshape(len(rows), -1)
        if Span(spec.design(estimate.selects), estimate.selects).holds(moving, 1.0 * values.T):
            raise EstimationError(
                f"The fixed effects or the other terms span {factor.name!r}, so what a change in "
                "it does is not identified. To change only its interaction, make that a column."
            )
