"""Finds the columns that are collinear with the fixed effects and the earlier columns."""

from dataclasses import dataclass

import numpy as np

from .._design.rank import LENGTH_TOL
from .._linalg import Array, cholesky, outer_sum
from .demean import Demeaner

#: The tolerance of one demeaning. If it leaves under `_SHRUNK` of a column's norm, it is repeated.
_PASS, _SHRUNK = 1e-5, 1e-2


@dataclass(frozen=True)
class DemeanedBasis:
    """The positions `kept` of the independent columns X, and a well-conditioned basis for them.

    `columns` (columns by rows) is ``X @ basis``, demeaned. `taken` (columns by levels) has the
    fixed effects that were subtracted from it.
    """

    kept: Array
    basis: Array
    columns: Array
    taken: Array
    #: Each collinear column's residual on the effects and X. It is zero on rows with weight.
    leftovers: Array


def demeaned_basis(demeaner: Demeaner, columns: Array, precision: Array) -> DemeanedBasis:
    """Demean `columns`, less the collinear ones. `precision` is each one's relative rounding."""
    noise = precision * demeaner.lengths(columns)
    out, taken = demeaner.centred(columns)
    lengths = demeaner.lengths(out)
    taken += demeaner.demean_inplace(out, _PASS)
    scale = np.maximum(np.maximum(lengths, 10 * noise / _SHRUNK), 1e-150)
    gram = outer_sum(out, demeaner.weights) / demeaner.weights.sum() / scale / scale[:, None]
    if not len(out) or len(cholesky(gram, _SHRUNK**2)[0]) == len(out):
        return DemeanedBasis(np.arange(len(out)), np.eye(len(out)), out, taken, out[:0])
    return _gram_schmidt(demeaner, out, taken, lengths, noise)


def _gram_schmidt(
    demeaner: Demeaner, x: Array, taken: Array, lengths: Array, noise: Array
) -> DemeanedBasis:
    """Gram-Schmidt: partial the earlier columns and the effects out of each, until it is stable.

    The demeaner's numerical error is relative to the residual, so repeating removes it. The columns
    that are kept move to the front of `x`.
    """
    weights, basis = demeaner.weights / demeaner.weights.sum(), np.eye(len(x))
    kept, leftovers = list[int](), list[Array]()
    for k in range(len(x)):
        rank, length, before = len(kept), float(lengths[k]), np.inf
        while length < _SHRUNK * before and length > 1e-6 * LENGTH_TOL * lengths[k]:
            parts = x[:rank] @ (weights * x[k])
            for own in (x, basis, taken):
                own[k] -= parts @ own[:rank]
            taken[k] += demeaner.demean_inplace(x[k : k + 1], _PASS)[0]
            length, before = float(demeaner.lengths(x[k])), length
        rounding = float(np.linalg.norm(basis[k] * noise))
        if length > max(LENGTH_TOL * lengths[k], rounding):
            for own in (x, basis, taken):
                own[rank] = own[k] / length
            kept.append(k)
        else:
            floor = max(LENGTH_TOL * max(lengths[k], x[k].std()), 10 * rounding)
            leftovers.append(x[k] * (np.abs(x[k]) > floor) * (weights == 0))
    rank, rest = len(kept), np.reshape(leftovers, (-1, x.shape[1]))
    return DemeanedBasis(
        np.array(kept, dtype=int), basis[:rank, kept].T, x[:rank], taken[:rank], rest
    )
