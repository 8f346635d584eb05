"""A fit with absorbed effects, continued with zero weight on one node's rows.

The slopes, the effects, the demeaned columns and the layout all carry over. That gives the same
estimates as a fresh fit if no column becomes collinear, and any newly separated rows are left out.
This module gives up where it cannot make sure of both.

A direction that separates rows must leave every *anchor* as it is. The anchors are the rows with a
positive outcome in a Poisson model. In a linear model all rows are anchors. In a binary one all
are, unless the refit predicts some row almost perfectly. If the anchors alone determine the slopes,
nothing is collinear, and only the effects can separate rows, each block's alone.

Newton's steps show which blocks of a Poisson model need that search. With D the effects' columns, a
step's move m solves ``D' (y - mean (1 + m)) = 0``. So a direction z that is zero on the anchors has
``sum z mean (1 + m) = 0`` over the zeros. If every zero of a block has ``m > -1``, z cannot lower
some of them and raise none, and so none is separated.
"""

import numpy as np

from ..._fixef.blocks import block_of_rows
from ..._fixef.demean import Demeaner
from ..._linalg import Array, cholesky, outer_sum
from ..separation import nearly_separated
from .irls import BatchFit, FixedEffectsIRLS
from .maximum import AbsorbedSolution
from .separation import in_constant_groups, zeros_separated_by_effects

#: A warm refit takes about four Newton steps. A Poisson one is checked for separation after each of
#: these runs of them. If it has not converged by the last, it is left to a fresh fit.
_RUNS = (3, 5, 6)
#: A separated zero's linear predictor falls by about 1 in every step. A block is searched if one
#: falls by this much, which leaves room for the solver's error.
_FALLING = 0.5
#: The columns are clearly independent if each keeps this share of its sum of squares, once the
#: effects and the earlier columns are taken out. A fresh fit has the same first test.
_INDEPENDENT = 1e-4
#: Standard normal effects that the rows determine are recovered to well under this.
RECOVERED = 1e-4
#: The solver's tolerance in that test. On a trade panel of 69 countries and 21 years it leaves
#: errors of about 2e-5. A larger error only sends the node to a fresh fit.
_PROBE_TOL = 1e-6
_NO_LEVELS = np.zeros(0, dtype=int)


def warm_refit(
    solution: AbsorbedSolution, node: int, compared: Array = _NO_LEVELS
) -> FixedEffectsIRLS | None:
    """Return the fit without the node, or None if that needs the checks of a fresh fit.

    It is None too unless the effects of the levels `compared` stay identified relative to the first
    of them, as far as they still have rows.
    """
    family = solution.irls.family
    irls = solution.irls.reweighted(_weights_without, node)
    n_failed, gram, squares = irls.batches.sum(_test_anchors, compared)
    scale = np.sqrt(squares) + 1e-150
    if n_failed or len(cholesky(gram / scale / scale[:, None], _INDEPENDENT)[0]) < len(gram):
        return None
    for n_steps in _RUNS:
        irls.run(n_steps)
        if family.nonnegative and any(irls.batches.update(_drop_separated_zeros)):
            irls.converged = False
        if irls.converged:
            break
    if family.binary:
        mean = sum(irls.batches.map(lambda fit: fit.weights @ fit.rows.y))
        if any(irls.batches.map(_has_nearly_separated_rows, mean)):
            return None
    return irls if irls.converged else None


def undetermined_part(demeaner: Demeaner, tol: float) -> Array:
    """Draw a standard normal effect for each level, and return what a regression cannot recover.

    The rows' sums of those effects are regressed on the effects, under the demeaner's weights and
    to the tolerance `tol`. A linear function of the effects is identified by the rows with weight
    if it is zero on the result, and with probability one it is not zero otherwise.
    """
    effects = demeaner.layout.effects
    drawn = np.random.default_rng(0).standard_normal(sum(effects.sizes))
    return drawn - demeaner.solve(demeaner.weights * effects.times(drawn), tol)


def _weights_without(fit: BatchFit, node: int) -> Array:
    """Return a batch's sampling weights, with zeros on the rows that leave the fit with the node.

    They are the node's own rows, and those of any level whose outcome then no longer varies. The
    jackknife's refit without the node goes on from the whole fit under these weights.
    """
    kept, signs = ~fit.batch.touches(node), fit.family.recession_sign(fit.rows.y)
    kept[kept] = ~in_constant_groups(fit.layout.effects.take(kept), signs[kept])
    return fit.weights * kept


def _test_anchors(fit: BatchFit, compared: Array) -> tuple[int, Array, Array]:
    """Test what one batch's anchors determine: its rows with weight, but for a Poisson fit's zeros.

    Returns the number of the levels `compared` whose difference from the first they leave open. The
    other results show collinearity: the Gram matrix of the columns demeaned on the anchors, and
    each column's sum of squares on all rows before that. If any test fails, the jackknife fits
    afresh without the node and does not go on from the whole fit.
    """
    kept, n_failed = 1.0 * (fit.weights > 0), 0
    anchors = fit.anchor_demeaner.weights * kept
    demeaner = Demeaner(fit.layout, anchors, fit.anchor_demeaner, near=True)
    if len(compared):
        undetermined = undetermined_part(demeaner, _PROBE_TOL)
        present = compared[fit.layout.effects.counts(kept)[compared] > 0]
        gaps = undetermined[present] - undetermined[compared[0]]
        n_failed = int(np.count_nonzero(~(np.abs(gaps) < RECOVERED)))
    columns = fit.columns.copy()
    demeaner.demean_inplace(columns, 1e-5)
    squares = np.einsum("kr,kr->k", fit.columns, fit.columns)
    return n_failed + (not demeaner.converged), outer_sum(columns, demeaner.weights), squares


def _drop_separated_zeros(fit: BatchFit) -> bool:
    """Give no weight to a Poisson batch's separated zeros, and return whether it had any.

    Only the blocks in which the last Newton step lowered some zero by `_FALLING` are searched.
    Leaving a node out can separate new zeros, and this lets the jackknife's refit go on without
    them.
    """
    if not (falling := (fit.move < -_FALLING) & (fit.rows.y == 0)).any():
        return False
    block = block_of_rows(fit.layout.effects)
    searched = np.isin(block, block[falling]) & (fit.weights > 0)
    batch, separated = fit.batch.take(searched), searched.copy()
    assert batch is not None
    separated[searched] = zeros_separated_by_effects(batch, fit.family)
    fit.set_weights(fit.weights * ~separated)
    return bool(separated.any())


def _has_nearly_separated_rows(fit: BatchFit, outcome_mean: float) -> bool:
    """Return whether a binary fit predicts almost perfectly any of a batch's rows with weight.

    If so, the jackknife discards this quick refit and fits afresh, with the checks for separation.
    """
    return bool(fit.weights @ nearly_separated(fit.rows.y, fit.family, fit.linpred, outcome_mean))
