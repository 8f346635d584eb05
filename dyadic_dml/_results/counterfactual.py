"""What ``counterfactual`` returns."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from .._estimators.estimate import Estimate
from .._messages import check_count, listing, plural
from .._postestimation.equilibrium.counterfactual import N_DRAWS, NewEquilibrium
from .._postestimation.equilibrium.economy import OUTCOMES
from .printing import PlainSummary, facts_table, text_table
from .summary import how_covariance_was_made


class Counterfactual:
    """The equilibrium after a change in a gravity model's regressors.

    Attributes
    ----------
    welfare, real_wage, price_index, exports, imports : DyadicResults
        Their ``params`` are the countries' percent changes. Exports and imports leave out domestic
        flows, and the countries that had none. ``bse`` comes from the delta method, and
        ``conf_int()``, ``pvalues`` and ``t_test`` from draws of the coefficients.
    flows : DataFrame
        The new flows, with exporters down and importers across. World output keeps its value.
    """

    def __init__(self, equilibrium: NewEquilibrium, results_of: Callable[[Estimate], Any]) -> None:
        self._equilibrium, self.flows = equilibrium, equilibrium.flows
        self.welfare, self.real_wage, self.price_index, self.exports, self.imports = (
            results_of(equilibrium.outcomes[name]) for name in OUTCOMES
        )

    def summary(self, alpha: float = 0.05, *, top: int | None = 15) -> PlainSummary:
        """The countries whose welfare moves most, and what was assumed.

        Parameters
        ----------
        alpha : float
            One less the confidence level of the interval for welfare.
        top : int or None
            How many countries to show. None shows all.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        if top is not None:
            check_count("top", top, 1)
        limits, assumed = self.welfare.conf_int(alpha), self._equilibrium.assumptions
        columns = {
            "welfare": self.welfare.params,
            f"[{alpha / 2:g}": limits[0],
            f"{1 - alpha / 2:g}]": limits[1],
            "real wage": self.real_wage.params,
            "prices": self.price_index.params,
            "exports": self.exports.params,
            "imports": self.imports.params,
        }
        order = self.welfare.params.abs().sort_values(ascending=False, kind="stable").index[:top]
        table = pd.DataFrame(columns).loc[order]
        facts = [
            ("Estimator:", self.welfare.estimator.removesuffix(" welfare")),
            ("Covariance Type:", self.welfare.cov_type),
            ("Countries:", f"{len(self.flows):,}"),
            ("Trade elasticity:", f"{assumed.elasticity:g}"),
            ("Deficits:", assumed.deficits),
            ("Baseline flows:", assumed.baseline),
        ]
        tables = [
            facts_table("General Equilibrium Counterfactual", facts),
            text_table(table.map("{:.3f}".format).replace("nan", "-"), "% change"),
        ]
        return PlainSummary(tables, list(self._notes(len(table))))

    def _notes(self, n_shown: int) -> Iterator[str]:
        """Yield the sentences under a summary whose table has `n_shown` countries."""
        equilibrium, n_countries = self._equilibrium, len(self.flows)
        if n_shown < n_countries:
            yield f"These are the {n_shown} of {n_countries:,} countries whose welfare moves most."
        at = ", ".join(f"{name} is {value}" for name, value in equilibrium.assumptions.at.items())
        if variables := equilibrium.changed_variables:
            pairs = plural(equilibrium.n_changed_pairs, "ordered pair")
            yield f"Changed: {listing(variables)}, for {pairs}{at and ' where '}{at}."
        else:
            yield f"No regressor was changed{at and ' where '}{at}."
        exporter, importer = self.flows.index.name, self.flows.columns.name
        yield f"Flows run from the column {exporter!r} to the column {importer!r}."
        if not equilibrium.outcomes["welfare"].is_assumed:
            yield (
                "The trade elasticity and the baseline flows are taken as known. Intervals are "
                f"percentiles over {N_DRAWS:,} draws of the coefficients, from the fit's "
                "covariance."
            )
        yield how_covariance_was_made(equilibrium.outcomes["welfare"])
        yield "The change is a pure trade cost, which raises no tariff revenue."
        if equilibrium.n_absent_pairs:
            pairs = plural(equilibrium.n_absent_pairs, "pair")
            yield f"The data have no flow for {pairs}, which count as not trading."
        if (n_blocs := equilibrium.n_blocs) > 1:
            yield f"No flow joins {n_blocs} sets of countries, so each set's output is a numeraire."
        else:
            yield "World output is the numeraire."
