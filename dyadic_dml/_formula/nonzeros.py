"""Finds the columns that are nearly all zeros, and builds them without ever filling them in."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse

from .._design import tuning
from .._linalg import Array
from .columns import Level, Recipe, part_on
from .parse import Factor
from .values import FactorValues, Values


def is_full(values: Values) -> bool:
    """Tell whether a factor is numeric with no zero in its first 1,000 rows.

    Such a factor is taken to make no column sparse, and its zeros are not counted.
    """
    return values.levels is None and values.support is None and bool(values.data[:1000].all())


def _by_level(values: Values) -> tuple[Array, Array]:
    """Sort a categorical factor's rows by level, and return the order and each level's start.

    The rows of level k are ``order[starts[k] : starts[k + 1]]``. So each level's dummy can be built
    as a sparse column, without a pass over all rows.
    """
    order = np.argsort(values.data, kind="stable")
    return order, np.searchsorted(values.data[order], np.arange(values.width + 1))


class _Parts:
    """Finds a column's non-zeros, among the rows flagged in `keep`, from its rarest factor."""

    def __init__(self, values: FactorValues, keep: Array) -> None:
        self._values, self._keep, self.n_kept = values, keep, int(keep.sum())
        self._counts: dict[tuple[Factor, int | Level], int] = {}
        self._sorted = cache(lambda factor: _by_level(values[factor]))
        self._is_finite = cache(lambda f, pick: not np.isinf(values[f].data[:, pick]).any())

    def _rows(self, factor: Factor, pick: int | Level) -> Array:
        """Return the rows on which a factor's numeric column, or its dummy, `pick` is not zero.

        A sparse column of the design is computed only on these rows of its rarest part.
        """
        values = self._values[factor]
        if isinstance(pick, int):
            places = np.flatnonzero(values.data[:, pick] != 0)
        elif values.width == 2:
            places = np.flatnonzero(values.data == pick.number)
        else:
            order, starts = self._sorted(factor)
            places = order[starts[pick.number] : starts[pick.number + 1]]
        return places if values.support is None else values.support[places]

    def _count(self, factor: Factor, pick: int | Level) -> int:
        """Count, once, the rows on which a factor's column or dummy `pick` is not zero.

        A part that is plainly not rare gets the number of all rows, without counting: a number with
        no zeros at its start, or the dummy for False of a flag that is stored sparsely. The counts
        pick a design column's rarest part, and tell whether the column may be sparse.
        """
        if (factor, pick) not in self._counts:
            values = self._values[factor]
            full = is_full(values) or (values.support is not None and pick == Level(0))
            self._counts[factor, pick] = len(self._keep if full else self._rows(factor, pick))
        return self._counts[factor, pick]

    def entries(self, recipe: Recipe) -> tuple[Array, Array] | None:
        """Return the kept rows on which a column is not zero, and its values there.

        The product is computed only on the rows of its rarest factor. The result is None if the
        column has too many non-zeros to be stored sparsely.
        """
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
    values: FactorValues,
    keep: Array,
    check_size: Callable[[int, int], None],
) -> tuple[Array, sparse.csc_matrix | None]:
    """Build those of the columns `cols` that are worth storing sparsely, on the rows `keep`.

    Returns a flag for each recipe, and the flagged columns as a CSC matrix (None if there are
    none). `check_size` is given the numbers of dense columns and of non-zeros so far, and may
    refuse them.
    """
    parts, flags = _Parts(values, keep), np.zeros(len(recipes), dtype=bool)
    if parts.n_kept * len(cols) < tuning.SPARSE_FROM:
        return flags, None
    position, rows, entries, starts = np.cumsum(keep, dtype=np.int32) - 1, [], [], [0]
    for n_tried, col in enumerate(np.sort(cols), start=1):
        if (nonzeros := parts.entries(recipes[col])) is not None:
            flags[col] = True
            rows.append(position[nonzeros[0]])
            entries.append(nonzeros[1])
            starts.append(starts[-1] + len(nonzeros[0]))
        check_size(len(recipes) - len(cols) + n_tried - len(rows), starts[-1])
    if not rows or parts.n_kept * len(rows) < tuning.SPARSE_FROM:
        return np.zeros_like(flags), None
    arrays = np.concatenate(entries), np.concatenate(rows), starts
    return flags, sparse.csc_matrix(arrays, (parts.n_kept, len(rows)))
