"""Exponentiated columns, and the first stage's row."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import make, model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from dyadic_dml import regression_table
from dyadic_dml.exceptions import DataWarning, SpecificationError


@pytest.fixture(scope="module")
def fit():
    return model("logit", make("logit"), controls=None).fit(cov_type="pair")


def cells(table, term="d"):
    lines = table.as_text().splitlines()
    place = next(k for k, line in enumerate(lines) if line.split()[:1] == [term])
    return lines[place].split()[1:], lines[place + 1].split()


def test_ratios_have_delta_method_errors_and_the_coefficient_s_stars(fit):
    table = regression_table([fit, fit], exponentiate=[True, False])
    (ratio, plain), (error, _) = cells(table)
    assert ratio == f"{np.exp(fit.params['d']):.3f}" + "*" * plain.count("*") and "*" in plain
    assert error == f"({np.exp(fit.params['d']) * fit.bse['d']:.3f})"
    assert "Exponentiated coefficients in (1), with delta" in " ".join(table.as_text().split())


def test_intervals_are_exponentiated_and_t_ratios_are_not(fit):
    low, high = np.exp(fit.conf_int().loc["d"])
    assert cells(regression_table(fit, exponentiate=True, stat="ci"))[1] == [
        f"[{low:.3f},",
        f"{high:.3f}]",
    ]
    assert cells(regression_table(fit, exponentiate=True, stat="t"))[1] == [
        f"({fit.tvalues['d']:.3f})"
    ]


@pytest.mark.parametrize("given", ["yes", [True], [1, 0]])
def test_other_values_are_refused(fit, given):
    with pytest.raises(SpecificationError, match="exponentiate"):
        regression_table([fit, fit], exponentiate=given)


def _counts():
    rng, data = np.random.default_rng(0), make("poisson")
    counts = rng.poisson(np.exp(1 + 0.3 * data["d"]) * rng.gamma(2, 0.5, len(data)))
    return data.assign(y=counts, rank=np.minimum(counts, 2), share=(counts + 1) / (counts + 5))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("build", "ancillary"),
    [
        (lambda f: smf.negativebinomial("y ~ d", f), ["alpha"]),
        (lambda f: sm.GeneralizedPoisson.from_formula("y ~ d", f), ["alpha"]),
        (lambda f: sm.ZeroInflatedPoisson(f["y"], f[["d"]], inflation="probit"), ["inflate_const"]),
        (lambda f: OrderedModel(f["rank"].astype(int), f[["d"]], distr="logit"), ["0/1", "1/2"]),
        (lambda f: BetaModel.from_formula("share ~ d", f), ["precision"]),
        (lambda f: smf.mixedlm("np.log(share) ~ d", f, groups="node_i"), ["node_i Var"]),
        (lambda f: smf.glm("share ~ d", f, family=sm.families.Gamma(sm.families.links.Log())), []),
    ],
)
def test_ancillary_parameters_stay_as_they_are(build, ancillary):
    fit = build(_counts()).fit(disp=0)
    table = regression_table(fit, exponentiate=True, stars=False, digits=6)
    text = " ".join(table.as_text().split())
    for name, value in fit.params.items():
        assert f"{name} {value if name in ancillary else np.exp(value):.6f}" in text
    assert (f"Not exponentiated: {', '.join(ancillary)}." in text) == bool(ancillary)


def test_what_is_not_a_log_ratio_is_refused(fit):
    data = make("logit")
    probit = sm.families.Binomial(sm.families.links.Probit())
    for other in (
        fit.average_effects(),
        model("probit", data, controls=None).fit(),
        model("ols", data, controls=None).fit(),
        smf.probit("y ~ d", data).fit(disp=0),
        smf.glm("y ~ d", data, family=probit).fit(),
        OrderedModel.from_formula("rank ~ d", _counts()).fit(disp=0),
    ):
        with pytest.raises(SpecificationError, match=r"Result 2 .* not logs of ratios"):
            regression_table([fit, other], exponentiate=True)
        regression_table([fit, other], exponentiate=[True, False])


def test_a_linear_model_gives_ratios_if_its_outcome_is_a_log():
    logged = model("ols", _counts(), "np.log(share) ~ d", controls=None).fit()
    ratio = f"{np.exp(logged.params['d']):.3f}"
    assert cells(regression_table(logged, exponentiate=True, stars=False))[0] == [ratio]
    with pytest.warns(DataWarning, match="only if the outcome is a natural log"):
        regression_table(smf.ols("y ~ d", _counts()).fit(), exponentiate=True)


def test_only_a_whole_natural_log_is_exponentiated_in_silence():
    def table(outcome):
        return regression_table(smf.ols(f"{outcome} ~ d", _counts()).fit(), exponentiate=True)

    for outcome in (
        "np.log(100 * share)",
        "I(np.log1p(y))",
        "I(np.log(share) - np.log(1 - share))",
    ):
        table(outcome)
    for rest in ("* 100", "/ np.log(10)", "** 2", "- y"):
        with pytest.warns(DataWarning, match="natural log"):
            table(f"I(np.log(share) {rest})")


@pytest.mark.parametrize("stat", ["se", "t", "ci"])
@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_t_test_shows_the_distance_from_its_null(stat, exponentiate):
    data = make("logit")
    plain = smf.logit("y ~ d", data).fit(disp=0)
    shifted = smf.logit("y ~ d", data, offset=0.75 * data["d"]).fit(disp=0)
    tests = {"Less": [plain.t_test("d = 0.75")]}
    table = regression_table(shifted, extra_rows=tests, stat=stat, exponentiate=exponentiate)
    assert cells(table, "Less") == cells(table)


def test_a_t_test_in_an_extra_row_is_printed_as_a_coefficient(fit):
    for options in ({}, {"stat": "ci"}, {"stat": "t", "exponentiate": True}):
        table = regression_table(fit, extra_rows={"Same": [fit.t_test("d")]}, **options)
        assert cells(table, "Same") == cells(table)
    joint = fit.wald_test("d, Intercept")
    table = regression_table(fit, extra_rows={"p": [joint.pvalue]})
    assert (
        cells(table, "p")[0][0]
        == cells(regression_table(fit, extra_rows={"p": [float(joint.pvalue)]}), "p")[0][0]
    )
    for value in (joint, fit.t_test("d, Intercept"), fit, fit.params):
        with pytest.raises(SpecificationError, match=r"extra_rows\['Test'\]"):
            regression_table(fit, extra_rows={"Test": [value]})


def test_the_first_stage_f(fit):
    iv = model("iv", make("iv"), controls=None).fit(cov_type="jackknife")
    table = regression_table([fit, iv], footer=["first_stage_f"])
    assert cells(table, "First-stage")[0] == ["F", f"{iv.first_stage.loc['d', 'F']:.3f}"]
    with pytest.raises(SpecificationError, match="none of the results has 'first_stage_f'"):
        regression_table(fit, footer=["first_stage_f"])
