"""Warnings for estimates that rest on one cluster or node.

A fit sets the sum of its scores to zero. If one cluster decides an estimate, it is that cluster's
sum which is near zero, and the sandwich then leaves out most of the estimate's variance.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from .._data.prepared import Prepared
from .._design.design import CONSTANT, Design
from .._inference.covariances import Covariance
from .._linalg import Array
from .._messages import listing, warn
from .._regression.base import UnpenalisedFit
from ..exceptions import CovarianceWarning
from .checks import ONE_NODE, node_shares, warn_of_shares
from .needed_clusters import MovesAlong, need_one_cluster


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


def warn_if_lone(ways_by_name: Iterable[tuple[str, Sequence[str]]], by_node: bool = False) -> None:
    """For each estimate's name, its `lone_ways`."""
    if lone := {name: ways[0] for name, ways in ways_by_name if ways}:
        unit, ways = "node" if by_node else "cluster", listing(dict.fromkeys(lone.values()))
        warn(
            f"The estimate for {listing(lone)} rests on one {unit}{f' of {ways}' * (not by_node)}. "
            f"Its standard error leaves out what is particular to that {unit}, so it may be far "
            f"too small. Read it as a fact about the {unit}"
            f"{', or use groups that spread it over many' * (not by_node)}.",
            CovarianceWarning,
        )


def watched_columns(data: Prepared, printed: Array) -> Array:
    """Of the `printed` columns, all but the constant and the controls that stand for effects.

    Those are the terms of over two columns, such as the clusters' own dummies.
    """
    terms = [recipe.term for recipe in data.blueprint.recipes]
    widths = Counter(terms)
    effects = [col for col, term in enumerate(terms) if widths[term] > 2]
    unwatched = [CONSTANT, *data.node_dummies, *np.setdiff1d(effects, data.design.targets)]
    return printed[~np.isin(printed, unwatched)]


def ways_needed(
    kind: Covariance, design: Design, cols: Array, estimates: set[int], moves_along: MovesAlong
) -> dict[int, list[str]]:
    """For the `estimates` that `need_one_cluster`, a way in which they do."""
    ways = {way: [codes] for way, codes in kind.clusters_of(design).items()}
    needed: dict[int, list[str]] = {}
    for way, labels in (
        {"node": [design.network.i, design.network.j]} if kind.by_node else ways
    ).items():
        lone = need_one_cluster(design, cols, labels, estimates - needed.keys(), moves_along)
        needed |= {k: [way] for k in lone}
    return needed


def warn_if_one_cluster(
    kind: Covariance, data: Prepared, fit: UnpenalisedFit, watched: Array, regressors: Array
) -> None:
    """For the coefficients on `watched`, in a fit to the rows of `data` and these `regressors`.

    A control is named only if it is not identified without one cluster. The jackknife finds that
    out for itself.
    """
    design, lone, warned = data.design, dict[int, list[str]](), set()
    if not (kind.sums_influence or kind.clusters_of(design)):
        return
    for col in np.intersect1d(watched, np.append(design.targets, design.instruments)).tolist():
        information = fit.information(int(np.argmax(fit.cols == col)))
        if not kind.by_node:
            lone[col] = lone_ways(kind, design, information, _supports(design, col))
        # Every method warns of a target whose own values show it.
        elif col in design.targets and node_shares(design, col).max() > ONE_NODE:
            warned.add(col)
        elif (shares := design.network.node_sums(information) / information.sum()).max() > ONE_NODE:
            warn_of_shares(shares, design.names[col], data.node_labels)
            warned.add(col)

    def moves_along(col: int, rows: Array, directions: Array) -> bool:
        if directions[:, col].any() and col not in lone and not kind.by_node:
            # This settles most controls without a search.
            lone[col] = lone_ways(kind, design, np.zeros(len(design)), _supports(design, col))
        return bool(directions[:, col].any()) and not lone.get(col)

    doubtful = {col for col in watched.tolist() if not lone.get(col)} - warned
    needed = ways_needed(kind, design, regressors, doubtful, moves_along)
    warn_if_lone(
        ((design.names[col], (lone | needed).get(col, [])) for col in watched), kind.by_node
    )


def _supports(design: Design, col: int) -> list[Array]:
    """Without the rows of any of these, the column would be constant."""
    values = design.raw(np.array([col]))[:, 0]
    return [values != usual for usual in (0, values.min(), values.max())]
