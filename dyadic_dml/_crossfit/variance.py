"""The variance of a cross-fitted estimate, and the summary of repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import Array, inverse, unit_diagonal, whitener
from .._rows.folds import Split
from .._rows.network import group_sums
from .._scores.base import Moment, Scored, jacobian_parts, mean_jacobian

#: With every pair scored, the node part of the variance is multiplied by 1 + this / N.
_SMALL_SAMPLE = 60


@dataclass(frozen=True)
class Solution:
    """An estimate and its covariance. `influence` is what each node's rows add to the estimate."""

    theta: Array
    cov: Array
    influence: Array


def with_variance(moment: Moment, theta: Array, scored: Scored, split: Split) -> Solution:
    """A split's estimate with the scheme's variance."""
    network = scored.rows.network
    terms = moment.score(theta, scored.rows, scored.eta) * scored.weights[:, None]
    sums = network.node_sums(terms)
    if split.scheme == "all":
        shares = np.zeros((network.n_nodes, len(theta), len(theta)))
        for part, values in jacobian_parts(moment, theta, scored):
            shares += network.take(part).node_sums(values)
        bread = inverse(shares.sum(axis=0) / 2)
        rest = np.eye(len(theta)) - bread @ shares
        influence = -np.linalg.solve(rest, (sums @ bread.T)[:, :, None])[:, :, 0]
        pair = scored.rows.pair
        by_pair = group_sums(pair, terms, int(pair.max()) + 1) @ bread.T
        cov = _without_double_count(influence.T @ influence, by_pair.T @ by_pair, network.n_nodes)
        return Solution(theta, cov, influence)
    bread = inverse(mean_jacobian(moment, theta, scored))
    influence = -sums @ bread.T
    if split.scheme == "iid":
        root = terms @ bread.T
    else:
        # The weights carry 1 / (K m_k), so this is the paper's Gamma / N.
        factor = split.n_folds * (np.bincount(split.labels) - 1) / network.n_nodes
        root = influence * np.sqrt(factor[split.labels])[:, None]
    return Solution(theta, root.T @ root, influence)


def _without_double_count(jackknife: Array, pair: Array, n_nodes: int) -> Array:
    """The pair-clustered variance once, plus what the nodes add to it.

    The jackknife counts each pair's own variance twice, once for each node. What remains after
    removing both is the part due to nodes, which cannot be negative. It is too small by a term
    of order 1 / N: a node also moves the nuisances of the blocks that train on it, which no
    node sum shows. The factor for that is calibrated by simulation.
    """
    white = whitener(pair)
    values, vectors = np.linalg.eigh(white.T @ jackknife @ white - 2 * np.eye(white.shape[1]))
    root = pair @ white @ vectors * np.sqrt(np.maximum(values, 0))
    return pair + (1 + _SMALL_SAMPLE / n_nodes) * root @ root.T


def combine(solutions: Sequence[Solution]) -> Solution:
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
