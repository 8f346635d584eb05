"""The sample splits that the keywords of ``fit`` call for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._crossfit.schemes import Scheme
from .._crossfit.split import FoldAssignment
from .._data.prepared import Prepared
from .._design.folds import draw_node_folds, draw_row_folds
from .._limits import check_limit
from .._linalg import Array
from .._messages import generator, listing, warn
from ..exceptions import FoldError, SpecificationError, SplitWarning
from .options import Options

#: Folds are very uneven if the largest is this many times the smallest. Random ones differ by one.
_UNEVEN = 3


def assign_folds(options: Options, data: Prepared) -> list[FoldAssignment]:
    """Return each split's fold labels and seed: the user's ``folds=``, or random draws.

    The first splits do not depend on how many follow.
    """
    rng, design, by_row = generator(options.rng), data.design, options.scheme.by_row
    if options.folds is not None:
        given = _given_folds(options.folds, data, by_row)
        _check_given(options, given, data)
        return [FoldAssignment(labels, int(rng.integers(2**63))) for labels in given]
    n_folds, (most, have) = options.n_folds, options.scheme.most_folds(design.network)
    _check_at_least_three(options.scheme, n_folds)
    if n_folds > most:
        remedy = f"Lower n_folds to at most {most}" if most > 1 else 'Use method="mle"'
        raise FoldError(f"n_folds={n_folds} is too many: the data have {have}. {remedy}.")
    _check_work(options.scheme, n_folds, options.n_rep, data)
    draws = []
    for _ in range(options.n_rep):
        if by_row:
            labels = draw_row_folds(design.rank_of_rows, options.n_folds, rng)
        else:
            labels = draw_node_folds(design.network, options.n_folds, rng)
        draws.append(FoldAssignment(labels, int(rng.integers(2**63))))
    return draws


def _check_work(scheme: Scheme, n_folds: int, n_rep: int, data: Prepared) -> None:
    """Refuse numbers of folds and splits whose fits or labels would pass the package's limits."""
    n_fold_fits = n_folds * (n_folds + 1) // 2 if scheme.between_folds else n_folds
    n_labels = len(data.design) if scheme.by_row else len(data.node_labels)
    check_limit("folds", n_folds, "Use fewer.")
    check_limit("nuisance fits", int(n_rep) * int(n_fold_fits), "Lower n_folds or n_rep.")
    check_limit("fold labels", int(n_rep) * n_labels, "Lower n_rep.")


def _check_at_least_three(scheme: Scheme, n_folds: int) -> None:
    """Refuse two folds if the scheme holds out two at a time, leaving none to train on."""
    if scheme.between_folds and n_folds < 3:
        raise FoldError('crossfit="all" holds out two folds at a time. Use at least 3 folds.')


def _given_folds(folds: Any, data: Prepared, by_row: bool) -> list[Array]:
    """Turn the user's ``folds=`` into one array for each split, with folds numbered from 0.

    `folds` is one split or a list of them. Each labels the nodes, or the rows if `by_row`.
    """
    listed = isinstance(folds, Sequence | np.ndarray) and not isinstance(folds, str) and len(folds)
    several = listed and (isinstance(folds[0], Mapping) or np.ndim(folds[0]) > 0)
    splits = []
    for split in folds if several else [folds]:
        labels = _row_labels(split, data) if by_row else _node_labels(split, data)
        codes, distinct = pd.factorize(pd.Series(labels), sort=True)
        if codes.min() < 0 or len(distinct) < 2:
            raise FoldError("folds must give everything a label, and use at least two labels.")
        splits.append(codes.astype(np.int32))
    return splits


def _node_labels(folds: Any, data: Prepared) -> list[Any]:
    """Return each node's fold label, in the nodes' order, from the user's dict or Series."""
    if not isinstance(folds, Mapping | pd.Series):
        raise FoldError(
            "folds must map each node to its fold, as a dict or a Series, or be a list of those. "
            'One label per row is for crossfit="iid".'
        )
    lookup = dict(folds.items())
    if absent := [node for node in data.node_labels if node not in lookup]:
        raise FoldError(f"folds has no entry for the nodes {listing(absent)}. Give each a fold.")
    return [lookup[node] for node in data.node_labels]


def _row_labels(folds: Any, data: Prepared) -> Array:
    """Return the fold label of each row that the model uses, from the user's `folds`.

    A Series is aligned on its index. An array may have a label for each row used, or for each row
    of the data before any were dropped.
    """
    rows = data.row_labels
    if isinstance(folds, pd.Series) and folds.index.is_unique and rows.is_unique:
        if not rows.isin(folds.index).all():
            raise FoldError("folds is a Series that lacks some of the data's index labels.")
        return folds.reindex(rows).to_numpy()
    if isinstance(folds, Mapping) or np.shape(folds) not in ((len(rows),), data.used.shape):
        raise FoldError(
            f'With crossfit="iid", folds needs a label for each of the {len(data.used):,} rows.'
        )
    data.check_order(np.asarray(folds), "folds")
    return np.asarray(folds) if len(folds) == len(rows) else np.asarray(folds)[data.used]


def _check_given(options: Options, given: list[Array], data: Prepared) -> None:
    """Check the user's splits, as arrays of fold numbers, against each other and the `options`.

    Warn if the folds are so uneven that the paper's variance does not hold.
    """
    sizes = [np.bincount(labels) for labels in given]
    if len({len(s) for s in sizes}) > 1:
        raise FoldError("The splits in folds differ in their number of folds. Use one number.")
    _check_at_least_three(options.scheme, len(sizes[0]))
    for name, actual in (("n_folds", len(sizes[0])), ("n_rep", len(given))):
        if options.changed(name) and getattr(options, name) != actual:
            raise SpecificationError(
                f"{name}={getattr(options, name)}, but folds implies {actual}. Leave {name} out."
            )
    if not options.scheme.scores_every_row and any(s.max() > _UNEVEN * s.min() for s in sizes):
        warn(
            "The folds are very uneven. The paper's variance assumes folds of like size, and is "
            'too small otherwise. Even them out, or use crossfit="all".',
            SplitWarning,
        )
    _check_work(options.scheme, len(sizes[0]), len(given), data)
