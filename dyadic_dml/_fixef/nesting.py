"""Which terms add nothing to the others, and which have the same levels."""

import numpy as np

from .._design.effects import Effects, EffectTerm
from .._linalg import Array


def _is_nested(codes: Array, others: list[EffectTerm]) -> bool:
    """Return whether a row's levels in the `others` determine its levels `codes` in this term.

    If so the term's dummies add nothing to theirs, as years add nothing to exporter-years. A term
    for both nodes has two columns of codes. It is nested in a finer term for both nodes, or if some
    term determines each column. The order of a row's two levels does not matter, so they are also
    tried swapped and sorted. A nested term is left out of the demeaning and of the count of free
    effects.
    """
    if codes.shape[1] == 1:
        return any(term.lies_within(codes[:, 0]) for term in others)
    for_both_nodes = [term for term in others if term.width == 2]
    for ends in (codes, codes[:, ::-1], np.sort(codes, axis=1)):
        if any(finer.by_level(ends) is not None for finer in for_both_nodes):
            return True
        if all(any(term.lies_within(end) for term in others) for end in ends.T):
            return True
    return False


def unnested(effects: Effects) -> list[int]:
    """Return the positions of the terms that remain once those nested in others are left out.

    Years beside exporter-years are nested. Of two equal terms, the first remains. Levels do not
    tell what a slope spans, so every slope remains, and nothing is nested in one.
    """
    terms = effects.terms
    kept = {k: term for k, term in enumerate(terms) if not term.is_slope}
    # A term for both nodes of a row goes first, so that one for each side remains.
    for k in sorted(kept, key=lambda k: (-terms[k].width, -k)):
        if _is_nested(terms[k].codes, [term for other, term in kept.items() if other != k]):
            del kept[k]
    return [k for k, term in enumerate(terms) if k in kept or term.is_slope]


def largest_alike(terms: list[EffectTerm], candidates: list[int]) -> list[int]:
    """Return those `candidates` that have the same codes and, together, the most levels.

    They are positions among `terms`, such as those of a pair effect and a pair trend. A term of
    dummies comes before its slopes. With no candidates the result is empty.
    """
    in_order = sorted(candidates, key=lambda k: terms[k].is_slope)
    alike = (
        [k for k in in_order if k == first or np.array_equal(terms[k].codes, terms[first].codes)]
        for first in in_order
    )
    return max(alike, key=lambda places: sum(terms[k].size for k in places), default=[])
