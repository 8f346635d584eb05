"""A small made-up world, in the layouts of the files that `load_fta` reads."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dyadic_dml.exceptions import DataError
from dyadic_dml.replication._fta_data import load_fta

SHARED = Path(__file__).parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public data are not in ../shared/data"
)

CODES = ["AAA", "BBB", "CCC", "COD", "DEU", "EEE", "FFF", "ROU"]
YEARS = [1959, 1960, 1961, 2000]
SYMMETRIC = ["colony", "col45", "comcol", "comlang_off", "comlang_ethno", "sibling"]
SYMMETRIC += ["comleg_pretrans", "comleg_posttrans", "fta_hmr"]


def countries():
    """GDP in dollars, population in persons and capital in billions, by code and year."""
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([CODES, YEARS], names=["iso3", "year"])
    table = pd.DataFrame(index=index)
    table["pop"] = 1000.0 * rng.integers(500, 90_000, len(index))
    table["gdpcap"] = rng.integers(80, 9000, len(index)).astype(float)
    table["gdp"] = table["pop"] * table["gdpcap"]
    table["kgov"], table["kpriv"] = rng.uniform(1, 900, (2, len(index))).round(4)
    table.loc[table.index.get_level_values("year") == 1959, ["gdp", "gdpcap"]] = np.nan
    return table


def offsets():
    return dict(zip(CODES, [-11, -5, 0, 1, 1, 5.5, 12, 2], strict=True))


def paper_edition():
    """Every ordered pair and year, self-pairs included, under the data appendix's names."""
    rng = np.random.default_rng(2)
    n = len(CODES)

    def symmetric(values):
        return np.triu(values) + np.triu(values, 1).T

    matrices = {name: symmetric(rng.integers(2, size=(n, n))) for name in SYMMETRIC}
    matrices["heg_o"], matrices["col_to"] = rng.integers(2, size=(2, n, n))
    matrices["heg_d"], matrices["col_fr"] = matrices["heg_o"].T, matrices["col_to"].T
    matrices["comrelig"] = symmetric(rng.random((n, n)).round(4))
    matrices["distw"] = symmetric(rng.uniform(300, 15_000, (n, n)).round(2))
    hours = np.abs(np.subtract.outer(*[list(offsets().values())] * 2))
    matrices["tdiff"] = np.minimum(hours, 24 - hours)

    rows = pd.DataFrame(product(CODES, CODES, YEARS), columns=["iso3_o", "iso3_d", "year"])
    for name, matrix in matrices.items():
        rows[name] = np.repeat(matrix.ravel(), len(YEARS))
    rows.loc[rows["year"] < 2000, "fta_hmr"] = 0
    values = countries()[["gdp", "gdpcap", "pop"]] / [1, 1, 1e6]
    for side in ("_o", "_d"):
        rows = rows.join(values.add_suffix(side), on=["iso3" + side, "year"])
    return rows.assign(empire="Côte")


def later_edition(release):
    """The same world as CEPII's 2021 or 2022 release gives it."""
    outcome, distance = {2021: ("rta", "distw"), 2022: ("fta_wto", "distw_arithmetic")}[release]
    names = {"fta_hmr": outcome, "distw": distance}
    names |= {"colony": "col_dep_ever", "sibling": "sibling_ever"}
    rows = paper_edition().drop(columns=["tdiff", "col_to", "col_fr"]).rename(columns=names)
    rows["sibling"] = 1 - rows["sibling_ever"]
    for side in ("_o", "_d"):
        rows[["gdp" + side, "gdpcap" + side]] /= 1000
        rows["pop" + side] *= 1000
        rows["gmt_offset_2020" + side] = rows["iso3" + side].map(offsets())
        rows["country_exists" + side] = 1
    if release == 2021:
        return rows
    for side in ("_o", "_d"):
        # Each German row comes twice, once for the territory that did not exist in its year.
        german = rows["iso3" + side] == "DEU"
        suffix = np.where(rows["year"] < 1990, ".1", ".2")
        rows["country_id" + side] = rows["iso3" + side].mask(german, np.char.add("DEU", suffix))
        ghosts = rows[german].copy()
        ghosts["country_id" + side] = np.where(ghosts["year"] < 1990, "DEU.2", "DEU.1")
        ghosts[["country_exists" + side, outcome, distance]] = 0, 0, 77
        ghosts[["gdp" + side, "gdpcap" + side, "pop" + side]] = np.nan
        rows = pd.concat([ghosts, rows], ignore_index=True)
    return rows


def capital_table():
    """The IMF's layout, with the retired codes of Romania and the Congo."""
    rows = countries().reset_index()
    return pd.DataFrame(
        {
            "isocode": rows["iso3"].replace({"ROU": "ROM", "COD": "ZAR"}),
            "country": "São Tomé, Rep. of",
            "year": rows["year"],
            "kgov_rppp": rows["kgov"],
            "kpriv_rppp": rows["kpriv"],
        }
    )


def write_folder(folder):
    """The same world as a table of pairs and a table of countries."""
    pairs = paper_edition().query("year == 2000 and iso3_o != iso3_d")
    write(pairs.rename(columns={"fta_hmr": "fta_desta"}), folder / "pairs.csv.gz")
    wide = countries().eval("capital = kgov + kpriv").unstack("year")
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    write(wide.reset_index(), folder / "countries.csv")
    return folder


def write(table, path, **options):
    table.to_csv(path, index=False, **options)
    return path


def refusal(*args, kind=DataError, **options):
    """The message with which `load_fta` refuses these arguments, checked to be one line."""
    with pytest.raises(kind) as caught:
        load_fta(*args, **options)
    assert len(str(caught.value).splitlines()) == 1
    return str(caught.value)
