"""What is done with `faint_columns`: those that are only rounding go, and others get a warning."""

from collections.abc import Iterable

import numpy as np

from .._data.prepared import Prepared
from .._design.design import Design, Rows
from .._design.rank import independent
from .._linalg import Array
from .._messages import listing, warn
from .._regression.absorbed.nearly_spanned import ROUNDING, faint_in
from .._regression.base import ABSORBED, SPANNED, Leftover
from ..exceptions import CollinearityWarning, EstimationError


def _not_derived(data: Prepared, order: Array, faint: Iterable[int]) -> list[int]:
    """Without the powers and products of an earlier column's variables, which lose no digits."""
    variables = data.blueprint.variables
    return [
        col
        for col in faint
        if set(variables([col])).isdisjoint(variables(order[np.cumsum(order == col) == 0]))
    ]


def _last_digit(design: Design, col: int) -> float:
    """Its unit in the largest value, if a column has fractions of up to 12 digits; otherwise 0."""
    values = design.raw(np.array([col]))[:, 0]
    values = values[values != 0]
    if (values == np.round(values)).all():
        return 0.0
    units = 10 ** np.floor(np.log10(np.abs(values)))
    for decimals in range(12):
        if np.allclose(np.round(values / units, decimals), values / units, rtol=1e-14, atol=0):
            return float(units.max() / 10**decimals)
    return 0.0


def only_rounding(data: Prepared, order: Array, faint: dict[int, Leftover]) -> list[int]:
    """The `faint` columns, of those in `order`, of which the others leave only the last digit."""
    design, outside = data.design, data.design.instruments[data.design.excluded]
    # A spare instrument that is noise leaves the estimate valid.
    spare = outside if len(outside) > len(design.endogenous) else outside[:0]
    return [
        col
        for col in _not_derived(data, order, faint)
        if col not in spare
        and faint[col].share < ROUNDING
        and faint[col].size < 10 * _last_digit(design, col)
    ]


def warn_of_faint(data: Prepared, order: Array, faint: dict[int, Leftover]) -> None:
    design = data.design
    # Candidates are often powers and products that were made beforehand, and none is of interest.
    suspects = [col for col in _not_derived(data, order, faint) if col not in design.controls]
    # Rounding to a unit leaves 0.29 of it. So can real changes of one unit, hence no refusal.
    if names := [
        design.names[col]
        for col in suspects
        if faint[col].share >= ROUNDING and 1 < _last_digit(design, col) / faint[col].size < 10
    ]:
        warn(
            f"The other columns and any absorbed effects leave no more of {listing(names)} than "
            "its last digit. If that is rounding, it is not identified, and its estimate means "
            "nothing: remove it.",
            CollinearityWarning,
        )
    if names := [design.names[col] for col in suspects if faint[col].share < ROUNDING]:
        warn(
            f"The other columns and any absorbed effects leave under {ROUNDING:.2%} of the spread "
            f"of {listing(names)}. If that is rounding, it is not identified, and its estimate "
            "means nothing: remove it. If it is a power or a product of a variable that is far "
            "from zero, centre the variable first.",
            CollinearityWarning,
        )


def check_not_rounding(data: Prepared, design: Design) -> None:
    """For DML's targets and instruments. `design` is that of `data`, less any absorbed effects."""
    given = data.design if data.absorbed else design
    for cols, noun in ((design.targets, "target"), (design.instruments, "instrument")):
        if not len(cols):
            continue
        others = np.concatenate([design.constant, design.always])
        order, basis = independent(Rows(design), np.append(others, cols))
        faint = {k: v for k, v in faint_in(design, order, basis, given).items() if k in cols}
        if lost := only_rounding(data, order, faint):
            problem = (ABSORBED if data.absorbed else SPANNED).replace("target", noun)
            raise EstimationError(problem.format(listing(design.names[col] for col in lost)))
        warn_of_faint(data, order, faint)
