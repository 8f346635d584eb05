"""One estimate and covariance from repeated sample splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import Array, unit_diagonal
from .jackknife import jackknife_variance
from .sandwich import remove_double_count


@dataclass(frozen=True)
class NodeJackknife:
    """One split's node jackknife, with every row of every node scored.

    `changes` is the node jackknife, and `pair` and `pair_no_loops` are as in `Sandwich`.
    """

    changes: Array
    pair: Array
    pair_no_loops: Array
    #: Nodes by parameters: where leaving out the node leaves no estimate. The change there is 0.
    unidentified: Array


@dataclass(frozen=True)
class Solution:
    """An estimate and its covariance. `influence` is what each node's rows add to the estimate."""

    theta: Array
    cov: Array
    influence: Array
    jackknife: NodeJackknife | None = None
    #: As in `NodeJackknife`, if the covariance is a jackknife's.
    unidentified: Array | None = None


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
    lost = solutions[0].unidentified
    return Solution(theta, correlation * np.outer(se, se), influence, unidentified=lost)


def pooled_rule(
    solutions: Sequence[Solution], n_blocks_per_node: int, primary: Array | None = None
) -> Solution:
    """The median over splits, with the variance of the network's estimate and the median's noise.

    A node also moves the nuisances of the blocks that train on it. Where one fit scores all its
    rows, that noise is in its sum. Where `n_blocks_per_node` fits share them, it is averaged out,
    and shows only in how the sum varies over splits. It is then added back.
    """
    thetas = np.array([s.theta for s in solutions])
    jackknives = [s.jackknife for s in solutions if s.jackknife]
    changes, n_splits = np.array([jackknife.changes for jackknife in jackknives]), len(jackknives)
    mean = changes.mean(axis=0)
    moving = np.sum([jackknife_variance(one - mean) for one in changes], axis=0)
    share = 1 / n_splits if n_blocks_per_node == 1 else (n_blocks_per_node - 1) / (n_splits - 1)
    pair, pair_no_loops = np.mean(
        [(jackknife.pair, jackknife.pair_no_loops) for jackknife in jackknives], axis=0
    )
    lost = np.any([jackknife.unidentified for jackknife in jackknives], axis=0)
    # A parameter that rests on one node is mended last, so that it leaves the others alone.
    sound = ~lost.any(axis=0) & (True if primary is None else primary)
    cov = remove_double_count(jackknife_variance(mean) + share * moving, pair, pair_no_loops, sound)
    noise = np.pi / 2 * np.atleast_2d(np.cov(thetas.T)) / len(thetas)
    return Solution(np.median(thetas, axis=0), cov + noise, mean, unidentified=lost)
