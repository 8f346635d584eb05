"""Read the IMF's Investment and Capital Stock Dataset."""

from pathlib import Path

import pandas as pd

from ...exceptions import DataError
from .files import check_year, read_table, with_codes
from .formats import ColumnRequest, FileTable
from .sample import one_row_each

STOCKS = ["kgov_rppp", "kpriv_rppp"]
#: Retired and unofficial codes still found in these sources, with the current ones.
_CURRENT = {
    "ROM": "ROU",
    "ZAR": "COD",
    "TMP": "TLS",
    "PAL": "PSE",
    "WBG": "PSE",
    "ADO": "AND",
    "UVK": "XKX",
    "KSV": "XKX",
}


def read_capital(path: Path, baseline_year: int, encoding: str | None) -> FileTable:
    """The baseline year's rows of the capital file."""
    request = ColumnRequest(
        title="the IMF's Investment and Capital Stock Dataset",
        required=["isocode", "year", *STOCKS],
        wanted=lambda column: False,
        codes=["isocode"],
        years=[baseline_year],
        witness=STOCKS[0],
    )
    table = read_table(path, request, encoding)
    filled = [year for year, has_values in table.years.items() if has_values]
    check_year("baseline_year", baseline_year, filled, table.name, "capital stocks")
    return table


def capital_of(codes: pd.Index, table: FileTable, notes: list[str]) -> pd.Series:
    """Public plus private capital for each of `codes`, whether it is an old code or a new one."""
    rows = with_codes(table, ["isocode"], notes)
    rows = rows[STOCKS].assign(isocode=rows["isocode"].replace(_CURRENT))
    stocks = one_row_each(rows, ["isocode"], table.name)
    negative = stocks.index[(stocks < 0).any(axis="columns")]
    if len(negative):
        raise DataError(
            f"{table.name} has a negative capital stock for {negative[0]}. "
            "Correct the value, or leave it empty if it is unknown."
        )
    total = stocks.sum(axis="columns", skipna=False)
    capital = total.reindex([_CURRENT.get(code, code) for code in codes]).set_axis(codes)
    if capital.isna().all():
        raise DataError(
            f"{table.name} has capital stocks for none of the Gravity file's countries. "
            "Check that 'isocode' holds three-letter ISO codes."
        )
    return capital
