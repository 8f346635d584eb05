"""Turn cells into numbers and country codes, however a spreadsheet has spelled them."""

import re
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...exceptions import DataError

_MISSING = frozenset({"", ".", "..", "...", "-", "na", "n/a", "n.a.", "#n/a", "nan", "null"})
_LOGICAL = {"true": 1.0, "false": 0.0}
_CODE = re.compile(r"[A-Z][A-Z0-9]*(?:\.\d+)?")
_MARKS = {".": "point", ",": "comma"}


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this `decimal` mark, such as "-1,234.5" or "1e-3".

    Thousands may be set apart by the `grouping` mark, a space or an apostrophe. A file's cells are
    tried under both marks, to tell whether it has decimal points or commas.
    """
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}\s'\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(cell: Any) -> str:
    """Convert a cell to lower-case text, with no padding or invisible marks, and an ASCII minus."""
    text = "" if cell is None else str(cell)
    return text.strip().strip("\ufeff\u200b").strip().casefold().replace("\u2212", "-")


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds a usual mark for a missing value."""
    return tidy(cell) in _MISSING


def read_year(cell: Any) -> int | None:
    """Read a four-digit year from a cell, even if it is spelt "2,000" or "2000.0"; else None."""
    match = re.fullmatch(r"([12])[.,\s'\u2019]?(\d{3})(?:[.,]0*)?", tidy(cell))
    return int(match[1] + match[2]) if match else None


def refuse(place: str, column: str, cell: Any, expected: str) -> NoReturn:
    """Raise the error for a `cell` of `column` that is not what was `expected`, such as "a number".

    `place` names the file and the line.
    """
    remedy = "Correct the cell, or delete the row if it is not data."
    if "\ufffd" in str(cell):
        remedy = "The file is not UTF-8: give its code page as `encoding`, such as 'cp1252'."
    raise DataError(f"{place}: {column} is {str(cell)[:40]!r}, which is not {expected}. {remedy}")


def read_codes(cells: pd.Series, place: Callable[[int], str]) -> pd.Series:
    """Convert a column of cells to upper-case country codes, with NaN where a cell is empty.

    Any other content is refused. `place` gives a row's address in the file, for that message.
    """
    codes = {}
    for row, cell in cells.dropna().drop_duplicates().items():
        if not is_missing(cell):
            codes[cell] = tidy(cell).upper()
            if not _CODE.fullmatch(codes[cell]):
                refuse(place(row), str(cells.name), cell, "a country code such as 'FRA'")
    return cells.map(codes).astype(object)


def read_numbers(
    cells: pd.DataFrame, place: Callable[[int], str], usual_mark: str | None
) -> pd.DataFrame:
    """Convert a table of cells, which hold numbers or text, to floats.

    The decimal mark is the one that the table's own values show. `usual_mark` settles a table whose
    values all fit both marks, as 1.234 does; without it such a table is refused. `place` gives a
    row's address in the file, for messages.
    """
    readings: dict[str, dict[Any, float]] = {mark: {} for mark in _MARKS}
    evidence: dict[str, str] = {}  # For each mark, the first cell that fits that mark alone.
    ambiguous = ""  # The first cell that has a different value under each mark.
    for column in cells:
        for row, cell in cells[column].dropna().drop_duplicates().items():
            values = _readings(cell)
            if not values:
                refuse(place(row), column, cell, "a number")
            for mark, value in values.items():
                readings[mark][cell] = value
            if len(values) == 1 and (mark := next(iter(values))) not in evidence:
                evidence[mark] = f"{place(row)} has {column} = {cell!r}"
            elif not ambiguous and len(values) == 2 and abs(values["."] - values[","]) > 0:
                ambiguous = f"{place(row)} has {column} = {cell!r}"
    remedy = "Save the file with decimal points and no thousands separators."
    if len(evidence) == 2:
        raise DataError(f"Decimal marks are mixed: {evidence['.']}, but {evidence[',']}. {remedy}")
    if ambiguous and not evidence and usual_mark is None:
        raise DataError(f"{ambiguous}, where the mark may be for decimals or thousands. {remedy}")
    lookup = readings[next(iter(evidence), usual_mark or ".")]
    numbers = {name: [lookup.get(cell, np.nan) for cell in cells[name].tolist()] for name in cells}
    return pd.DataFrame(numbers, index=cells.index, dtype=float)


def _readings(cell: Any) -> dict[str, float]:
    """Read a cell as a number under each decimal mark that it fits.

    "1.5" gives ``{".": 1.5}``, "1.234" gives ``{".": 1.234, ",": 1234.0}``, and a cell that is no
    finite number gives ``{}``. Under both marks a missing value is NaN, and true and false are 1
    and 0. The caller settles the file's decimal mark from the cells that fit only one.
    """
    if isinstance(cell, int | float):
        return dict.fromkeys(_MARKS, float(cell)) if np.isfinite(cell) else {}
    text = tidy(cell)
    if text in _MISSING or text in _LOGICAL:
        return dict.fromkeys(_MARKS, _LOGICAL.get(text, np.nan))
    values = {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(mark, "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if abs(value) < np.inf}
