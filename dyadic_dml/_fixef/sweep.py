"""Exact weighted least squares on absorbed terms that have the same levels, one level at a time.

The swept terms' columns S are, say, a dummy and a trend for each pair. Within each level,
Gram-Schmidt turns them into columns Q that span the same and are orthogonal under the weights W.
Then ``Q' W Q`` is diagonal, and a regression on Q is a ratio of sums. For one term of dummies Q is
S, and the coefficients are the levels' weighted means.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._design.effects import Effects, EffectTerm
from .._design.rank import LENGTH_TOL
from .._linalg import Array


class Sweep:
    """The regression on some terms with the same levels, under one set of weights.

    `terms` hold Q, and `inverse_totals` has each one's part of the diagonal of ``(Q' W Q)^-1``. It
    is zero for a column that the level's earlier ones span, as the slope of a level with one row.
    Coefficients are lists, with a vector over the levels for each term.
    """

    def __init__(self, terms: list[EffectTerm], by_level: Any, weights: Array) -> None:
        """Orthogonalise `terms`, of which only the first may be dummies. There may be none.

        `by_level` is a sparse matrix of ones that sums a vector over each level's rows.
        """
        self._by_level, self._weights = by_level, weights
        self.terms: list[EffectTerm] = []
        self.inverse_totals: list[Array] = []
        #: For each term, the coefficients on the earlier terms of Q that were subtracted from it.
        self._taken: list[list[Array]] = []
        for term in terms:
            if term.values is None:
                totals, taken = by_level @ weights, []
            else:
                values = term.values[:, 0]
                taken = self.coefficients(weights * values)
                residual = values - self.fitted(taken) if taken else values
                totals = by_level @ (weights * residual**2)
                totals *= totals > LENGTH_TOL**2 * (by_level @ (weights * values**2))
                term = EffectTerm(term.codes, term.size, residual[:, None])
            self.terms.append(term)
            self.inverse_totals.append(reciprocal(totals))
            self._taken.append(taken)

    def coefficients(self, weighted: Array) -> list[Array]:
        """Regress x on Q, given ``weighted = W x``."""
        return [
            self._by_level
            @ (weighted if term.values is None else weighted * term.values[:, 0])
            * inverse
            for term, inverse in zip(self.terms, self.inverse_totals, strict=True)
        ]

    def fitted(self, coef: list[Array]) -> Array:
        """Compute ``Q @ coef``, if there are any terms."""
        first, *others = map(EffectTerm.times, self.terms, coef)
        return sum(others, first)

    def residual(self, weighted: Array, coef: list[Array]) -> Array:
        """Compute ``W (x - Q coef)``, given ``weighted = W x``."""
        return weighted - self._weights * self.fitted(coef) if coef else weighted

    def explained(self, coef: list[Array]) -> float:
        """Return the weighted sum of squares of ``Q @ coef``."""
        pairs = zip(coef, self.inverse_totals, strict=True)
        return float(sum(of_term**2 @ reciprocal(inverse) for of_term, inverse in pairs))

    def of_given_terms(self, coef: list[Array]) -> list[Array]:
        """Turn coefficients on Q into the ones on S that fit the same values."""
        coef = list(coef)
        for k in reversed(range(len(coef))):
            for earlier, taken in enumerate(self._taken[k]):
                coef[earlier] = coef[earlier] - taken * coef[k]
        return coef

    def orthonormal(self) -> Any:
        """Return Q as a sparse matrix of rows by levels, scaled to weighted norms of 1 or 0."""
        if not self.terms:
            return sparse.csr_matrix((len(self._weights), 0))
        scale = np.sqrt(np.concatenate(self.inverse_totals))
        return Effects(self.terms).incidence() @ sparse.diags(scale)


def reciprocal(values: Array) -> Array:
    """Return ``1 / values``, with zero where a value is not positive."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)
