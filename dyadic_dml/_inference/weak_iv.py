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
#: The search for an Anderson-Rubin set steps by a quarter of a degree. With several endogenous
#: targets each step is a minimisation, so it steps by three degrees.
_ANGLES, _FEW_ANGLES = 721, 61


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
        """Return Wald's statistic that the instruments do not enter a combination of equations.

        `contrast` has a weight for each equation. Over splits the combination is treated as the
        estimate is: its median is tested, with the pooled variance or by the median rule.
        """
        values = contrast @ self.coef
        cov = np.einsum("a,saqbr,b->sqr", contrast, self.cov, contrast)
        centre = np.median(values, axis=0)
        if self.pooled:
            return float(centre @ solve_psd(cov[0], centre))
        cov += np.einsum("sq,sr->sqr", values - centre, values - centre)
        return float(np.median([centre @ solve_psd(split_cov, centre) for split_cov in cov]))

    def first_stage(self) -> Array:
        """Return each endogenous target's F given the others (Sanderson and Windmeijer 2016)."""
        return self._per_target(lambda k: self.wald(self._given_others(k, k)))

    def hansen_first_stage(self) -> Array:
        """Return each endogenous target's first-stage F in the form of Hansen's J, or NaN.

        It equals `first_stage` for one target or under classical errors. With robust errors that
        one depends on how the targets are spelt, and a group with strong instruments can hide one
        with weak ones. This has neither fault.
        """
        return self._per_target(self._overidentification)

    def _per_target(self, statistic: Callable[[int], float]) -> Array:
        """Turn a chi-square `statistic` of each endogenous target's equation, 1, 2, ..., into an F.

        The degrees of freedom are the number of instruments less that of the other endogenous
        targets. All are NaN if there are too few clusters to test the instruments together. These
        are the first-stage F statistics, by which weak instruments are judged.
        """
        _, n_equations, n_instruments = self.coef.shape
        if not self.is_testable:
            return np.full(n_equations - 1, np.nan)
        df = n_instruments - n_equations + 2
        return np.array([statistic(k) / df for k in range(1, n_equations)])

    def _given_others(self, k: int, weighted_by: int) -> Array:
        """Return the contrast that gives equation `k` less its fit on the other targets'.

        Equation 0 is the outcome's, and gets no weight. The fit is by GMM on the instruments'
        coefficients, weighted by the inverse covariance of the equation `weighted_by`. A Wald test
        of this contrast says how strong target `k`'s instruments are, given the other targets.
        """
        coef = np.median(self.coef, axis=0)
        contrast, others = np.eye(len(coef))[k], np.delete(np.arange(len(coef)), [0, k])
        metric = solve_psd(self.cov[:, weighted_by, :, weighted_by].mean(axis=0), coef[others].T).T
        contrast[others] = -solve_psd(metric @ coef[others].T, metric @ coef[k])
        return contrast

    def _overidentification(self, k: int) -> float:
        """Return Hansen's J for "the other targets' first stages explain the first stage `k`".

        A small J means that the instruments cannot tell this target from the others. It takes two
        steps. The first has the outcome's weights, which no spelling of the targets changes. The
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
        """Return the values of target `k` that the Anderson-Rubin test accepts, as intervals.

        `theta` and `se` are the endogenous targets' estimates and standard errors. With several, a
        value is accepted if it is for some values of the others. The line is searched as ``theta +
        se * tan(angle)``, so an unbounded set is found as one.
        """
        others = np.delete(np.arange(len(theta)), k)

        def excess(angle: float) -> float:
            """Return the statistic less its critical value, at ``theta + se * tan(angle)``.

            The contrast is scaled by the cosine, which keeps it finite and changes no statistic.
            """
            fixed = np.cos(angle) * np.concatenate([[1], -theta])
            fixed[k + 1] -= np.sin(angle) * se[k]
            return self._least_wald(fixed, others + 1, se[others]) - critical

        angles = np.linspace(-np.pi / 2, np.pi / 2, _FEW_ANGLES if len(others) else _ANGLES)
        inside = np.array([excess(angle) <= 0 for angle in angles])
        crossings = np.flatnonzero(np.diff(inside))
        roots = [optimize.brentq(excess, *angles[n : n + 2]) for n in crossings]
        ends = [-np.inf] * int(inside[0]) + [theta[k] + se[k] * np.tan(root) for root in roots]
        ends += [np.inf] * int(inside[-1])
        return [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]

    def _least_wald(self, fixed: Array, free: Array, units: Array) -> float:
        """Minimise Wald's statistic over the entries `free` of a contrast, which starts as `fixed`.

        Those entries stand for the other endogenous targets' coefficients, which the Anderson-Rubin
        test of one target leaves open. `units` are their standard errors, and scale the search.
        """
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
