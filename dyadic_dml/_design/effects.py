"""Which absorbed effects each row has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg import Array


@dataclass(frozen=True, eq=False)
class Effects:
    """The fixed effects' dummies, as level numbers.

    For each term, `codes` has the rows' levels, in one column or (for ``a_i + a_j``) two, and
    `sizes` the number of levels. A vector of coefficients has the terms' levels one after another.
    """

    codes: list[Array]
    sizes: list[int]

    @classmethod
    def of(cls, terms: Sequence[tuple[Array, int]]) -> Effects:
        """Make the effects from a ``(codes, number of levels)`` for each term."""
        return cls([codes for codes, _ in terms], [size for _, size in terms])

    @property
    def terms(self) -> list[tuple[Array, int]]:
        """Each term's codes, and its number of levels."""
        return list(zip(self.codes, self.sizes, strict=True))

    def take(self, rows: Array) -> Effects:
        """Keep only these rows, with the levels numbered as before."""
        return Effects([codes[rows] for codes in self.codes], self.sizes)

    def split(self, coef: Array) -> list[Array]:
        """Split a vector with an entry for every level into a view for each term."""
        return [coef[a:b] for a, b in pairwise(accumulate(self.sizes, initial=0))]

    def times(self, coef: Array) -> Array:
        """Compute ``D @ coef`` for the dummies D: each row's sum of the effects of its levels."""
        pairs = zip(self.split(coef), self.codes, strict=True)
        by_term = (effect.take(column, axis=0) for effect, codes in pairs for column in codes.T)
        return reduce(np.add, by_term)

    def sums(self, values: Array) -> Array:
        """Compute ``D' values`` for the dummies D: the sum of a vector over each level's rows."""
        return np.concatenate([term_sums(codes, values, size) for codes, size in self.terms])

    def constant(self, value: float) -> Array:
        """Return effects that add `value` to every row, all through the first term."""
        coef = np.zeros(sum(self.sizes))
        coef[: self.sizes[0]] = value / self.codes[0].shape[1]
        return coef

    def incidence(self) -> Any:
        """Return the dummies D as a sparse CSR matrix of rows by levels."""
        starts = np.cumsum([0, *self.sizes])
        pairs = zip(self.codes, starts.tolist(), strict=False)
        levels = np.hstack([codes + start for codes, start in pairs])
        ends = np.arange(0, levels.size + 1, levels.shape[1])
        shape = len(levels), starts[-1]
        return sparse.csr_matrix((np.ones(levels.size), levels.ravel(), ends), shape)


def term_sums(codes: Array, values: Array, size: int) -> Array:
    """Sum `values` over the rows of each of one term's `size` levels.

    `codes` has each row's level in one column, or its two levels in two.
    """
    return reduce(np.add, (np.bincount(column, values, size) for column in codes.T))
