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
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}\s'\u2019]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy(cell: Any) -> str:
    """A cell as lower-case text, without padding."""
    text = "" if cell is None else str(cell)
    return text.strip().strip("\ufeff\u200b").strip().casefold().replace("\u2212", "-")


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds a usual mark for a missing value."""
    return tidy(cell) in _MISSING


def read_year(cell: Any) -> int | None:
    """The four-digit year in a cell, or None."""
    match = re.fullmatch(r"([12])[.,\s'\u2019]?(\d{3})(?:[.,]0*)?", tidy(cell))
    return int(match[1] + match[2]) if match else None


def refuse(place: str, column: str, cell: Any, expected: str) -> NoReturn:
    """Report a cell that cannot be read."""
    remedy = "Correct the cell, or delete the row if it is not data."
    if "\ufffd" in str(cell):
        remedy = "The file is not UTF-8: give its code page as `encoding`, such as 'cp1252'."
    raise DataError(f"{place}: {column} is {str(cell)[:40]!r}, which is not {expected}. {remedy}")


def read_codes(cells: pd.Series, place: Callable[[int], str]) -> pd.Series:
    """Upper-case country codes, missing where a cell is empty."""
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
    """Floats from cells that hold numbers or text.

    The decimal mark is the one that the table's own values show. `usual_mark` settles a table
    whose values all fit both marks, as 1.234 does; without it such a table is refused.
    """
    readings: dict[str, dict[Any, float]] = {mark: {} for mark in _MARKS}
    proof: dict[str, str] = {}
    doubt = ""
    for column in cells:
        for row, cell in cells[column].dropna().drop_duplicates().items():
            values = _readings(cell)
            if not values:
                refuse(place(row), column, cell, "a number")
            for mark, value in values.items():
                readings[mark][cell] = value
            if len(values) == 1 and (mark := next(iter(values))) not in proof:
                proof[mark] = f"{place(row)} has {column} = {cell!r}"
            elif not doubt and len(values) == 2 and abs(values["."] - values[","]) > 0:
                doubt = f"{place(row)} has {column} = {cell!r}"
    remedy = "Save the file with decimal points and no thousands separators."
    if len(proof) == 2:
        raise DataError(f"Decimal marks are mixed: {proof['.']}, but {proof[',']}. {remedy}")
    if doubt and not proof and usual_mark is None:
        raise DataError(f"{doubt}, where the mark may be for decimals or thousands. {remedy}")
    lookup = readings[next(iter(proof), usual_mark or ".")]
    numbers = {name: [lookup.get(cell, np.nan) for cell in cells[name].tolist()] for name in cells}
    return pd.DataFrame(numbers, index=cells.index, dtype=float)


def _readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it fits."""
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
