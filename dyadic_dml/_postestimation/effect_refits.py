"""Average effects without a node, where the jackknife's linear step is not enough for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design.design import CONSTANT, Design
from .._design.effects import Effects
from .._glm.changes import RowEffects
from .._glm.families import Family
from .._inference.jackknife import jackknife_variance
from .._linalg import Array
from .._regression.absorbed.fit import fit_absorbed
from .._regression.likelihood import fit_likelihood
from .._regression.refits import OFF
from ..exceptions import EstimationError


def growth_of_means(design: Design, family: Family, weights: Array) -> Array:
    """Nodes by effects: the share by which a mean grows as other rows leave the fit with a node.

    They are the rows of absorbed levels that cannot vary without it. Their effects have fallen to
    zero by then, which a linear step follows, but their `weights` also leave the mean's divisor.
    """
    network = design.network
    dropped = np.zeros((network.n_nodes, weights.shape[1]))
    if design.effects is None:
        return dropped
    ends = Effects([np.column_stack([network.i, network.j])], [network.n_nodes])
    by_node, by_level = ((one.incidence() > 0).astype(float) for one in (ends, design.effects))
    for sign in np.setdiff1d(signs := family.recession_sign(design.y), 0):
        # A level is lost with a node that is in all the rows which keep its effect finite.
        anchors = by_level.multiply((signs != sign)[:, None]).T.tocsr()
        shared = (anchors @ by_node).tocoo()
        shared.data = 1.0 * (shared.data == (anchors @ np.ones(len(design)))[shared.row])
        shared.eliminate_zeros()
        lost = (by_level @ shared > 0).astype(float)
        dropped += (lost - lost.multiply(by_node)).T @ weights
    staying = 1 - network.node_sums(weights) - dropped
    return dropped / np.where(staying > 1e-9, staying, np.inf)


def with_refits(
    steps: Array,
    starts: Array,
    pair_variance: float,
    reach: Callable[[int], float],
    change_without: Callable[[int], float] | None,
) -> Array:
    """One effect's `steps` by node, or better changes if those move its error by a tenth.

    The better ones are the `starts`, with refits for some nodes if there is a `change_without`.
    A step's error is taken to be the step times its `reach`, and at most the step itself.
    """
    changes, refitted = starts.copy(), np.zeros(len(steps), dtype=bool)
    # A wild step hides the others until it is replaced, hence the rounds.
    while change_without:
        root, sizes = np.linalg.norm(changes), np.abs(changes) * ~refitted
        large = np.flatnonzero(sizes > OFF * root).tolist()
        if not (doubtful := [node for node in large if sizes[node] * reach(node) > OFF * root]):
            break
        exact, refitted[doubtful] = np.array(list(map(change_without, doubtful))), True
        changes[doubtful] = np.where(np.isnan(exact), starts[doubtful], exact)
    before, after = (
        np.sqrt(np.maximum(jackknife_variance(one) - pair_variance, pair_variance))
        for one in (steps, changes)
    )
    return changes if abs(after - before) > 2 * OFF * min(before, after) else steps


class EffectRefits:
    """A fit in the columns `fitted`. It has `coef` on all the design's columns, and `linpred`."""

    def __init__(
        self, design: Design, family: Family, fitted: Array, coef: Array, linpred: Array
    ) -> None:
        none, slopes = fitted[:0], fitted[fitted != CONSTANT]
        self._design = replace(design, offset=linpred, targets=none, always=slopes, controls=none)
        self._family, self._coef, self._linpred = family, coef, linpred
        self._refits: dict[int, tuple[Array, Array, Array]] = {}

    def change_without(
        self,
        cols: Array,
        effect: Callable[[Family, Array, Array], RowEffects],
        weights: Array,
        node: int,
    ) -> float:
        """The weighted mean of a `Move`'s effect less that without the node, or NaN if none."""
        if node not in self._refits:
            self._refits[node] = self._refit(node)
        rows, moved, linpred = self._refits[node]
        if np.isnan(moved[cols]).any() or not weights[rows].any():
            return np.nan
        before = effect(self._family, self._linpred, self._coef[cols]).values
        after = effect(self._family, linpred, (self._coef + moved)[cols]).values
        return float(weights @ before - np.average(after[rows], weights=weights[rows]))

    def _refit(self, node: int) -> tuple[Array, Array, Array]:
        """The rows used, each coefficient's move (NaN if it is lost), and the linear predictor."""
        design, moved = self._design, np.full(len(self._coef), np.nan)
        rest = np.flatnonzero(~design.network.touches(node))
        without = design.take(rest, design.network.take(rest))
        try:
            if design.effects is None:
                fit = fit_likelihood(without, self._family, design.targets)
            else:
                fit = fit_absorbed(without, self._family, design.targets, False, None)
        except EstimationError:  # The other rows are too few, or all separated.
            return rest[:0], moved, self._linpred
        moved[fit.cols], linpred = fit.coef, self._linpred + design.linpred(fit.cols, fit.coef)
        if design.effects is not None and fit.effects is not None:
            linpred += design.effects.times(fit.effects)
        return rest[fit.rows], moved, linpred
