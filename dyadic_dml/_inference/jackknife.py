"""The change in an estimate when a node and all its rows are left out, by one Newton step.

With H the Hessian, H_i its part on node i's rows and S_i the score summed over those rows, the
change is ``(H - H_i)^-1 S_i``. That is exact for least squares. `refit_rule` says when it is not
enough for a likelihood, and `refits` fits the model again.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._linalg import Array, whitener
from .._messages import listing, warn
from ..exceptions import CovarianceWarning

#: A direction belongs to one node when the other rows hold less than this share of its information.
UNIDENTIFIED = 1e-8
#: If every squared pivot of ``I - leverage`` is above this, no direction is taken to be near
#: `UNIDENTIFIED`, and its Cholesky factor is used. Otherwise its eigenvalues decide.
_SAFE_PIVOT = 1e-3


@dataclass(frozen=True)
class LeaveOut:
    """What leaving out each node does to an estimate, as arrays of nodes by parameters."""

    #: The estimate less the estimate without the node.
    changes: Array
    #: Flags for the parameters that have no estimate without the node.
    unidentified: Array

    @staticmethod
    def of_changes(changes: Array) -> LeaveOut:
        """Make the record from changes that are NaN where there is no estimate. Those become 0."""
        return LeaveOut(np.nan_to_num(changes), np.isnan(changes))

    def select(self, nodes: Array, parameters: Array) -> LeaveOut:
        return LeaveOut(self.changes[nodes][:, parameters], self.unidentified[nodes][:, parameters])


@dataclass(frozen=True)
class NewtonSteps(LeaveOut):
    """Changes that come from one Newton step for each node, with the nodes' leverages."""

    #: The share of the parameter's information that goes with the node, or 0 if it is not watched.
    leverage: Array

    @classmethod
    def of(
        cls, solutions: Iterable[tuple[Array, Array]], outputs: Array, watched: Array
    ) -> NewtonSteps:
        """Turn each node's result from `solve_leave_out` into changes in the parameters.

        The solutions are in coordinates in which the whole Hessian is I, and `outputs` (parameters
        by coordinates) maps those to parameters. A solution has a column for each equation's score,
        and then one for each of ``outputs[watched]``, which gives that parameter's variance without
        the node. The leverage is one less the ratio of the variance with the node to that without.
        A parameter is unidentified if it moves along a direction that only the node informs.
        """
        by_node, of_watched, none_lost = [], outputs[watched], np.zeros(len(outputs), dtype=bool)
        for solution, lost_directions in solutions:
            n_equations = solution.shape[1] - len(watched)
            change = (outputs @ solution[:, :n_equations]).T.ravel()
            lost = moves_along(outputs, lost_directions) if lost_directions.size else none_lost
            by_node.append(
                (change, lost, np.einsum("kp,pk->k", of_watched, solution[:, n_equations:]))
            )
        changes, lost, without = map(np.array, zip(*by_node, strict=True))
        variance, leverage = (of_watched**2).sum(axis=1), np.zeros(lost.shape)
        without = np.fmax(without, variance + 1e-300)
        leverage[:, watched] = np.where(lost[:, watched], 1, 1 - variance / without)
        return cls(changes, np.tile(lost, n_equations), np.tile(leverage, n_equations))

    @classmethod
    def joined(cls, parts: Iterable[NewtonSteps]) -> NewtonSteps:
        """Stack the records of consecutive runs of nodes into one for all the nodes."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class SplitJackknife(LeaveOut):
    """The node jackknife of one DML split, with that split's pair-clustered covariances.

    `pair` sums over all pairs, and `pair_no_loops` over those of two different nodes.
    """

    pair: Array
    pair_no_loops: Array


def moves_along(outputs: Array, directions: Array) -> Array:
    """Flag the rows of `outputs` that are not orthogonal to the orthonormal `directions`."""
    return ((outputs @ directions) ** 2).sum(axis=1) > UNIDENTIFIED * (outputs**2).sum(axis=1)


def jackknife_variance(changes: Array) -> Array:
    """Compute ``(N - 2) / N * sum_i (d_i - mean d)(d_i - mean d)'`` from the N nodes' changes d.

    A node takes 2 / N of the rows with it, hence (N - 2) / N in place of the usual (N - 1) / N.
    """
    centred = changes - changes.mean(axis=0)
    return (len(changes) - 2) / len(changes) * centred.T @ centred


def solve_leave_out(leverage: Array, sums: Array) -> tuple[Array, Array]:
    """Solve ``(I - leverage) x = sums``, where `leverage` is a node's part of a Hessian that is I.

    Returns x, and as orthonormal columns the directions in which ``I - leverage`` is singular. The
    other nodes' rows say nothing of those, so x has no part in them.
    """
    remaining = np.eye(len(leverage)) - leverage
    factor, solution, info = lapack.dposv(remaining, sums)
    if info == 0 and factor.diagonal().min() ** 2 > _SAFE_PIVOT:
        return solution, remaining[:, :0]
    values, vectors = np.linalg.eigh(remaining)
    kept = values > UNIDENTIFIED
    return vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ sums), vectors[:, ~kept]


def leave_nodes_out(
    read: Callable[[Array], Array],
    groups: Sequence[Array],
    curvature: Array,
    residuals: Array,
    hessian: Array,
    outputs: Array,
    watched: Array,
) -> NewtonSteps:
    """Take the step ``(H - H_i)^-1 X_i' r_i`` for each node i, where ``H_i = X_i' W_i X_i``.

    `groups` has each node's row numbers, and `read` gives those rows of the regressors X. W is the
    rows' `curvature`, and the `residuals` r have a column for each equation. `outputs` maps one
    equation's coefficients to its parameters, of which those at the places `watched` get a
    leverage.
    """
    white = whitener(hessian, 1e-15)

    def step(rows: Array) -> tuple[Array, Array]:
        """Solve for the node that has these rows, in coordinates in which H is I."""
        x = read(rows) if len(rows) else np.zeros((0, len(white)))
        sums = white.T @ np.hstack([x.T @ residuals[rows], outputs[watched].T])
        root = x * np.sqrt(curvature[rows])[:, None]
        if len(rows) >= len(white):
            return solve_leave_out(white.T @ (root.T @ root) @ white, sums)
        root = root @ white
        if not len(rows):
            return sums, root.T
        # With fewer rows than columns, Woodbury's identity gives a system of the rows' size.
        solution, lost_directions = solve_leave_out(root @ root.T, root @ sums)
        return sums + root.T @ solution, root.T @ lost_directions

    return NewtonSteps.of(map(step, groups), outputs @ white, watched)


def steps_without(
    hessian: Array, outputs: Array, watched: Array, downdates: Iterable[Array]
) -> NewtonSteps:
    """Take the step ``(H - H_i)^-1 S_i`` for each node i, reading H_i and S_i from its downdate.

    A downdate is what the weighted Gram matrix of ``[regressors, residuals]`` loses with the node,
    so its first rows are ``[H_i, S_i]``. `outputs` maps coefficients to parameters, of which those
    at the places `watched` get a leverage.
    """
    white, size = whitener(hessian, 1e-15), len(hessian)

    def step(downdate: Array) -> tuple[Array, Array]:
        """Solve for one node, in coordinates in which H is I."""
        sums = white.T @ np.hstack([downdate[:size, size:], outputs[watched].T])
        return solve_leave_out(white.T @ downdate[:size, :size] @ white, sums)

    return NewtonSteps.of(map(step, downdates), outputs @ white, watched)


def warn_if_unidentified(
    unidentified: Array | None, nodes: Sequence[Any], names: Sequence[str], has_always: bool = True
) -> None:
    """Warn of the coefficients that have no estimate without some node.

    `unidentified` flags them, nodes by parameters. With `has_always`, the warning suggests moving
    the term to ``always=``.
    """
    if unidentified is None or not unidentified.any():
        return
    first, *others = np.flatnonzero(unidentified.any(axis=0)).tolist()
    needed = listing(itertools.compress(nodes, unidentified[:, first]), 3)
    which = "any one of the nodes" if unidentified[:, first].sum() > 1 else "the node"
    more = f" Nor is that of {listing((names[k] for k in others), 30)}, each without some node."
    warn(
        f"Without {which} {needed}, the coefficient of {names[first]!r} is not identified."
        f"{more * bool(others)} The jackknife cannot see what such a term owes to its node, so its "
        "standard error may be far too small. Other terms are not affected. Read it as a fact "
        f"about the node{', or move the term to always=' * has_always}.",
        CovarianceWarning,
    )
