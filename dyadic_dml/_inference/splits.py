"""One estimate and covariance from repeated sample splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import Array, unit_diagonal, whitener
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
class SplitEstimate:
    """An estimate and its covariance. `influence` is what each node's rows add to the estimate."""

    theta: Array
    cov: Array
    influence: Array
    jackknife: NodeJackknife | None = None
    #: As in `NodeJackknife`, if the covariance is a jackknife's.
    unidentified: Array | None = None
    #: In a joint fit, the metric in which the splits' leading parameters are compared.
    information: Array | None = None


def robust_weights(points: Array) -> Array:
    """The weights of Huber's mean of some points, which are rows.

    The half of the points that are nearest to that mean weigh equally. The others' weights fall
    as one over their distance, as all do in a spatial median, so that none has a large say.
    """
    weights = np.full(len(points), 1 / len(points))
    for _ in range(1000):
        distances = np.linalg.norm(points - weights @ points, axis=1)
        if not (radius := np.median(distances)):
            break
        before, weights = weights, radius / np.maximum(distances, radius)
        weights /= weights.sum()
        if np.abs(weights - before).max() < 1e-13:
            break
    return weights


def _standardiser(solutions: Sequence[SplitEstimate]) -> Array | None:
    """For a joint fit, the matrix that turns differences of estimates into standard errors.

    It is None if medians will do: for any other fit, and for one target.
    """
    each = [s.information for s in solutions if s.information is not None]
    if not each or len(each[0]) == 1:
        return None
    information = np.mean(each, axis=0)
    root = information @ whitener(information, tol=1e-15)
    return np.pad(root, [(0, len(solutions[0].theta) - len(root)), (0, 0)])


def _centre(solutions: Sequence[SplitEstimate]) -> Array:
    """Each parameter's median over splits, or in a joint fit one weighted mean of the splits.

    A sum of medians can lie outside every split's sum, which a sum of weighted means cannot.
    """
    thetas, standardiser = np.array([s.theta for s in solutions]), _standardiser(solutions)
    if standardiser is None:
        return np.median(thetas, axis=0)
    return robust_weights((thetas - thetas[0]) @ standardiser) @ thetas


def median_rule(solutions: Sequence[SplitEstimate]) -> SplitEstimate:
    """The median over splits, with ``se^2 = median(se_s^2 + (theta_s - theta)^2)``.

    An entry-wise median of matrices need not be positive semi-definite. The correlations are
    therefore the mean of the splits' correlations, which no single wild split can dominate. A joint
    fit takes Huber's mean of the whole matrices.
    """
    theta, standardiser = _centre(solutions), _standardiser(solutions)
    spreads = np.array([s.cov + np.outer(s.theta - theta, s.theta - theta) for s in solutions])
    if standardiser is None:
        se = np.sqrt(np.median([spread.diagonal() for spread in spreads], axis=0))
        cov = np.mean([unit_diagonal(spread)[0] for spread in spreads], axis=0) * np.outer(se, se)
    else:
        standardised = (standardiser.T @ spreads @ standardiser).reshape(len(spreads), -1)
        cov = np.tensordot(robust_weights(standardised), spreads, 1)
    influence = np.mean([s.influence for s in solutions], axis=0)
    return SplitEstimate(theta, cov, influence, unidentified=solutions[0].unidentified)


def pooled_rule(
    solutions: Sequence[SplitEstimate], n_fits_per_node: int, primary: Array | None = None
) -> SplitEstimate:
    """The median over splits, with the variance of the network's estimate and the median's noise.

    A node also moves the nuisances of the fold fits that train on it. Where one fit scores all its
    rows, that noise is in its sum. Where `n_fits_per_node` fits share them, it is averaged out,
    and shows only in how the sum varies over splits. It is then added back.
    """
    thetas = np.array([s.theta for s in solutions])
    jackknives = [s.jackknife for s in solutions if s.jackknife]
    changes, n_splits = np.array([jackknife.changes for jackknife in jackknives]), len(jackknives)
    mean = changes.mean(axis=0)
    moving = np.sum([jackknife_variance(one - mean) for one in changes], axis=0)
    share = 1 / n_splits if n_fits_per_node == 1 else (n_fits_per_node - 1) / (n_splits - 1)
    pair, pair_no_loops = np.mean(
        [(jackknife.pair, jackknife.pair_no_loops) for jackknife in jackknives], axis=0
    )
    lost = np.any([jackknife.unidentified for jackknife in jackknives], axis=0)
    # A parameter that rests on one node is mended last, so that it leaves the others alone.
    sound = ~lost.any(axis=0) & (True if primary is None else primary)
    cov = remove_double_count(jackknife_variance(mean) + share * moving, pair, pair_no_loops, sound)
    noise = np.pi / 2 * np.atleast_2d(np.cov(thetas.T)) / len(thetas)
    return SplitEstimate(_centre(solutions), cov + noise, mean, unidentified=lost)
