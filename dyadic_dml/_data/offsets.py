"""``offset=`` and ``exposure=``: parts of the index whose coefficient is 1."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._formula.table import Table, read_numbers
from .._linalg.matrices import Array
from .._messages import plural
from ..exceptions import DataError, SpecificationError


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


def new_offset(sources: Mapping[str, str | None], given: Mapping[str, Any], table: Table) -> Array:
    """For new rows. `sources` has the model's own, each with its column's name if it had one."""
    parts = {}
    for name, value in given.items():
        if value is None and name in sources and (value := sources[name]) is None:
            raise SpecificationError(
                f"The model has an {name}. Give predict() one too, as {name}=."
            )
        if value is not None:
            value = np.full(len(table), value) if isinstance(value, Real) else value
            parts[name] = read_numbers(table.aligned(value, name), name, name)
    return total_offset(parts, np.ones(len(table), dtype=bool))
