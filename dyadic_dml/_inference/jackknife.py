"""The change in an estimate when a node and all its rows are left out."""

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


@dataclass(frozen=True)
class LeaveOut:
    """What leaving out a node does, as arrays of nodes by parameters."""

    #: The estimate less the estimate without the node.
    changes: Array
    #: Where there is no estimate without it.
    unidentified: Array
    #: The share of the parameter's information that goes with it; 0 if that was not asked for.
    leverage: Array

    @classmethod
    def of(cls, steps: Iterable[tuple[Array, Array]], outputs: Array, watched: Array) -> LeaveOut:
        """From each node's `solve_leave_out`, whose coordinates `outputs` maps to parameters.

        Each was solved for the equations' scores, and then for the rows `watched` of `outputs`. A
        parameter is unidentified if it moves along a direction that only the node informs.
        """
        found, size = [], (outputs**2).sum(axis=1)
        for solution, directions in steps:
            step, inverse = np.split(solution, [solution.shape[1] - len(watched)], axis=1)
            lost = moves_along(outputs, directions)
            variance = size.copy()
            variance[watched] = np.einsum("kp,pk->k", outputs[watched], inverse)
            leverage = np.zeros(len(size))
            leverage[watched] = np.where(lost, 1, 1 - size / np.fmax(variance, size + 1e-300))[
                watched
            ]
            flags = (np.tile(own, step.shape[1]) for own in (lost, leverage))
            found.append(((outputs @ step).T.ravel(), *flags))
        return cls(*map(np.array, zip(*found, strict=True)))

    @classmethod
    def joined(cls, parts: Iterable[LeaveOut]) -> LeaveOut:
        """From one for each run of nodes."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def select(self, nodes: Array, parameters: Array) -> LeaveOut:
        return LeaveOut(*(own[nodes][:, parameters] for own in vars(self).values()))


def moves_along(outputs: Array, directions: Array) -> Array:
    """For each row of `outputs`, whether it has a part in these orthonormal directions."""
    return ((outputs @ directions) ** 2).sum(axis=1) > UNIDENTIFIED * (outputs**2).sum(axis=1)


def jackknife_variance(changes: Array) -> Array:
    """A node takes 2 / N of the rows with it, hence (N - 2) / N in place of (N - 1) / N."""
    centred = changes - changes.mean(axis=0)
    return (len(changes) - 2) / len(changes) * centred.T @ centred


def solve_leave_out(leverage: Array, sums: Array) -> tuple[Array, Array]:
    """Solve ``(I - leverage) x = sums``; and the directions in which `leverage` leaves nothing."""
    rest = np.eye(len(leverage)) - leverage
    factor, solution, info = lapack.dposv(rest, sums)
    if info == 0 and factor.diagonal().min() ** 2 > 1e-3:
        return solution, rest[:, :0]
    values, vectors = np.linalg.eigh(rest)
    left = values > UNIDENTIFIED
    return vectors[:, left] / values[left] @ (vectors[:, left].T @ sums), vectors[:, ~left]


def _step_without(root: Array, sums: Array, white: Array) -> tuple[Array, Array]:
    """`solve_leave_out` for a node's Hessian ``root' root``, where `white` whitens the total."""
    if len(root) >= len(white):
        return solve_leave_out(white.T @ (root.T @ root) @ white, white.T @ sums)
    # With fewer rows than columns, Woodbury's identity gives a system of the rows' size.
    root, sums = root @ white, white.T @ sums
    if not len(root):
        return sums, root.T
    solution, own = solve_leave_out(root @ root.T, root @ sums)
    return sums + root.T @ solution, root.T @ own


def leave_nodes_out(
    read: Callable[[Array], Array],
    groups: Sequence[Array],
    curvature: Array,
    residuals: Array,
    hessian: Array,
    outputs: Array,
    watched: Array,
) -> LeaveOut:
    """One Newton step from the estimate, with the whole Hessian less the node's part.

    `read` gives some rows of the regressors, and `groups` has each node's. `residuals` has a
    column for each equation, and `outputs` maps one equation's coefficients to its parameters.
    Those at the places `watched` get a leverage.
    """
    white = whitener(hessian, 1e-15)

    def step(rows: Array) -> tuple[Array, Array]:
        x = read(rows) if len(rows) else np.zeros((0, len(white)))
        sums = np.hstack([x.T @ residuals[rows], outputs[watched].T])
        return _step_without(x * np.sqrt(curvature[rows])[:, None], sums, white)

    return LeaveOut.of(map(step, groups), outputs @ white, watched)


def steps_without(
    hessian: Array, outputs: Array, watched: Array, downdates: Iterable[Array]
) -> LeaveOut:
    """`leave_nodes_out`, from each node's part of the Gram matrix of regressors and residuals."""
    white, size = whitener(hessian, 1e-15), len(hessian)

    def step(own: Array) -> tuple[Array, Array]:
        sums = white.T @ np.hstack([own[:size, size:], outputs[watched].T])
        return solve_leave_out(white.T @ own[:size, :size] @ white, sums)

    return LeaveOut.of(map(step, downdates), outputs @ white, watched)


def warn_if_unidentified(
    unidentified: Array | None, nodes: Sequence[Any], names: Sequence[str], has_always: bool = True
) -> None:
    """`unidentified` flags, nodes by parameters, where leaving out the node leaves no estimate."""
    if unidentified is None or not unidentified.any():
        return
    first, *others = np.flatnonzero(unidentified.any(axis=0)).tolist()
    needed = listing(itertools.compress(nodes, unidentified[:, first]), 3)
    more = f" Nor is that of {listing((names[k] for k in others), 30)}, each without some node."
    warn(
        f"Without the node {needed}, the coefficient of {names[first]!r} is not identified."
        f"{more * bool(others)} The jackknife cannot see what such a term owes to its node, so its "
        "standard error may be far too small. Other terms are not affected. Read it as a fact "
        f"about the node{', or move the term to always=' * has_always}.",
        CovarianceWarning,
    )
