"""A family, a covariance and a method, each defined here alone, obey the laws.

docs/architecture.rst shows the marked parts.
"""

from dataclasses import replace

import grid
import laws
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from test_laws import obeys

from dyadic_dml import dyadic_logit, regression_table
from dyadic_dml._estimators.unpenalised import fit_unpenalised
from dyadic_dml._glm.families import UNIT, Family
from dyadic_dml._inference.covariances import COVARIANCES, JACKKNIFE, Variance
from dyadic_dml._inference.jackknife import jackknife_variance
from dyadic_dml._methods import METHODS, MLE
from dyadic_dml._models.base import PairModel
from dyadic_dml.exceptions import SpecificationError


# A family
class Cloglog(Family):
    name, support, log_link = "cloglog", UNIT, False
    estimator, loss_name, bias_formula = "MLE", "log loss", None

    def hazard(self, linpred):
        return np.exp(np.clip(linpred, -300, 6))

    def mean(self, linpred):
        return -np.expm1(-self.hazard(linpred))

    def link(self, mean):
        return np.log(-np.log1p(-mean))

    def mean_deriv(self, linpred):
        return self.hazard(linpred) * np.exp(-self.hazard(linpred))

    def mean_deriv2(self, linpred):
        return self.mean_deriv(linpred) * (1 - self.hazard(linpred))

    def score_weight(self, linpred):
        return self.hazard(linpred) / self.mean(linpred)

    def loss_grad_hess(self, y, linpred):
        h, w = self.hazard(linpred), self.score_weight(linpred)
        loss = (1 - y) * h - y * np.log(self.mean(linpred))
        ones = w * np.exp(-h)
        return loss, y * ones - (1 - y) * h, y * ones * (w - 1) + (1 - y) * h


class DyadicCloglog(PairModel):
    _family, _title = Cloglog(), "Cloglog"


# A covariance
def plain_jackknife(fit, psd):
    changes = fit.leave_out().changes
    return Variance(jackknife_variance(changes), changes)


CR3 = replace(
    JACKKNIFE,
    name="CR3",
    label="CR3",
    description="come from a jackknife that counts each pair twice",
    formula=plain_jackknife,
)


# A method
def fit_short(spec, options):
    design = replace(spec.data.design, controls=spec.data.design.controls[:0])
    return fit_unpenalised(replace(spec, data=replace(spec.data, design=design)), options)


SHORT = replace(
    MLE,
    name="short",
    suffix=" short",
    label=lambda *_: "no candidates",
    fit=fit_short,
    fits_in_batches=False,
)
# The end


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(COVARIANCES, CR3.name, CR3)
    monkeypatch.setitem(METHODS, SHORT.name, SHORT)
    monkeypatch.setitem(grid.MODELS, "cloglog", (DyadicCloglog.from_formula, "link", {}))
    monkeypatch.setitem(grid.COVARIANCES, "CR3", {"cov_type": "CR3"})
    monkeypatch.setitem(grid.METHODS, "short", {"method": "short"})
    monkeypatch.setitem(laws.FAMILIES, "cloglog", sm.families.Binomial(sm.families.links.CLogLog()))


CELLS = [
    "cloglog, mle, jackknife, two-way, weights, offset, complete",
    "cloglog, selection, dyadic, no effects, no weights, no offset, hubs",
    "cloglog, within, dyadic, no effects, weights, no offset, bipartite",
    "ols, mle, CR3, nodes and years, weights, no offset, sparse",
    "iv, selection, CR3, no effects, no weights, offset, complete",
    "poisson, short, pair, two-way, no weights, offset, flows",
]


@pytest.mark.parametrize("cell", CELLS)
def test_it_obeys_the_laws(cell):
    obeys(grid.Cell(*cell.split(", ")))


def test_a_family_gets_no_correction_that_it_does_not_name():
    model = DyadicCloglog.from_formula("link ~ d | i + j", grid.network("complete"), ("i", "j"))
    with pytest.raises(SpecificationError, match="No correction is known for the cloglog"):
        model.fit(bias_correction=True)


def test_summaries_and_tables_name_them():
    data, nodes = grid.network("complete"), ("i", "j")
    fit = DyadicCloglog.from_formula("link ~ d", data, nodes, controls="x2").fit(
        method="short", cov_type="CR3"
    )
    for words in ("Dyadic Cloglog short Results", "no candidates", "counts each pair twice"):
        assert words in " ".join(str(fit.summary()).split())
    table = str(regression_table([fit, dyadic_logit("link ~ d", data, nodes).fit()]))
    assert "Cloglog short" in table and "CR3" in table
    family = laws.FAMILIES["cloglog"]
    assert_allclose(
        fit.params, sm.GLM.from_formula("link ~ d", data, family=family).fit().params, 1e-6
    )
