"""A fit with absorbed effects, continued with zero weight on one node's rows.

The slopes, the effects, the demeaned columns and the layout all carry over, and no linear program
is solved. That gives the same estimates as a fresh fit if no further row is separated and no column
becomes collinear. This module tests for both, and gives up if it cannot rule them out.

A direction that separates rows must leave every *anchor* as it is. The anchors are the rows with a
positive outcome in a Poisson model. So if the anchors alone determine the slopes and every row's
sum of effects, nothing is separated and nothing is collinear. In a linear model all rows are
anchors. In a binary one all are, unless the refit predicts some row almost perfectly.
"""

import numpy as np

from ..._fixef.demean import Demeaner
from ..._linalg import Array, cholesky, outer_sum
from ..base import PERFECT
from ..separation import nearly_separated
from .irls import BatchFit, FixedEffectsIRLS
from .maximum import AbsorbedSolution
from .separation import in_constant_groups

#: A warm refit takes about four Newton steps. After this many it is left to a fresh fit.
_MAX_STEPS = 14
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
    if PERFECT in solution.dropped and family.nonnegative:
        return None  # Where zeros are separated, the test below would nearly always fail.
    irls = solution.irls.reweighted(_weights_without, node)
    n_failed, gram, squares = irls.batches.sum(_test_anchors, compared)
    scale = np.sqrt(squares) + 1e-150
    if n_failed or len(cholesky(gram / scale / scale[:, None], _INDEPENDENT)[0]) < len(gram):
        return None
    irls.run(_MAX_STEPS)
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

    They are the node's own rows, and those of any level whose outcome then no longer varies.
    """
    kept, signs = ~fit.batch.touches(node), fit.family.recession_sign(fit.rows.y)
    kept[kept] = ~in_constant_groups(fit.layout.effects.take(kept), signs[kept])
    return fit.weights * kept


def _test_anchors(fit: BatchFit, compared: Array) -> tuple[int, Array, Array]:
    """Test what one batch's anchors determine: its rows with weight, but for a Poisson fit's zeros.

    Returns the number of other rows with weight whose sum of effects the anchors leave open, plus
    that of the levels `compared` whose difference from the first they leave open. The other results
    show collinearity: the Gram matrix of the columns demeaned on the anchors, and each column's sum
    of squares on all rows before that.
    """
    kept, effects = fit.weights > 0, fit.layout.effects
    anchors, n_failed = fit.anchor_demeaner.weights * kept, 0
    demeaner = Demeaner(fit.layout, anchors, fit.anchor_demeaner, near=True)
    if len(compared) or (kept > anchors).any():
        undetermined = undetermined_part(demeaner, _PROBE_TOL)
        present = compared[effects.counts(1.0 * kept)[compared] > 0]
        gaps = undetermined[present] - undetermined[compared[:1]]
        errors = np.append(effects.times(undetermined)[kept], gaps)
        n_failed = int(np.count_nonzero(~(np.abs(errors) < RECOVERED)))
    columns = fit.columns.copy()
    demeaner.demean_inplace(columns, 1e-5)
    squares = np.einsum("kr,kr->k", fit.columns, fit.columns)
    return n_failed + (not demeaner.converged), outer_sum(columns, demeaner.weights), squares


def _has_nearly_separated_rows(fit: BatchFit, outcome_mean: float) -> bool:
    """Return whether a binary fit predicts almost perfectly any of a batch's rows with weight."""
    return bool(fit.weights @ nearly_separated(fit.rows.y, fit.family, fit.linpred, outcome_mean))
