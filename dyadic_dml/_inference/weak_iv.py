"""First-stage statistics and Anderson-Rubin sets, from the reduced form."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._linalg import Array, independent_columns, solve_psd

SINGULAR = (
    "The instruments cannot be tested together, since their covariance is singular: it rests on "
    "too few clusters or nodes. Use fewer instruments, or finer groups."
)


@dataclass(frozen=True)
class ReducedForms:
    """The excluded instruments' coefficients in each split.

    `coef` is splits by equations by instruments; the outcome's equation is first, then each
    endogenous target's. `cov` is splits by (equations, instruments) twice. If `pooled`, all
    splits have the covariance of their median.
    """

    coef: Array
    cov: Array
    pooled: bool = False

    def is_testable(self, equation: int) -> bool:
        """Whether the instruments' coefficients in this equation can be tested together."""
        cov = self.cov[:, equation, :, equation].mean(axis=0)
        return not np.isnan(cov).any() and len(independent_columns(cov)) == len(cov)

    def wald(self, contrast: Array) -> float:
        """The statistic for "this combination of the equations is unrelated to the instruments".

        Over splits it treats the combination as the estimate is treated: the median, with the
        pooled variance or by the median rule.
        """
        values = contrast @ self.coef
        cov = np.einsum("a,saqbr,b->sqr", contrast, self.cov, contrast)
        centre = np.median(values, axis=0)
        if self.pooled:
            return float(centre @ solve_psd(cov[0], centre))
        cov += np.einsum("sq,sr->sqr", values - centre, values - centre)
        return float(np.median([centre @ solve_psd(one, centre) for one in cov]))

    def first_stage(self) -> Array:
        """Each endogenous target's F given the others (Sanderson and Windmeijer 2016), or NaN."""
        coef = np.median(self.coef, axis=0)[1:]
        n_targets, n_instruments = coef.shape
        out = np.full(n_targets, np.nan)
        for k in (k for k in range(n_targets) if self.is_testable(k + 1)):
            others = np.delete(np.arange(n_targets), k)
            metric = solve_psd(self.cov[:, k + 1, :, k + 1].mean(axis=0), coef[others].T).T
            contrast = np.zeros(n_targets + 1)
            contrast[k + 1] = 1
            contrast[others + 1] = -solve_psd(metric @ coef[others].T, metric @ coef[k])
            out[k] = self.wald(contrast) / (n_instruments - n_targets + 1)
        return out

    def accepted(
        self, k: int, theta: Array, se: Array, critical: float
    ) -> list[tuple[float, float]]:
        """The values of target `k` that the Anderson-Rubin test accepts, as intervals.

        With several endogenous targets, a value is accepted if it is for some values of the
        others. The line is searched by angle, so an unbounded set is found as one.
        """
        others = np.delete(np.arange(len(theta)), k)

        def excess(angle: float) -> float:
            fixed = np.cos(angle) * np.concatenate([[1], -theta])
            fixed[k + 1] -= np.sin(angle) * se[k]
            return self._least(fixed, others + 1, se[others]) - critical

        angles = np.linspace(-np.pi / 2, np.pi / 2, 61 if len(others) else 721)
        inside = np.array([excess(angle) <= 0 for angle in angles])
        roots = [
            optimize.brentq(excess, *angles[n : n + 2]) for n in np.flatnonzero(np.diff(inside))
        ]
        ends = [-np.inf] * int(inside[0]) + [theta[k] + se[k] * np.tan(root) for root in roots]
        ends += [np.inf] * int(inside[-1])
        return [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]

    def _least(self, fixed: Array, free: Array, units: Array) -> float:
        """The least statistic over the contrast's `free` entries."""
        if not len(free):
            return self.wald(fixed)
        directions = np.eye(len(fixed))[free] * units[:, None]
        # Start from the GMM solution, which is exact when the variance does not move.
        coef = np.median(self.coef, axis=0)
        moved, metric = directions @ coef, np.einsum("a,saqbr,b->qr", fixed, self.cov, fixed)
        weighted = solve_psd(metric, moved.T).T
        start = -solve_psd(weighted @ moved.T, weighted @ (fixed @ coef))
        fit = optimize.minimize(lambda t: self.wald(fixed + t @ directions), start, tol=1e-4)
        return float(fit.fun)
