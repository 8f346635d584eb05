"""The nodes for which the jackknife's one Newton step is not enough, and what is done for them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .._design.design import CONSTANT, Design, Rows
from .._fixef.leave_out import Downdates
from .._glm.families import Family
from .._inference.jackknife import LeaveOut
from .._linalg import Array, solve_psd, submatrix
from ..exceptions import EstimationError

#: A step is not enough if it is off by this share of the root of the nodes' squared changes.
#: That moves a standard error by about 5% at most.
OFF = 0.05
#: A hub has this leverage, or five times the 2 / N of an average node. Without one, steps' errors
#: do not add up, and each may be twice as large.
_HUB = 0.3
#: A node whose changes are all under this share of that root cannot be so far off, unless its
#: step is wrong by a fifth. It gets no second step, which would cost a pass over the rows.
_LARGE = 0.25
#: An approximate downdate's error grows by 1 / (1 - leverage), which is four times from here.
_NEARLY_ALL = 0.75
#: A second step sees no row move further than this, so that one slight row cannot swamp it.
_FAR = 3.0
#: Tolerances for the effects in a second step. A rough one clears most nodes. One that passes half
#: of the limit is made again, or the solver's path would decide whether the node is refitted.
_ROUGH, _FINE = 1e-3, 1e-9


def under_effects(downdates: Downdates, solve: Callable[[Array], LeaveOut]) -> LeaveOut:
    """`solve` on the downdates, which are made exact for nodes of high leverage."""
    values, exact = downdates.of_all_nodes()
    found = solve(values)
    if not len(nodes := np.flatnonzero((found.leverage > _NEARLY_ALL).any(axis=1) & ~exact)):
        return found
    values[nodes] = downdates.exact(nodes)
    return solve(values)


def residual_after(family: Family, y: Array, linpred: Array, move: Array) -> Array:
    return family.residual(y, linpred + np.clip(move, -_FAR, _FAR))


@dataclass(frozen=True)
class Maximum(ABC):
    """A likelihood's maximum in the columns `cols`. The targets are at the places `watched`."""

    family: Family
    cols: Array
    watched: Array
    #: Whether `second_steps` depends on its tolerance.
    iterates = False

    @abstractmethod
    def fills_pairs(self) -> bool:
        """Whether it has as many parameters as there are pairs."""

    @abstractmethod
    def inverse_hessian(self) -> Array:
        """For the coefficients in the user's units."""

    @abstractmethod
    def level_sums(self) -> tuple[Array, Array, float]:
        """The nodes' sums of residuals and of curvature, and all rows' curvature."""

    @abstractmethod
    def second_steps(self, nodes: Array, changes: Array, tol: float) -> Array:
        """Without each node, the Newton step after the first, by the whole sample's Hessian.

        Any absorbed effects are solved for to `tol`.
        """

    @abstractmethod
    def refit(self, node: int, roles: dict[str, Any]) -> tuple[Array, Array]:
        """The columns that are identified without the node, and how far their coefficients move.

        The fit is the offset, so a column that is left out keeps its coefficient.
        """

    def change_without(self, node: int) -> Array:
        """The estimate less that without the node; NaN where there is none."""
        # Those of interest come last, so that they are the ones to go if others span them.
        others, changes = np.delete(self.cols, self.watched), np.full(self.cols.max() + 1, np.nan)
        roles = {"targets": self.cols[:0], "always": others[others != CONSTANT]}
        try:
            kept, moved = self.refit(node, roles | {"controls": self.cols[self.watched]})
        except EstimationError:  # The other rows are too few, or all separated.
            return changes[self.cols]
        changes[kept] = -moved
        return changes[self.cols]

    def dominant(self, n_nodes: int) -> Array:
        """Flags for the nodes that move the constant by over `OFF`, if one does by thrice that.

        Such a node holds much of a flow. Its step can be small and far off, as the difference of
        two large ones.
        """
        if not self.family.nonnegative:
            return np.zeros(n_nodes, dtype=bool)
        residuals, curvatures, total = self.level_sums()
        sums, rest = np.abs(residuals), total - curvatures
        return (sums > OFF * rest) & (sums > 3 * OFF * rest).any()


class _StepErrors:
    """How far the nodes' steps may be off, for the coefficients at the places `watched`.

    A step is off if the curvature changes along it, or if the effects move in ways that its
    downdate left out. A second step shows both, and all later ones add about as much again.
    It cannot show how far the other terms move without the node. On real networks that costs
    under a third of the node's leverage.
    """

    def __init__(self, steps: LeaveOut, maximum: Maximum, watched: Array) -> None:
        self._changes, self._maximum, self._watched = steps.changes, maximum, watched
        self._size = np.abs(steps.changes[:, watched])
        self._rest = np.maximum(1 - steps.leverage[:, watched], 1e-3)
        # Each node's second step, as an error, and the tolerance to which it was made.
        self._second, self._tol = np.zeros(self._size.shape), np.full(len(self._size), np.inf)

    def exceed(self, share: float, scale: Array, asked: Array) -> Array:
        """Flags for the nodes whose error passes this share of a `scale`, where it is `asked`."""
        self._step_again(asked & (self._size > _LARGE * self._rest * scale), _ROUGH)
        self._step_again(asked & (self._second > share * scale / 2), _FINE)
        errors = np.maximum(self._size * (1 - self._rest) / 3, self._second)
        return (asked & ~(errors <= share * scale)).any(axis=1)

    def _step_again(self, flags: Array, tol: float) -> None:
        maximum, nodes = self._maximum, np.flatnonzero(flags.any(axis=1) & (self._tol > tol))
        self._tol[nodes] = tol if maximum.iterates else 0
        if maximum.family.binary and maximum.fills_pairs():
            # Such pair effects rest on a few rows, and can run off in ways that no step foresees.
            self._second[nodes] = np.inf
        elif len(nodes):
            steps = maximum.second_steps(nodes, self._changes[nodes], tol)[:, self._watched]
            self._second[nodes] = 2 * np.abs(steps) / self._rest[nodes]


def refined(steps: LeaveOut, maximum: Maximum, printed: Array | None = None) -> LeaveOut:
    """`steps`, with refits in place of those that are off.

    The targets are judged first and alone. For the other coefficients at the places `printed`, a
    refit is then moved to the targets' changes along the others' regression on the targets. So
    those stay as they are, and a well-determined sum of coefficients stays well determined.
    """
    targets, change_without = maximum.watched, cache(maximum.change_without)
    if len(targets):
        steps = _refined_for(targets, steps, maximum, change_without)
    if printed is None or not len(printed):
        return steps
    cov = maximum.inverse_hessian()
    slopes = solve_psd(submatrix(cov, targets), cov[targets])

    def given_targets(node: int) -> Array:
        exact, settled = change_without(node), steps.changes[node, targets]
        change = exact + np.nan_to_num(settled - exact[targets]) @ slopes
        change[targets] = settled
        return change

    return _refined_for(printed, steps, maximum, given_targets)


def _refined_for(
    watched: Array, steps: LeaveOut, maximum: Maximum, change_without: Callable[[int], Array]
) -> LeaveOut:
    changes, unidentified = steps.changes.copy(), steps.unidentified.copy()
    dominant = maximum.dominant(len(changes))
    n_nodes = np.count_nonzero(changes.any(axis=1)) or 1
    has_hub = dominant.any() or steps.leverage[:, watched].max() > min(_HUB, 10 / n_nodes)
    off = OFF if has_hub else 2 * OFF
    errors, refitted = _StepErrors(steps, maximum, watched), np.zeros(len(changes), dtype=bool)
    # A wild step hides the others until it is replaced, hence the rounds.
    while True:
        scale = np.linalg.norm(changes[:, watched], axis=0)
        asked = ~unidentified[:, watched] & ~(dominant | refitted)[:, None]
        doubtful = errors.exceed(off, scale, asked) | dominant & ~refitted
        if not doubtful.any():
            return replace(steps, changes=changes, unidentified=unidentified)
        for node in np.flatnonzero(doubtful).tolist():
            change, refitted[node] = change_without(node), True
            unidentified[node] |= np.isnan(change)
            change = np.where(unidentified[node], changes[node], change)
            if (np.abs(change - changes[node])[watched] > off * scale).any():
                changes[node] = change


@dataclass(frozen=True)
class PlainMaximum(Maximum):
    """Without absorbed effects: on `rows`, where the columns give `linpred`.

    On the design's own columns times `basis`, `back` maps coefficients to the user's units, and
    `bread` a mean score to a step in those units. `fit` gives the columns that a design
    identifies, and their coefficients.
    """

    rows: Rows
    linpred: Array
    basis: Array
    back: Array
    bread: Array
    fit: Callable[[Family, Design], tuple[Array, Array]]

    def fills_pairs(self) -> bool:
        return len(self.cols) >= self.rows.n_pairs

    def inverse_hessian(self) -> Array:
        return self.bread @ self.back.T

    def level_sums(self) -> tuple[Array, Array, float]:
        rows = self.rows
        _, residual, curvature = self.family.loss_grad_hess(rows.y, self.linpred)
        by_node = (rows.network.node_sums(rows.weights * own) for own in (residual, curvature))
        return next(by_node), next(by_node), float(rows.weights @ curvature)

    def second_steps(self, nodes: Array, changes: Array, tol: float) -> Array:
        return np.array(list(map(self._second_step, nodes, changes)))

    def _second_step(self, node: int, change: Array) -> Array:
        rows, coef = self.rows, -self.basis @ np.linalg.solve(self.back, change)
        move = rows.matrix.times(np.bincount(self.cols, coef, len(rows.design.names)))
        residual = residual_after(self.family, rows.y, self.linpred, move)
        score = rows.matrix.cross(rows.weights * residual * ~rows.network.touches(node))
        return self.bread @ (score[self.cols] @ self.basis)

    def refit(self, node: int, roles: dict[str, Any]) -> tuple[Array, Array]:
        rows, rest = self.rows, np.flatnonzero(~self.rows.network.touches(node))
        design = rows.design.take(rows.positions[rest], rows.network.take(rest))
        return self.fit(self.family, replace(design, offset=self.linpred[rest], **roles))
