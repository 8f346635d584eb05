"""Turns changed regressors into changes in the design, if the fit can say what they do."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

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
from .cross_section import CrossSection, absorbed_columns, copy_columns, variables_read

#: Values that agree to this share may be one value that went through float32 or a short CSV.
_SINGLE_PRECISION = 1e-6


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
            f"A term in {listing(variables)} is missing or infinite, old or new, for "
            f"{section.name_pairs(unknown & (flows > 0))}. Fill it in, or leave them unchanged."
        )
    regressors[unknown], offset[unknown] = 0, 0
    regressors[:, data.design.instruments[data.design.excluded]] = 0  # They are in no predictor.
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
    outcomes = data.blueprint.variables([OUTCOME])
    for name in outcomes:
        if (differs := section.differs(name, _SINGLE_PRECISION)).any():
            raise DataError(
                f"The outcome {name!r} differs from the model's for {section.name_pairs(differs)}. "
                "Change only regressors: the new flows are the result."
            )
    regressors = (name for name in dict.fromkeys(variables_read(data)) if name not in outcomes)
    changed = [name for name in regressors if section.differs(name).any()]
    effects = absorbed_columns(data) + data.blueprint.variables(data.node_dummies)
    if in_effects := [name for name in changed if name in effects]:
        raise SpecificationError(
            f"{listing(in_effects)} cannot change, since fixed effects are made of it. Give what "
            "should change a column of its own, as a regressor."
        )
    # Cells that hold arrays or the like cannot be compared, and no model could read them.
    comparable = (name for name in section.before if infer_dtype(section.before[name]) != "mixed")
    unread = (name for name in comparable if name not in [*changed, *outcomes])
    if idle := [name for name in unread if section.differs(name, _SINGLE_PRECISION).any()]:
        warn(
            f"The change in {listing(idle)} does nothing, since the model does not read it. "
            "Change the columns that the formula names, and give any offset by its name.",
            DataWarning,
        )
    at_home = section.exporter == section.importer
    for name in changed:
        if section.before[name][at_home].nunique() == 1 and section.differs(name)[at_home].any():
            warn(
                f"{name!r} has one value in all domestic rows, and changes there too, which moves "
                "the cost of trading at home. If the policy is between countries, change only the "
                "rows where the two ids differ.",
                DataWarning,
            )
    return changed


def _design_changes(
    data: Prepared, section: CrossSection, variables: list[str], changed_rows: Array
) -> tuple[Array, Array]:
    """Return each row's change in every column of the design, and in the offset.

    The formula is run on the old and the new rows together. If the old ones then get the fit's own
    columns, no term depends on the other rows, as a lag or a mean would.
    """
    blueprint, used = data.blueprint, section.used
    moving, built = blueprint.columns_with(variables), used | changed_rows
    both = Table(pd.concat([section.before[built], section.after[built]], ignore_index=True))
    with np.errstate(all="ignore"):
        matrix, complete = blueprint.build(both, moving)
    old, new = np.split(np.where(complete[:, None], matrix[:, moving], np.nan), 2)
    _check_as_fitted(data, section, moving, old[used[built]])
    # A lag may have changed in another period, so the targets that seem to stay are checked too.
    staying = np.setdiff1d(data.design.targets, [*moving, *data.node_dummies])
    rebuilt = blueprint.build(Table(section.before[used]), staying)[0][:, staying]
    _check_as_fitted(data, section, staying, rebuilt)
    offsets = {
        kind: read_numbers(both.column(name, kind), name, kind)
        for kind, name in data.offset_sources.items()
        if name in variables
    }
    try:
        old_offset, new_offset = np.split(total_offset(offsets, np.ones(len(both), dtype=bool)), 2)
    except DataError:
        raise DataError(
            "A changed offset must be finite, and a changed exposure positive and finite. For an "
            "embargo, lower the offset by 30, or multiply the exposure by 1e-13."
        ) from None
    regressors, offset = np.zeros((len(used), len(data.design.names))), np.zeros(len(used))
    with np.errstate(invalid="ignore"):
        regressors[np.ix_(built, moving)], offset[built] = new - old, new_offset - old_offset
    return regressors, offset


def _check_as_fitted(data: Prepared, section: CrossSection, cols: Array, rebuilt: Array) -> None:
    """Refuse a counterfactual unless the design's columns `cols` come out as they did in the fit.

    `rebuilt` has them as the formula gives them on the cross-section's rows that the fit used.
    """
    in_fit = data.design.raw(cols)[section.rows_in_fit]
    agrees = np.abs(rebuilt - in_fit) <= _SINGLE_PRECISION * np.abs(in_fit).max(axis=0, initial=0)
    if not agrees.all():
        raise SpecificationError(
            f"{listing(data.design.names[k] for k in cols[~agrees.all(axis=0)])} is not what it "
            "was in the fit. If it reads other rows, as a lag or a mean does, make it a column of "
            "the data. If the frame was edited in place, edit a copy."
        )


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
    for factor in blueprint.factors(moving):
        reads = blueprint.reads[factor]
        changed = [name for name in reads if name in variables]
        if not changed or (factor in alone and len(reads) == 1):
            continue  # It stays, or it is a main effect, whose coefficient the fit has checked.
        rows = copy_columns(frame.as_built, reads, np.flatnonzero(data.used))
        main_effects = [*rows[changed].select_dtypes(["number", "bool"]).to_numpy(float).T]
        if factor not in alone:
            values = blueprint.evaluate(Table(rows), [factor])[factor].data
            main_effects += [*1.0 * values.reshape(len(rows), -1).T]
        if Span(spec.design(estimate.selects), estimate.selects).holds(moving, main_effects):
            raise EstimationError(
                f"The fixed effects or the other terms span {listing(changed)}, so what a change "
                "in it does is not identified. To change only its interaction, make that a column."
            )
