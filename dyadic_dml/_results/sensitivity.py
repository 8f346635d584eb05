"""Bounds on the bias from an omitted confounder."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._linalg import Array
from .._messages import check_level
from .._postestimation.confounding import Confounded
from ..exceptions import SpecificationError
from .printing import PlainSummary, facts_table, figure, inference_heads, text_table


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What ``sensitivity()`` returns.

    In tables and plots it shows the fit's estimates, with intervals and p-values that allow for
    the confounder.

    Attributes
    ----------
    cf_y, cf_d, rho : float
        The confounder's strength, as given.
    """

    _found: Confounded
    cf_y: float
    cf_d: float
    rho: float
    _gains: dict[str, dict[str, Array]]
    estimator = "Sensitivity"

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._found.names)

    def _strength(self, cf_y: float, cf_d: float) -> float:
        return abs(self.rho) * math.sqrt(cf_y * cf_d / (1 - cf_d))

    @property
    def _null(self) -> Any:
        return stats.norm() if self._found.df is None else stats.t(self._found.df)

    @property
    def use_t(self) -> bool:
        return self._found.df is not None

    @property
    def params(self) -> pd.Series:
        """The fit's estimates."""
        return self._series(self._found.bound(0)[0])

    @property
    def bse(self) -> pd.Series:
        """The fit's standard errors."""
        return self._series(self._found.bound(0)[1])

    def _limits(self, strength: float, reach: float) -> Array:
        (low, low_se), (high, high_se) = self._found.bound(-strength), self._found.bound(strength)
        return np.column_stack([low - reach * low_se, high + reach * high_se])

    def bounds(self, cf_y: float | None = None, cf_d: float | None = None) -> pd.DataFrame:
        """The least and the greatest coefficient, at this or another strength.

        Parameters
        ----------
        cf_y, cf_d : float, optional
            The confounder's strength. By default as given to ``sensitivity()``.

        Returns
        -------
        DataFrame
            A row for each target, with columns ``lower`` and ``upper``.
        """
        cf_y, cf_d = self.cf_y if cf_y is None else cf_y, self.cf_d if cf_d is None else cf_d
        check_strength(cf_y, cf_d, self.rho)
        return pd.DataFrame(
            self._limits(self._strength(cf_y, cf_d), 0), self._found.names, ["lower", "upper"]
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The bounds, widened by their standard errors. With no confounder, the fit's interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            A row for each target, with the limits in columns 0 and 1.
        """
        check_level(alpha)
        limits = self._limits(self._strength(self.cf_y, self.cf_d), self._null.isf(alpha / 2))
        return pd.DataFrame(limits, self._found.names)

    @property
    def pvalues(self) -> pd.Series:
        """The least alpha at which `conf_int` leaves out zero."""
        strength = self._strength(self.cf_y, self.cf_d)
        low, high = (np.divide(*self._found.bound(sign * strength)) for sign in (-1, 1))
        return self._series(2 * self._null.sf(np.maximum(np.maximum(low, -high), 0)))

    def _robustness(self, reach: float) -> pd.Series:
        def margin(share: float, k: int) -> float:
            low, high = self._limits(self._strength(share, share), reach)[k]
            return float(max(low, -high))

        def root(k: int) -> float:
            if margin(0, k) <= 0 or margin(1 - 1e-12, k) > 0:
                return float(margin(0, k) > 0)
            return optimize.brentq(margin, 0, 1 - 1e-12, (k,), xtol=1e-14)

        return self._series(np.array([root(k) for k in range(len(self._found.names))]))

    @property
    def robustness_value(self) -> pd.Series:
        """For each target, the ``cf_y = cf_d`` at which a bound reaches zero."""
        return self._robustness(0)

    @property
    def benchmark(self) -> pd.DataFrame:
        """By control and target: the strength of each benchmark, and the change without it."""
        frames = {name: pd.DataFrame(own, self._found.names) for name, own in self._gains.items()}
        if not frames:
            return pd.DataFrame(columns=["cf_y", "cf_d", "rho", "change"])
        return pd.concat(frames, names=["control", "target"])

    def summary(self, alpha: float = 0.05) -> PlainSummary:
        """The bounds, the robustness values and the benchmarks.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        heads = inference_heads(self.use_t, alpha)[2:]
        frame = pd.concat([self.params, self.bounds(), self.conf_int(alpha)], axis=1)
        values = {
            "estimate": self.robustness_value,
            "interval": self._robustness(self._null.isf(alpha / 2)),
        }
        facts = [
            ("cf_y:", f"{self.cf_y:g}"),
            ("cf_d:", f"{self.cf_d:g}"),
            ("rho:", f"{self.rho:g}"),
        ]
        tables = [
            facts_table("Sensitivity to an Omitted Confounder", facts),
            text_table(
                frame.set_axis(["coef", "lower", "upper", *heads], axis=1).map(figure), "Bounds"
            ),
            text_table(pd.DataFrame(values).map(figure), "Robustness value"),
        ]
        if self._gains:
            found = self.benchmark
            found.index = [f"{control} on {target}" for control, target in found.index]
            tables.append(text_table(found.map(figure), "Benchmark"))
        note = (
            "The confounder explains the share cf_y of the outcome's residual variance, and cf_d "
            "of the target's. The robustness value is the share of both that would move the "
            "estimate, or its interval, to zero."
        )
        return PlainSummary(tables, [note])

    def __repr__(self) -> str:
        return str(self.summary())

    def __getstate__(self) -> dict[str, Any]:
        return {
            "found": vars(self._found),
            "strength": [self.cf_y, self.cf_d, self.rho],
            "gains": self._gains,
        }


def check_strength(cf_y: Any, cf_d: Any, rho: Any) -> None:
    if not all(isinstance(v, Real) for v in (cf_y, cf_d, rho)) or not (
        0 <= cf_y < 1 and 0 <= cf_d < 1 and abs(rho) <= 1
    ):
        raise SpecificationError(
            "cf_y and cf_d must be shares from 0 to under 1, and rho from -1 to 1."
        )
