"""One estimate and covariance from repeated sample splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array, unit_diagonal
from .jackknife import jackknife_variance
from .sandwich import counted_once


@dataclass(frozen=True)
class Whole:
    """What a split says of the network as a whole, with every row of every node scored.

    `changes` is the node jackknife, and `pair` and `twice` are as in `Sandwich`.
    """

    changes: Array
    pair: Array
    twice: Array


@dataclass(frozen=True)
class Solution:
    """An estimate and its covariance. `influence` is what each node's rows add to the estimate."""

    theta: Array
    cov: Array
    influence: Array
    whole: Whole | None = None


def median_rule(solutions: Sequence[Solution]) -> Solution:
    """The median over splits, with ``se^2 = median(se_s^2 + (theta_s - theta)^2)``.

    An entry-wise median of matrices need not be positive semi-definite. The correlations are
    therefore the mean of the splits' correlations, which no single wild split can dominate.
    """
    theta = np.median([s.theta for s in solutions], axis=0)
    spreads = [s.cov + np.outer(s.theta - theta, s.theta - theta) for s in solutions]
    se = np.sqrt(np.median([spread.diagonal() for spread in spreads], axis=0))
    correlation = np.mean([unit_diagonal(spread)[0] for spread in spreads], axis=0)
    influence = np.mean([s.influence for s in solutions], axis=0)
    return Solution(theta, correlation * np.outer(se, se), influence)


def pooled_rule(
    solutions: Sequence[Solution], n_blocks_per_node: int, primary: Array | None = None
) -> Solution:
    """The median over splits, with the variance of the network's estimate and the median's noise.

    A node also moves the nuisances of the blocks that train on it. Where one fit scores all its
    rows, that noise is in its sum. Where `n_blocks_per_node` fits share them, it is averaged out,
    and shows only in how the sum varies over splits. It is then added back.
    """
    thetas, wholes = np.array([s.theta for s in solutions]), [s.whole for s in solutions if s.whole]
    changes, n_splits = np.array([whole.changes for whole in wholes]), len(wholes)
    mean = changes.mean(axis=0)
    moving = np.sum([jackknife_variance(one - mean) for one in changes], axis=0)
    share = 1 / n_splits if n_blocks_per_node == 1 else (n_blocks_per_node - 1) / (n_splits - 1)
    pair, twice = np.mean([(whole.pair, whole.twice) for whole in wholes], axis=0)
    cov = counted_once(jackknife_variance(mean) + share * moving, pair, twice, primary)
    noise = np.pi / 2 * np.atleast_2d(np.cov(thetas.T)) / len(thetas)
    return Solution(np.median(thetas, axis=0), cov + noise, mean)
