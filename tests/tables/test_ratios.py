"""Exponentiated columns, and the first stage's row."""

import numpy as np
import pytest
from cases import make, model

from dyadic_dml import regression_table
from dyadic_dml.exceptions import SpecificationError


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


def test_the_first_stage_f(fit):
    iv = model("iv", make("iv"), controls=None).fit(cov_type="jackknife")
    table = regression_table([fit, iv], footer=["first_stage_f"])
    assert cells(table, "First-stage")[0] == ["F", f"{iv.first_stage.loc['d', 'F']:.3f}"]
    with pytest.raises(SpecificationError, match="none of the results has 'first_stage_f'"):
        regression_table(fit, footer=["first_stage_f"])
