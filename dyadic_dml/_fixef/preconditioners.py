"""Approximate inverses of the effects' Hessian ``F' W F``, with the swept term partialled out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._linalg import Array
from .layout import EffectsLayout, reciprocal, regularised

Preconditioner = Callable[[Array], Array]

#: A factorisation may take this many operations for each row: about a thousand iterations.
_WORK_PER_ROW = 10_000
#: And it may hold this many numbers.
_ENTRIES = 30_000_000


def by_groups(
    layout: EffectsLayout, weights: Array, totals: Array, inverse_totals: Array
) -> Preconditioner:
    """Exact within each node's group, and diagonal for the levels of no node."""
    unit, scale = regularised(*layout.group_sums.hessians(weights, inverse_totals), 1e-6)
    inverses = np.linalg.inv(unit) * scale[:, :, None] * scale[:, None]
    owned = np.flatnonzero(layout.group >= 0)
    places = (layout.group * layout.width + layout.slot)[owned]
    return partial(_by_groups, inverses, owned, places, reciprocal(totals))


def _by_groups(
    inverses: Array, owned: Array, places: Array, diagonal: Array, residual: Array
) -> Array:
    out, padded = residual * diagonal, np.zeros(inverses.shape[:2])
    padded.reshape(-1)[places] = residual[owned]
    out[owned] = (inverses @ padded[:, :, None]).take(places)
    return out


class _Factorised:
    """Solves with a matrix that has been scaled, and put in the given order."""

    def __init__(self, unit: Any, order: Array, scale: Array) -> None:
        self._unit, self._order, self._scale = unit, order, scale
        self._factor = splu(unit, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def __reduce__(self) -> tuple[Any, ...]:
        """scipy's factor cannot be pickled, and Dask may move a batch or spill it."""
        return _Factorised, (self._unit, self._order, self._scale)

    def __call__(self, residual: Array) -> Array:
        out = np.empty(len(self._order))
        out[self._order] = self._factor.solve((self._scale * residual)[self._order])
        return out * self._scale


def by_factorisation(
    layout: EffectsLayout, weights: Array, totals: Array, inverse_totals: Array
) -> Preconditioner | None:
    """A sparse factorisation, if one is affordable. Chains and weak links do not slow it.

    In the reverse Cuthill-McKee order the factor stays within the matrix's envelope, so its cost
    is known before it is made.
    """
    hessian = _sparse_hessian(layout, weights, inverse_totals)
    if hessian is None:
        return None
    scale = reciprocal(np.sqrt(totals))
    unit = sparse.diags(scale) @ hessian @ sparse.diags(scale) + 1e-10 * sparse.identity(len(scale))
    order = csgraph.reverse_cuthill_mckee(unit.tocsr(), symmetric_mode=True)
    unit = unit.tocsr()[order][:, order]
    widths = 1.0 + np.arange(len(order)) - np.minimum.reduceat(unit.indices, unit.indptr[:-1])
    if widths.sum() > _ENTRIES or widths @ widths > _WORK_PER_ROW * max(len(weights), 10**5):
        return None
    return _Factorised(unit.tocsc(), order, scale)


def _sparse_hessian(layout: EffectsLayout, weights: Array, inverse_totals: Array) -> Any:
    """That Hessian as a sparse matrix, or None if it would be too large."""
    hessian = layout.incidence.T @ sparse.diags(weights) @ layout.incidence
    if layout.swept is None:
        return hessian
    entries = weights, (layout.swept, np.arange(len(weights)))
    ties = sparse.csr_matrix(entries, (len(inverse_totals), len(weights))) @ layout.incidence
    if min(ties.shape[1] ** 2, (np.diff(ties.indptr) ** 2.0).sum()) > _ENTRIES:
        return None
    return hessian - ties.T @ (sparse.diags(inverse_totals) @ ties)
