"""The nodes for which the jackknife's one Newton step is not enough, and what is done for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._design.design import CONSTANT, Design, Rows
from .._fixef.demean import Demeaner
from .._fixef.leave_out import exact_downdates, gram_downdates
from .._glm.families import Family
from .._inference.jackknife import LeaveOut
from .._linalg import Array, solve_psd
from ..exceptions import EstimationError

#: A step is not enough if it is off by this share of the root of the nodes' squared changes.
#: That moves a standard error by about 5% at most.
_OFF = 0.05
#: A hub has this leverage, or five times the 2 / N of an average node. Without one, steps' errors
#: do not add up, and each may be twice as large.
_HUB = 0.3
#: A node whose changes are all under this share of that root cannot be so far off, unless its
#: step is wrong by a fifth. It is judged by its leverage alone, which needs no pass over the rows.
_LARGE = 0.25
#: An approximate downdate's error grows by 1 / (1 - leverage), which is four times from here.
_NEARLY_ALL = 0.75


def under_effects(
    demeaner: Demeaner, columns: Array, solve: Callable[[Array], LeaveOut]
) -> LeaveOut:
    """`solve` on the downdates of demeaned `columns`, made exact for nodes of high leverage."""
    downdates, exact = gram_downdates(demeaner, columns)
    found = solve(downdates)
    if not len(nodes := np.flatnonzero((found.leverage > _NEARLY_ALL).any(axis=1) & ~exact)):
        return found
    downdates[nodes] = exact_downdates(demeaner, columns, nodes)
    return solve(downdates)


@dataclass(frozen=True)
class Refits:
    """A likelihood's maximum on `rows`, at which the columns `cols` give `linpred`.

    `fit` gives the columns that a design identifies, and their coefficients. Those of interest
    are at the places `watched`.
    """

    rows: Rows
    family: Family
    cols: Array
    linpred: Array
    watched: Array
    #: The number of absorbed effects that are free.
    n_effects: int
    fit: Callable[[Family, Design], tuple[Array, Array]]

    @cached_property
    def _curvature(self) -> tuple[Array, Array]:
        """The rows' weighted curvature, and the size of its derivative in the linear predictor."""
        low, middle, high = (
            self.rows.weights * self.family.loss_grad_hess(self.rows.y, self.linpred + h)[2]
            for h in (-1e-3, 0, 1e-3)
        )
        return middle, np.abs(high - low) / 2e-3

    @property
    def _is_fragile(self) -> bool:
        """Whether it is a binary model with an effect for each pair.

        Those rest on a few rows, and can run far off without a node, which no step foresees.
        """
        return self.family.binary and len(self.cols) + self.n_effects >= self.rows.n_pairs

    def _moves_the_level(self) -> Array:
        """Flags for the nodes that move the constant by over `_OFF`, if one does by thrice that.

        Such a node holds much of a flow. Its step can be small and far off, as the difference of
        two large ones.
        """
        if not self.family.nonnegative:
            return np.zeros(self.rows.network.n_nodes, dtype=bool)
        rows, curvature = self.rows, self._curvature[0]
        residual = rows.weights * self.family.residual(rows.y, self.linpred)
        rest = curvature.sum() - rows.network.node_sums(curvature)
        sums = np.abs(rows.network.node_sums(residual))
        return (sums > _OFF * rest) & (sums > 3 * _OFF * rest).any()

    def _relative_error(self, move: Array) -> float:
        """Of a Newton step that moves the linear predictor so: half the change in curvature."""
        (curvature, slope), squares = self._curvature, move**2
        return float(slope @ (squares * np.abs(move)) / max(curvature @ squares, 1e-300) / 2)

    def refined(self, steps: LeaveOut, bread: Array, times: Callable[[Array], Array]) -> LeaveOut:
        """`steps`, with refits in place of those that are off.

        `bread` is the inverse Hessian of the watched coefficients. `times` gives the linear
        predictor's response to a score for them, with all other coefficients adjusting.

        A step can be off since the curvature changes along it, or since the effects or controls
        move far without the node. On real networks the second costs under a third of its leverage.
        """
        if not len(self.watched):
            return steps
        changes, unidentified = steps.changes.copy(), steps.unidentified.copy()
        size, errors = np.abs(changes[:, self.watched]), steps.leverage[:, self.watched] / 3
        n_nodes = np.count_nonzero(changes.any(axis=1)) or 1
        dominant = self._moves_the_level()
        has_hub = dominant.any() or steps.leverage.max(initial=0) > min(_HUB, 10 / n_nodes)
        off = _OFF if has_hub else 2 * _OFF
        errors = errors + self._is_fragile * (size > _LARGE * np.linalg.norm(size, axis=0))
        judged, refitted = np.zeros((2, len(changes)), dtype=bool)
        # A wild step hides the others until it is replaced, hence the rounds.
        while True:
            scale = np.linalg.norm(changes[:, self.watched], axis=0)
            known = size * ~unidentified[:, self.watched]
            for node in np.flatnonzero((known > _LARGE * scale).any(axis=1) & ~judged).tolist():
                move = times(solve_psd(bread, steps.changes[node, self.watched]))
                errors[node] = np.maximum(errors[node], self._relative_error(move))
                judged[node] = True
            doubtful = ((known * errors > off * scale).any(axis=1) | dominant) & ~refitted
            if not doubtful.any():
                return replace(steps, changes=changes, unidentified=unidentified)
            for node in np.flatnonzero(doubtful).tolist():
                found, refitted[node] = self._change_without(node), True
                unidentified[node] |= np.isnan(found)
                found = np.where(unidentified[node], changes[node], found)
                if (np.abs(found - changes[node])[self.watched] > off * scale).any():
                    changes[node] = found

    def _change_without(self, node: int) -> Array:
        """The estimate less that without the node; NaN where there is none.

        With the fit as an offset, a column that is left out keeps its coefficient.
        """
        rows, changes = self.rows, np.full(len(self.rows.design.names), np.nan)
        rest = np.flatnonzero(~rows.network.touches(node))
        # Those of interest come last, so that they are the ones to go if others span them.
        others = np.delete(self.cols, self.watched)
        design = replace(
            rows.design.take(rows.positions[rest], rows.network.take(rest)),
            targets=self.cols[:0], always=others[others != CONSTANT],
            controls=self.cols[self.watched], offset=self.linpred[rest],
        )  # fmt: skip
        try:
            kept, coef = self.fit(self.family, design)
        except EstimationError:  # The other rows are too few, or all separated.
            return changes[self.cols]
        changes[kept] = -coef
        return changes[self.cols]
