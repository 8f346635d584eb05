"""Directions of the effects that change the linear predictor only on rows of zero weight.

The check for separation gives zero weight to the rows that may be separated, and searches these.
"""

import numpy as np
from scipy import linalg, sparse

from .._linalg import Array
from .demean import Demeaner

#: The most levels that are searched directly. Those with the fewest rows come first.
_DIRECT = 600
_NOISE = 1e-6


def free_directions(demeaner: Demeaner) -> Array:
    """Those changes in the linear predictor, by the effects: rows by directions.

    Only the rows of zero weight are returned. Regress a random sum of effects on the effects, on
    the rows with weight: its residual is a random such change. So the directions are complete once
    one more of those adds nothing.
    """
    effects, free = demeaner.layout.effects, demeaner.weights == 0
    rng, basis = np.random.default_rng(0), None
    while True:
        probe = effects.times(rng.standard_normal(sum(effects.sizes)))
        probe -= effects.times(demeaner.solve(demeaner.weights * probe, 1e-10))
        if basis is None:
            moving = np.abs(probe[free]).max() > _NOISE
            basis = _among_small_levels(demeaner) if moving else np.zeros((free.sum(), 0))
        used = basis.any(axis=1)
        left = probe[free]
        left[used] -= basis[used] @ np.linalg.lstsq(basis[used], left[used], rcond=1e-10)[0]
        if np.abs(left).max() <= _NOISE:
            return basis
        probe -= effects.times(demeaner.solve(demeaner.weights * probe, 1e-6))
        basis = np.column_stack([basis, _without_noise(probe[free])])


def _without_noise(moves: Array) -> Array:
    return np.where(np.abs(moves) > 1e-9, moves, 0)


def _among_small_levels(demeaner: Demeaner) -> Array:
    """The directions within the levels that have the fewest rows, as a null space.

    Most directions lie in levels with a row or two, and this finds them without iterating.
    """
    layout, weights = demeaner.layout, demeaner.weights
    counts, present = layout.rest.sums(weights), layout.rest.sums(np.ones(len(weights))) > 0
    small = np.flatnonzero(present)[np.argsort(counts[present], kind="stable")[:_DIRECT]]
    moves = layout.incidence[:, small]
    if layout.swept is not None:
        parts = np.ones(len(weights)), layout.swept, np.arange(len(weights) + 1)
        ties = sparse.csr_matrix(parts, (len(weights), len(demeaner.inverse_totals)))
        shares = sparse.csr_matrix(
            (weights * demeaner.inverse_totals[layout.swept], *parts[1:]), ties.shape
        )
        moves = moves - ties @ (shares.T @ moves)
    held = moves[weights > 0]
    _, vectors = linalg.eigh((held.T @ held).toarray(), subset_by_value=(-np.inf, 1e-9))
    found = _without_noise(moves[weights == 0] @ vectors)
    return found[:, found.any(axis=0)]
