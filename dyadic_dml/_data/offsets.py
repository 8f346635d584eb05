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
    """For each keyword, the column that it names; None if it was given values."""
    return {key: one if isinstance(one, str) else None for key, one in given.items()}


def total_offset(parts: Mapping[str, Array], used: Array) -> Array:
    """The offset plus the log of the exposure, on the rows flagged in `used`."""
    total = np.zeros(np.count_nonzero(used))
    for name, values in parts.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.log(values[used]) if name == "exposure" else values[used]
        if bad := np.count_nonzero(~np.isfinite(own) & ~np.isnan(values[used])):
            what = "not positive and finite" if name == "exposure" else "infinite"
            raise DataError(f"{name}= is {what} in {plural(bad, 'row')}. Drop them with subset=.")
        total += own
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
    """The total offset of new rows, for prediction.

    `sources` has "offset" or "exposure" if the model had one, with its column's name or None.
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
