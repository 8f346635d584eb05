"""Read a folder that holds one table of pairs and one of countries."""

import os
import re
from pathlib import Path

from ...exceptions import DataError
from .files import check_encoding_used, check_year, read_table, with_codes
from .formats import ColumnRequest
from .records import CODES, COVARIATES, Ingredients
from .sample import one_row_each

_YEAR = 2000
_OUTCOME = "fta_desta"


def read_rebuilt(
    folder: Path, baseline_year: int, year: int, size: str, encoding: str | None
) -> Ingredients:
    """Read the raw variables from a folder's ``pairs.csv.gz`` and ``countries.csv``.

    Either file may be compressed or not. The other arguments are those of `load_fta`.
    """
    pairs_path, countries_path = _find(folder, "pairs"), _find(folder, "countries")
    check_year("year", year, [_YEAR], pairs_path.name, "agreements")
    yearly = re.compile(rf"({size}|pop|capital)_\d{{4}}")
    request = ColumnRequest("the table of countries", ["iso3"], yearly.fullmatch, ["iso3"])
    countries = read_table(countries_path, request, encoding)
    filled = countries.frame.dropna(axis="columns", how="all")
    years = [int(column[-4:]) for column in filled if column.startswith(f"{size}_")]
    check_year("baseline_year", baseline_year, years, countries.name, repr(size))
    output, population, capital = (f"{stem}_{baseline_year}" for stem in (size, "pop", "capital"))
    names = {output: "output"}
    columns = {"fta_hmr": _OUTCOME, "distw": "distw", size: output}
    if capital in filled:
        if population not in filled:
            raise DataError(
                f"{countries.name} has {capital!r} but no {population!r} to divide it by. "
                "Restore that column."
            )
        names |= {population: "population", capital: "capital"}
        columns |= {"pop": population, "capital": capital}

    required = [*CODES, _OUTCOME, "distw"]
    request = ColumnRequest("the table of pairs", required, COVARIATES.__contains__, CODES)
    pairs = read_table(pairs_path, request, encoding)
    check_encoding_used(encoding, [pairs, countries])
    notes = [f"These are not the paper's data: {_OUTCOME!r} stands in for its outcome, 'fta_hmr'."]
    by_country = with_codes(countries, ["iso3"], notes)[["iso3", *names]]
    return Ingredients(
        pairs=with_codes(pairs, CODES, notes).rename(columns={_OUTCOME: "fta"}),
        countries=one_row_each(by_country, ["iso3"], countries.name).rename(columns=names),
        baseline_year=baseline_year,
        columns=columns | {name: name for name in COVARIATES},
        notes=notes,
        source=f"The rebuilt data set ({pairs.name}, {countries.name})",
    )


def _find(folder: Path, stem: str) -> Path:
    """Return the path of the folder's `stem`.csv or `stem`.csv.gz. It must have just one."""
    paths = [path for end in (".csv.gz", ".csv") if os.path.exists(path := folder / f"{stem}{end}")]
    if not paths:
        raise DataError(
            f"The folder {str(folder)!r} has no {stem}.csv or {stem}.csv.gz. Give a folder with "
            "pairs.csv.gz and countries.csv, or the path of CEPII's Gravity file itself."
        )
    if len(paths) > 1:
        raise DataError(
            f"The folder {str(folder)!r} has both {stem}.csv and {stem}.csv.gz. Remove one."
        )
    return paths[0]
