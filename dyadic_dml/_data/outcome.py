"""Checks the outcome against its model and its regressors, and codes two levels as 0 and 1."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._design.design import OUTCOME
from .._formula.blueprint import Blueprint
from .._formula.locality import is_rowwise
from .._formula.parse import Factor
from .._formula.table import refuse_numbers_as_text
from .._formula.values import FactorValues, Values
from .._glm.families import Family
from .._linalg import Array
from .._messages import listing, plural, warn
from ..exceptions import DataError, DataWarning, SpecificationError

_NEGATIVE = re.compile(r"\s*(0|n|no|non|none|not|false|absent)\b", re.IGNORECASE)
#: Two unrelated columns put this many values in one order, or its reverse, with chance 2 / 12!.
_ENOUGH_VALUES = 12


def code_levels(name: str, values: Values) -> tuple[int | Array, Any]:
    """Decide how the outcome becomes one column of numbers.

    Returns the pick for its `Recipe`, and the level that counts as 1. For a numeric outcome those
    are column 0 and None. An outcome with two levels gets a 0 or 1 for each: the second level is 1,
    unless it alone reads as a negative ("no", "No FTA").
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
            f"({listing(values.levels)}). Recode it to two, or to numbers. Replace a level that "
            "marks a missing value with np.nan."
        )
    first, second = (bool(_NEGATIVE.match(str(level))) for level in values.levels)
    positive = 0 if second and not first else 1
    return 1.0 * (np.arange(2) == positive), values.levels[positive]


def check_outcome(name: str, y: Array, family: Family) -> None:
    """Refuse an outcome `y` that is constant, or outside the range of its family."""
    low, high = y.min(), y.max()
    if low == high:
        hint = " If this is a list of edges, make_pairs() adds the pairs with no link."
        raise DataError(
            f"The outcome {name!r} is {low:g} on every row used. It must vary."
            + hint * (family.binary and bool(low == 1))
        )
    check_range(name, y, family)


def check_range(name: str, y: Array, family: Family) -> None:
    """Refuse a binary outcome outside [0, 1], or a negative one where the family allows none."""
    low, high = y.min(), y.max()
    if family.binary and (low < 0 or high > 1):
        levels = np.unique(y)
        raise DataError(
            f"A {family.name} outcome must be from 0 to 1, but {name!r} has the values "
            f"{_numbers(levels)}. {_binary_remedy(name, levels)}"
        )
    if family.nonnegative and low < 0:
        negative = np.unique(y[y < 0])
        remedy = "If it is in logs, give it in levels."
        if len(negative) == 1 or not (negative % 1).any():
            remedy = _if_missing(negative)
        raise DataError(
            f"A {family.name.title()} outcome cannot be negative, but {name!r} is in "
            f"{plural(int((y < 0).sum()), 'row')}, down to {low:g}. {remedy} For a change or a net "
            "flow, use dyadic_ols."
        )


def _numbers(values: Array) -> str:
    """List up to eight numbers for a message, with whole ones written without a decimal point.

    They are values of the outcome, in an error about its range.
    """
    return listing((float(v) if v % 1 else int(v) for v in values), 8)


def _if_missing(codes: Array) -> str:
    """Word the advice for values of the outcome, such as -9, that may stand for "missing".

    It is part of the error for an outcome outside the range that its model allows.
    """
    return f"If a missing value is coded as {_numbers(codes)}, replace that with np.nan."


def _binary_remedy(name: str, levels: Array) -> str:
    """Word the advice for a binary outcome `name` whose sorted values `levels` leave [0, 1].

    It always mentions codes for missing values, since a recoding such as ``I(y > 0)`` would
    silently count those as a yes or a no.
    """
    outside = levels[(levels < 0) | (levels > 1)]
    if len(levels) == 2:
        no, yes = (f"{level:g}" for level in levels)
        return f"If {yes} means yes and {no} no, write I({name} == {yes}). {_if_missing(outside)}"
    if len(outside) == 1 or (outside < 0).all():
        return f"{_if_missing(outside)} Recode any other value to 0 or 1."
    return (
        "First replace any code for a missing value with np.nan. Then divide a percentage by 100, "
        f"or cut a count or a scale in two, as in I({name} > {max(levels[0], 0):g})."
    )


def check_not_a_regressor(blueprint: Blueprint, places: Mapping[Factor, str]) -> None:
    """Refuse a regressor that is made from the same row of the outcome's column.

    A lag reads other rows, and is allowed. So is the base of a change or of a ratio, since one of
    the outcome's several columns does not give it away. `places` has the argument of each factor.
    """
    (outcome,) = blueprint.factors([OUTCOME])
    sources = set(blueprint.variables([OUTCOME]))
    columns = {name for names in blueprint.reads.values() for name in names}

    def reads_one_row(factor: Factor) -> bool:
        """Tell whether the factor's value on a row surely comes from that row alone."""
        objects = blueprint.memory.get("the formula's functions")["objects"]
        return is_rowwise(factor, columns, objects)

    sharing = [
        factor
        for factor in blueprint.factors(blueprint.columns_with(sources))
        if sources.intersection(blueprint.reads[factor]) and reads_one_row(factor)
    ]
    if not sharing or not reads_one_row(outcome):
        return
    for factor in sharing:
        if len(sources) == 1 or outcome.subject in factor.contents:
            raise SpecificationError(
                f"{factor.name!r} in {places[factor]} and the outcome {outcome.name!r} are both "
                f"made from {listing(sorted(sources))}, so the outcome would explain itself. "
                f"Remove it from {places[factor]}."
            )
    amounts = [factor for factor in sharing if factor not in blueprint.levels]
    if sources <= {name for factor in amounts for name in blueprint.reads[factor]}:
        warn(
            f"The regressors {listing(factor.name for factor in amounts)} hold every column that "
            f"the outcome {outcome.name!r} is made from, so it may explain itself. Remove those "
            "that are outcomes.",
            DataWarning,
        )


def warn_if_copied(
    outcome: Factor, values: FactorValues, places: Mapping[Factor, str], keep: Array
) -> None:
    """Warn of a regressor that ranks the rows as the outcome does: its copy, its log or its level.

    That finds the outcome under another name. `places` has the argument that each factor came from,
    and `keep` flags the rows in use. A few rows are tried first, and rule out nearly every column.
    """
    if values[outcome].levels is not None or len(values[outcome].data) != len(keep):
        return
    rows = np.flatnonzero(keep)
    few = rows[:: len(rows) // 200 + 1]  # At most 200, evenly spaced.

    def follows(factor: Factor, rows: Array) -> bool:
        """Tell whether the factor is a strictly monotone function of the outcome on these rows.

        On all rows, a factor that is no exact copy needs too many distinct values for chance.
        """
        y, x = (values[either].on(rows)[:, 0].astype(float) for either in (outcome, factor))
        order = np.argsort(y)
        rises, moves = np.sign(np.diff(y[order])), np.sign(np.diff(x[order]))
        is_monotone = np.array_equal(rises, moves) or np.array_equal(rises, -moves)
        needs_proof = rows is not few and not np.array_equal(x, y)
        return is_monotone and (not needs_proof or rises.sum() + 1 >= _ENOUGH_VALUES)

    for factor, column in values.items():
        is_amount = column.levels is None and column.width == 1
        if factor != outcome and is_amount and follows(factor, few) and follows(factor, rows):
            warn(
                f"{factor.name!r} in {places[factor]} puts the rows in the very order of the "
                f"outcome {outcome.name!r}. If it is the outcome in another form, remove it.",
                DataWarning,
            )
