"""Columns that the absorbed effects and the other columns span but for rounding.

Single precision shows in the numbers, and `Design.precision` allows for it. Other rounding may not:
distances that were computed for each direction, or a sum that was written to a text file.
"""

import numpy as np

from ..._design.design import Design, Rows
from ..._fixef.basis import column_moments
from ..._linalg import Array, cholesky, unit_diagonal
from ..base import Leftover
from .irls import FixedEffectsIRLS

#: Six significant digits leave up to this share of the spread of a column such as a sum of logs.
ROUNDING = 1e-4
#: Two decimals leave up to this share, which is suspect only if the column's digits explain it.
_FEW_DECIMALS = 1e-2


def spreads(design: Design, cols: Array) -> Array:
    """The columns' standard deviations."""
    weights, matrix = Rows(design).weights, design.matrix
    means = matrix.cross(weights)[cols]
    return np.sqrt(np.maximum(matrix.squares(weights, cols) - means**2, 0))


def faint_columns(cols: Array, leftovers: Array, spread: Array) -> dict[int, Leftover]:
    """The `leftovers` that may be rounding, by column."""
    faint = np.flatnonzero(leftovers < _FEW_DECIMALS * spread)
    return {int(cols[k]): Leftover(leftovers[k], leftovers[k] / spread[k]) for k in faint}


def faint_in(
    design: Design, cols: Array, basis: Array | None, given: Design
) -> dict[int, Leftover]:
    """From the `basis` that `independent` found. `design` is the one `given`, or that demeaned."""
    if basis is None and design is given:
        return {}
    leftovers = spreads(design, cols) if basis is None else 1 / np.abs(basis.diagonal())
    return faint_columns(cols, leftovers, spreads(given, cols))


def faint_by_gram(design: Design, cols: Array, gram: Array) -> dict[int, Leftover]:
    """For columns that need no basis, from their `gram` under weights that sum to one."""
    unit, scale = unit_diagonal(gram)
    kept, factor = cholesky(unit)
    if factor.diagonal().min(initial=1) > _FEW_DECIMALS:
        return {}
    leftovers, spread = factor.diagonal() * scale[kept], spreads(design, cols[kept])
    return {
        k: v for k, v in faint_columns(cols[kept], leftovers, spread).items() if v.share > ROUNDING
    }


def faint_beside_effects(
    irls: FixedEffectsIRLS, cols: Array, offered: Array
) -> dict[int, Leftover]:
    """Of a fit that kept the columns `cols`, out of those `offered`."""
    # Columns that are far from collinear are used as they are. Others are made orthonormal.
    if np.array_equal(irls.basis, np.eye(len(cols))):
        return {}
    spread = column_moments(irls.batches)[2][np.isin(offered, cols)]
    return faint_columns(cols, 1 / irls.basis.diagonal(), spread)
