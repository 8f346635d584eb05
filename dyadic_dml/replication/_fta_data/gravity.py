"""Read CEPII's Gravity database, in the paper's edition or a later one, and the IMF's capital."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..._messages import listing, plural
from ...exceptions import DataError
from .files import check_year, read_table, with_codes
from .formats import ColumnRequest, FileTable
from .records import CODES, COVARIATES, Ingredients
from .sample import one_row_each

_SIDES = ("_o", "_d")
#: The columns that can stand for each of the paper's variables, best first.
_CANDIDATES = {
    "fta_hmr": ("fta_hmr", "fta_wto", "rta"),
    "distw": ("distw", "distw_arithmetic"),
    **{name: (name,) for name in COVARIATES},
    "colony": ("colony", "col_dep_ever"),
    "sibling": ("sibling_ever", "sibling"),
}
_OFFSETS = ["gmt_offset_2020_o", "gmt_offset_2020_d"]
_IDS = ["country_id_o", "country_id_d"]
_EXISTS = ["country_exists_o", "country_exists_d"]
#: Columns that the paper's edition does not have.
_LATER = {"rta", "distw_arithmetic", "col_dep_ever", "sibling_ever", *_OFFSETS, *_IDS, *_EXISTS}


def read_gravity(
    baseline_year: int, year: int, size: str, encoding: str | None, path: Path, name: str
) -> FileTable:
    """Read the columns that the paper needs from CEPII's Gravity file, for its two years.

    `size` is "gdp" or "gdpcap". `name` is what messages call the file at `path`.
    """
    wanted = _LATER.union(*_CANDIDATES.values())
    wanted |= {stem + side for stem in (size, "pop") for side in _SIDES}
    request = ColumnRequest(
        title="CEPII's Gravity database",
        required=["year", *CODES],
        wanted=wanted.__contains__,
        codes=[*CODES, *_IDS],
        years={baseline_year, year},
        witness=f"{size}_o",
    )
    return read_table(path, request, encoding, name)


def gravity_ingredients(
    table: FileTable, capital: FileTable | None, baseline_year: int, year: int, size: str
) -> Ingredients:
    """Translate the Gravity rows, and any capital stocks, into the paper's raw variables."""
    other_size = "gdpcap" if size == "gdp" else "gdp"
    _require(table, size, f"Use the file as published, or set `size` to {other_size!r}.")
    check_year("year", year, table.years, table.name, "rows")
    filled = [y for y, has_values in table.years.items() if has_values and y <= year]
    check_year("baseline_year", baseline_year, filled, table.name, repr(size))
    is_later_edition = not _LATER.isdisjoint(table.frame)
    notes: list[str] = []
    rows = with_codes(table, CODES, notes)

    stems = {size: "output"}
    if capital is not None:
        _require(table, "pop", "Use the file as published, or leave `capital` out.")
        stems["pop"] = "population"
    baseline = _territories(rows[rows["year"] == baseline_year], size)
    current = _territories(rows[rows["year"] == year], size)
    then, now = (sides.groupby("iso3")["country_id"].first() for sides in (baseline, current))
    if changed := [code for code in then.index.intersection(now.index) if then[code] != now[code]]:
        notes.append(
            f"The borders of {listing(changed, 10)} changed between the two years; "
            "baseline values are those of the earlier territory."
        )
    countries = one_row_each(baseline[["iso3", *stems]], ["iso3"], table.name).rename(columns=stems)
    columns = {stem: f"{stem}_o and {stem}_d in {baseline_year}" for stem in stems}
    if is_later_edition:
        countries = countries * 1000  # Later editions count in thousands.
        columns = {stem: f"{origin}, times 1,000" for stem, origin in columns.items()}
    source = f"CEPII Gravity database, {table.name}"
    if capital is not None:
        countries["capital"] = _capital_of(countries.index, capital, notes)
        columns["capital"] = f"{' + '.join(_STOCKS)} in {baseline_year}"
        source += f", with capital from {capital.name}"

    rows = rows[rows["year"] == year]
    both_exist = current.index.value_counts().reindex(rows.index) == len(_SIDES)
    if not both_exist.all():
        notes.append(
            f"Dropped {plural((~both_exist).sum(), 'row')} for countries, or former borders of "
            f"countries, that did not exist in {year}."
        )
    pairs, origins = _pair_variables(rows[both_exist], is_later_edition, table.name, year)
    if origins["fta_hmr"] != "fta_hmr":
        notes.append(
            f"The paper's outcome, 'fta_hmr', is not in the file for {year}; "
            f"{origins['fta_hmr']!r} stands in for it."
        )
    return Ingredients(pairs, countries, baseline_year, origins | columns, notes, source)


def _require(table: FileTable, stem: str, remedy: str) -> None:
    """Refuse a Gravity table that lacks the origin's or the destination's variable `stem`.

    For "gdp" those columns are ``gdp_o`` and ``gdp_d``. `remedy` ends the message.
    """
    if absent := [stem + side for side in _SIDES if stem + side not in table.frame]:
        raise DataError(f"{table.name} has no column named {listing(absent)}. {remedy}")


def _territories(rows: pd.DataFrame, size: str) -> pd.DataFrame:
    """Stack the origins and destinations of one year's Gravity rows, keeping each code's country.

    One ISO code can cover several territories, such as DEU.1 and DEU.2 for Germany before and after
    1990. Of those not marked as non-existent, one with data on `size` and population is preferred,
    then the latest. The result keeps the index of `rows`, so a row whose two sides are both kept
    occurs twice. The caller reads each country's size from these rows, and drops the pairs with a
    side left out.
    """
    stems = ["iso3", "country_id", "country_exists", size, "pop"]
    sides = (rows.reindex(columns=[stem + side for stem in stems]) for side in _SIDES)
    stacked = pd.concat(side.set_axis(stems, axis=1) for side in sides)
    stacked = stacked[stacked["country_exists"] != 0]
    ids = stacked["country_id"].astype(object)
    stacked = stacked.assign(country_id=ids.where(ids.notna(), stacked["iso3"]))
    ranked = stacked.assign(known=stacked[[size, "pop"]].notna().sum(axis=1))
    chosen = ranked.sort_values(["known", "country_id"]).groupby("iso3")["country_id"].last()
    return stacked[stacked["country_id"].isin(chosen)]


def _pair_variables(
    rows: pd.DataFrame, later: bool, name: str, year: int
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Give the Gravity rows' variables the paper's names, and record the column behind each.

    Each variable takes the first of its candidate columns that has values. `later` says that the
    file is of a later edition than the paper's. `name` and `year` are the file and the rows' year,
    for messages.
    """
    filled = set(rows.dropna(axis="columns", how="all"))
    if later:
        filled.discard("sibling")  # There it means siblings in that year, not ever.
    origins = {}
    for variable, candidates in _CANDIDATES.items():
        if present := [column for column in candidates if column in filled]:
            origins[variable] = present[0]
        elif variable not in COVARIATES:
            raise DataError(
                f"{name} has no values for {year} in any of {listing(candidates)}. "
                "Use the file as published, or choose another `year`."
            )
    pairs = rows[list(CODES)].assign(**{v: rows[column] for v, column in origins.items()})
    if "tdiff" not in origins and filled.issuperset(_OFFSETS):
        hours = (rows[_OFFSETS[0]] - rows[_OFFSETS[1]]).abs() % 24
        pairs["tdiff"] = np.minimum(hours, 24 - hours)
        origins["tdiff"] = f"hours between {' and '.join(_OFFSETS)}, the short way round"
    return pairs.rename(columns={"fta_hmr": "fta"}), origins


_STOCKS = ["kgov_rppp", "kpriv_rppp"]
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
    """Read the baseline year's public and private capital stocks from the IMF's file."""
    request = ColumnRequest(
        title="the IMF's Investment and Capital Stock Dataset",
        required=["isocode", "year", *_STOCKS],
        wanted=lambda column: False,
        codes=["isocode"],
        years=[baseline_year],
        witness=_STOCKS[0],
    )
    table = read_table(path, request, encoding)
    filled = [year for year, has_values in table.years.items() if has_values]
    check_year("baseline_year", baseline_year, filled, table.name, "capital stocks")
    return table


def _capital_of(codes: pd.Index, table: FileTable, notes: list[str]) -> pd.Series:
    """Return public plus private capital for each country in `codes`, from the IMF's `table`.

    Old and new codes of a country match each other. A country that lacks either stock gets NaN.
    Rows with no code are counted in `notes`. The stocks give the paper's target of relative factor
    endowments, by capital per head.
    """
    rows = with_codes(table, ["isocode"], notes)
    rows = rows[_STOCKS].assign(isocode=rows["isocode"].replace(_CURRENT))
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
