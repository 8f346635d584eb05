"""Which terms lie within others, and which belong to nodes."""

import numpy as np

from .._design.effects import Effects
from .._design.network import Network
from .._linalg import Array

#: Most checks fail within this many rows, so those are tried first.
_HEAD = 2_000


def _constant_within(codes: Array, values: Array, size: int) -> Array | None:
    """Return the value that each level has on all of its rows, or None if some level has several.

    `codes` holds the rows' levels, from 0 to ``size - 1``, and `values` has the same shape. A level
    without rows gets -1. The first rows are tried alone, since most failures show there.
    """
    by_level = np.full(size, -1)
    for part in (slice(_HEAD), slice(None)):
        by_level[codes[part]] = values[part]
        if not np.array_equal(by_level[codes[part]], values[part]):
            return None
    return by_level


def owners(codes: Array, size: int, network: Network) -> Array | None:
    """Return each level's node if the term's levels belong to nodes, as exporter-years do.

    Otherwise return None. `codes` has each row's level, or its two levels in a term for both nodes,
    and `size` is the number of levels. A level without rows gets -1.
    """
    for ends in ((network.i, network.j), (network.j, network.i)):
        nodes = _constant_within(codes, np.column_stack(ends[: codes.shape[1]]), size)
        if nodes is not None:
            return nodes
    return None


def lies_within(codes: Array, size: int, values: Array) -> bool:
    """Return whether each row has one level in the term, and each level one of the `values`.

    For example, exporter-years lie within exporters. `codes` and `size` are the term's levels by
    row, and their number.
    """
    return codes.shape[1] == 1 and _constant_within(codes[:, 0], values, size) is not None


def _is_nested(codes: Array, others: list[tuple[Array, int]]) -> bool:
    """Return whether a row's levels in the `others` determine its levels `codes` in this term.

    If so the term adds nothing to their span, as years add nothing to exporter-years. Each other
    term is its codes and its number of levels. A term for both nodes has two columns of codes. It
    is nested in a finer term for both nodes, or if some term determines each column. The order of
    a row's two levels does not matter, so they are also tried swapped and sorted.
    """
    if codes.shape[1] == 1:
        return any(lies_within(*term, codes[:, 0]) for term in others)
    for_both_nodes = [term for term in others if term[0].shape[1] == 2]
    for ends in (codes, codes[:, ::-1], np.sort(codes, axis=1)):
        if any(_constant_within(finer, ends, size) is not None for finer, size in for_both_nodes):
            return True
        if all(any(lies_within(*term, end) for term in others) for end in ends.T):
            return True
    return False


def unnested(effects: Effects) -> list[int]:
    """Return the positions of the terms that remain once those nested in others are left out.

    Years beside exporter-years are nested. Of two equal terms, the first remains.
    """
    kept = dict(enumerate(effects.terms))
    # A term for both nodes of a row goes first, so that one for each side remains.
    for k in sorted(kept, key=lambda k: (-effects.codes[k].shape[1], -k)):
        if _is_nested(effects.codes[k], [term for other, term in kept.items() if other != k]):
            del kept[k]
    return list(kept)
