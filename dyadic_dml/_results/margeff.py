"""Marginal effects after maximum likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .._design.design import Rows
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._glm.changes import Change, RowEffects
from .._glm.families import Family
from .._inference.covariances import null_distribution
from .._linalg import Array
from .._messages import check_choice, check_level, listing, warn
from .._postestimation.derived import derive
from .._postestimation.plug_in import Move, plug_in_effects
from .._postestimation.sides import departures_for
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
        self._null = null_distribution(estimate.inference.t_df)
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
        margin = self._null.isf(alpha / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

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
        letter = "t" if self._use_t else "z"
        tests = ["dy/dx", "Std. Err.", letter, f"Pr(>|{letter}|)"]
        columns = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        frame = pd.concat(columns, axis=1)
        return frame.set_axis([*tests, "Conf. Int. Low", "Conf. Int. Hi."], axis=1)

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


def _at_mean(
    change: Change, weights: Array, family: Family, linpred: Array, coef: Array
) -> RowEffects:
    """Compute the effect of `change` at the weighted mean row, spread over the rows for averaging.

    Each row gets that effect plus its derivative times the row's distance from the mean, in the
    linear predictor `linpred`. The values then average to the effect at the mean, and vary as its
    influence function does. `coef` has the coefficient of the one column that moves. For a dummy
    the distance leaves that column out, since it is set to 0 and 1 whatever its mean is.
    """
    at_mean, position = replace(change, end=(weights @ change.end)[None]), linpred
    if change.start is not None:
        at_mean, position = replace(at_mean, start=at_mean.end - 1), linpred + change.start @ coef
    value, slope, by_coef = at_mean.effect(family, np.array([weights @ linpred]), coef)
    ones, distance = np.ones(len(linpred)), position - weights @ position
    return RowEffects(value + slope * distance, slope * ones, np.outer(ones, by_coef))


def marginal_effects(
    spec: Specification, estimate: Estimate, at: str, method: str, dummy: bool
) -> MarginalEffects:
    """Estimate the effect of each target's column, moved alone. See ``get_margeff``."""
    if estimate.selects or estimate.sample.absorbed:
        raise SpecificationError(
            "get_margeff is for plain maximum likelihood: its effects are not Neyman orthogonal, "
            "and know nothing of absorbed effects. Use the fit's average_effects()."
        )
    if spec.family.linear:
        raise SpecificationError("In a linear model the marginal effects are `params`.")
    design, blueprint = spec.design(selecting=False), spec.data.blueprint
    design.matrix.check_local("get_margeff()", "Use average_effects()")
    check_choice("at", at, ("overall", "mean"))
    check_choice("method", method, ("dydx",))
    assert estimate.regression.columns is not None
    cols, moves = estimate.regression.columns[estimate.primary], []
    if shared := [v for v in blueprint.variables(cols) if len(blueprint.columns_with([v])) > 1]:
        warn(
            f"{listing(shared)} enters several columns, and get_margeff moves each alone, as "
            "statsmodels does. For the variable's own effect, use average_effects().",
            DataWarning,
        )
    for col in cols[:, None]:
        x = design.raw(col)
        is_discrete = dummy and np.isin(x, (0, 1)).all()
        change = Change("", "", 1 - x, -x) if is_discrete else Change("", "", np.ones_like(x))
        effect = partial(_at_mean, change, Rows(design).weights) if at == "mean" else change.effect
        sides = partial(departures_for, change, col, spec.data)
        moves.append(Move(design.names[col[0]], col, effect, sides))
    effects, influence = plug_in_effects(design, spec.family, estimate, moves, fixed_x=True)
    names = [move.name for move in moves]
    return MarginalEffects(derive(estimate, "average effects", names, effects, influence), at)
