"""Simultaneous inference from simulated t statistics."""

import numpy as np
from scipy import special

from .._design.tuning import chunks
from .._linalg import Array


def effective_df(influence: Array, most: float) -> Array:
    """Satterthwaite's degrees of freedom for each column's sum of squares, up to `most`.

    They are twice its square over its variance, which the spread of the nodes' squares shows.
    That gives about N for normal influence, and 2 where one node has it all.
    """
    squares = (influence - influence.mean(axis=0)) ** 2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    return 2 / np.fmax(len(shares) * shares.var(axis=0), 2 / most)


def _root(correlation: Array) -> Array:
    """The symmetric one, which does not depend on the signs of eigenvectors."""
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def bootstrap_t(correlation: Array, df: Array, n_boot: int, rng: np.random.Generator) -> Array:
    """Absolute t statistics under the null, draws by targets. Each is Student's, with its `df`.

    A draw has normal estimates, and each has its own chi-square variance. Those are joined by a
    normal copula: where two estimates have the correlation r, their squares have r squared.
    """
    roots, out = (_root(correlation), _root(correlation**2)), np.empty((n_boot, len(df)))
    for part in chunks(n_boot, 2 * len(df), least=16):
        normal = rng.standard_normal((part.stop - part.start, 2, len(df)))
        estimates, noise = (normal[:, k] @ root for k, root in enumerate(roots))
        out[part] = np.abs(estimates) / np.sqrt(special.chdtri(df, special.ndtr(noise)) / df)
    return out


def step_down(observed: Array, draws: Array) -> Array:
    """Romano and Wolf's adjusted p-values for absolute t statistics."""
    order = np.argsort(observed)
    largest_so_far = np.maximum.accumulate(draws[:, order], axis=1)
    share = (1 + (largest_so_far >= observed[order]).sum(axis=0)) / (1 + len(draws))
    out = np.empty(len(observed))
    out[order] = np.maximum.accumulate(share[::-1])[::-1]
    return out
