"""Checks the outcome against its model, and codes a two-level one as 0 and 1."""

import re
from typing import Any

import numpy as np

from .._formula.table import refuse_numbers_as_text
from .._formula.values import Values
from .._glm.families import Family
from .._linalg import Array
from .._messages import listing, plural
from ..exceptions import DataError

_NEGATIVE = re.compile(r"\s*(0|n|no|non|none|not|false|absent)\b", re.IGNORECASE)


def code_levels(name: str, values: Values) -> tuple[int | Array, Any]:
    """How to read the outcome's column, and the level that counts as 1 (None for numbers).

    That is the second level, unless it alone reads as a negative ("no", "No FTA").
    """
    if values.levels is None:
        if values.width != 1:
            raise DataError(f"The outcome {name!r} has {values.width} columns. Give one.")
        return 0, None
    if len(values.levels) != 2 or sorted(map(str, values.levels)) != ["0", "1"]:
        refuse_numbers_as_text(name, [v for v in values.levels if isinstance(v, str)])
    if len(values.levels) != 2:
        raise DataError(
            f"The outcome {name!r} has {plural(len(values.levels), 'level')} "
            f"({listing(values.levels)}). Recode it to two, or to numbers."
        )
    first, second = (bool(_NEGATIVE.match(str(level))) for level in values.levels)
    one = 0 if second and not first else 1
    return 1.0 * (np.arange(2) == one), values.levels[one]


def check_outcome(name: str, y: Array, family: Family) -> None:
    low, high = y.min(), y.max()
    if low == high:
        hint = " If this is a list of edges, make_pairs() adds the pairs with no link."
        raise DataError(
            f"The outcome {name!r} is {low:g} on every row used. It must vary."
            + hint * (family.binary and bool(low == 1))
        )
    check_range(name, y, family)


def check_range(name: str, y: Array, family: Family) -> None:
    low, high = y.min(), y.max()
    if family.binary and (low < 0 or high > 1):
        found = listing((float(v) if v % 1 else int(v) for v in np.unique(y)), 8)
        raise DataError(
            f"A {family.name} outcome must be from 0 to 1, but {name!r} has the values {found}. "
            f"Recode it, as in I({name} > 0)."
        )
    if family.nonnegative and low < 0:
        raise DataError(
            f"A {family.name.title()} outcome cannot be negative, but {name!r} is in "
            f"{plural(int((y < 0).sum()), 'row')}, down to {low:g}. Give it in levels, not logs."
        )
