"""Which rows repeat one observation, as undirected pairs that are listed both ways do."""

import numpy as np

from ..._design.design import Rows
from ..._design.network import crossed
from ..._linalg import Array


def _refined(groups: Array, values: Array) -> Array:
    """Split the rows' `groups` by `values`: rows get one number if they agree in both.

    Repeating this finds the rows that are copies of one observation, which the bias correction must
    allow for.
    """
    return crossed(groups, np.unique(values, return_inverse=True)[1])


def observation_weights(rows: Rows, cols: Array, codes: Array) -> Array:
    """Return for each row the total weight of its copies, itself included.

    Copies must have the same levels `codes` in one absorbed term. Single rows can agree by chance,
    so a rule must hold on all rows. Rows of one pair with the same regressors `cols` are copies if
    their outcomes never differ. Failing that, a pair's two directions are copies if they always
    have the same outcomes.
    """
    groups = rows.pair
    for level in np.sort(codes, axis=1).T:
        groups = _refined(groups, level)
    by_regressors, offset = groups, [rows.offset] if np.ndim(rows.offset) else []
    for values in (*rows.raw(cols).T, *offset):
        if by_regressors.max() + 1 < len(rows):
            by_regressors = _refined(by_regressors, np.asarray(values))
    by_outcome = _refined(by_regressors, rows.y)
    if by_outcome.max() == by_regressors.max() and by_outcome.max() + 1 < len(rows):
        return np.bincount(by_outcome, rows.weights)[by_outcome]
    direction = np.sign(rows.network.i - rows.network.j)
    mirrored = not np.bincount(_refined(groups, rows.y), direction).any()
    return rows.weights * (1 + mirrored * np.abs(direction))
