"""Which columns the effects and the earlier columns span, as their dummies would show it."""

from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array, cholesky, outer_sum
from .._rows.rank import LENGTH_TOL
from .solver import Solver

#: The accuracy of one pass. A column that a pass shortens below `_CLEAR` gets another.
_PASS, _CLEAR = 1e-5, 1e-2


@dataclass(frozen=True)
class Span:
    """The positions `kept` of the independent columns X, and a well-conditioned basis for them.

    `columns` is ``X @ basis`` less the effects `taken`. Arrays are columns by rows, or by levels.
    """

    kept: Array
    basis: Array
    columns: Array
    taken: Array
    #: For each other column, its distance from that span: zero wherever a row has weight.
    leftovers: Array


def span_of(solver: Solver, columns: Array, precision: Array) -> Span:
    """`precision` is each column's relative rounding error."""
    noise = precision * solver.lengths(columns)
    out, taken = solver.centred(columns)
    lengths = solver.lengths(out)
    taken += solver.clear(out, _PASS)
    scale = np.maximum(np.maximum(lengths, 10 * noise / _CLEAR), 1e-150)
    gram = outer_sum(out, solver.weights) / solver.weights.sum() / scale / scale[:, None]
    if not len(out) or len(cholesky(gram, _CLEAR**2)[0]) == len(out):
        return Span(np.arange(len(out)), np.eye(len(out)), out, taken, out[:0])
    return _gram_schmidt(solver, out, taken, lengths, noise)


def _gram_schmidt(solver: Solver, x: Array, taken: Array, lengths: Array, noise: Array) -> Span:
    """Each column is cleared of the earlier ones and the effects, until it stops shrinking.

    The solver's error is relative to what is left, so repeating removes it. The columns that are
    kept move to the front of `x`.
    """
    weights, basis = solver.weights / solver.weights.sum(), np.eye(len(x))
    kept, leftovers = list[int](), list[Array]()
    for k in range(len(x)):
        rank, length, before = len(kept), float(lengths[k]), np.inf
        while length < _CLEAR * before and length > 1e-6 * LENGTH_TOL * lengths[k]:
            parts = x[:rank] @ (weights * x[k])
            for own in (x, basis, taken):
                own[k] -= parts @ own[:rank]
            taken[k] += solver.clear(x[k : k + 1], _PASS)[0]
            length, before = float(solver.lengths(x[k])), length
        rounding = float(np.linalg.norm(basis[k] * noise))
        if length > max(LENGTH_TOL * lengths[k], rounding):
            for own in (x, basis, taken):
                own[rank] = own[k] / length
            kept.append(k)
        else:
            floor = max(LENGTH_TOL * max(lengths[k], x[k].std()), 10 * rounding)
            leftovers.append(x[k] * (np.abs(x[k]) > floor) * (weights == 0))
    rank, rest = len(kept), np.reshape(leftovers, (-1, x.shape[1]))
    return Span(np.array(kept, dtype=int), basis[:rank, kept].T, x[:rank], taken[:rank], rest)
