"""Whether to fit the targets together, which ``joint=None`` decides by their collinearity."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._design.design import Design, Rows
from .._glm.families import Family
from .._learners.base import Context
from .._learners.directions import projection_on_unpenalised
from .._learners.postlasso import LassoLearner, PostLasso
from .._learners.training import Nuisance, Training
from .._linalg import Array, outer_sum, unit_diagonal, whitener
from .._messages import listing, warn
from .._parallel import one_thread
from .._scores.glm import JointGLMScore
from ..exceptions import CollinearityWarning, EstimationError, SplitWarning

#: Targets are nearly collinear if the least eigenvalue of their correlation matrix is below the
#: first, or below the second once the controls and the likelihood's weights are allowed for.
#: ``docs/simulations.rst`` shows what fitting them one at a time costs at each eigenvalue.
_COLLINEAR, _COLLINEAR_IN_THE_FIT = 0.2, 0.1
#: A covariance matrix in double precision holds the variance of a well determined sum of
#: coefficients to about ``1e-16 / eigenvalue`` of itself, and a sandwich less well.
_LOST_IN_ROUNDING = 1e-11
#: A coefficient of which one pair holds over this share rests on under five pairs. Of those, a
#: split into five folds scores less than one.
_ONE_PAIR = 0.2


def decide_joint(design: Design, family: Family, asked: bool | None) -> Design:
    """The design, with `joint` set as the user `asked` or as the targets' collinearity requires."""
    if len(design.targets) < 2:
        # One target has another spelling only beside terms in always=, or several instruments.
        has_spellings = len(design.always) > 0 or len(design.instruments) > 1
        return replace(design, joint=bool(asked) and has_spellings)
    with one_thread():
        eigenvalue, direction = _weakest_direction(design, design.targets)
        collinear = eigenvalue < _COLLINEAR
        if not (collinear or asked):
            eigenvalue, direction = _weakest_direction_in_the_fit(design, family)
            collinear = eigenvalue < _COLLINEAR_IN_THE_FIT
    if collinear and asked is False:
        warn(
            f"{_names(design, direction)} are nearly collinear: the least eigenvalue of the "
            f"targets' correlation matrix is {eigenvalue:.2g}. With joint=False, sums of their "
            "coefficients, predictions and average effects can be far off. Leave joint= out.",
            CollinearityWarning,
        )
    return replace(design, joint=collinear if asked is None else bool(asked))


def check_digits_left(design: Design) -> None:
    """Refuse targets so nearly collinear that a cross-fitted covariance would be rounding error."""
    eigenvalue, direction = _weakest_direction(design, design.targets)
    if eigenvalue < _LOST_IN_ROUNDING:
        raise EstimationError(
            f"{_names(design, direction)} are so nearly collinear that rounding would decide their "
            "standard errors. Centre the variable that they share, as in I(year - 2000), or remove "
            "a term."
        )


def warn_if_few_pairs(design: Design) -> None:
    """Warn if one pair holds much of the variation in some combination of the targets."""
    rows = Rows(design)
    residuals = projection_on_unpenalised(rows, rows.d, rows.weights)[1]
    spread = outer_sum(residuals.T, rows.weights)
    basis = whitener(spread, tol=1e-15)
    white = residuals @ basis * np.sqrt(rows.weights)[:, None]
    # A pair's hat values add up to at least its largest share.
    for pair in np.flatnonzero(np.bincount(rows.pair, (white**2).sum(axis=1)) > _ONE_PAIR):
        shares, directions = np.linalg.eigh(white[rows.pair == pair].T @ white[rows.pair == pair])
        if shares[-1] > _ONE_PAIR:
            names = _names(design, basis @ directions[:, -1] * np.sqrt(spread.diagonal()))
            warn(
                f"One pair holds {shares[-1]:.0%} of the variation in a combination of {names}. "
                "Splits cannot both learn from so few pairs and score them, so those coefficients, "
                "and the predictions and average effects that use them, can be wild. Merge rare "
                'levels, look for an outlier, or use method="double-selection".',
                SplitWarning,
            )
            return


def has_collinear_instruments(design: Design) -> bool:
    """Whether medians of the reduced form's coefficients would spoil the tests that use them."""
    return len(design.instruments) > 1 and (
        _weakest_direction(design, design.instruments)[0] < _COLLINEAR
    )


def is_nearly_spanned_by_always(design: Design) -> bool:
    """Whether the `always` controls leave little of some combination of the targets."""
    if not len(design.always):
        return False
    rows, bare = Rows(design), Rows(replace(design, always=design.always[:0]))
    left, whole = (
        outer_sum(projection_on_unpenalised(one, rows.d, rows.weights)[1].T, rows.weights)
        for one in (rows, bare)
    )
    white = whitener(whole)
    return bool(np.linalg.eigvalsh(white.T @ left @ white)[0] < _COLLINEAR_IN_THE_FIT)


def _names(design: Design, direction: Array) -> str:
    """The targets that have a part in a combination of them."""
    sizes = np.abs(direction)
    return listing(design.names[col] for col in design.targets[sizes > sizes.max() / 10])


def _least_eigenpair(residuals: Array, weights: Array) -> tuple[float, Array]:
    """The least eigenvalue of the correlation matrix of some columns, and its eigenvector."""
    values, vectors = np.linalg.eigh(unit_diagonal(outer_sum(residuals.T, weights))[0])
    return float(values[0]), vectors[:, 0]


def _weakest_direction(design: Design, columns: Array) -> tuple[float, Array]:
    """`_least_eigenpair` of these columns, given the constant and the `always` controls."""
    rows = Rows(design)
    residuals = projection_on_unpenalised(rows, rows.raw(columns), rows.weights)[1]
    return _least_eigenpair(residuals, rows.weights)


def _weakest_direction_in_the_fit(design: Design, family: Family) -> tuple[float, Array]:
    """`_least_eigenpair` of the joint score's Jacobian, after post-lassos on all rows.

    Targets that are uncorrelated can have correlated residuals. And where links are rare, only
    the rows that may have one inform the fit: there a variable can move with its own square.
    """
    rows = Rows(replace(design, joint=True))
    learners = dict.fromkeys(("outcome", "target"), LassoLearner(PostLasso()))
    context = Context(np.random.default_rng(0), dyadic=True)
    fits = JointGLMScore(family).fit(Training(rows, learners, context))
    means = np.column_stack([fits[f"target {k}"](rows) for k in range(len(design.targets))])
    curvature = family.irls_weight(cast(Nuisance, fits["outcome"]).linpred(rows))
    return _least_eigenpair(rows.d - means, rows.weights * curvature)
