"""Which terms lie within others, and which belong to nodes."""

import numpy as np

from .._design.effects import Effects
from .._design.network import Network
from .._linalg import Array

#: Most checks fail within this many rows, so those are tried first.
_HEAD = 2_000


def _constant_within(codes: Array, values: Array, size: int) -> Array | None:
    """Each level's one value (-1 if it has no rows), or None if some level has several."""
    found = np.full(size, -1)
    for part in (slice(_HEAD), slice(None)):
        found[codes[part]] = values[part]
        if not np.array_equal(found[codes[part]], values[part]):
            return None
    return found


def owners(codes: Array, size: int, network: Network) -> Array | None:
    """Each level's node, if the term's levels belong to nodes, as exporter-years do."""
    for ends in ((network.i, network.j), (network.j, network.i)):
        found = _constant_within(codes, np.column_stack(ends[: codes.shape[1]]), size)
        if found is not None:
            return found
    return None


def lies_within(codes: Array, size: int, values: Array) -> bool:
    """Whether the term has one level for each row, and `values` is constant within its levels."""
    return codes.shape[1] == 1 and _constant_within(codes[:, 0], values, size) is not None


def _is_nested(codes: Array, others: list[tuple[Array, int]]) -> bool:
    """Whether a row's levels in the other terms determine its level in this one."""
    if codes.shape[1] == 1:
        return any(lies_within(*term, codes[:, 0]) for term in others)
    for ends in (codes, codes[:, ::-1], np.sort(codes, axis=1)):
        both = (term for term in others if term[0].shape[1] == 2)
        if any(_constant_within(own, ends, size) is not None for own, size in both):
            return True
        if all(any(lies_within(*term, end) for term in others) for end in ends.T):
            return True
    return False


def unnested(effects: Effects) -> list[int]:
    """The terms that remain when each that is coarser than others is left out.

    Years beside exporter-years are such a term. Of two equal terms, the first remains.
    """
    kept = dict(enumerate(effects.terms))
    # A term for both nodes of a row goes first, so that one for each side remains.
    for k in sorted(kept, key=lambda k: (-effects.codes[k].shape[1], -k)):
        if _is_nested(effects.codes[k], [term for other, term in kept.items() if other != k]):
            del kept[k]
    return list(kept)
