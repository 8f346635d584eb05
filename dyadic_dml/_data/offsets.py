"""``offset=`` and ``exposure=``: parts of the linear predictor whose coefficient is 1."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._formula.table import Table, read_numbers
from .._linalg import Array
from .._messages import plural, warn
from ..exceptions import DataError, DataWarning, SpecificationError


def column_names(given: Mapping[str, Any]) -> dict[str, str | None]:
    """Map each keyword in `given` to the column that it names, or to None if it holds values."""
    return {key: value if isinstance(value, str) else None for key, value in given.items()}


def total_offset(parts: Mapping[str, Array], used: Array) -> Array:
    """Add up ``offset + log(exposure)`` on the rows flagged in `used`.

    `parts` has the values of "offset", of "exposure" or of both. A missing value stays missing.
    """
    total = np.zeros(np.count_nonzero(used))
    for name, values in parts.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            addend = np.log(values[used]) if name == "exposure" else values[used]
        if n_bad := np.count_nonzero(~np.isfinite(addend) & ~np.isnan(values[used])):
            what = "not positive and finite" if name == "exposure" else "infinite"
            raise DataError(f"{name}= is {what} in {plural(n_bad, 'row')}. Drop them with subset=.")
        total += addend
    return total


def warn_if_in_levels(offset: Array) -> None:
    """Warn of an offset too wide to be in logs: some rows' means would vanish beside others'."""
    if np.ptp(offset) > -np.log(np.finfo(float).eps):
        warn(
            f"offset= runs from {offset.min():.3g} to {offset.max():.3g}, and is added to the log "
            "of the mean. If it is a size in levels, such as a population, give it as exposure=.",
            DataWarning,
        )


def new_offset(sources: Mapping[str, str | None], given: Mapping[str, Any], table: Table) -> Array:
    """Compute ``offset + log(exposure)`` on the new rows `table`, for a prediction.

    `given` has predict()'s two arguments, each a number, a name, values or None. `sources` has a
    key for each that the model had, with its column's name (the default here) or None.
    """
    parts = {}
    for name, value in given.items():
        if value is None and name in sources and (value := sources[name]) is None:
            raise SpecificationError(
                f"The model has an {name}. Give predict() one too, as {name}=."
            )
        if isinstance(value, Real):
            parts[name] = np.full(len(table), float(value))
        elif value is not None:
            parts[name] = read_numbers(table.aligned(value, name), name, name)
    return total_offset(parts, np.ones(len(table), dtype=bool))
