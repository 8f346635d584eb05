"""Every partition codes the formula as the whole frame would."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import assert_same, make, partitioned
from numpy.testing import assert_allclose

from dyadic_dml import dyadic_ols, dyadic_poisson
from dyadic_dml._dask.source import DaskSource
from dyadic_dml._dask.table import _checked, _on_rows
from dyadic_dml.exceptions import DataError, DataWarning, SpecificationError

# One level of `region` has a single row, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The estimate for .*region.* rests on one cluster")

CUT = 0.25


def doubled(x):
    return 2 * x


@pytest.fixture(scope="module")
def panel():
    """One year in each of three partitions, with levels, types and gaps that differ among them."""
    rng, years = np.random.default_rng(0), []
    for year, regions in zip((2000, 2001, 2002), ("cd", "bcd", "ab"), strict=True):
        one = make("ols", 14, rng=year)
        size = len(one)
        years.append(
            one.assign(
                year=year,
                region=rng.choice(list(regions), size),
                count=pd.array(rng.integers(1, 4, size), dtype="Int64"),
                gdp=rng.integers(1, 9, size) * 10 ** (year - 1991),
                flag=rng.random(size) < 0.5,
                late=np.nan if year == 2000 else one["x4"],
                rare=1.0 * (np.arange(size) == 77),
            )
        )
    data = pd.concat(years, ignore_index=True)
    data.loc[[3, 9], "count"], data.loc[[200, 400], "x3"] = pd.NA, np.nan
    data.loc[400, "region"] = "only in a dropped row"
    data["size"] = pd.Categorical.from_codes(data.index % 3, ["small", "medium", "large"])
    return data.assign(
        node_i=data["node_i"].map("n{}".format), node_j=data["node_j"].map("n{}".format)
    )


def check(data, formula, lazy=None, **options):
    lazy = partitioned(data) if lazy is None else lazy
    local, remote = (
        dyadic_ols(formula, one, **options).fit(cov_type="pair") for one in (data, lazy)
    )
    assert list(remote.params.index) == list(local.params.index)
    assert remote.dropped == local.dropped
    assert_same(remote, local, rtol=1e-8)
    used = data.loc[local.predict().index]
    assert_allclose(remote.predict(used), local.predict(), atol=1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        "region * x1 + x3",
        "C(year) + size + flag",
        "C(count) + count:x1",
        "C(region, Sum) + C(size, Treatment('large'))",
        "C(year, levels=[2002, 2000, 2001])",
        "center(x1) + standardize(year) + x3",
        "bs(x1, df=5) + x3",
        "bs(late, df=4)",
        "0 + cr(center(x1), df=4)",
        "te(cr(x1, df=3), cr(x2, df=3), constraints='center')",
        "np.log(gdp * gdp)",
        "standardize(gdp * gdp)",
        "I(x3 > CUT) + doubled(Q('x1')) + np.abs(x1 - x2)",
        "region.isin(['a', 'c']) + pd.cut(x1, [-9, 0, 1, 9])",
        "np.where(region > 'b', 1, 0) + doubled(region).str.contains('a')",
        "x3.fillna(0) + np.where(flag, x1, 0)",
    ],
)
def test_terms(panel, terms):
    check(panel, f"y ~ d + {terms}")


def test_parquet_files_with_an_empty_one(panel, tmp_path):
    for k, part in enumerate([panel[:182], panel[:0], panel[182:300], panel[300:]]):
        part.to_parquet(tmp_path / f"{k}.parquet", index=True)
    check(panel, "y ~ d + region + size + count + center(x3)", dd.read_parquet(tmp_path))


def test_an_outcome_of_text(panel):
    check(panel.assign(y=np.where(panel["y"] > 0, "yes", "no")), "y ~ d")


def test_series_as_options(panel):
    local, remote = (
        dyadic_ols(
            "y ~ d + region",
            data,
            (data["node_i"], data["node_j"]),
            subset=data["year"] > 2000,
            weights=data["x2"] ** 2,
            offset=data["x3"],
        ).fit(cov_type="pair")
        for data in (panel, partitioned(panel))
    )
    assert_same(remote, local, rtol=1e-8)


def test_missing_ids_and_self_pairs(panel):
    data = panel.copy()
    data.loc[5, "node_i"], data.loc[300, "node_i"] = None, data.loc[300, "node_j"]
    with pytest.warns(DataWarning, match="no id"), pytest.warns(DataWarning, match="self-pair"):
        check(data, "y ~ d + center(x1)")


@pytest.mark.parametrize(
    "term",
    [
        "x1.shift()",
        "rare.shift().fillna(0)",
        "x1.groupby([node_i, node_j]).shift()",
        "x1.groupby([node_i, node_j]).transform('mean')",
        "x1.groupby(year).transform('mean')",
        "I(year - year.min())",
        "I(x1 > x1.median())",
        "x1.rank()",
        "np.cumsum(x1)",
        "x3.ffill()",
        "pd.qcut(x1, 3)",
        "np.arange(len(x1))",
        "bs(x1, knots=[x1.median()])",
        "center(x1.diff())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(panel, term):
    with pytest.raises(SpecificationError, match="depends on other rows"):
        dyadic_ols(f"y ~ d + {term}", partitioned(panel))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("regoin", {}, "Did you mean 'region'"),
        ("np.log(gpd)", {}, "'gpd' in the formula is not a column"),
        ("x1", {"weights": "yaer"}, "Did you mean 'year'"),
        ("x3", {"missing": "raise"}, "'x3' is missing in 2 rows"),
        ("np.log(rare)", {}, "infinite in 543 rows"),
        ("x1.astype(str)", {}, "numbers stored as text"),
        ("outside", {}, "data outside the Dask DataFrame"),
    ],
)
def test_errors_speak_of_all_rows_and_columns(panel, terms, options, message):
    outside = panel["x1"].to_numpy()  # noqa: F841
    with pytest.raises((DataError, SpecificationError), match=message):
        dyadic_ols(f"y ~ d + {terms}", partitioned(panel), **options)


def test_a_column_whose_type_differs_among_partitions(panel):
    with dask.config.set({"dataframe.convert-string": False}):
        parts = [dask.delayed(panel[:200].assign(k=k)) for k in (1.5, "a")]
        data = dd.from_delayed(parts, panel[:0].assign(k=1.5), verify_meta=False)
        with pytest.raises(DataError, match="not of one type"):
            dyadic_ols("y ~ d + k", data)


def test_a_partition_that_comes_back_in_another_order(panel):
    with pytest.raises(DataError, match="another order"):
        _on_rows(None, _checked(panel).checksum, None, _checked(panel[::-1]))


def from_parts(parts):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(map(dask.delayed, parts)), parts[0][:0], verify_meta=False)


def restarted(data, n_partitions=3):
    """Each partition counts its index from 0, as those of read_csv do."""
    cuts = np.array_split(np.arange(len(data)), n_partitions)
    return from_parts([data.iloc[rows].reset_index(drop=True) for rows in cuts])


def ever(flag, group):
    return flag.groupby(group).transform("max")


@pytest.mark.parametrize(
    "term",
    ["rare.groupby(pair).transform('max')", "ever(rare, pair)", "pair.isin(pair[rare == 1])"],
)
def test_a_dependence_that_shows_in_two_rows_is_refused(panel, term):
    data = panel.assign(pair=panel.index % 182, rare=1.0 * (panel.index == 451))
    with pytest.raises(SpecificationError, match="depends on other rows"):
        dyadic_ols(f"y ~ d + {term}", partitioned(data))


def test_plain_arithmetic_brings_no_column_here(panel, monkeypatch):
    checked = []
    monkeypatch.setattr(DaskSource, "_check_whole", lambda _, f, *__: checked.append(f.code))
    terms = "np.log(gdp) + I(x1 ** 2 > CUT) + C(region, Sum) + bs(x2, df=4) + doubled(x4)"
    dyadic_ols(f"y ~ d + {terms}", partitioned(panel))
    assert checked == ["doubled(x4)"]


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA])
@pytest.mark.parametrize(
    "term", ["region.str.upper()", "region.str.contains('b', na=False)", "I(region + '!')"]
)
def test_text_that_is_all_missing_in_a_partition(panel, term, blank):
    parts = [panel[:182].assign(region=blank), panel[182:364], panel[364:]]
    data = panel.assign(region=panel["region"].mask(panel.index < 182))
    check(data, f"y ~ d + {term}", from_parts(parts))


@pytest.mark.parametrize("term", ["np.isnan(late) + np.nan_to_num(late)", "np.where(flag, z, 0)"])
def test_gaps_that_a_term_fills_in_one_partition(panel, term):
    gap = ~panel["flag"] | (panel.index == 500)
    check(panel.assign(z=panel["x2"].mask(gap)), f"y ~ d + {term}")


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("column", ["node_i", "w"])
def test_ids_or_weights_that_are_categories_in_one_partition(column, place):
    data = make("ols", 15).assign(w=lambda f: 1 + f.index // 50)
    parts = [data[k : k + 70] for k in (0, 70, 140)]
    parts[place] = parts[place].astype({column: "category"})
    check(data, "y ~ d", from_parts(parts), weights="w")


@pytest.mark.parametrize("absorb", [None, "half"])
def test_categories_that_would_give_pandas_another_reference_are_reported(absorb):
    data = make("ols", 15).assign(half=lambda f: f.index // 105)
    data["g"] = np.array([["b", "c"], ["a", "b"]])[data["half"], data.index % 2]

    def in_halves(dtype):
        return from_parts([part.astype({"g": dtype}) for _, part in data.groupby("half")])

    def names(term, rows):
        fit = dyadic_ols(f"y ~ x1:{term} + x1", rows, absorb=absorb).fit(cov_type="HC0")
        return list(fit.params.index)

    lazy = in_halves("category")
    with pytest.warns(DataWarning, match="different categories for 'g'.*is 'a', 'b', 'c'"):
        assert names("g", lazy) != names("g", lazy.compute())
    for term in ("C(g, levels=['c', 'b', 'a'])", "C(g, Treatment('b'))"):
        assert sorted(names(term, lazy)) == sorted(names(term, lazy.compute()))
    for dtype in (object, pd.CategoricalDtype(["c", "a", "b"])):
        assert names("g", in_halves(dtype)) == names("g", data.astype({"g": dtype}))


def test_ids_that_are_text_in_one_partition():
    data = make("ols", 15)
    with pytest.raises(DataError, match="mix numbers"):
        dyadic_ols("y ~ d", from_parts([data[:70], data[70:].astype({"node_i": str})]))


@pytest.mark.parametrize("option", ["weights", "offset", "subset"])
@pytest.mark.parametrize("wrap", [lambda one: one, partitioned], ids=["pandas", "dask"])
def test_a_series_is_not_matched_with_an_index_that_restarts(panel, option, wrap):
    values = panel["x1"] > 0 if option == "subset" else panel["x1"] ** 2
    with pytest.raises(DataError, match="repeats its labels"):
        dyadic_ols("y ~ d", restarted(panel), **{option: wrap(values)})


def test_what_does_match_an_index_that_restarts(panel):
    weights, lazy = panel["x1"] ** 2, restarted(panel)
    expected = dyadic_ols("y ~ d", panel, weights=weights).fit()
    for given in (weights.to_numpy(), lazy["x1"] ** 2, restarted(panel)["x1"] ** 2):
        assert_same(dyadic_ols("y ~ d", lazy, weights=given).fit(), expected)
    by_pair = dyadic_ols("y ~ d", lazy, weights=weights[:182]).fit()
    assert_same(by_pair, dyadic_ols("y ~ d", panel, weights=np.tile(weights[:182], 3)).fit())
    with pytest.warns(DataWarning, match="picks 300 rows"):
        dyadic_ols("y ~ d", lazy, subset=panel.index[:100])


@pytest.mark.parametrize("option", ["offset", "exposure"])
def test_predictions_take_offsets_as_the_model_does(option):
    data = make("poisson", 15).assign(size=lambda f: np.exp(f["x1"] / 3))
    fit, lazy = dyadic_poisson("y ~ d", data, **{option: "size"}).fit(), partitioned(data)
    size = data["size"]
    for given in (None, "size", lazy["size"], partitioned(size, 2), size[::-1], size.to_numpy()):
        pd.testing.assert_series_equal(fit.predict(lazy, **{option: given}), fit.predict())
    assert_allclose(fit.predict(data, **{option: lazy["size"]}), fit.predict())
    with pytest.raises(DataError, match="repeats its labels"):
        fit.predict(restarted(data), **{option: size})


@pytest.mark.parametrize("term", ["x1.rank()", "I(x1 - x1.mean()) | region", "np.exp(x1)"])
def test_predictions_do_not_depend_on_the_partitions(panel, term):
    data = panel.drop(400)
    fit = dyadic_ols(f"y ~ d + {term}", data).fit(cov_type="pair")
    assert_allclose(fit.predict(from_parts([data[:99], data[:0], data[99:]])), fit.predict())
