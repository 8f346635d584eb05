"""CEPII's three layouts, and the IMF's capital stocks."""

import fta_files as files
import numpy as np
import pandas as pd
import pytest
from fta_files import refusal, write
from pandas.testing import assert_frame_equal

from dyadic_dml.replication._fta_data import load_fta


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return load_fta(files.write_folder(tmp_path_factory.mktemp("folder"))).frame


@pytest.fixture
def capital(tmp_path):
    return write(files.capital_table(), tmp_path / "capital.csv")


@pytest.fixture
def save(tmp_path):
    return lambda rows: write(rows, tmp_path / "gravity.csv")


def has_note(data, words):
    return any(words in note for note in data.notes)


def test_paper_edition_matches_the_folder(save, capital, reference):
    data = load_fta(save(files.paper_edition().assign(fta_wto=1)), capital=capital)
    assert_frame_equal(data.frame, reference)
    assert data.columns["fta_hmr"] == "fta_hmr"
    assert data.notes == ["Dropped 8 rows pairing a country with itself."]


@pytest.mark.parametrize(("release", "outcome"), [(2021, "rta"), (2022, "fta_wto")])
def test_later_layouts_match_the_folder(save, capital, reference, release, outcome):
    data = load_fta(save(files.later_edition(release)), capital=capital)
    assert_frame_equal(data.frame, reference.filter(regex="^(?!.*col_(to|fr))"))
    assert (data.columns["fta_hmr"], data.columns["sibling"]) == (outcome, "sibling_ever")
    assert has_note(data, "no 'col_to', 'col_fr'")
    assert has_note(data, "borders of 'DEU'") == (release == 2022)


def test_territories_are_told_apart_without_existence_flags(save, reference):
    rows = files.later_edition(2022).drop(columns=["country_exists_o", "country_exists_d"])
    columns = ["fta", "dist", "size"]
    assert_frame_equal(load_fta(save(rows)).frame[columns], reference[columns])


def test_a_country_that_did_not_exist_is_dropped(save):
    rows = files.later_edition(2021)
    for side in ("_o", "_d"):
        rows.loc[(rows["iso3" + side] == "AAA") & (rows.year == 2000), "country_exists" + side] = 0
    data = load_fta(save(rows))
    assert "AAA" not in set(data.frame["node_i"])
    assert has_note(data, "Dropped 15 rows for countries")


def test_current_sibling_never_stands_for_sibling_ever(save):
    data = load_fta(save(files.later_edition(2021).drop(columns="sibling_ever")))
    assert "sibling" not in data.controls and "sibling" not in data.columns


@pytest.mark.parametrize("query", ["iso3_o > iso3_d", "iso3_o < iso3_d", "year > 1959"])
def test_direction_order_and_repeats_change_nothing(save, capital, reference, query):
    rows = files.paper_edition().query(query)
    rows = pd.concat([rows, rows.head(40)]).sample(frac=1, random_state=0)
    assert_frame_equal(load_fta(save(rows), capital=capital).frame, reference)


def test_directions_that_disagree_are_reported(save, reference):
    rows = files.paper_edition()
    backward = (rows.iso3_o == "BBB") & (rows.iso3_d == "AAA")
    rows.loc[backward, "fta_hmr"] = 1 - rows["fta_hmr"]
    data = load_fta(save(rows))
    assert data.frame["fta"].equals(reference["fta"])
    assert has_note(data, "disagree on fta (1 pair)")


def test_incomplete_pairs_are_counted(save):
    rows = files.paper_edition()
    rows.loc[(rows.iso3_o == "EEE") | (rows.iso3_d == "EEE"), "comrelig"] = np.nan
    note = "Dropped 7 pairs with no value of comrelig (7). This removes 1 country ('EEE')."
    assert note in load_fta(save(rows)).notes


def test_without_capital_row_d_is_left_out(save):
    data = load_fta(save(files.paper_edition()))
    assert (data.targets, data.always) == (["dist", "size", "similarity"], [])
    assert has_note(data, "row (D)")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda r: r, {"baseline_year": 1959}, "`baseline_year` from 1960-1961, 2000."),
        (lambda r: r, {"year": 1999}, "`year` from 1959-1961, 2000."),
        (lambda r: r, {"year": 1961}, "fta_hmr = 0 for every"),
        (lambda r: r.drop(columns="gdp_o"), {}, "set `size` to 'gdpcap'"),
        (lambda r: r.drop(columns="fta_hmr"), {}, "any of 'fta_hmr', 'fta_wto', 'rta'"),
        (lambda r: r.drop(columns="iso3_d"), {}, "no column named 'iso3_d'"),
        (lambda r: r.assign(iso3_d=""), {}, "no rows with a country code"),
        (lambda r: r.assign(colony=-99), {}, "must be 0 or 1"),
        (lambda r: r.assign(distw=r.distw * 1000), {}, "from 0 to 20,100"),
        (lambda r: r.assign(gdp_d=r.gdp_d * 2), {}, "AAA more than one value"),
        (lambda r: pd.concat([r, r.assign(distw=5)]), {}, "more than one value of 'distw'"),
        (lambda r: r.assign(gdp_o=0, gdp_d=0), {}, "no pair with complete data"),
    ],
)
def test_unusable_gravity_tables_are_refused(save, change, options, words):
    assert words in refusal(save(change(files.paper_edition())), **options)


def test_capital_workbook_with_a_notes_sheet(tmp_path, save, reference):
    pytest.importorskip("openpyxl")
    gravity, path = save(files.paper_edition()), tmp_path / "capital.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["isocode", "year"]}).to_excel(book, sheet_name="Notes")
        files.capital_table().to_excel(book, sheet_name="Data", index=False, startrow=2)
    assert_frame_equal(load_fta(gravity, capital=path).frame, reference)
    with pd.ExcelWriter(path, mode="a") as book:
        files.capital_table().to_excel(book, sheet_name="Copy")
    assert "several sheets, 'Data', 'Copy'" in refusal(gravity, capital=path)


def test_old_codes_in_gravity_meet_new_codes_in_capital(tmp_path, save):
    gravity = save(files.paper_edition().replace({"ROU": "ROM", "COD": "ZAR"}))
    stocks = files.capital_table().replace({"ROM": "ROU", "ZAR": "COD"})
    stocks.loc[stocks["isocode"] == "AAA", "kpriv_rppp"] = np.nan
    frame = load_fta(gravity, capital=write(stocks, tmp_path / "capital.csv")).frame
    assert {*frame.node_i, *frame.node_j} == {"BBB", "CCC", "DEU", "EEE", "FFF", "ROM", "ZAR"}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.query("year > 1960"), "no capital stocks for 1960"),
        (lambda t: t.assign(kgov_rppp=-1), "negative capital stock"),
        (lambda t: t.assign(isocode="X" + t.isocode), "none of the Gravity file's countries"),
        (lambda t: t.assign(isocode=t.isocode + "."), "'AAA.', which is not a country code"),
    ],
)
def test_unusable_capital_tables_are_refused(tmp_path, save, change, words):
    path = write(change(files.capital_table()), tmp_path / "capital.csv")
    assert words in refusal(save(files.paper_edition()), capital=path)


@files.needs_shared
@pytest.mark.parametrize(
    ("release", "baseline_year", "pairs", "pair", "km"),
    [
        (2021, 1995, 231, ("ALB", "ARM"), "distw"),
        (2022, 1970, 69, ("SGP", "USA"), "distw_arithmetic"),
    ],
)
def test_extracts_of_the_real_releases(release, baseline_year, pairs, pair, km):
    path = files.SHARED / "cepii" / f"gravity_{release}_layout.csv"
    frame = load_fta(path, baseline_year=baseline_year).frame.set_index(["node_i", "node_j"])
    raw = pd.read_csv(path).groupby(["iso3_o", "iso3_d", "year"]).first().loc[pair]
    assert len(frame) == pairs
    assert frame.loc[pair, "dist"] == pytest.approx(np.log(raw.loc[2000, km]))
    dollars = 1000 * raw.loc[baseline_year, ["gdp_o", "gdp_d"]].astype(float)
    assert frame.loc[pair, "size"] == pytest.approx(np.log(dollars).sum())
    assert f"from {baseline_year}, 2000" in refusal(path)
