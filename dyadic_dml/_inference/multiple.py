"""Simultaneous inference from simulated t statistics."""

import numpy as np
from scipy import special

from .._design.tuning import chunks
from .._linalg import Array


def effective_df(influence: Array, most: float) -> Array:
    """Return Satterthwaite's degrees of freedom for each estimate's variance, up to `most`.

    `influence` is nodes by estimates, and a variance is a column's sum of squares. Its degrees of
    freedom are twice its square over its own variance, which the spread of the nodes' squares
    shows. That gives about N for normal influence, and 2 where one node has it all.
    """
    squares = (influence - influence.mean(axis=0)) ** 2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    return 2 / np.fmax(len(shares) * shares.var(axis=0), 2 / most)


def _symmetric_root(correlation: Array) -> Array:
    """Return the symmetric R with ``R @ R = correlation``, to make correlated normal draws.

    Unlike other roots it does not depend on the signs of eigenvectors, so a seed gives the same
    draws on any machine. Negative eigenvalues count as zero.
    """
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def bootstrap_t(correlation: Array, df: Array, n_boot: int, rng: np.random.Generator) -> Array:
    """Draw absolute t statistics under the null, as `n_boot` draws by targets.

    Each is Student's, with its `df`. A draw has normal estimates with the given `correlation`, and
    each has its own chi-square variance. Those are joined by a normal copula: where two estimates
    have the correlation r, their squares have r squared.
    """
    roots = _symmetric_root(correlation), _symmetric_root(correlation**2)
    out = np.empty((n_boot, len(df)))
    for chunk in chunks(n_boot, 2 * len(df), least=16):
        normal = rng.standard_normal((chunk.stop - chunk.start, 2, len(df)))
        estimates, noise = (normal[:, k] @ root for k, root in enumerate(roots))
        out[chunk] = np.abs(estimates) / np.sqrt(special.chdtri(df, special.ndtr(noise)) / df)
    return out


def step_down(observed: Array, draws: Array) -> Array:
    """Return Romano and Wolf's step-down p-values for the absolute t statistics `observed`.

    `draws` has null statistics, as draws by targets. Each target is compared with the largest draw
    among the targets that are no more significant, and the p-values are then made monotone.
    """
    order = np.argsort(observed)
    largest_so_far = np.maximum.accumulate(draws[:, order], axis=1)
    share = (1 + (largest_so_far >= observed[order]).sum(axis=0)) / (1 + len(draws))
    out = np.empty(len(observed))
    out[order] = np.maximum.accumulate(share[::-1])[::-1]
    return out
