"""Marginal effects after maximum likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from .._data.prepared import Prepared
from .._design.design import Design, Rows
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._glm.changes import Change, RowEffects
from .._glm.families import Family
from .._linalg import Array
from .._messages import check_choice, check_level, listing, warn
from .._postestimation.derived import derive
from .._postestimation.plug_in import Move, plug_in_effects
from ..exceptions import DataWarning, SpecificationError
from .printing import PlainSummary, coefficient_table, facts_table


class MarginalEffects:
    """The targets' marginal effects, as ``get_margeff`` returns them.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : Series
    margeff_cov : DataFrame
    """

    def __init__(self, estimate: Estimate, at: str) -> None:
        names, cov = estimate.names, estimate.inference.cov
        self.margeff = pd.Series(estimate.params, index=names)
        self.margeff_cov = pd.DataFrame(cov, index=names, columns=names)
        self.margeff_se = pd.Series(cov.diagonal(), index=names) ** 0.5
        self.tvalues = self.margeff / self.margeff_se
        self._null = stats.t(df) if (df := estimate.inference.t_df) else stats.norm()
        self.pvalues = pd.Series(2 * self._null.sf(self.tvalues.abs()), index=names)
        self._use_t = estimate.inference.use_t
        self._facts = [
            ("Dep. Variable:", estimate.sample.outcome),
            ("At:", at),
            ("Covariance Type:", estimate.inference.cov_type),
            ("Nodes:", f"{len(estimate.sample.node_labels):,}"),
        ]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper limits, in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            A row for each effect.
        """
        check_level(alpha)
        reach = self._null.isf(alpha / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, standard errors, tests and intervals, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            A row for each effect.
        """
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
        """A printable table.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = coefficient_table(self.summary_frame(alpha), "dy/dx", self._use_t, alpha)
        return PlainSummary([facts_table("Dyadic Marginal Effects", self._facts), table], [])


def _check_available(estimate: Estimate, family: Family) -> None:
    if estimate.selects or estimate.sample.absorbed:
        raise SpecificationError(
            "get_margeff is for plain maximum likelihood: its effects are not Neyman orthogonal, "
            "and know nothing of absorbed effects. Use the fit's average_effects()."
        )
    if family.linear:
        raise SpecificationError("In a linear model the marginal effects are `params`.")


def _warn_if_shared(data: Prepared, cols: Array) -> None:
    blueprint = data.blueprint
    if shared := [v for v in blueprint.variables(cols) if len(blueprint.columns_with([v])) > 1]:
        warn(
            f"{listing(shared)} enters several columns, and get_margeff moves each alone, as "
            "statsmodels does. For the variable's own effect, use average_effects().",
            DataWarning,
        )


def _at_mean(
    change: Change, weights: Array, family: Family, linpred: Array, coef: Array
) -> RowEffects:
    """The effect at the mean row, expanded to first order in each row's distance from it."""
    mean = replace(change, end=(weights @ change.end)[None])
    moved = linpred
    if change.start is not None:
        mean, moved = replace(mean, start=mean.end - 1), linpred + change.start @ coef
    value, slope, by_coef = mean.effect(family, np.array([weights @ linpred]), coef)
    each = np.ones(len(linpred))
    return RowEffects(
        value + slope * (moved - weights @ moved), slope * each, np.outer(each, by_coef)
    )


def _move(design: Design, col: Array, at: str, dummy: bool) -> Move:
    x = design.raw(col)
    jumps = dummy and np.isin(x, (0, 1)).all()
    change = Change("", "", 1 - x, -x) if jumps else Change("", "", np.ones_like(x))
    at_mean = partial(_at_mean, change, Rows(design).weights)
    return Move(design.names[col[0]], col, at_mean if at == "mean" else change.effect)


def marginal_effects(
    spec: Specification, estimate: Estimate, at: str, method: str, dummy: bool
) -> MarginalEffects:
    """The average effect of each target's column, moved alone."""
    _check_available(estimate, spec.family)
    design = spec.design(selecting=False)
    design.matrix.check_local("get_margeff()", "Use average_effects()")
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, ("dydx",))
    assert estimate.regression.columns is not None
    cols = estimate.regression.columns[estimate.primary]
    _warn_if_shared(spec.data, cols)
    moves = [_move(design, col, at, dummy) for col in cols[:, None]]
    effects, influence = plug_in_effects(design, spec.family, estimate, moves, fixed_x=True)
    names = [move.name for move in moves]
    return MarginalEffects(derive(estimate, "average effects", names, effects, influence), at)
