"""The edges' attributes on the pairs that have no link."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
from pandas.api import types

from ..._linalg import Array
from ..._messages import listing, nearest, plural, warn
from ...exceptions import DataWarning, SpecificationError


def fill_values(fill: Any, values: pd.DataFrame) -> dict[Any, Any]:
    """``fill=`` by attribute."""
    if fill is None:
        return {}
    by_name = isinstance(fill, Mapping)
    if not all(map(types.is_scalar, fill.values() if by_name else [fill])):
        raise SpecificationError(
            'fill= must be one value, or a dict with one for each attribute, as in {"flow": 0}.'
        )
    if not by_name:
        return dict.fromkeys(values, fill)
    for name in fill:
        if name not in values:
            hint = nearest(name, values) if values.shape[1] else "They have none."
            raise SpecificationError(f"{name!r} in fill= is not an attribute of the edges. {hint}")
    return dict(fill)


def amounts(values: pd.DataFrame) -> list[Any]:
    """The attributes that are numbers."""
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return [name for name, own in values.items() if types.infer_dtype(own) in kinds]


def warn_of_lost_zeros(unfilled: pd.DataFrame, n_unlinked: int) -> None:
    if names := amounts(unfilled):
        warn(
            f"{listing(names)} of the edges is missing on the {plural(n_unlinked, 'pair')} with no "
            "link, so a fit that uses it would drop them. For a flow, which is zero there, pass "
            f"fill={{{names[0]!r}: 0}}. To leave it missing, pass fill={{{names[0]!r}: np.nan}}.",
            DataWarning,
        )


def spread(values: pd.Series, edge: Array, fill: Any) -> pd.Series:
    """Each pair's value, or `fill` where `edge` is -1. An edge's own missing value stays."""
    values = values.reset_index(drop=True)
    if pd.isna(fill):
        return values.reindex(edge).reset_index(drop=True)
    last = pd.Series([fill])
    if isinstance(values.dtype, pd.CategoricalDtype) and fill not in values.cat.categories:
        values = values.cat.add_categories([fill])
    with suppress(TypeError, ValueError, OverflowError):
        if (alike := last.astype(values.dtype)).iloc[0] == fill and len(values):
            last = alike
    return (pd.concat([values, last]) if len(values) else last).take(edge).reset_index(drop=True)
