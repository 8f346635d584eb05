"""Approximate inverses of the reduced system's matrix, which speed up conjugate gradients.

That matrix is ``A = R' W R - R' W S (S' W S)^+ S' W R``, where S is the swept terms' columns, R
the other terms' and W the weights. A preconditioner maps a vector v to about ``A^-1 v``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._linalg import Array
from .layout import EffectsLayout, regularised
from .sweep import Sweep, reciprocal

Preconditioner = Callable[[Array], Array]

#: A factorisation may take this many operations for each row: about a thousand iterations.
_WORK_PER_ROW = 10_000
#: And it may hold this many numbers.
_ENTRIES = 30_000_000


def by_groups(layout: EffectsLayout, weights: Array, totals: Array, sweep: Sweep) -> Preconditioner:
    """Make a preconditioner that inverts the effects' Hessian within each group of levels.

    It ignores the entries between groups, and divides a level of no group by its weight. `totals`
    is each unswept level's weight, and `sweep` takes out the swept terms.
    """
    unit, scale = regularised(*layout.group_sums.hessians(weights, sweep), 1e-6)
    inverses = np.linalg.inv(unit) * scale[:, :, None] * scale[:, None]
    grouped = np.flatnonzero(layout.group >= 0)
    places = (layout.group * layout.width + layout.slot)[grouped]
    return partial(_apply_group_inverses, inverses, grouped, places, reciprocal(totals))


def _apply_group_inverses(
    inverses: Array, grouped: Array, places: Array, diagonal: Array, residual: Array
) -> Array:
    """Precondition `residual`, which has an entry for each unswept level.

    The entries `grouped`, of levels that are in a group, are laid out at `places` in an array of
    groups by slots, and multiplied by their group's matrix in `inverses`. The other entries are
    multiplied by `diagonal`, which is one over their weight. This speeds up the conjugate gradients
    that solve for the absorbed effects.
    """
    out, padded = residual * diagonal, np.zeros(inverses.shape[:2])
    padded.reshape(-1)[places] = residual[grouped]
    out[grouped] = (inverses @ padded[:, :, None]).take(places)
    return out


class _Factorised:
    """A preconditioner that solves ``A x = v`` with a sparse LU factor of the Hessian A."""

    def __init__(self, unit: Any, order: Array, scale: Array) -> None:
        """Factorise `unit`: ``diag(scale) A diag(scale)``, with rows and columns in `order`."""
        self._unit, self._order, self._scale = unit, order, scale
        self._factor = splu(unit, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the matrix and factorise again on loading, as scipy's factor cannot be pickled."""
        return _Factorised, (self._unit, self._order, self._scale)

    def __call__(self, residual: Array) -> Array:
        """Return ``A^-1 residual``, undoing the scaling and the order of the factorised matrix."""
        out = np.empty(len(self._order))
        out[self._order] = self._factor.solve((self._scale * residual)[self._order])
        return out * self._scale


def by_factorisation(
    layout: EffectsLayout, weights: Array, totals: Array, sweep: Sweep
) -> Preconditioner | None:
    """Make a preconditioner from a sparse factor of the effects' Hessian, or None if too costly.

    It is all but exact, so chains and weak links do not slow the solve. `totals` is each unswept
    level's weight, and `sweep` takes out the swept terms. In the reverse
    Cuthill-McKee order the factor stays within the matrix's envelope, so its cost is known before
    it is made.
    """
    weighted = sparse.diags(weights) @ layout.incidence
    hessian = layout.by_level @ weighted
    if layout.swept is not None:
        cross = (sweep.orthonormal().T @ weighted).tocsr()
        if min(cross.shape[1] ** 2, (np.diff(cross.indptr) ** 2.0).sum()) > _ENTRIES:
            return None
        hessian = hessian - cross.T @ cross
    scale = reciprocal(np.sqrt(totals))
    unit = sparse.diags(scale) @ hessian @ sparse.diags(scale) + 1e-10 * sparse.identity(len(scale))
    order = csgraph.reverse_cuthill_mckee(unit.tocsr(), symmetric_mode=True)
    unit = unit.tocsr()[order][:, order]
    # The envelope runs from each row's first entry to the diagonal.
    widths = 1.0 + np.arange(len(order)) - np.minimum.reduceat(unit.indices, unit.indptr[:-1])
    if widths.sum() > _ENTRIES or widths @ widths > _WORK_PER_ROW * max(len(weights), 10**5):
        return None
    return _Factorised(unit.tocsc(), order, scale)
