"""What an unpenalised fit returns, and the checks that all share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._design.design import CONSTANT, Design
from .._inference.jackknife import LeaveOut
from .._inference.refits import NodeLoop, Refitter
from .._inference.sandwich import Sandwich
from .._limits import check_limit
from .._linalg import Array
from .._messages import listing, warn
from ..exceptions import ConvergenceWarning, EstimationError
from .goodness import Goodness


class Leftover(NamedTuple):
    """The root mean square of a column's residual on the effects and the earlier columns."""

    size: float
    #: `size` as a share of the column's standard deviation.
    share: float


@dataclass(frozen=True)
class UnpenalisedFit:
    """Coefficients on the design's columns `cols`, in the user's units, and their scores."""

    cols: Array
    coef: Array
    #: The covariance if rows were independent and the model's variance right.
    nonrobust: Array
    sandwich: Sandwich
    #: Computes the jackknife's changes, from the places of some coefficients and a `NodeLoop`.
    #: With a loop, every node is refitted. With None, the changes are only near those of refits,
    #: for the targets and for the coefficients at those places.
    leave_out: Callable[[Array, NodeLoop | None], LeaveOut]
    #: From a number for each row used, the influence function summed by that number. It is None
    #: if the rows stay on Dask's workers, which then make the sums by cluster.
    influence_by: Callable[[Array], Array] | None
    #: For a coefficient's place, each used row's curvature, and the coefficient's response to that
    #: row's residual, up to a factor.
    responses: Callable[[int], tuple[Array, Array]]
    #: The numbers of the rows used, which are all but those predicted perfectly.
    rows: Array
    #: Columns left out because others span them on all rows.
    collinear: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    #: The number of rows not used, by reason.
    dropped: dict[str, int] = field(default_factory=dict)
    #: Columns that are kept, though what others leave of them may be rounding: `faint_columns`.
    faint: dict[int, Leftover] = field(default_factory=dict)
    #: The absorbed effects, and how many of them are free.
    effects: Array | None = None
    n_effects: int = 0
    #: Only a fit with absorbed effects fills this in, since it has its linear predictor at hand.
    goodness: Goodness | None = None
    #: Fits again without a node. 2SLS has none, since `leave_out` solves it in closed form.
    refitter: Refitter | None = None

    def responses_of(self, col: int) -> tuple[Array, Array]:
        """Return the `responses` of the coefficient on the design's column `col`."""
        return self.responses(int(np.argmax(self.cols == col)))


def ordered(design: Design, protected: Array) -> Array:
    """Return the numbers of all the regressors' columns, with those in `protected` last.

    Of collinear columns a fit drops the last. So a protected column that others span is the one
    that is found to be redundant, which `require` then reports, and it never silently displaces a
    control.
    """
    unprotected = np.setdiff1d(design.targets, protected)
    return np.concatenate([design.constant, unprotected, design.always, design.controls, protected])


def require(design: Design, protected: Array, kept: Array, problem: str) -> None:
    """Raise an error unless every column in `protected` is among those `kept`.

    `problem` is the message, with ``{}`` in place of the names of the columns that were lost.
    """
    lost = np.setdiff1d(protected, kept)
    if len(lost):
        raise EstimationError(problem.format(listing(design.names[col] for col in lost)))


SPANNED = (
    "The target {} is a linear combination of the other columns, so its coefficient is not "
    "identified. Remove it, or the columns that span it."
)
SEPARATED = (
    "The outcome is predicted perfectly, and the target {} has no finite estimate. Remove the "
    "term that restates the outcome, drop the rows it predicts with subset=, or move the "
    "target to always=."
)
ABSORBED = (
    "The absorbed effects span the target {}, alone or with the other columns, so its coefficient "
    "is not identified. Remove it, or the effects that span it."
)
#: Why rows are dropped.
PERFECT, CONSTANT_GROUPS = "predicted perfectly", "in groups that cannot vary"


def warn_not_converged(design: Design, is_refit: bool = False) -> None:
    """Warn that a fit, or one of its jackknife's refits, did not converge. Name likely causes."""
    what = "One of the jackknife's refits without a node" if is_refit else "The fit"
    causes = "extreme values and nearly collinear columns"
    if design.offset is not None and not is_refit:  # A refit's offset is the whole sample's fit.
        causes += ", and check that the offset is in logs (exposure= takes levels)"
    warn(
        f"{what} did not converge: the gradient is not zero where the search stopped, "
        f"so its estimates cannot be trusted. Look for {causes}.",
        ConvergenceWarning,
    )


def unshift(design: Design, cols: Array, basis: Array | None) -> Array:
    """Return the matrix that maps a fit's coefficients to those of the user's own columns.

    The fit is in the design's columns `cols`, each less its shift, times `basis` if there is one.
    Undoing the shifts changes only the constant, by minus the shifts times the slopes.
    """
    to_user = np.eye(len(cols))
    to_user[cols == CONSTANT] -= design.shift[cols]
    return to_user if basis is None else to_user @ basis


def check_size(n_rows: int, cols: Array, n_effects: int = 0) -> None:
    """Refuse a fit with too many columns, or with no more rows than columns and free effects."""
    check_limit(
        "columns without a penalty", len(cols), 'Give dummies as absorb=, or use method="dml".'
    )
    if n_rows <= len(cols) + n_effects:
        raise EstimationError(
            f"{n_rows:,} rows cannot fit {len(cols) + n_effects:,} columns without a penalty. "
            'Use method="dml", or fewer controls.'
        )
