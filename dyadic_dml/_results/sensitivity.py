"""Bounds on the bias from an omitted confounder."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from .._inference.covariances import null_distribution
from .._linalg import Array
from .._messages import check_level
from .._postestimation.confounding import Confounded
from .._version import __version__
from ..exceptions import SpecificationError
from .printing import PlainSummary, facts_table, figure, inference_heads, text_table, version_notes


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

    _fit: Confounded
    cf_y: float
    cf_d: float
    rho: float
    _benchmarks: dict[str, dict[str, Array]]
    _version: str = __version__
    estimator = "Sensitivity"

    def _series(self, values: Array) -> pd.Series:
        """Label a value for each target with the targets' names."""
        return pd.Series(values, self._fit.names)

    def _strength(self, cf_y: float, cf_d: float) -> float:
        """Return the factor by which the scale of the bias is multiplied to bound it.

        `cf_y` and `cf_d` are the shares of the outcome's and the target's residual variance that
        the confounder explains, and `rho` is the correlation of its two parts. The bias is that of
        a target's estimate, from an omitted confounder.
        """
        return abs(self.rho) * math.sqrt(cf_y * cf_d / (1 - cf_d))

    @property
    def _null(self) -> Any:
        """Return the distribution of a test statistic under the null: Student's or the normal.

        It gives the critical values and p-values for the bounds on an omitted confounder's bias.
        """
        return null_distribution(self._fit.df)

    @property
    def use_t(self) -> bool:
        """Whether intervals and p-values use Student's t, as the fit's do."""
        return self._fit.df is not None

    @property
    def params(self) -> pd.Series:
        """The fit's estimates."""
        return self._series(self._fit.bound(0)[0])

    @property
    def bse(self) -> pd.Series:
        """The fit's standard errors."""
        return self._series(self._fit.bound(0)[1])

    def _limits(self, strength: float, critical: float) -> Array:
        """Return each target's lower and upper bound under a confounder of this `strength`.

        Each bound is moved outwards by `critical` times its standard error. The shape is targets by
        2. A `critical` of 0 gives the bounds on the coefficient, and a critical value their
        interval.
        """
        (low, low_se), (high, high_se) = self._fit.bound(-strength), self._fit.bound(strength)
        return np.column_stack([low - critical * low_se, high + critical * high_se])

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
        limits = self._limits(self._strength(cf_y, cf_d), 0)
        return pd.DataFrame(limits, self._fit.names, ["lower", "upper"])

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
        return pd.DataFrame(limits, self._fit.names)

    @property
    def pvalues(self) -> pd.Series:
        """The least alpha at which `conf_int` leaves out zero."""
        strength = self._strength(self.cf_y, self.cf_d)
        low, high = (np.divide(*self._fit.bound(sign * strength)) for sign in (-1, 1))
        return self._series(2 * self._null.sf(np.maximum(np.maximum(low, -high), 0)))

    def _robustness(self, critical: float) -> pd.Series:
        """Find for each target the share ``cf_y = cf_d`` at which its bounds first include zero.

        The bounds are widened by `critical` standard errors. The share is 0 if they include zero
        with no confounder, and 1 if they never do. This is the robustness value: how strong an
        omitted confounder must be to overturn the finding.
        """

        def distance(share: float, k: int) -> float:
            """Return how far target k's bounds lie from zero, which is negative if they hold it."""
            low, high = self._limits(self._strength(share, share), critical)[k]
            return float(max(low, -high))

        shares = np.zeros(len(self._fit.names))
        for k in range(len(shares)):
            if distance(0, k) <= 0 or distance(1 - 1e-12, k) > 0:
                shares[k] = distance(0, k) > 0
            else:
                shares[k] = optimize.brentq(distance, 0, 1 - 1e-12, (k,), xtol=1e-14)
        return self._series(shares)

    @property
    def robustness_value(self) -> pd.Series:
        """For each target, the ``cf_y = cf_d`` at which a bound reaches zero."""
        return self._robustness(0)

    @property
    def benchmark(self) -> pd.DataFrame:
        """By control and target: the strength of each benchmark, and the change without it."""
        frames = {k: pd.DataFrame(table, self._fit.names) for k, table in self._benchmarks.items()}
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
        heads = ["coef", "lower", "upper", *inference_heads(self.use_t, alpha)[2:]]
        bounds = pd.concat([self.params, self.bounds(), self.conf_int(alpha)], axis=1)
        for_interval = self._robustness(self._null.isf(alpha / 2))
        robustness = pd.DataFrame({"estimate": self.robustness_value, "interval": for_interval})
        facts = [(f"{name}:", f"{getattr(self, name):g}") for name in ("cf_y", "cf_d", "rho")]
        tables = [
            facts_table("Sensitivity to an Omitted Confounder", facts),
            text_table(bounds.set_axis(heads, axis=1).map(figure), "Bounds"),
            text_table(robustness.map(figure), "Robustness value"),
        ]
        if self._benchmarks:
            benchmark = self.benchmark
            benchmark.index = [f"{control} on {target}" for control, target in benchmark.index]
            tables.append(text_table(benchmark.map(figure), "Benchmark"))
        note = (
            "The confounder explains the share cf_y of the outcome's residual variance, and cf_d "
            "of the target's. The robustness value is the share of both that would move the "
            "estimate, or its interval, to zero."
        )
        return PlainSummary(tables, [note, *version_notes(self._version)])

    def __repr__(self) -> str:
        return str(self.summary())

    def __getstate__(self) -> dict[str, Any]:
        """Return what a saved file holds, under the keys that ``restore`` reads."""
        bounds = {"found": vars(self._fit), "strength": [self.cf_y, self.cf_d, self.rho]}
        return bounds | {"gains": self._benchmarks, "version": self._version}


def check_strength(cf_y: Any, cf_d: Any, rho: Any) -> None:
    """Refuse a confounder's strength unless cf_y and cf_d are shares and rho is a correlation."""
    are_numbers = all(isinstance(value, Real) for value in (cf_y, cf_d, rho))
    if not (are_numbers and 0 <= cf_y < 1 and 0 <= cf_d < 1 and abs(rho) <= 1):
        raise SpecificationError(
            "cf_y and cf_d must be shares from 0 to under 1, and rho from -1 to 1."
        )
