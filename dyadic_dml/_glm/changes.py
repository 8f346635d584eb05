"""What a change in a variable does to a model's mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array
from .families import Family


class RowEffects(NamedTuple):
    """Each row's effect, and its derivatives in the linear predictor and the moving slopes."""

    values: Array
    by_linpred: Array
    by_coef: Array


@dataclass(frozen=True)
class Change:
    """How some columns move, rows by columns.

    With `start`, they go from the observed values plus `start` to those plus `end`. Without it,
    `end` is their derivative. With `logs`, the effect is on the log of the mean. The offset moves
    likewise, by `end_offset` and `start_offset`.
    """

    name: str
    variable: str
    end: Array
    start: Array | None = None
    logs: bool = False
    end_offset: Array | float = 0.0
    start_offset: Array | float = 0.0
    #: 1 on the rows that its effect is averaged over, and 0 on the others.
    within: Array | float = 1.0

    def take(self, rows: Array) -> Change:
        arrays: dict[str, Any] = {
            name: own[rows] for name, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return replace(self, **arrays)

    def onto(self, places: Array) -> Change:
        """On other columns. `places` is its own columns by those, with ones where they match."""
        start = None if self.start is None else self.start @ places
        return replace(self, end=self.end @ places, start=start)

    def _curve(self, family: Family, linpred: Array) -> tuple[Array, Array, Array]:
        mean = family.mean(linpred)
        deriv = family.mean_deriv(linpred)
        deriv2 = family.mean_deriv2(linpred)
        if not self.logs:
            return mean, deriv, deriv2
        mean = np.maximum(mean, 1e-300)
        return np.log(mean), deriv / mean, deriv2 / mean - (deriv / mean) ** 2

    def effect(self, family: Family, linpred: Array, coef: Array) -> RowEffects:
        """`coef` has the coefficients of the columns that move."""
        if self.start is None:
            _, deriv, deriv2 = self._curve(family, linpred)
            speed = self.end @ coef + self.end_offset
            return RowEffects(deriv * speed, deriv2 * speed, deriv[:, None] * self.end)
        high, rise, _ = self._curve(family, linpred + self.end @ coef + self.end_offset)
        low, fall, _ = self._curve(family, linpred + self.start @ coef + self.start_offset)
        by_coef = rise[:, None] * self.end - fall[:, None] * self.start
        return RowEffects(high - low, rise - fall, by_coef)


def levels_of_one_variable(changes: Sequence[Change], joint: bool) -> list[list[int]]:
    """The places of the changes whose representers are learnt together.

    In a joint fit those are one variable's levels in one group, since another reference level
    replaces them by their differences. Otherwise each change stands alone.
    """
    sets: dict[Any, list[int]] = {}
    for place, change in enumerate(changes):
        first_row = int(np.argmax(change.within))
        sets.setdefault((change.variable, first_row) if joint else place, []).append(place)
    return list(sets.values())
