"""Average effects without a node, where the jackknife's linear step is not enough for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._design.design import CONSTANT, Design
from .._glm.changes import RowEffects
from .._glm.families import Family
from .._inference.jackknife import jackknife_variance
from .._linalg import Array
from .._regression.fixed_effects import fit_absorbed
from .._regression.likelihood import fit_likelihood
from .._regression.refits import OFF
from ..exceptions import EstimationError


def with_refits(
    steps: Array,
    pair_variance: float,
    reach: Callable[[int], float],
    change_without: Callable[[int], float],
) -> Array:
    """One effect's `steps` by node, with refits for some if that moves its error by a tenth.

    A step's error is taken to be the step times its `reach`, and at most the step itself.
    """
    changes, refitted = steps.copy(), np.zeros(len(steps), dtype=bool)
    # A wild step hides the others until it is replaced, hence the rounds.
    while True:
        root, sizes = np.linalg.norm(changes), np.abs(changes) * ~refitted
        large = np.flatnonzero(sizes > OFF * root).tolist()
        if not (doubtful := [node for node in large if sizes[node] * reach(node) > OFF * root]):
            break
        exact, refitted[doubtful] = np.array(list(map(change_without, doubtful))), True
        changes[doubtful] = np.where(np.isnan(exact), steps[doubtful], exact)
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
