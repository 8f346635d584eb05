"""Packaging, Stata files, and CSV files as spreadsheets save them."""

import csv
import gzip
import sys
import zipfile

import fta_files as files
import pandas as pd
import pytest
from fta_files import refusal, write
from pandas.testing import assert_frame_equal

from dyadic_dml.exceptions import SpecificationError
from dyadic_dml.replication._fta_data import formats, load_fta

ROWS = files.paper_edition()


def text(rows=ROWS, **options):
    return rows.to_csv(index=False, lineterminator="\n", **options)


def with_cell(column, value):
    """The table with one cell changed, on line 9: AAA and BBB in 2000."""
    rows = ROWS.astype({column: object})
    rows.loc[7, column] = value
    return text(rows)


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    return path


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return load_fta(write(ROWS, tmp_path_factory.mktemp("plain") / "gravity.csv")).frame


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "gravity.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


GROUPED = ROWS.assign(distw=ROWS["distw"].map("{:,.2f}".format))
EUROPEAN = GROUPED.assign(distw=GROUPED["distw"].str.translate(str.maketrans(",.", ".,")))
SAME = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 with tabs": text(sep="\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
    "decimal commas": "sep=;\n" + text(sep=";", decimal=","),
    "thousands": text(GROUPED),
    "European thousands": text(EUROPEAN, sep=";", decimal=","),
    "header case": text(ROWS.rename(columns=lambda name: f" {name.upper()} ")),
    "title and empty rows": "Gravity, extract\n\n" + text().replace("\n", "\n,,\n\n", 9),
    "carriage returns": text().replace("\n", "\r"),
    "trailing delimiters": text().replace("\n", ",\n"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "marked gaps": text(na_rep="#N/A"),
    "logical dummies": text(ROWS.astype({"colony": bool, "year": float})),
    "lower-case codes": text(ROWS.assign(iso3_o=ROWS["iso3_o"].str.lower() + " ")),
    "joined files": text(ROWS[:99]) + text(ROWS[99:]),
    "gzip": gzip.compress(text().encode()),
}
REFUSED = {
    "gravity.csv is empty": "",
    "no rows for any year": text(ROWS[:0]),
    "line 9: distw is '#DIV/0!', which is not a number": with_cell("distw", "#DIV/0!"),
    "line 9: distw is 'inf'": with_cell("distw", "inf"),
    "line 9: year is '1/1/2000'": with_cell("year", "1/1/2000"),
    "Decimal marks are mixed": with_cell("distw", "812,5"),
    "line 9 has 27 fields": with_cell("distw", "@").replace("@", "812,5").replace("Côte", ""),
    "line 257 has 25 fields": text()[:-7],
    "unclosed quotation mark": with_cell("empire", "@").replace("@", '"open'),
    "several columns named 'distw'": text(ROWS.rename(columns={"empire": "DISTW"})),
    "cut short": gzip.compress(text().encode())[:-50],
    "is a web page": "<!DOCTYPE html><title>Not found</title>",
    "an .xls or": b"\xd0\xcf\x11\xe0" + bytes(60),
    "no column named 'year'": bytes(range(256)),
}


@pytest.mark.parametrize("form", SAME)
def test_other_spellings_give_the_same_frame(save, reference, form):
    assert_frame_equal(load_fta(save(SAME[form])).frame, reference)


@pytest.mark.parametrize("words", REFUSED)
def test_faulty_files_are_refused_with_the_cause(save, words):
    assert words in refusal(save(REFUSED[words]))


def test_a_missing_file_is_named(tmp_path):
    assert "Cannot open" in refusal(tmp_path / "absent.csv")
    assert "is a folder" in refusal(tmp_path / "absent.csv", capital=tmp_path)


def test_an_ambiguous_decimal_mark_is_not_guessed(tmp_path, save):
    stocks = files.capital_table().assign(kgov_rppp="1.234", kpriv_rppp=5)
    path = write(stocks, tmp_path / "capital.csv", sep=";")
    assert "decimals or thousands" in refusal(save(text()), capital=path)


def test_encoding_is_asked_for_only_when_it_matters(save, reference):
    spaced = GROUPED.assign(distw=GROUPED["distw"].str.replace(",", "\xa0"))
    path = save(text(spaced).encode("cp1252"))
    assert "give its code page as `encoding`" in refusal(path)
    assert "not valid utf-8" in refusal(path, encoding="utf-8")
    assert_frame_equal(load_fta(path, encoding="cp1252").frame, reference)


def test_a_file_cut_at_a_spreadsheets_last_row_is_refused(save, monkeypatch):
    monkeypatch.setattr(formats, "_SPREADSHEET_ROWS", 201)
    assert "a spreadsheet's limit" in refusal(save(text(ROWS[:200])))


def test_the_data_are_found_among_an_archives_other_files(tmp_path, reference):
    others = {
        "Countries_V1.csv": "country_id,iso3,first_year\nAAA,AAA,1948\n",
        "Label_rta_type_V1.csv": "rta_type,label\n1,Customs union\n",
        "__MACOSX/._Gravity_V1.csv": b"\0\5\26\7",
        "manual.pdf": "%PDF",
    }
    path = tmp_path / "gravity.zip"
    data = load_fta(archive(path, others | {"data/Gravity_V1.csv": text()}))
    assert_frame_equal(data.frame, reference)
    assert "data/Gravity_V1.csv in gravity.zip" in data.source
    assert "holds no CSV" in refusal(archive(path, others))
    assert "Several files" in refusal(archive(path, {"a.csv": text(), "b.csv": text()}))
    path.write_bytes(path.read_bytes()[:-200])
    assert "cut short" in refusal(path)


@pytest.mark.parametrize(("version", "zipped"), [(114, False), (117, True), (118, False)])
def test_stata_files_with_value_labels(tmp_path, monkeypatch, reference, version, zipped):
    monkeypatch.setattr(formats, "_STATA_CHUNK", 100)
    path = tmp_path / "gravity.dta"
    labels = {"fta_hmr": {0: "No", 1: "Yes"}, "colony": {0: "same", 1: "same"}}
    rows = ROWS.astype({"iso3_o": "category"})
    rows.to_stata(path, write_index=False, version=version, value_labels=labels)
    if zipped:
        pd.DataFrame({"iso3": ["AAA"]}).to_stata(tmp_path / "other.dta")
        members = {name: (tmp_path / name).read_bytes() for name in ("other.dta", "gravity.dta")}
        path = archive(tmp_path / "gravity.zip", members)
    assert_frame_equal(load_fta(path).frame, reference)


def test_stata_errors(tmp_path):
    path = tmp_path / "gravity.dta"
    ROWS.to_stata(path, write_index=False)
    assert "from 1960-1961, 2000" in refusal(path, baseline_year=1959)
    assert "applies to CSV" in refusal(path, encoding="cp1252", kind=SpecificationError)
    path.write_bytes(path.read_bytes()[:-2000])
    assert "cut short" in refusal(path)


def test_a_workbook_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    path = archive(tmp_path / "capital.xlsx", {"xl/workbook.xml": ""})
    assert "dyadic_dml[data]" in refusal(tmp_path / "gravity.csv", capital=path)
