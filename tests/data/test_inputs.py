"""Data as users bring it. Every case runs for every model, with and without cross-fitting."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from cases import CONTROLS, MODELS, assert_same, folds_of, make, model, quick
from numpy.testing import assert_allclose

import dyadic_dml
from dyadic_dml.exceptions import (
    DataError,
    DataWarning,
    DesignSizeError,
    EstimationError,
    FoldError,
    SeparationWarning,
    SpecificationError,
)

IDS = ["node_i", "node_j"]
BINARY = ["logit", "probit"]
# Whether a covariance needs repair is not the subject here.
pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")


@pytest.fixture(params=MODELS)
def kind(request):
    return request.param


@pytest.fixture(params=["mle", "dml"])
def method(request):
    return request.param


@pytest.fixture
def data(kind):
    return make(kind)


@pytest.fixture
def fit(kind, method):
    def run(frame, formula="y ~ d", folds=None, **options):
        before = frame.copy() if isinstance(frame, pd.DataFrame) else None
        given = {"folds": folds} if folds and method == "dml" else quick(method)
        results = model(kind, frame, formula, **options).fit(**given)
        if before is not None:
            pd.testing.assert_frame_equal(frame, before)
        return results

    return run


def with_ids(data, first, second=None):
    return data.assign(node_i=first(data["node_i"]), node_j=(second or first)(data["node_j"]))


def code(ids):
    return ids.map("N{:02d}".format)


def test_row_order_and_any_index(fit, data):
    clean, shuffled = fit(data), data.sample(frac=1, random_state=1)
    for frame in (
        shuffled,
        shuffled.set_axis([0] * len(data)),
        shuffled.set_axis([f"r{k}" for k in range(len(data))]),
        shuffled.set_index(IDS, drop=False),
        shuffled.set_index(IDS),
    ):
        results = fit(frame)
        assert_same(results, clean)
        assert results.predict().index.equals(frame.index)


def test_swapped_ids_and_pairs_listed_twice(fit, kind):
    once = make(kind, 40, directed=False)
    swapped = once.rename(columns={"node_i": "node_j", "node_j": "node_i"})
    assert_same(fit(swapped), fit(once))
    assert_same(fit(pd.concat([once, swapped])), fit(once))


def test_ids_of_any_type(fit, data):
    pytest.importorskip("pyarrow")
    clean = fit(data)
    for frame in (
        with_ids(data, code),
        with_ids(data, lambda s: s.astype(float), lambda s: s),
        with_ids(data, lambda s: s.astype("Int64") + 2**60),
        with_ids(
            data, lambda s: code(s).astype("string[pyarrow]"), lambda s: code(s).astype(object)
        ),
        with_ids(
            data,
            lambda s: code(s).astype("category"),
            lambda s: pd.Categorical(code(s), ["spare", *sorted(set(code(s)), reverse=True)]),
        ),
    ):
        assert_same(fit(frame), clean)
    folds = folds_of(data)
    as_text = {str(node): fold for node, fold in folds.items()}
    assert_same(fit(with_ids(data, lambda s: s.astype(str)), folds=as_text), fit(data, folds=folds))


def test_ids_that_would_split_a_node(kind, data):
    with pytest.raises(DataError, match=r"mix numbers \(0, 1, 2.*text \('0'"):
        model(kind, with_ids(data, lambda s: s, lambda s: s.astype(str)))
    with pytest.warns(DataWarning, match=r"\['N03', 'n03 '\]"):
        model(kind, with_ids(data, code, lambda s: code(s).replace("N03", "n03 ")))
    with pytest.warns(DataWarning, match=r"\['04', '4'\]"):
        model(
            kind,
            with_ids(data, lambda s: s.astype(str), lambda s: s.astype(str).replace("4", "04")),
        )


@pytest.mark.parametrize("nullable", [False, True])
@pytest.mark.parametrize("column", ["y", "d", "x2", "w"])
def test_missing_values_drop_the_row_from_everything(fit, data, column, nullable):
    data = data.assign(w=1 + data["x1"] ** 2)
    holed = data.astype({column: "Float64" if nullable else float})
    holed.loc[::50, column] = pd.NA if nullable else np.nan
    results = fit(holed, weights="w")
    assert_same(results, fit(data.drop(data.index[::50]), weights="w"))
    assert "18 missing" in str(results.summary())
    with pytest.raises(DataError, match=f"'{column}' is missing in 18 rows"):
        fit(holed, weights="w", missing="raise")


def test_missing_values_from_a_transform_or_under_a_comparison(fit, data):
    data.loc[::40, "x3"] = np.nan
    options = {"formula": "y ~ center(d)", "controls": "np.log(x1 + 1) + I(x3 > 0)"}
    assert_same(fit(data, **options), fit(data[(data["x1"] > -1) & data["x3"].notna()], **options))
    assert fit(data, controls="x3.fillna(0)").nobs == len(data)


@pytest.mark.parametrize("blank", [None, ""])
def test_a_missing_id_warns(fit, data, blank):
    named = with_ids(data, code)
    with pytest.warns(DataWarning, match=r"Dropped 58 rows with no id.*Namibia"):
        results = fit(named.replace({"N05": blank}))
    assert_same(results, fit(named[(named[IDS] != "N05").all(axis=1)]))
    assert results.n_nodes == 29


def test_infinity(kind, data):
    data["size"] = np.where(data.index < 3, 0.0, 1 + data["x1"] ** 2)
    for spec in ({"formula": "y ~ np.log(size)"}, {"controls": "np.log(size)"}):
        with pytest.raises(DataError, match=r"'np.log\(size\)' is infinite in 3 rows"):
            model(kind, data, **spec)


@pytest.mark.parametrize(
    ("recode", "level"),
    [
        (lambda y: y, "True"),
        (lambda y: y.astype("boolean"), "True"),
        (lambda y: y.map({True: "yes", False: "no"}), "'yes'"),
        (lambda y: y.map({True: "FTA", False: "No FTA"}), "'FTA'"),
        (lambda y: pd.Categorical(y.map({True: "a", False: "b"}), ["b", "unused", "a"]), "'a'"),
    ],
)
def test_two_level_outcomes(fit, data, recode, level):
    flag = data["y"] > 0
    results = fit(data.assign(y=recode(flag)))
    assert_same(results, fit(data.assign(y=flag.astype(int))))
    assert f"is 1 where y is {level}" in str(results.summary())


def test_outcomes_that_the_model_cannot_take(kind, data):
    with pytest.raises(DataError, match="'y' is 1 on every row"):
        model(kind, data.assign(y=1))
    with pytest.raises(DataError, match="3 levels"):
        model(kind, data.assign(y=np.resize(["a", "b", "c"], len(data))))
    if kind in BINARY:
        with pytest.raises(DataError, match="values 0, 1, 2, 3, 4"):
            model(kind, data.assign(y=data.index % 5))
    if kind == "poisson":
        with pytest.raises(DataError, match="negative"):
            model(kind, data.assign(y=data["y"] - 1))


@pytest.mark.parametrize("text", ["1,5", "..", "1 200"])
def test_numbers_stored_as_text(kind, data, text):
    data["x2"] = data["x2"].round(3).astype(str).mask(data.index == 5, text)
    for spec in (
        {},
        {"controls": "x2"},
        {"controls": "np.log(x2)"},
        {"formula": "y ~ x2"},
        {"formula": "x2 ~ d", "controls": None},
    ):
        with pytest.raises(DataError, match=f"'x2' holds numbers stored as text, such as '{text}'"):
            model(kind, data, **spec)


def test_self_pairs(fit, data):
    data["dist"] = np.exp(data["d"])
    loops = data.head(7).assign(node_j=lambda f: f["node_i"], dist=0.0)
    with pytest.warns(DataWarning, match="Dropped 7 self-pairs"):
        results = fit(pd.concat([loops, data]), "y ~ np.log(dist)")
    assert_same(results, fit(data))


@pytest.mark.parametrize("shape", ["panel", "incomplete", "bipartite", "lone node"])
def test_network_shapes(fit, kind, shape):
    data = make(kind, 60)
    frame = {
        "panel": pd.concat([data, make(kind, 60, rng=1)]),
        "incomplete": make(kind, 60, observed=0.4),
        "bipartite": data[(data["node_i"] < 25) & (data["node_j"] >= 25)],
        "lone node": pd.concat([data, data.head(1).assign(node_j=99)]),
    }[shape]
    results = fit(frame)
    assert abs(results.params["d"] - 1) < 3.5 * results.bse["d"] < 2.5
    assert (results.nobs, results.n_nodes) == (len(frame), 60 + (shape == "lone node"))


@pytest.mark.parametrize("column", ["d", "x1"])
def test_units(fit, data, column):
    clean = fit(data)
    scaled, shifted = (
        fit(data.assign(**{column: v})) for v in (data[column] * 1e9, data[column] + 1e6)
    )
    unit = 1e9 if column == "d" else 1
    for results, factor in ((scaled, unit), (shifted, 1)):
        assert_allclose(results.params["d"] * factor, clean.params["d"], rtol=1e-7)
        assert_allclose(results.bse["d"] * factor, clean.bse["d"], rtol=1e-7)


@pytest.mark.parametrize("kind", ["ols", "iv"])
def test_the_outcomes_units(fit, data):
    clean, moved = fit(data), fit(data.assign(y=1e9 * (data["y"] + 1e6)))
    assert_allclose(moved.params["d"], 1e9 * clean.params["d"], rtol=1e-7)
    assert_allclose(moved.bse["d"], 1e9 * clean.bse["d"], rtol=1e-7)


def test_narrow_integers_do_not_overflow(fit, data):
    data["age"] = (50 + 20 * data["x1"]).astype("int8")
    assert_same(
        fit(data, controls="I(age ** 2)"), fit(data.astype({"age": float}), controls="I(age ** 2)")
    )


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CollinearityWarning")
def test_redundant_controls(fit, data, method):
    data = data.assign(one=3.0, copy=data["x1"], total=data["x3"] + data["x4"])
    results = fit(data, controls=[*CONTROLS, "one", "copy"])
    assert_same(results, fit(data))
    data["local"] = 1.0 * ((data["node_i"] == 2) & (data["node_j"] < 20))
    assert np.isfinite(fit(data, controls=[*CONTROLS, "total", "local"]).bse).all()
    if method == "dml":
        assert results.selected.loc["x1", "y"] > 0
        assert not results.selected.loc[["one", "copy"]].any(axis=None)


def test_a_target_without_a_coefficient(fit, data):
    with pytest.raises(DataError, match="target 'd' is constant"):
        fit(data.assign(d=2.0))
    with pytest.raises(EstimationError, match="target 'd' is a linear combination"):
        fit(data.assign(d=data["x1"] - data["x3"] + 4))


def test_a_spanned_target_among_more_controls_than_rows(kind):
    data = make(kind, 20, 400).assign(d=lambda f: f["x1"] - f["x3"])
    with pytest.raises(EstimationError, match="target 'd'"):
        model(kind, data, controls=[f"x{k}" for k in range(1, 401)]).fit(n_rep=1)


def test_a_targets_own_column_is_not_its_control(fit, data):
    assert_same(fit(data, 'y ~ Q("d")', controls=["d", *CONTROLS]), fit(data))
    assert_same(fit(data, controls="d + x1 + x2 + x3 + x4"), fit(data))
    with pytest.raises(SpecificationError, match="outcome 'y' is also in controls="):
        fit(data, controls=["y", "x1"])


@pytest.mark.parametrize("kind", [*BINARY, "poisson"])
@pytest.mark.parametrize("role", ["controls", "always"])
def test_a_separating_control(kind, role):
    data = make(kind, 50)
    marked = np.random.default_rng(0).random(len(data)) < 0.04
    data = data.assign(y=data["y"] * ~marked, sep=1.0 * marked)
    built = model(kind, data, **{role: [*CONTROLS, "sep"] if role == "controls" else ["sep"]})
    results, clean = built.fit(), model(kind, data[~marked]).fit()
    assert abs(results.params["d"] - clean.params["d"]) < 0.3 * clean.bse["d"]
    assert_allclose(results.bse["d"], clean.bse["d"], rtol=0.25)
    assert "predicted perfectly" in " ".join(str(results.summary()).split())
    with pytest.warns(SeparationWarning):
        assert_same(built.fit(method="mle"), model(kind, data[~marked]).fit(method="mle"))


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SplitWarning")
@pytest.mark.parametrize("kind", BINARY)
def test_separation_that_matters_warns(kind):
    data = make(kind, 50)
    with pytest.warns(SeparationWarning, match="predicted perfectly"):
        results = model(kind, data.assign(x4=data["y"] + data["x4"] / 10)).fit(n_rep=3)
    assert np.isfinite(results.params).all()
    rare = data.assign(d=1.0 * ((data["y"] == 1) & (data["x3"] > 0.7)))
    with pytest.warns(SeparationWarning), contextlib.suppress(EstimationError):
        model(kind, rare).fit(n_rep=3)


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.SeparationWarning")
def test_node_dummies(kind, data):
    dummies = pd.get_dummies(data["node_j"], prefix="to", drop_first=True)
    specs = [
        {"controls": "x1 + C(node_i)"},
        {"always": list(dummies)},
        {"controls": "C(node_i, Sum)"},
    ]
    for spec in specs:
        built = model(kind, data.join(dummies), **spec)
        with pytest.raises(SpecificationError, match=r"node dummies.*held-out"):
            built.fit()
        assert built.fit(method="mle").bse["d"] > 0


def test_a_categorical_target(fit, kind, data):
    data["region"] = pd.cut(
        data["x4"] + data["x3"] ** 2, [-9, 0, 0.5, 9], labels=["a", "b", "c"]
    ).astype(str)
    extra = {"instruments": "z1 + C(region)"} if kind == "iv" else {}
    results = fit(data, "y ~ d + C(region)", controls=["x1", "region"], **extra)
    assert {"C(region)[T.b]", "C(region)[T.c]"} <= set(results.params.index)
    joint = results.wald_test_terms().table.loc["C(region)"]
    by_hand = results.wald_test("C(region)[T.b] = 0, C(region)[T.c] = 0")
    assert_allclose([joint["statistic"], joint["df_constraint"]], [by_hand.statistic, 2])


def test_two_thousand_controls(kind):
    data, names = make(kind, 24, 2000), [f"x{k}" for k in range(1, 2001)]
    a, b = (
        model(kind, data, controls=c).fit(n_rep=1, n_folds=2) for c in (names, " + ".join(names))
    )
    assert_same(a, b)
    assert len(a.selected) == 2000


def test_awkward_names_and_local_functions(fit, data):
    names = {"d": "log dist.", "x1": "PIB é", "x2": "a.b", "x3": "class"}
    renamed = fit(
        data.rename(columns=names), 'y ~ Q("log dist.")', controls=[*list(names.values())[1:], "x4"]
    )
    assert_same(renamed, fit(data))
    with pytest.raises(SpecificationError, match=r'Q\("a.b"\)'):
        fit(data.rename(columns=names), "y ~ a.b", controls=None)
    with pytest.raises(SpecificationError, match=r'Q\("my name"\)'):
        fit(data, "y ~ my name")


def test_names_local_to_the_caller(kind, data):
    def double(x):
        return 2 * x

    power, outside = 1, data["x4"].iloc[::-1]  # noqa: F841 (the formula uses them)
    extra = {"instruments": "double(z1)"} if kind == "iv" else {}
    entry = getattr(dyadic_dml, f"dyadic_{kind}")
    results = entry(
        "y ~ double(d)", data, controls="I(x1 ** power) + x2 + x3 + outside", **extra
    ).fit(n_rep=1)
    assert_allclose(2 * results.params, model(kind, data).fit(n_rep=1).params)


def test_other_containers(fit, data, tmp_path):
    polars = pytest.importorskip("polars")
    data["x4"] = (data["x4"] > 0).astype(int)
    clean, arrays = fit(data), {name: data[name].to_numpy() for name in data}
    assert_same(fit(arrays), clean)
    assert_same(
        fit(polars.DataFrame(arrays).with_columns(polars.col("node_i").cast(polars.Int16))), clean
    )
    labels = {name: {k: f"N{k:02d}" for k in range(30)} for name in IDS} | {
        "x4": {0: "low", 1: "high"}
    }
    data.to_stata(tmp_path / "pairs.dta", value_labels=labels)
    assert_same(fit(pd.read_stata(tmp_path / "pairs.dta")), clean)


def test_subset_and_weights_in_every_form(fit, data):
    data = data.assign(w=np.exp(data["x3"] / 3), use=data["x4"] > -0.8).sample(
        frac=1, random_state=0
    )
    clean = fit(data[data["use"]], weights="w")
    for subset in (
        "use",
        data["use"].sort_index(),
        data["use"].to_numpy(),
        data.index[data["use"]],
    ):
        assert_same(fit(data, weights="w", subset=subset), clean)
    for weights in (data["w"].sort_index(), 1e6 * data["w"].to_numpy(), data["w"] * data["use"]):
        assert_same(fit(data, weights=weights, subset="use"), clean)
    with pytest.raises(DataError, match="negative"):
        fit(data, weights="x1")
    with pytest.raises(DataError, match="one value per row"):
        fit(data, weights=np.ones(3))


def test_whole_weights_equal_repeated_rows(fit, data):
    data["w"] = np.random.default_rng(0).integers(1, 4, len(data))
    assert_same(fit(data, weights="w"), fit(data.loc[data.index.repeat(data["w"])]))


def test_folds_that_cannot_work(kind, data):
    with pytest.raises(FoldError, match="Lower n_folds to at most 15"):
        model(kind, data).fit(n_folds=16)
    chain = data[(data["node_i"] - data["node_j"]).abs() == 1]
    with pytest.raises(FoldError, match=r'nothing to score. Lower n_folds, or use crossfit="all"'):
        model(kind, chain).fit(n_folds=10)
    with pytest.raises(FoldError, match="no links"):
        model(kind, data.assign(y=1 * (data["node_i"] == 3))).fit()
    with pytest.raises(FoldError, match="no entry for the nodes 29"):
        model(kind, data).fit(folds={k: k % 2 for k in range(29)})
    with pytest.raises(FoldError, match="at least 3"):
        model(kind, data).fit(crossfit="all", n_folds=2)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ({"formula": "y ~ dd"}, {}, "Did you mean 'd'"),
        ({"controls": "np.log(X1)"}, {}, "Did you mean 'x1'"),
        ({"controls": ["x1", "xx2"]}, {}, "Did you mean 'x2'"),
        ({"nodes": ("nodei", "node_j")}, {}, "Did you mean 'node_i'"),
        ({"nodes": "node_i"}, {}, "two id columns"),
        ({"control": ["x1"]}, {}, "Did you mean 'controls'"),
        ({"missing": "none"}, {}, "'drop', 'raise'"),
        ({"formula": "y ~ d | x1 + x2"}, {}, "controls="),
        ({"formula": "y ~ d + x1 | x2"}, {}, "controls="),
        ({"formula": "y ~ 0"}, {}, "Add a target"),
        ({"formula": "y ~ 0 + d"}, {"score": "iv-type"}, "center=False|only to dyadic_ols"),
        ({"controls": "y ~ x1"}, {}, "no outcome"),
        ({}, {"nfolds": 3}, "Did you mean 'n_folds'"),
        ({}, {"crossfit": "whithin"}, "Did you mean 'within'"),
        ({}, {"n_rep": 0}, "at least 1"),
        ({}, {"rng": "a"}, "Generator"),
        ({}, {"n_jobs": 0}, "workers"),
        ({}, {"cov_type": "HC0"}, "does not apply"),
        ({}, {"method": "mle", "n_rep": 3}, "does not apply"),
        ({}, {"method": "mle", "cov_type": "pair", "psd": "clip"}, "only to"),
        ({}, {"n_folds": 3, "folds": {k: k % 2 for k in range(30)}}, "folds implies 2"),
    ],
)
def test_mistakes_in_the_call(kind, data, spec, options, message):
    with pytest.raises(SpecificationError, match=message):
        model(kind, data, **spec).fit(**options)


def test_a_design_too_large_for_memory(kind):
    data = make(kind, 200, 26, directed=True)
    everything = " + ".join(f"x{k}" for k in range(1, 27))
    with pytest.raises(
        DesignSizeError, match=r"39,800 rows and up to 17,90\d columns: 5.7 GB.*max_gb"
    ):
        model(kind, data, controls=f"({everything}) ** 4")
    with pytest.raises(DesignSizeError):
        model(kind, data, controls=f"({everything}) ** 20")
    with pytest.raises(DesignSizeError):
        model(kind, data, controls="C(x1)")
    with pytest.raises(DesignSizeError):
        model(kind, data, max_gb=0.001)
    assert len(model(kind, data, max_gb=0.01).endog) == len(data)
