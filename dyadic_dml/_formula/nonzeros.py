"""Finds the columns that are nearly all zeros, and builds them without ever filling them in."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from .._design import tuning
from .._linalg import Array
from .columns import Level, Recipe, part_on
from .parse import Factor
from .values import Values


def is_full(found: Values) -> bool:
    """Whether a factor is numeric with no zero in its first rows, and so makes no column sparse."""
    return found.levels is None and found.support is None and bool(found.data[:1000].all())


def _by_level(found: Values) -> tuple[Array, Array]:
    """The rows in the order of their levels, and where each level starts."""
    order = np.argsort(found.data, kind="stable")
    return order, np.searchsorted(found.data[order], np.arange(found.width + 1))


class _Parts:
    """Where the parts of columns are not zero, among the rows flagged in `keep`."""

    def __init__(self, values: Mapping[Factor, Values], keep: Array) -> None:
        self._values, self._keep, self.n_kept = values, keep, int(keep.sum())
        self._counts: dict[tuple[Factor, int | Level], int] = {}
        self._sorted = cache(lambda factor: _by_level(values[factor]))
        self._is_finite = cache(lambda f, pick: not np.isinf(values[f].data[:, pick]).any())

    def _rows(self, factor: Factor, pick: int | Level) -> Array:
        found = self._values[factor]
        if isinstance(pick, int):
            places = np.flatnonzero(found.data[:, pick] != 0)
        elif found.width == 2:
            places = np.flatnonzero(found.data == pick.number)
        else:
            order, starts = self._sorted(factor)
            places = order[starts[pick.number] : starts[pick.number + 1]]
        return places if found.support is None else found.support[places]

    def _count(self, factor: Factor, pick: int | Level) -> int:
        """Its non-zeros; or all the rows, for a part that is plainly not a rare one."""
        if (factor, pick) not in self._counts:
            found = self._values[factor]
            full = is_full(found) or (found.support is not None and pick == Level(0))
            self._counts[factor, pick] = len(self._keep if full else self._rows(factor, pick))
        return self._counts[factor, pick]

    def entries(self, recipe: Recipe) -> tuple[Array, Array] | None:
        """A column's rows and values where it is not zero, unless those are too many."""
        plain = [(f, pick) for f, pick in recipe.parts if not isinstance(pick, np.ndarray)]
        rarest = min(plain, key=lambda part: self._count(*part), default=None)
        if rarest is None or 2 * self._count(*rarest) > len(self._keep):
            return None
        # Zero times infinity is an error, which the dense column will show.
        finite = (self._is_finite(f, pick) for f, pick in plain if isinstance(pick, int))
        if len(plain) > 1 and not all(finite):
            return None
        rows = self._rows(*rarest)
        rows = rows[self._keep[rows]]
        column = np.ones(len(rows))
        with np.errstate(over="ignore", invalid="ignore"):
            for factor, pick in recipe.parts:
                column *= part_on(self._values[factor], pick, rows)
        rows, column = rows[column != 0], column[column != 0]
        return (rows, column) if len(rows) <= tuning.SPARSE_SHARE * self.n_kept else None


def sparse_columns(
    recipes: Sequence[Recipe],
    cols: Array,
    values: Mapping[Factor, Values],
    keep: Array,
    check_size: Callable[[int, int], None],
) -> tuple[Array, sparse.csc_matrix | None]:
    """Flags for those of `cols` that are worth storing sparsely, and their rows `keep`.

    `check_size` gets the dense columns and the non-zeros so far, and may refuse them.
    """
    parts, flags = _Parts(values, keep), np.zeros(len(recipes), dtype=bool)
    if parts.n_kept * len(cols) < tuning.SPARSE_FROM:
        return flags, None
    number, rows, entries, starts = np.cumsum(keep, dtype=np.int32) - 1, [], [], [0]
    for done, col in enumerate(np.sort(cols)):
        if (found := parts.entries(recipes[col])) is not None:
            flags[col] = True
            rows.append(number[found[0]])
            entries.append(found[1])
            starts.append(starts[-1] + len(found[0]))
        check_size(len(recipes) - len(cols) + done + 1 - len(rows), starts[-1])
    if not rows or parts.n_kept * len(rows) < tuning.SPARSE_FROM:
        return np.zeros_like(flags), None
    arrays = np.concatenate(entries), np.concatenate(rows), starts
    return flags, sparse.csc_matrix(arrays, (parts.n_kept, len(rows)))
