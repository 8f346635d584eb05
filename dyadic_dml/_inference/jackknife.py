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
_UNIDENTIFIED = 1e-8


@dataclass(frozen=True)
class LeaveOut:
    """Nodes by parameters: the estimate less the estimate without the node; and where none is."""

    changes: Array
    unidentified: Array

    @classmethod
    def of(cls, steps: Iterable[tuple[Array, Array]], outputs: Array) -> LeaveOut:
        """From each node's `solve_leave_out`, whose coordinates `outputs` maps to parameters.

        A parameter is unidentified if it moves along a direction that only the node informs.
        """
        changes, flags, size = [], [], (outputs**2).sum(axis=1)
        for step, directions in steps:
            changes.append((outputs @ step).T.ravel())
            moves = ((outputs @ directions) ** 2).sum(axis=1) > _UNIDENTIFIED * size
            flags.append(np.tile(moves, step.shape[1]))
        return cls(np.array(changes), np.array(flags))

    @classmethod
    def joined(cls, parts: Iterable[LeaveOut]) -> LeaveOut:
        """From one for each run of nodes."""
        changes, unidentified = zip(
            *((part.changes, part.unidentified) for part in parts), strict=True
        )
        return cls(np.concatenate(changes), np.concatenate(unidentified))

    def select(self, nodes: Array, parameters: Array) -> LeaveOut:
        return LeaveOut(self.changes[nodes][:, parameters], self.unidentified[nodes][:, parameters])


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
    left = values > _UNIDENTIFIED
    return vectors[:, left] / values[left] @ (vectors[:, left].T @ sums), vectors[:, ~left]


def _step_without(root: Array, sums: Array, white: Array) -> tuple[Array, Array]:
    """`solve_leave_out` for a node's Hessian ``root' root``, where `white` whitens the total."""
    if len(root) >= len(white):
        return solve_leave_out(white.T @ (root.T @ root) @ white, white.T @ sums)
    # With fewer rows than columns, Woodbury's identity gives a system of the rows' size.
    root, sums = root @ white, white.T @ sums
    solution, own = solve_leave_out(root @ root.T, root @ sums)
    return sums + root.T @ solution, root.T @ own


def leave_nodes_out(
    read: Callable[[Array], Array],
    groups: Sequence[Array],
    curvature: Array,
    residuals: Array,
    hessian: Array,
    outputs: Array,
) -> LeaveOut:
    """One Newton step from the estimate, with the whole Hessian less the node's part.

    `read` gives some rows of the regressors, and `groups` has each node's. `residuals` has a
    column for each equation, and `outputs` maps one equation's coefficients to its parameters.
    """
    white = whitener(hessian, 1e-15)
    idle = np.zeros((len(white.T), residuals.shape[1])), white.T[:, :0]

    def step(rows: Array) -> tuple[Array, Array]:
        x = read(rows)
        return _step_without(x * np.sqrt(curvature[rows])[:, None], x.T @ residuals[rows], white)

    return LeaveOut.of((step(rows) if len(rows) else idle for rows in groups), outputs @ white)


def warn_if_unidentified(
    unidentified: Array | None, nodes: Sequence[Any], names: Sequence[str]
) -> None:
    """`unidentified` flags, nodes by parameters, where leaving out the node leaves no estimate."""
    if unidentified is None:
        return
    for place in np.flatnonzero(unidentified.any(axis=0)).tolist():
        needed = listing(itertools.compress(nodes, unidentified[:, place]), 3)
        warn(
            f"Without the node {needed}, the coefficient of {names[place]!r} is not identified. "
            "The jackknife cannot see what it owes to that node, so its standard error may be far "
            "too small. Read it as a fact about the node, or move the term to always=.",
            CovarianceWarning,
        )


def steps_without(hessian: Array, downdates: Iterable[Array], outputs: Array) -> LeaveOut:
    """`leave_nodes_out`, from each node's part of the Gram matrix of regressors and residuals."""
    white, size = whitener(hessian, 1e-15), len(hessian)
    steps = (
        solve_leave_out(white.T @ one[:size, :size] @ white, white.T @ one[:size, size:])
        for one in downdates
    )
    return LeaveOut.of(steps, outputs @ white)
