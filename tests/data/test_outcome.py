"""The outcome stays out of the regressors, and one out of range gets advice that works."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import make
from numpy.testing import assert_allclose

from dyadic_dml import DyadicOLS, dyadic_iv, dyadic_logit, dyadic_ols, dyadic_poisson
from dyadic_dml.exceptions import DataError, DataWarning, SpecificationError


@pytest.fixture(scope="module")
def data():
    frame = make("iv", 12)
    return frame.assign(trade=np.exp(frame["y"] / 3), size=np.exp(frame["x1"]))


@pytest.mark.parametrize("role", ["controls", "always", "instruments", "formula"])
@pytest.mark.parametrize(
    ("outcome", "term"),
    [
        ("np.log(trade)", "trade"),
        ("np.log(Q('trade') + 1)", "I(trade > 1)"),
        ("trade", "np.log(trade)"),
        ("trade", "x2:trade"),
        ("trade", "standardize(trade)"),
        ("I(trade > 1)", "I(trade / size)"),
        ("I(trade / size)", "np.log(trade / size)"),
    ],
)
def test_the_column_behind_the_outcome_is_refused(data, role, outcome, term):
    roles = {"formula": "d", "instruments": "z1", "controls": "x3", "always": "x4"}
    roles[role] += f" + {term}"
    with pytest.raises(SpecificationError, match=f"explain itself. Remove it from (the )?{role}"):
        dyadic_iv(f"{outcome} ~ {roles.pop('formula')}", data, **roles)


def test_it_is_refused_on_dask_too(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with pytest.raises(SpecificationError, match="explain itself"):
        dyadic_ols("np.log(trade) ~ d", frame, controls=["x1", "trade"])


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(trade / size) ~ d + np.log(size)",
        "I(y - x1) ~ d + x1",
        "y ~ d + y.shift()",
        "y.shift(-1) ~ d + y",
        "y ~ d + y.groupby(node_i).transform('mean')",
    ],
)
def test_lags_and_bases_are_regressors(data, formula):
    fit = dyadic_ols(formula, data).fit(cov_type="pair")
    assert_allclose(fit.params, smf.ols(formula, data).fit().params)


def test_what_may_be_the_outcome_gets_a_warning(data):
    with pytest.warns(DataWarning, match="hold every column"):
        dyadic_ols("np.log(trade / size) ~ d", data, controls=["trade", "size"])
    for term in ("trade", "I(1 / trade)", "y.rank()"):
        with pytest.warns(DataWarning, match="very order of the outcome"):
            dyadic_ols("y ~ d", data, controls=f"x1 + {term}")
    columns = data[["y", "d", "x1"]].to_numpy()
    with pytest.warns(DataWarning, match="very order of the outcome"):
        DyadicOLS(
            columns[:, 0], columns[:, 1], data[["node_i", "node_j"]], controls=columns[:, ::2]
        )


@pytest.mark.parametrize(
    ("build", "values", "code"),
    [
        (dyadic_logit, [0, 1, -9], "-9"),
        (dyadic_logit, [0, 1, 99], "99"),
        (dyadic_logit, [0, 1, -9, -8], "-9, -8"),
        (dyadic_poisson, [0, 2.5, -99.9], "-99.9"),
        (dyadic_poisson, [0, 2.5, -66, -77], "-77, -66"),
    ],
)
def test_a_code_for_missing_is_not_to_be_counted_or_unlogged(data, build, values, code):
    with pytest.raises(DataError, match=rf"missing value.*{code}.*np\.nan") as refusal:
        build("y ~ d", data.assign(y=np.resize(values, len(data))))
    assert not re.search(r"I\(|logs", str(refusal.value))


@pytest.mark.parametrize("levels", [(1, 2), (-1, 1), (0, 100), (1, 2, 3, 4), (0, 1, 2, 3)])
def test_the_advised_recoding_keeps_the_lowest_level_apart(data, levels):
    y = pd.Series(np.resize(levels, len(data)), data.index)
    with pytest.raises(DataError) as refusal:
        dyadic_logit("y ~ d", data.assign(y=y))
    advised = re.search(r"I\(.*?\)", str(refusal.value))[0]
    assert_allclose(dyadic_logit(f"{advised} ~ d", data.assign(y=y)).endog, y > levels[0])
