"""An interaction and a square in raw units, from the fit to the table."""

import numpy as np
import pandas as pd
import pytest
from cases import make
from numpy.testing import assert_allclose

from dyadic_dml import dyadic_logit, plots, regression_table
from dyadic_dml.exceptions import DataWarning, SplitWarning
from dyadic_dml.replication import load_fta

pytestmark = pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CovarianceWarning")

CONTROLS = (
    "tdiff + colony + col45 + comcol + comlang_off + comlang_ethno + comleg_pretrans + comrelig + "
    "comrelig_2 + comrelig_3 + comlang_off:comrelig + comcol:comrelig"
)


@pytest.fixture(scope="module")
def data():
    frame = make("logit", 40)
    return frame.assign(km=5000 + 2000 * frame["d"], g=np.where(frame["x1"] > 0, "a", "b"))


@pytest.mark.parametrize("method", ["mle", "double-selection"])
def test_the_jackknife_of_a_slope_is_near_refitting(public_data, method):
    frame = load_fta(public_data / "fta").frame
    kinds = np.select(
        [frame["sibling"] == 1, frame["comleg_posttrans"] == 1], ["sibling", "same law"], "other"
    )
    model = dyadic_logit(
        "fta ~ dist * kind + I(dist ** 2)",
        frame.assign(kind=kinds),
        always="size + similarity + endowment + I(endowment ** 2)",
        controls=CONTROLS,
    )
    quick, exact = (
        model.fit(method=method, cov_type="jackknife", cov_kwds={"exact": exact}).combine(
            "dist + 15.2 * I(dist ** 2)"
        )
        for exact in (False, True)
    )
    assert_allclose(quick.bse, exact.bse, rtol=0.1)


def test_a_wild_split_is_warned_of(public_data):
    frame = pd.read_csv(public_data / "studies" / "russett_oneal.csv.gz")
    frame["kind"] = np.where(frame["noncontg"] == -1, "neighbours", "distant")
    controls = "allies + lcaprat2 + smldep + smigoabi + logdstab + minrpwrs + bs(py, df=4)"
    model = dyadic_logit(
        "dispute1 ~ smldmat * kind + I(smldmat ** 2)",
        frame,
        ("statea", "stateb"),
        controls=f"{controls} + I((year - 1950) / 30)",
    )
    with pytest.warns(SplitWarning, match="One split is far from the others"):
        wild = model.fit()
    assert wild.bse["smldmat"] > 2 * model.fit(rng=1).bse["smldmat"]


@pytest.mark.parametrize("square", ["km:km", "km * km"])
def test_a_square_written_as_an_interaction_is_warned_of(data, square):
    with pytest.warns(DataWarning, match=r"is just km.*I\(km \*\* 2\)"):
        dyadic_logit(f"y ~ {square}", data)


def test_an_elasticity_needs_a_variable_of_one_sign(data):
    fit = dyadic_logit("y ~ d + I(x1 ** 2)", data).fit()
    with pytest.warns(DataWarning, match="'d' takes both signs"):
        fit.average_effects("d", elasticity=True)


def test_a_groups_effect_does_not_share_the_interactions_row(data):
    fit = dyadic_logit("y ~ km * g", data).fit()
    labels = {"km": "Distance", "g": "Group"}
    table = str(regression_table([fit, fit.average_effects("km", by="g")], labels=labels))
    assert "Distance \N{MULTIPLICATION SIGN} Group: b" in table and "Distance, Group: b" in table


def test_a_combined_ratio_prints_as_the_tables_own(data):
    fit = dyadic_logit("y ~ km + I(km ** 2) + x1", data).fit()
    combine = {"ratio": "exp(x1)", "sum": "x1"}
    table = str(regression_table(fit, exponentiate=True, stat="ci", combine=combine, footer=[]))
    lines = [line.split() for line in table.splitlines()]
    own, ratio, total = (
        next(line[1:] + lines[k + 1] for k, line in enumerate(lines) if line[:1] == [name])
        for name in ("x1", "ratio", "sum")
    )
    assert own == ratio == total
    assert "[1.000, 1.000]" not in table


def test_a_square_may_be_typed_as_in_the_formula(data):
    fit = dyadic_logit("y ~ I(d**2) * x1", data).fit()
    assert_allclose(fit.combine("I(d**2) + x1:I(d**2)").params, fit.params.iloc[[1, 3]].sum())
    assert_allclose(fit.t_test("I(d**2) = 0").effect, fit.params["I(d ** 2)"])


def test_an_interaction_is_named_in_either_order(data):
    first, second = (
        dyadic_logit(f"y ~ {terms}", data).fit(cov_type="jackknife") for terms in ("km*g", "g*km")
    )
    name = "km:g[T.b]"
    assert name in first.params and name not in second.params
    for hypothesis in (f"{name} = 0", f"`{name}` = 0", {name: 0}):
        assert_allclose(second.t_test(hypothesis).tvalue, first.tvalues[name], rtol=1e-6)
    assert_allclose(second.cov_params(column=name), first.bse[name] ** 2, rtol=1e-6)
    tests = second.wald_test_terms(combine_terms=["km:g"]).table
    assert_allclose(tests.loc["km:g", "pvalue"], first.pvalues[name], rtol=1e-6)
    for term in (name, "km:g"):
        assert second.romano_wolf(terms=term, n_boot=200).index.tolist() == ["g[T.b]:km"]
    rows = [label.get_text() for label in plots.coefficients([first, second]).get_yticklabels()]
    assert rows == first.params.index[1:].tolist()
    for term in (name, "g[T.b]:km"):
        for fits in ([first, second], [first, first]):
            frame = plots.coefficient_frame(fits, [term])
            assert frame["term"].tolist() == [fit.params.index[-1] for fit in fits]
            assert_allclose(frame["estimate"], first.params[name], rtol=1e-6)
