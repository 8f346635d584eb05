"""Finds the columns that are collinear with the fixed effects and the earlier columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._design.rank import LENGTH_TOL
from .._linalg import Array, cholesky, outer_sum
from .batches import Batches
from .blocks import Batch
from .demean import Demeaner

#: The tolerance of one demeaning. If it leaves under `_SHRUNK` of a column's norm, it is repeated.
_PASS, _SHRUNK = 1e-5, 1e-2
_Self = TypeVar("_Self", bound="DemeanedColumns")


class DemeanedColumns:
    """A batch's `columns` (columns by rows), less the effects `taken` (columns by levels)."""

    def __init__(self, batch: Batch, cols: Array, weights: Array) -> None:
        self.batch, self.demeaner = batch, Demeaner(batch.layout, weights)
        raw = batch.rows.raw(cols).T
        means = np.average(raw, axis=1, weights=weights if weights.any() else None)
        self.columns = np.ascontiguousarray(raw - means[:, None])
        #: The rows' weight, and the given columns' means and sums of squares about those.
        self.moments = weights.sum(), means, self.columns**2 @ weights
        self.taken = np.outer(means, batch.layout.effects.constant(1))
        self.taken += self.demeaner.demean_inplace(self.columns, _PASS)
        #: Each collinear column's residual on the others and the effects, on rows of no weight.
        self.leftovers: tuple[Array, ...] = ()

    def __copy__(self: _Self) -> _Self:
        """With its own copies of the arrays that are changed in place."""
        out = object.__new__(type(self))
        vars(out).update(vars(self), columns=self.columns.copy(), taken=self.taken.copy())
        return out

    def gram(self) -> tuple[Array]:
        return (outer_sum(self.columns, self.demeaner.weights),)

    def products(self, k: int, rank: int) -> tuple[Array]:
        return (self.columns[:rank] @ (self.demeaner.weights * self.columns[k]),)

    def partial_out(self, k: int, parts: Array) -> float:
        """Take the first columns and the effects out of column k. Returns its sum of squares."""
        for own in (self.columns, self.taken):
            own[k] -= parts @ own[: len(parts)]
        self.taken[k] += self.demeaner.demean_inplace(self.columns[k : k + 1], _PASS)[0]
        return float(self.columns[k] ** 2 @ self.demeaner.weights)

    def keep(self, k: int, place: int, length: float) -> None:
        for own in (self.columns, self.taken):
            own[place] = own[k] / length

    def set_aside(self, k: int, floor: float) -> None:
        left = self.columns[k, self.demeaner.weights == 0]
        floor = max(floor, LENGTH_TOL * self.columns[k].std())
        self.leftovers += (left * (np.abs(left) > floor),)

    def truncate(self, rank: int) -> None:
        self.columns, self.taken = self.columns[:rank], self.taken[:rank]


@dataclass(frozen=True)
class DemeanedBasis:
    """The positions `kept` of the independent columns X, and a well-conditioned basis for them."""

    kept: Array
    basis: Array


def column_moments(batches: Batches[DemeanedColumns]) -> tuple[float, Array, Array]:
    """The weight of all rows, and the given columns' means and standard deviations."""
    weights, means, squares = map(np.array, zip(*batches.map(lambda own: own.moments), strict=True))
    total = float(weights.sum()) or 1.0
    mean = weights @ means / total
    return total, mean, np.sqrt((squares.sum(axis=0) + weights @ (means - mean) ** 2) / total)


def demeaned_basis(batches: Batches[DemeanedColumns], precision: Array) -> DemeanedBasis:
    """Leaves the batches' columns as ``X @ basis``. `precision` is each one's relative rounding."""
    total, mean, lengths = column_moments(batches)
    noise = precision * np.hypot(lengths, mean)
    scale = np.maximum(np.maximum(lengths, 10 * noise / _SHRUNK), 1e-150)
    gram = batches.sum(DemeanedColumns.gram)[0] / total / scale / scale[:, None]
    if not len(gram) or len(cholesky(gram, _SHRUNK**2)[0]) == len(gram):
        return DemeanedBasis(np.arange(len(gram)), np.eye(len(gram)))
    return _gram_schmidt(batches, total, lengths, noise)


def _gram_schmidt(
    batches: Batches[DemeanedColumns], total: float, lengths: Array, noise: Array
) -> DemeanedBasis:
    """Gram-Schmidt: partial the earlier columns and the effects out of each, until it is stable.

    The demeaner's numerical error is relative to the residual, so repeating removes it. The columns
    that are kept move to the front. `total` is the weight of all rows.
    """
    basis, kept = np.eye(len(lengths)), list[int]()
    for k in range(len(lengths)):
        rank, length, before = len(kept), float(lengths[k]), np.inf
        while length < _SHRUNK * before and length > 1e-6 * LENGTH_TOL * lengths[k]:
            parts = batches.sum(DemeanedColumns.products, k, rank)[0] / total
            basis[k] -= parts @ basis[:rank]
            squares = sum(batches.update(DemeanedColumns.partial_out, k, parts))
            length, before = float(np.sqrt(squares / total)), length
        rounding = float(np.linalg.norm(basis[k] * noise))
        if length > max(LENGTH_TOL * lengths[k], rounding):
            batches.update(DemeanedColumns.keep, k, rank, length)
            basis[rank] = basis[k] / length
            kept.append(k)
        else:
            floor = max(LENGTH_TOL * lengths[k], 10 * rounding)
            batches.update(DemeanedColumns.set_aside, k, floor)
    batches.update(DemeanedColumns.truncate, len(kept))
    return DemeanedBasis(np.array(kept, dtype=int), basis[: len(kept), kept].T)
