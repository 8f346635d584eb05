"""First-stage statistics and Anderson-Rubin sets, from the reduced form."""

from collections.abc import Callable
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

    @property
    def is_testable(self) -> bool:
        """Whether there are enough clusters or nodes to test the instruments together.

        The outcome's equation shows that. A target's may be singular only because the target is
        zero in one group, as an interaction is.
        """
        cov = self.cov[:, 0, :, 0].mean(axis=0)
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
        return self._per_target(lambda k: self.wald(self._given_others(k, k)))

    def hansen_first_stage(self) -> Array:
        """The same from Hansen's J, which equals it for one target or under classical errors.

        With robust errors `first_stage` depends on how the targets are spelt, and a group with
        strong instruments can hide one with weak ones. This has neither fault.
        """
        return self._per_target(self._overidentification)

    def _per_target(self, statistic: Callable[[int], float]) -> Array:
        """A statistic of each endogenous target's equation, over its degrees of freedom."""
        _, n_equations, n_instruments = self.coef.shape
        if not self.is_testable:
            return np.full(n_equations - 1, np.nan)
        return np.array([*map(statistic, range(1, n_equations))]) / (
            n_instruments - n_equations + 2
        )

    def _given_others(self, k: int, weighted_by: int) -> Array:
        """The contrast of equation `k` less its GMM fit on the other targets' equations.

        The GMM weights are the inverse covariance of the equation `weighted_by`.
        """
        coef = np.median(self.coef, axis=0)
        contrast, others = np.eye(len(coef))[k], np.delete(np.arange(len(coef)), [0, k])
        metric = solve_psd(self.cov[:, weighted_by, :, weighted_by].mean(axis=0), coef[others].T).T
        contrast[others] = -solve_psd(metric @ coef[others].T, metric @ coef[k])
        return contrast

    def _overidentification(self, k: int) -> float:
        """Hansen's J for "the other targets' equations explain equation `k`", in two steps.

        The first step has the outcome's weights, which no spelling of the targets changes. The
        second tests the combinations of instruments on which the others' coefficients are zero.
        """
        scale = np.sqrt(self.cov[:, 0, :, 0].mean(axis=0).diagonal())
        others = np.delete(np.median(self.coef, axis=0), [0, k], axis=0) / scale
        unused = np.linalg.qr(others.T, mode="complete")[0][:, len(others) :] / scale[:, None]
        cov = np.einsum("saqbr,qu,rv->saubv", self.cov, unused, unused, optimize=True)
        narrowed = ReducedForms(self.coef @ unused, cov, self.pooled)
        return narrowed.wald(self._given_others(k, 0))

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
