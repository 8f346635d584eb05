"""Columns that the absorbed effects and the other columns span but for rounding.

Single precision shows in the numbers, and `Design.precision` allows for it. Other rounding may not:
distances that were computed for each direction, or a sum that was written to a text file.
"""

import numpy as np

from .._design.design import Design, Rows
from .._fixef.basis import column_moments
from .._linalg import Array
from .irls import FixedEffectsIRLS

#: Six significant digits leave up to this share of the spread of a column such as a sum of logs.
ROUNDING = 1e-4


def spreads(design: Design, cols: Array) -> Array:
    """The columns' standard deviations."""
    weights, matrix = Rows(design).weights, design.matrix
    means = matrix.cross(weights)[cols]
    return np.sqrt(np.maximum(matrix.squares(weights, cols) - means**2, 0))


def faint_columns(cols: Array, leftovers: Array, spread: Array) -> dict[int, float]:
    """The `leftovers` that may be rounding, by column.

    A leftover is the root mean square of a column's residual on the effects and earlier columns.
    """
    faint = leftovers < ROUNDING * spread
    return dict(zip(cols[faint].tolist(), leftovers[faint].tolist(), strict=True))


def faint_in(design: Design, cols: Array, basis: Array | None, given: Design) -> dict[int, float]:
    """From the `basis` that `independent` found. `design` is the one `given`, or that demeaned."""
    if basis is None and design is given:
        return {}
    leftovers = spreads(design, cols) if basis is None else 1 / np.abs(basis.diagonal())
    return faint_columns(cols, leftovers, spreads(given, cols))


def faint_beside_effects(irls: FixedEffectsIRLS, cols: Array, offered: Array) -> dict[int, float]:
    """Of a fit that kept the columns `cols`, out of those `offered`."""
    # Columns that are far from collinear are used as they are. Others are made orthonormal.
    if np.array_equal(irls.basis, np.eye(len(cols))):
        return {}
    spread = column_moments(irls.batches)[2][np.isin(offered, cols)]
    return faint_columns(cols, 1 / irls.basis.diagonal(), spread)
