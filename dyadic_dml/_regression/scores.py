"""The sandwich and the jackknife of equations whose scores are residuals times columns."""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from .._design.batches import by_nodes, by_pairs
from .._design.design import Rows
from .._design.matrix import Read
from .._design.network import Network
from .._inference.jackknife import LeaveOut, leave_nodes_out
from .._inference.sandwich import Sandwich
from .._linalg import Array


@dataclass(frozen=True)
class Scores:
    """`residuals` (weighted, rows by equations) times the columns ``X[:, cols] @ basis``."""

    rows: Rows
    cols: Array
    basis: Array | None
    residuals: Array

    def sandwich(self, bread: Array) -> Sandwich:
        """`bread` maps one equation's scores to its parameters."""
        stacked = np.kron(np.eye(self.residuals.shape[1]), bread)
        function = partial(_sandwich, self.basis, stacked)
        return reduce(operator.add, by_pairs(self.rows, self.cols, function, self.residuals))

    def leave_out(self, curvature: Array, hessian: Array, outputs: Array) -> LeaveOut:
        """See `leave_nodes_out`."""
        function = partial(_leave_out, self.basis, hessian, outputs)
        return LeaveOut.joined(by_nodes(self.rows, self.cols, function, curvature, self.residuals))


def _in_basis(read: Read, basis: Array | None) -> Read:
    return read if basis is None else lambda places: read(places) @ basis


def _sandwich(
    basis: Array | None, bread: Array, read: Read, network: Network, residuals: Array
) -> Sandwich:
    def scores(places: Array) -> Array:
        each = residuals[places, :, None] * _in_basis(read, basis)(places)[:, None]
        return each.reshape(len(places), -1)

    return Sandwich.from_scores(network, scores, bread)


def _leave_out(
    basis: Array | None,
    hessian: Array,
    outputs: Array,
    read: Read,
    groups: list[Array],
    curvature: Array,
    residuals: Array,
) -> LeaveOut:
    return leave_nodes_out(_in_basis(read, basis), groups, curvature, residuals, hessian, outputs)
