"""The degrees of freedom that fixed effects use: their dummies' rank, by sparse elimination."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from .._design.effects import Effects
from .._design.network import Network, components, members
from .._linalg import Array
from .nesting import unnested

#: A connected set of more levels than this that elimination leaves is counted as all free.
_LARGEST_CORE = 4_000
#: Up to this many levels, a factorisation costs less than further rounds.
_SMALL_CORE = 1_000
#: A term by its place; and None for all of it, or one side of a term for both nodes.
Piece = tuple[int, int | None]


def absorbed_rank(effects: Effects, network: Network) -> int:
    """The largest term is differenced out, and the other levels are eliminated in rounds.

    The rows' `network` tells a pair's directions apart, which is faster if they share an effect.
    """
    terms = [effects.terms[k] for k in unnested(effects)]
    single = [term for term in terms if term[0].shape[1] == 1]
    if not single:
        return _rank(Effects.of(terms).incidence())
    group, size = largest = max(single, key=lambda term: term[1])
    n_groups = int(np.count_nonzero(np.bincount(group[:, 0], minlength=size)))
    if not (rest := [term for term in terms if term is not largest]):
        return n_groups
    half = 2 * group[:, 0] + (network.i < network.j)
    return n_groups + _rank(_differenced(Effects.of(rest), half, size))


def _differenced(effects: Effects, half: Array, n_groups: int) -> Any:
    """A matrix with the rank that the dummies add to the groups'. Most rows have two entries.

    Group g has the halves 2 g and 2 g + 1. Each row is taken less its half's base row, and one base
    row less the other. Of each set of levels that the halves connect, the commonest is the
    reference. Its dummy gives way to the sum of the set's, which is constant within a half.
    """
    base = np.full(2 * n_groups, -1)
    base[half] = np.arange(len(half))
    sets = [_connected(*term, base[half]) for term in effects.terms]
    free = ~np.concatenate(list(map(_references, effects.codes, sets)))
    dummies = effects.incidence()[:, free]
    # A base row that has only reference levels leaves its half's rows as short as they were.
    emptiest = np.argsort(-np.diff(dummies.indptr).astype(np.int16), kind="stable")
    base[half[emptiest]] = emptiest
    within = dummies - dummies[base[half]]
    first, second = base.reshape(-1, 2)[(base[::2] >= 0) & (base[1::2] >= 0)].T
    if not len(first):
        return within
    sums = Effects.of(
        [(own[codes], own.max() + 1) for own, codes in zip(sets, effects.codes, strict=True)]
    )
    between = [
        dummies[first] - dummies[second],
        sums.take(first).incidence() - sums.take(second).incidence(),
    ]
    within.resize(len(half), sum(one.shape[1] for one in between))
    return sparse.vstack([within, sparse.hstack(between, format="csr")], format="csr")


def _connected(codes: Array, size: int, base: Array) -> Array:
    """Each level's set, when every row's levels are joined to those of its `base` row."""
    codes = np.sort(codes, axis=1) if codes.shape[1] > 1 else codes
    return components(codes.ravel(), codes[base].ravel(), size)


def _references(codes: Array, sets: Array) -> Array:
    """Flags for the commonest level of each set."""
    order = np.argsort(-np.bincount(codes.ravel(), minlength=len(sets)), kind="stable")
    flags = np.zeros(len(sets), dtype=bool)
    flags[order[np.unique(sets[order], return_index=True)[1]]] = True
    return flags


def _rank(matrix: Any) -> int:
    """The rank of a sparse matrix of small whole numbers."""
    rank = 0
    matrix.sum_duplicates()
    while matrix.nnz:
        matrix, solved = _without_short_rows(matrix)
        rank += solved
        if matrix.shape[1] <= _SMALL_CORE:
            break
        matrix, peeled = _without_lone_entries(matrix)
        rank += peeled
        if not solved + peeled:
            break
    return rank + _core_rank(matrix)


def _without_short_rows(matrix: Any) -> tuple[Any, int]:
    """The matrix once rows that say ``a = 0`` or ``a = +-b`` are eliminated, and their rank.

    They are the edges of a graph on the unknowns and their negatives. An unknown that is joined to
    its own negative is zero.
    """
    size, lengths = matrix.shape[1], np.diff(matrix.indptr)
    rows = np.flatnonzero((lengths == 1) | (lengths == 2))
    first, last = matrix.indptr[rows], matrix.indptr[rows + 1] - 1
    alike = np.abs(matrix.data[first]) == np.abs(matrix.data[last])
    rows, first, last = rows[alike], first[alike], last[alike]
    a = matrix.indices[first]
    b = matrix.indices[last] + size * (matrix.data[first] == matrix.data[last])
    labels = components(np.append(a, a + size), np.append(b, (b + size) % (2 * size)), 2 * size)
    plus, minus = labels[:size], labels[size:]
    left = np.flatnonzero(plus != minus)
    merged, places = np.unique(np.minimum(plus, minus)[left], return_inverse=True)
    signs = np.where(plus < minus, 1.0, -1.0)[left]
    lengths[rows] = 0
    out = matrix[lengths > 0] @ sparse.csr_matrix((signs, (left, places)), (size, len(merged)))
    out.eliminate_zeros()
    return out, size - len(merged)


def _without_lone_entries(matrix: Any) -> tuple[Any, int]:
    """The matrix without the rows that have a column to themselves, and the number of those."""
    lone = np.bincount(matrix.indices, minlength=matrix.shape[1]) == 1
    own = abs(matrix) @ lone > 0
    return matrix[~own], int(own.sum())


def _core_rank(matrix: Any) -> int:
    """The rank of what elimination leaves, for each connected set of columns if they are many."""
    if not matrix.nnz:
        return 0
    if matrix.shape[1] <= _SMALL_CORE:
        return _gram_rank(matrix.T @ matrix)
    matrix = matrix[:, np.unique(matrix.indices)]
    gram = (matrix.T @ matrix).tocsr()
    sets = members(csgraph.connected_components(gram, directed=False)[1])
    return sum(len(k) if len(k) > _LARGEST_CORE else _gram_rank(gram[k][:, k]) for k in sets)


def _gram_rank(gram: Any) -> int:
    """The rank by pivoted Cholesky. Entries are integers, so true pivots are far above rounding."""
    dense = gram.toarray(order="F")
    return int(lapack.dpstrf(dense, tol=1e-11 * dense.diagonal().max(), overwrite_a=True)[2])


def pieces_of(effects: Effects, pieces: list[Piece]) -> Effects:
    codes = (
        effects.codes[k] if side is None else effects.codes[k][:, [side]] for k, side in pieces
    )
    return Effects(list(codes), [effects.sizes[k] for k, _ in pieces])


def count_levels(effects: Effects, piece: Piece) -> int:
    """Those that have rows."""
    return int(np.count_nonzero(np.bincount(pieces_of(effects, [piece]).codes[0].ravel())))


def essential_pieces(
    widths: list[int], rank_of: Callable[[list[Piece]], int], size_of: Callable[[Piece], int]
) -> list[Piece]:
    """Pieces with the same span, however the effects were spelt, of which none is redundant.

    `widths` has each term's number of levels in a row.
    """
    terms: list[Piece] = [(k, None) for k in range(len(widths))]
    rank, pieces = rank_of(terms), list[Piece]()
    for k, width in enumerate(widths):
        sides: list[Piece] = [(k, side) for side in range(width)]
        pieces += sides if width == 2 and rank_of([*terms, *sides]) == rank else [terms[k]]
    for piece in sorted(pieces, key=size_of):
        others = [other for other in pieces if other != piece]
        if others and rank_of(others) == rank:
            pieces = others
    return pieces


def essential_terms(effects: Effects, network: Network) -> list[tuple[Array, int]]:
    """`essential_pieces`, of effects in memory."""
    pieces = essential_pieces(
        [codes.shape[1] for codes in effects.codes],
        lambda some: absorbed_rank(pieces_of(effects, some), network),
        partial(count_levels, effects),
    )  # fmt: skip
    return pieces_of(effects, pieces).terms
