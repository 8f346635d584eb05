"""An exact check for estimates that are not identified without some one cluster or node.

Rows that identify an estimate still do so when others are added. So if two sets of clusters share
none, and each identifies it alone, it needs no single one. Those two checks clear most fits.
"""

from collections.abc import Callable

import numpy as np

from .._design.design import CONSTANT, Design, Rows
from .._design.rank import null_space
from .._linalg import Array
from .._regression.absorbed.demeaned import demeaned_design, demeaner_of

#: From an estimate's number, some rows, and directions in which those leave the coefficients free
#: (directions by the design's columns): whether the estimate moves along any of them.
MovesAlong = Callable[[int, Array, Array], bool]


def need_one_cluster(
    design: Design, cols: Array, labels: list[Array], estimates: set[int], moves_along: MovesAlong
) -> set[int]:
    """Those `estimates`, of a fit in the columns `cols`, that some cluster is needed for.

    `labels` has each row's cluster, or its two nodes.
    """
    if design.effects is None and CONSTANT not in cols:
        design = design.without_intercept()
    clusters = np.arange(max(codes.max() for codes in labels) + 1)

    def lost_without(some: Array, among: set[int]) -> set[int]:
        if not among:
            return among
        rows = np.flatnonzero(~np.any([np.isin(codes, some) for codes in labels], axis=0))
        if not len(rows):
            return among
        free = _free_directions(design, cols, rows)
        return {k for k in among if len(free) and moves_along(k, rows, free)}

    def search(some: Array, among: set[int]) -> set[int]:
        if len(some) == 1 or not among:
            return among
        first = search(some[::2], lost_without(some[::2], among))
        return first | search(some[1::2], lost_without(some[1::2], among - first))

    # Two quarters are quick to try. Then any two clusters are apart in one of the halvings, which
    # spares rare dummies the search.
    bits = [(clusters >> bit) % 2 for bit in range(int(clusters[-1]).bit_length())]
    for part in [clusters % 4, *bits]:
        lost = lost_without(clusters[part != 0], estimates)
        estimates = lost | lost_without(clusters[part != 1], estimates - lost)
    return search(clusters, estimates)


def _free_directions(design: Design, cols: Array, rows: Array) -> Array:
    """Combinations of the columns that are zero on these rows, or that the effects span there."""
    if design.effects is None:
        return null_space(Rows(design, rows), cols)
    rest = design.take(rows, design.network.take(rows))
    return null_space(Rows(demeaned_design(rest, demeaner_of(rest), rest.y)), cols)
