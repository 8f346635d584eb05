"""Which rows repeat one observation, as undirected pairs that are listed both ways do."""

import numpy as np

from ..._design.design import Rows
from ..._design.network import crossed
from ..._linalg import Array


def _refined(groups: Array, values: Array) -> Array:
    """Numbers for the rows that agree in both."""
    return crossed(groups, np.unique(values, return_inverse=True)[1])


def observation_weights(rows: Rows, cols: Array, codes: Array) -> Array:
    """For each row, the total weight of its copies among the rows with its levels in `codes`.

    Single rows can agree by chance, so the rule must hold on all of them. Rows of one pair with
    the same regressors are copies if their outcomes never differ. Failing that, a pair's two
    directions are copies if they always have the same outcomes.
    """
    groups = rows.pair
    for level in np.sort(codes, axis=1).T:
        groups = _refined(groups, level)
    alike, offset = groups, [rows.offset] if np.ndim(rows.offset) else []
    for values in (*rows.raw(cols).T, *offset):
        if alike.max() + 1 < len(rows):
            alike = _refined(alike, np.asarray(values))
    same = _refined(alike, rows.y)
    if same.max() == alike.max() and same.max() + 1 < len(rows):
        return np.bincount(same, rows.weights)[same]
    direction = np.sign(rows.network.i - rows.network.j)
    mirrored = not np.bincount(_refined(groups, rows.y), direction).any()
    return rows.weights * (1 + mirrored * np.abs(direction))
