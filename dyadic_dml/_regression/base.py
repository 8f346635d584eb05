"""What an unpenalised fit returns, and the checks that all share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._inference.jackknife import LeaveOut
from .._inference.sandwich import Sandwich
from .._limits import check_limit
from .._linalg.matrices import Array
from .._messages import listing
from .._rows.design import CONSTANT, Design, Rows
from ..exceptions import EstimationError


@dataclass(frozen=True)
class Unpenalised:
    """Coefficients on the design's columns `cols`, in the user's units, with their errors."""

    cols: Array
    coef: Array
    #: The covariance if rows were independent and the model's variance right.
    nonrobust: Array
    sandwich: Sandwich
    #: Makes the jackknife's pass over the rows.
    leave_out: Callable[[], LeaveOut]
    #: The rows used: all but those predicted perfectly.
    rows: Array
    #: Columns left out because others span them on all rows.
    collinear: Array = field(default_factory=lambda: np.zeros(0, dtype=int))


def ordered(design: Design, protected: Array) -> Array:
    """All regressors, with those that must not be left out last."""
    loose = np.setdiff1d(design.targets, protected)
    return np.concatenate([design.constant, loose, design.always, design.controls, protected])


def require(design: Design, protected: Array, kept: Array, problem: str) -> None:
    lost = np.setdiff1d(protected, kept)
    if len(lost):
        raise EstimationError(problem.format(listing(design.names[col] for col in lost)))


SPANNED = (
    "The target {} is a linear combination of the other columns, so its coefficient is not "
    "identified. Remove it, or the columns that span it."
)


def unshift(design: Design, cols: Array, basis: Array | None) -> Array:
    """The map from coefficients on the shifted columns (or their basis) to the user's units."""
    out = np.eye(len(cols))
    out[cols == CONSTANT] -= design.shift[cols]
    return out if basis is None else out @ basis


def check_size(rows: Rows, cols: Array) -> None:
    check_limit("columns without a penalty", len(cols), 'Use method="dml", or fewer controls.')
    if len(rows) <= len(cols):
        raise EstimationError(
            f"{len(rows):,} rows cannot fit {len(cols):,} columns without a penalty. Use "
            'method="dml", or fewer controls.'
        )
