"""Simultaneous inference from a multiplier bootstrap."""

import numpy as np

from .._design.tuning import chunks
from .._linalg import Array


def bootstrap_t(influence: Array, n_boot: int, df: float | None, rng: np.random.Generator) -> Array:
    """Absolute t statistics under the null, draws by targets.

    Each unit's influence gets one normal multiplier, shared by all targets. With `df`, a draw
    is divided by an independent chi variable, so that each margin is Student's t.
    """
    unit = influence / np.sqrt((influence**2).sum(axis=0))
    out = np.empty((n_boot, unit.shape[1]))
    for part in chunks(n_boot, len(unit), least=16):
        out[part] = rng.standard_normal((part.stop - part.start, len(unit))) @ unit
    if df is not None:
        out /= np.sqrt(rng.chisquare(df, (n_boot, 1)) / df)
    return np.abs(out)


def step_down(observed: Array, draws: Array) -> Array:
    """Romano and Wolf's adjusted p-values for absolute t statistics."""
    order = np.argsort(observed)
    largest_so_far = np.maximum.accumulate(draws[:, order], axis=1)
    share = (1 + (largest_so_far >= observed[order]).sum(axis=0)) / (1 + len(draws))
    out = np.empty(len(observed))
    out[order] = np.maximum.accumulate(share[::-1])[::-1]
    return out
