"""Marginal effects after maximum likelihood."""

import numpy as np
import pandas as pd
from scipy import stats

from .._data.prepared import Prepared
from .._design.design import Rows
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._glm.families import GAUSSIAN, Family
from .._inference.margins import margins
from .._inference.sandwich import Sandwich
from .._linalg import Array, solve_psd
from .._messages import check_choice, check_level, listing, warn
from ..exceptions import DataWarning, SpecificationError
from .printing import PlainSummary, coefficient_table, facts_table


class MarginalEffects:
    """The targets' marginal effects, as ``get_margeff`` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
    margeff_cov : DataFrame
    """

    def __init__(
        self, names: list[str], effects: Array, cov: Array, estimate: Estimate, at: str
    ) -> None:
        self.margeff = pd.Series(effects, index=names)
        self.margeff_cov = pd.DataFrame(cov, index=names, columns=names)
        self.margeff_se = pd.Series(cov.diagonal(), index=names) ** 0.5
        self.tvalues = self.margeff / self.margeff_se
        self._null = stats.t(estimate.df_inference) if estimate.use_t else stats.norm()
        self.pvalues = pd.Series(2 * self._null.sf(self.tvalues.abs()), index=names)
        self._use_t = estimate.use_t
        self._facts = [
            ("Dep. Variable:", estimate.outcome),
            ("At:", at),
            ("Covariance Type:", estimate.cov_type),
            ("Nodes:", f"{len(estimate.node_labels):,}"),
        ]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1."""
        check_level(alpha)
        reach = self._null.isf(alpha / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and intervals, under statsmodels' column names."""
        letter, limits = "t" if self._use_t else "z", self.conf_int(alpha)
        return pd.DataFrame(
            {
                "dy/dx": self.margeff,
                "Std. Err.": self.margeff_se,
                letter: self.tvalues,
                f"Pr(>|{letter}|)": self.pvalues,
                "Conf. Int. Low": limits[0],
                "Conf. Int. Hi.": limits[1],
            }
        )

    def summary(self, alpha: float = 0.05) -> PlainSummary:
        """A printable table."""
        table = coefficient_table(self.summary_frame(alpha), "dy/dx", self._use_t, alpha)
        return PlainSummary([facts_table("Dyadic Marginal Effects", self._facts), table], [])


def _check_available(estimate: Estimate, family: Family) -> None:
    if estimate.method != "mle" or estimate.absorbed or estimate.estimand:
        raise SpecificationError(
            "get_margeff is for plain maximum likelihood: its effects are not Neyman orthogonal, "
            "and know nothing of absorbed effects. Use the fit's average_effects()."
        )
    if family is GAUSSIAN:
        raise SpecificationError("In a linear model the marginal effects are `params`.")


def _warn_if_shared(data: Prepared, cols: Array) -> None:
    blueprint = data.blueprint
    if shared := [v for v in blueprint.variables(cols) if len(blueprint.columns_with([v])) > 1]:
        warn(
            f"{listing(shared)} enters several columns, and get_margeff moves each alone, as "
            "statsmodels does. For the variable's own effect, use average_effects().",
            DataWarning,
        )


def marginal_effects(
    spec: Specification, estimate: Estimate, at: str, method: str, dummy: bool
) -> MarginalEffects:
    """Effects whose errors add the coefficients' influence to that of averaging over the sample."""
    _check_available(estimate, spec.family)
    data, family = spec.with_rows().data, spec.family
    data.design.matrix.check_local("get_margeff()", "Use average_effects()")
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, ("dydx",))
    assert estimate.columns is not None
    design, wanted = data.design, np.flatnonzero(estimate.primary)
    _warn_if_shared(data, estimate.columns[wanted])
    x, coef, offset = (
        design.raw(estimate.columns),
        estimate.params,
        Rows(design).offset + np.zeros(len(design)),
    )
    weights = np.ones(len(x)) if design.weights is None else design.weights
    weights = weights / weights.sum()
    discrete = np.array([dummy and np.isin(x[:, k], (0, 1)).all() for k in wanted], dtype=bool)
    found = margins(family, x, coef, offset, weights, wanted, discrete, at)
    if estimate.cov_type == "nonrobust":
        cov = found.gradient @ estimate.cov @ found.gradient.T
    else:
        _, residual, curvature = family.loss_grad_hess(design.y, x @ coef + offset)
        gradient = found.gradient
        if data.has_intercept:
            # The same algebra on the shifted columns, whose Hessian keeps its digits.
            x -= design.shift[estimate.columns]
            gradient = (
                gradient - gradient[:, estimate.columns == 0] * design.shift[estimate.columns]
            )
        passed_on = solve_psd((x.T * (weights * curvature)) @ x, gradient.T)
        rows = weights[:, None] * (found.deviations + residual[:, None] * (x @ passed_on))
        parts = Sandwich.from_scores(design.network, rows.__getitem__, np.eye(len(wanted)))
        if estimate.cov_type == "jackknife":
            sums = design.network.node_sums(weights[:, None] * found.deviations)
            averaging = sums / (1 - design.network.node_sums(weights))[:, None]
            cov = parts.jackknife(estimate.influence @ found.gradient.T + averaging, wanted >= 0)
        else:
            cov = parts.covariance(estimate.cov_type, estimate.psd or "repair", wanted >= 0)[0]
    return MarginalEffects([estimate.names[k] for k in wanted], found.effects, cov, estimate, at)
