"""The variables, the generated world, the rebuilt folder and the options of `load_fta`."""

from itertools import combinations
from math import log

import fta_files as files
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fta_files import refusal, write
from pandas.testing import assert_frame_equal

from dyadic_dml.exceptions import SpecificationError
from dyadic_dml.replication._fta_data import load_fta


def logit(data, extra=()):
    design = sm.add_constant(data.frame[[*data.targets, *data.always, *extra]])
    return sm.Logit(data.frame["fta"], design).fit(disp=0)


@pytest.mark.parametrize(("size", "baseline_year"), [("gdp", 1960), ("gdpcap", 1961)])
def test_variables_follow_the_data_appendix(tmp_path, size, baseline_year):
    data = load_fta(files.write_folder(tmp_path), size=size, baseline_year=baseline_year)
    countries = files.countries().xs(baseline_year, level="year")
    pairs = files.paper_edition().query("year == 2000").set_index(["iso3_o", "iso3_d"])
    rows = data.frame.to_dict("records")
    assert [(row["node_i"], row["node_j"]) for row in rows] == list(combinations(files.CODES, 2))
    for row in rows:
        pair = pairs.loc[row["node_i"], row["node_j"]]
        i, j = countries.loc[row["node_i"]], countries.loc[row["node_j"]]
        gap = abs(log((i.kgov + i.kpriv) / i["pop"]) - log((j.kgov + j.kpriv) / j["pop"]))
        expected = {
            "fta": pair.fta_hmr,
            "dist": log(pair.distw),
            "size": log(i[size]) + log(j[size]),
            "similarity": abs(log(i[size] / j[size])),
            "endowment": gap,
            "endowment_sq": gap**2,
            "tdiff": pair.tdiff,
            "heg_o": pair.heg_o,
            "comrelig_5": pair.comrelig**5,
            "colony:comcol": pair.colony * pair.comcol,
            "col_fr:comrelig_3": pair.col_fr * pair.comrelig**3,
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected)
    names = ["fta", *data.targets, *data.always, *data.controls]
    assert list(data.frame) == ["node_i", "node_j", *names]
    assert len(data.targets + data.always + data.controls) == 149
    assert (data.frame[names].dtypes == "float64").all()
    assert not data.synthetic and data.truth is None


def test_countries_without_positive_values_are_dropped_and_named(tmp_path):
    path = files.write_folder(tmp_path) / "countries.csv"
    table = pd.read_csv(path)
    table.loc[0, "capital_1960"], table.loc[1, "gdp_1960"] = 0, np.nan
    write(table, path)
    data = load_fta(tmp_path)
    assert len(data.frame) == 15
    assert "Dropped 1 country ('AAA'): no positive capital stock for 1960." in data.notes
    assert "Dropped 1 country ('BBB'): no positive GDP for 1960." in data.notes


def test_folder_errors_name_the_remedy(tmp_path):
    assert "no pairs.csv" in refusal(tmp_path)
    files.write_folder(tmp_path)
    assert "`baseline_year` from 1960-1961, 2000" in refusal(tmp_path, baseline_year=1959)
    assert "`year` from 2000" in refusal(tmp_path, year=1990)
    assert "`capital`" in refusal(tmp_path, capital="imf.csv", kind=SpecificationError)
    (tmp_path / "pairs.csv").touch()
    assert "both pairs.csv and pairs.csv.gz" in refusal(tmp_path)


@files.needs_shared
def test_rebuilt_data_give_the_reference_logit():
    data = load_fta(files.SHARED / "fta")
    assert len(data.frame) == 4656
    assert len({*data.frame["node_i"], *data.frame["node_j"]}) == 97
    assert len(data.targets + data.always + data.controls) == 139
    # The coefficients published with the data, in its README.
    reference = [-2.309, 0.237, -0.392, -0.291, -0.131]
    np.testing.assert_allclose(logit(data).params.iloc[1:], reference, atol=5e-4)


def test_generated_world_is_seeded_and_honours_its_options():
    data = load_fta()
    assert data.synthetic and list(data.truth) == data.targets
    assert len(data.frame) == 90 * 89 // 2
    assert (data.frame["node_i"] < data.frame["node_j"]).all()
    assert (data.frame[data.controls].nunique() > 1).all()
    assert 0.10 < data.frame["fta"].mean() < 0.15
    assert_frame_equal(load_fta(rng=np.random.default_rng(0)).frame, data.frame)
    assert not load_fta(rng=1).frame["dist"].equals(data.frame["dist"])
    later, per_head = load_fta(baseline_year=1980).frame, load_fta(size="gdpcap").frame
    assert later["dist"].equals(data.frame["dist"])
    assert per_head["size"].mean() < data.frame["size"].mean() < later["size"].mean()


def test_generated_world_has_its_true_coefficients_confounding_and_dependence():
    full, short, ratios = [], [], []
    for seed in range(25):
        data = load_fta(rng=seed)
        fit = logit(data, ["tdiff", "comcol", "comlang_off", "comrelig"])
        full.append(fit.params[data.targets])
        short.append(logit(data).params["dist"])
        nodes = np.concatenate([data.frame["node_i"], data.frame["node_j"]])
        residuals = pd.Series(np.tile(fit.resid_response, 2))
        ratios.append((residuals.groupby(nodes).sum() ** 2).sum() / (residuals**2).sum())
    estimates = pd.DataFrame(full)
    assert ((estimates.mean() - pd.Series(data.truth)).abs() < 3 * estimates.sem()).all()
    assert np.mean(short) < data.truth["dist"] - 0.3
    assert np.mean(ratios) > 3  # It is about 1 when pairs are independent.


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"capital": "imf.csv"}, "`capital` does not apply"),
        ({"encoding": "cp1252"}, "`encoding` does not apply"),
        ({"url": "http://127.0.0.1/g.zip"}, "`url` applies only"),
        ({"cache": "folder"}, "`cache` applies only"),
        ({"path": "g.csv", "download": True, "url": "none"}, "Choose one"),
        ({"path": "g.csv", "rng": 3}, "`rng` only seeds"),
        ({"path": "g.csv", "encoding": "klingon"}, "'klingon' is not known"),
        ({"path": "http://127.0.0.1/g.zip"}, "must be a local path"),
        ({"path": pd.DataFrame()}, "is a DataFrame"),
        ({"size": "gdp_cap"}, "Did you mean 'gdpcap'"),
        ({"baseline_year": "1960"}, "is not a year"),
        ({"baseline_year": 1950}, "1960-2000"),
        ({"baseline_year": 2005}, "earlier `baseline_year`"),
        ({"year": 1990}, "2000 only"),
        ({"rng": -1}, "is not a seed"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, words):
    assert words in refusal(kind=SpecificationError, **options)
