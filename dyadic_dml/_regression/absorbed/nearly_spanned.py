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
    """Return the weighted standard deviations of the design's columns `cols`."""
    weights, matrix = Rows(design).weights, design.matrix
    means = matrix.cross(weights)[cols]
    return np.sqrt(np.maximum(matrix.squares(weights, cols) - means**2, 0))


def faint_columns(cols: Array, leftovers: Array, spread: Array) -> dict[int, Leftover]:
    """Pick out the columns of which so little is left that it may be rounding.

    `leftovers` is the root mean square of each of `cols`, once the effects and the earlier columns
    are partialled out, and `spread` is its standard deviation before. A column is faint if under 1%
    is left. Returns, by column, what is left and its share of the spread.
    """
    faint = np.flatnonzero(leftovers < _FEW_DECIMALS * spread)
    return {int(cols[k]): Leftover(leftovers[k], leftovers[k] / spread[k]) for k in faint}


def faint_in(
    design: Design, cols: Array, basis: Array | None, given: Design
) -> dict[int, Leftover]:
    """Find those of `cols` that the effects and earlier columns span but for possible rounding.

    `given` is the original design, and `design` is either that or its demeaned form. `basis` makes
    the columns orthonormal, so one over its diagonal is what is left of each. It is None if they
    were far from collinear with each other, and then only the effects can have taken much.
    """
    if basis is None and design is given:
        return {}
    leftovers = spreads(design, cols) if basis is None else 1 / np.abs(basis.diagonal())
    return faint_columns(cols, leftovers, spreads(given, cols))


def faint_by_gram(design: Design, cols: Array, gram: Array) -> dict[int, Leftover]:
    """Find those of `cols` of which the earlier columns leave between 0.01% and 1%.

    Such columns may be spanned but for rounding, yet need no orthonormal basis, so `faint_in` can
    miss them. `gram` is their Gram matrix, under weights that sum to one.
    """
    unit, scale = unit_diagonal(gram)
    kept, factor = cholesky(unit)
    if factor.diagonal().min(initial=1) > _FEW_DECIMALS:
        return {}
    faint = faint_columns(cols[kept], factor.diagonal() * scale[kept], spreads(design, cols[kept]))
    return {col: leftover for col, leftover in faint.items() if leftover.share > ROUNDING}


def faint_beside_effects(
    irls: FixedEffectsIRLS, cols: Array, offered: Array
) -> dict[int, Leftover]:
    """Find the columns of an absorbed fit that are spanned but for possible rounding.

    The fit kept `cols`, out of the columns `offered`. One over the diagonal of its basis is what
    the effects and the earlier columns leave of each.
    """
    # Columns that are far from collinear are used as they are. Others are made orthonormal.
    if np.array_equal(irls.basis, np.eye(len(cols))):
        return {}
    spread = column_moments(irls.batches)[2][np.isin(offered, cols)]
    return faint_columns(cols, 1 / irls.basis.diagonal(), spread)
