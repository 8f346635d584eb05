"""The sandwich and the jackknife of equations whose scores are residuals times columns."""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from .._design.batches import by_nodes, by_pairs, by_rows
from .._design.design import Rows
from .._design.matrix import Read
from .._design.network import Network, group_sums
from .._design.tuning import chunks
from .._inference.jackknife import NewtonSteps, leave_nodes_out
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

    def influence_by(self, bread: Array, groups: Array) -> Array:
        """Groups by parameters."""
        out = np.zeros((groups.max() + 1, self.residuals.shape[1] * bread.shape[1]))
        function = partial(_sums, self.basis)
        for present, sums in by_rows(self.rows, self.cols, function, self.residuals, groups):
            out[present] += sums
        return out @ np.kron(np.eye(self.residuals.shape[1]), bread).T

    def information(self, bread: Array, curvature: Array, place: int) -> Array:
        """Each row's `curvature` times the square of a parameter's response to its residual."""
        coef = bread[place] if self.basis is None else self.basis @ bread[place]
        matrix = self.rows.matrix
        return curvature * matrix.times(np.bincount(self.cols, coef, matrix.shape[1])) ** 2

    def leave_out(
        self, curvature: Array, hessian: Array, outputs: Array, watched: Array
    ) -> NewtonSteps:
        """See `leave_nodes_out`."""
        function = partial(_leave_out, self.basis, hessian, outputs, watched)
        return NewtonSteps.joined(
            by_nodes(self.rows, self.cols, function, curvature, self.residuals)
        )


def _in_basis(read: Read, basis: Array | None) -> Read:
    return read if basis is None else lambda places: read(places) @ basis


def _scores(basis: Array | None, read: Read, residuals: Array, places: Array) -> Array:
    each = residuals[places, :, None] * _in_basis(read, basis)(places)[:, None]
    return each.reshape(len(places), -1)


def _sandwich(
    basis: Array | None, bread: Array, read: Read, network: Network, residuals: Array
) -> Sandwich:
    return Sandwich.from_scores(network, partial(_scores, basis, read, residuals), bread)


def _sums(basis: Array | None, read: Read, residuals: Array, groups: Array) -> tuple[Array, Array]:
    """The groups that these rows are in, and their scores' sums."""
    present, groups = np.unique(groups, return_inverse=True)
    width = _scores(basis, read, residuals, np.arange(1)).shape[1]
    sums = np.zeros((len(present), width))
    for part in chunks(len(groups), width):
        some, own = np.unique(groups[part], return_inverse=True)
        values = _scores(basis, read, residuals, np.arange(part.start, part.stop))
        sums[some] += group_sums(own, values, len(some))
    return present, sums


def _leave_out(
    basis: Array | None,
    hessian: Array,
    outputs: Array,
    watched: Array,
    read: Read,
    groups: list[Array],
    curvature: Array,
    residuals: Array,
) -> NewtonSteps:
    return leave_nodes_out(
        _in_basis(read, basis), groups, curvature, residuals, hessian, outputs, watched
    )
