"""Warnings for estimates that rest on one cluster or node.

A fit sets the sum of its scores to zero. If one cluster decides an estimate, it is that cluster's
sum which is near zero, and the sandwich then leaves out most of the estimate's variance.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._design.design import Design
from .._inference.covariances import Covariance
from .._linalg import Array
from .._messages import listing, warn
from .._regression.base import UnpenalisedFit
from ..exceptions import CovarianceWarning
from .checks import ONE_NODE, node_shares, warn_of_shares


def lone_ways(
    kind: Covariance, design: Design, information: Array, supports: Sequence[Array]
) -> list[str]:
    """The ways in which one cluster has most of the rows' `information`, or all of a support.

    Each of the `supports` flags rows without which there would be no estimate.
    """
    return [
        way
        for way, codes in kind.clusters_of(design).items()
        if np.bincount(codes, information).max() > ONE_NODE * information.sum()
        or any(rows.any() and np.ptp(codes[rows]) == 0 for rows in supports)
    ]


def warn_if_lone(ways_by_name: Iterable[tuple[str, Sequence[str]]]) -> None:
    """For each estimate's name, its `lone_ways`."""
    if lone := {name: ways[0] for name, ways in ways_by_name if ways}:
        ways = listing(dict.fromkeys(lone.values()))
        warn(
            f"The estimate for {listing(lone)} rests on one cluster of {ways}. Clustered standard "
            "errors leave out what is particular to that cluster, so they may be far too small. "
            "Read it as a fact about the cluster, or use groups that spread it over many.",
            CovarianceWarning,
        )


def warn_if_one_cluster(
    kind: Covariance, design: Design, fit: UnpenalisedFit, cols: Array, nodes: list[Any]
) -> None:
    """For the coefficients on `cols`. `design` has the rows that the fit used."""
    places = {col: int(np.argmax(fit.cols == col)) for col in cols.tolist()}
    if kind.sums_influence:
        for col, place in places.items():
            information = fit.information(place)
            shares = design.network.node_sums(information) / information.sum()
            # Every method warns of a target whose own values show it.
            if shares.max() > ONE_NODE and not (
                col in design.targets and node_shares(design, col).max() > ONE_NODE
            ):
                warn_of_shares(shares, design.names[col], nodes)
    elif kind.clusters_of(design):
        warn_if_lone(
            (design.names[col], lone_ways(kind, design, fit.information(k), _supports(design, col)))
            for col, k in places.items()
        )


def _supports(design: Design, col: int) -> list[Array]:
    """Without the rows of any of these, the column would be constant."""
    values = design.raw(np.array([col]))[:, 0]
    return [values != usual for usual in (0, values.min(), values.max())]
