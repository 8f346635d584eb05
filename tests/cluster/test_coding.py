"""Every partition codes the formula as the whole frame would."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import assert_same, make, partitioned
from numpy.testing import assert_allclose

from dyadic_dml import dyadic_ols
from dyadic_dml._cluster.table import _on_rows, _stamped
from dyadic_dml.exceptions import DataError, DataWarning, SpecificationError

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
        _on_rows(None, _stamped(panel).stamp, None, _stamped(panel[::-1]))
