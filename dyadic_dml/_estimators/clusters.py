"""Clustered standard errors: the terms of the sum, and other software's small-sample factors."""

import itertools
from functools import reduce

import numpy as np

from .._design.design import Design
from .._design.effects import Effects
from .._design.network import Network, crossed, renumbered
from .._fixef.nesting import lies_within
from .._fixef.rank import essential_terms
from .._glm.families import Family
from .._limits import check_limit
from .._linalg import Array
from ..exceptions import EstimationError


def cluster_terms(design: Design, family: Family, n_coef: int) -> list[tuple[float, Array]]:
    """For each intersection of the ways of clustering: its signed factor, and the rows' clusters.

    The signs are Cameron, Gelbach and Miller's (2011). With G clusters, n rows and k coefficients:

    - Without absorbed effects, as in statsmodels: ``G / (G - 1) * (n - 1) / (n - k)``.
    - A linear model with them, as in fixest: G is the least of any way, and k counts the effects
      that are not nested in a cluster.
    - Another model with them, as in ppmlhdfe: ``G / (G - 1)`` alone, with the least G.
    """
    if not design.clusters:
        return []
    ways, counted = list(design.clusters.values()), design.informative
    least, n_rows = check_counts(design.count_clusters()), int(counted.sum())
    adjust = rows_factor(n_rows, n_coef) if design.effects is None else 1.0
    if design.effects is not None and family.linear:
        n_effects = _n_effects(
            design.effects.take(counted),
            design.network.take(counted),
            [way[counted] for way in ways],
        )
        adjust = rows_factor(n_rows, n_coef + n_effects)
    terms = []
    for sign, some in intersections(len(ways)):
        codes = renumbered(reduce(crossed, (ways[k] for k in some)))
        check_limit("clusters times columns", (codes.max() + 1) * n_coef, "Use coarser groups.")
        count = least if design.effects else codes.max() + 1
        terms.append((sign * adjust * count / (count - 1), codes))
    return terms


def intersections(n_ways: int) -> list[tuple[int, tuple[int, ...]]]:
    """Each set of ways with its sign, from the single ways to all of them."""
    sizes, ways = range(1, n_ways + 1), range(n_ways)
    return [(-((-1) ** n), some) for n in sizes for some in itertools.combinations(ways, n)]


def check_counts(counts: dict[str, int]) -> int:
    """From the number of clusters by way, the least."""
    if (least := min(counts.values())) < 2:
        raise EstimationError(
            "The rows that inform the fit are all in one cluster of "
            f"{min(counts, key=counts.__getitem__)!r}. Use finer groups."
        )
    return least


def rows_factor(n_rows: int, n_parameters: int) -> float:
    return (n_rows - 1) / max(n_rows - n_parameters, 1)


def _n_effects(effects: Effects, network: Network, ways: list[Array]) -> int:
    """fixest's count: a constant, and all levels but one of each term that no cluster nests."""
    terms = essential_terms(effects, network)
    free = (t for t in terms if not any(lies_within(*t, way) for way in ways))
    return 1 + sum(len(np.unique(codes)) - 1 for codes, _ in free)
