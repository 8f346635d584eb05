"""The incidental parameter bias: what estimating many effects leaves in the other coefficients."""

import numpy as np
from scipy import linalg, sparse

from ..._design.design import Design, Rows
from ..._design.effects import Effects, EffectTerm
from ..._design.network import Network, components, crossed, members, renumbered
from ..._fixef.demean import Demeaner
from ..._fixef.rank import essential_terms
from ..._fixef.sweep import reciprocal
from ..._glm.families import Family
from ..._limits import check_limit
from ..._linalg import Array, outer_sum, solve_psd
from ...exceptions import SpecificationError
from .copies import observation_weights

_LEAVE_OUT = "Leave bias_correction= out."


def incidental_parameter_bias(
    family: Family, rows: Rows, cols: Array, like: Demeaner, linpred: Array, columns: Array
) -> Array:
    """Estimate the bias that the estimated effects leave in the slopes of `columns`.

    It is ``(X' W X)^-1 X' b``. W is the expected information at the fit's `linpred`, X is `columns`
    (columns by rows) demeaned under W, and b is the bias in each row's score, by the family's
    formula. With the effects, `columns` span the design's columns `cols`. `like` is the fit's
    demeaner.
    """
    score_weight, deriv = family.score_weight(linpred), family.mean_deriv(linpred)
    demeaner, demeaned = (
        Demeaner(like.layout, rows.weights * score_weight * deriv, like),
        columns.copy(),
    )
    demeaner.demean_inplace(demeaned)
    row_bias = {
        "three-way": lambda: _three_way(rows, like.layout.effects, deriv),
        "binary": lambda: binary_bias(family, rows, cols, like.layout.effects, linpred)[0],
    }[str(family.bias_formula)]()
    return solve_psd(outer_sum(demeaned, demeaner.weights), demeaned @ row_bias)


def is_too_large(correction: Array, coef: Array, hessian: Array) -> bool:
    """Say whether a binary model's correction is over half its coefficients, in the Hessian's norm.

    Effects with two rows each, the fewest there can be, double a logit's coefficients. A larger
    correction is thus beyond what the expansion describes.
    """
    return bool(4 * correction @ hessian @ correction > coef @ hessian @ coef)


def why_no_bias_correction(design: Design, family: Family) -> str | None:
    """Return the reason why no correction can be made, if one shows before the fit, or None."""
    if family.linear:
        return "Linear models have no bias from fixed effects"
    if family.bias_formula is None:
        return f"No correction is known for the {family.name} family"
    if design.effects is None:
        return "The correction is for node effects that are given as absorb="
    if design.effects.has_slopes:
        return "No correction is known with absorbed slopes"
    network = design.network
    if not any(
        term.owners(network) is not None or term.lies_within(network.pair)
        for term in design.effects.terms
    ):
        return "No correction is known for effects that do not belong to nodes or pairs"
    if family.binary and not np.isin(design.y, (0, 1)).all():
        return "No correction is known for shares, whose variance the model leaves open"
    return None


def _check_crossed(terms: list[EffectTerm], network: Network) -> None:
    """Refuse the binary correction if two terms belong to pairs, or to the same side's nodes.

    The formula adds up the noise in each term's estimated effects. Terms such as i:year and
    i:sector share some of theirs, which it would count twice.
    """
    ends, sides = {"i": network.i, "j": network.j}, []
    for term in terms:
        if term.lies_within(network.pair):
            sides.append("pair")
        else:
            sides += [s for s in ends if term.width == 2 or term.lies_within(ends[s])]
    if len(set(sides)) < len(sides):
        raise SpecificationError(
            "No correction is known for two sets of effects of the same nodes or pairs, such as "
            "i:year + i:sector. Absorb their product, or leave bias_correction= out."
        )


def binary_bias(
    family: Family, rows: Rows, cols: Array, effects: Effects, linpred: Array
) -> tuple[Array, Array]:
    """Compute the bias in each row's score, as in Fernandez-Val and Weidner (2016).

    With G the mean, h the score weight and v the variance of the row's estimated effects, its score
    has the bias ``-v h G'' / 2``. This returns that bias times the row's weight, and v. An effect's
    variance is its score's variance over its information squared, and copies of a row add no
    information. Under sampling weights the probit has a further term in `drift`, which otherwise
    cancels.
    """
    _check_crossed(terms := essential_terms(effects, rows.network), rows.network)
    ratio = family.score_weight(linpred)
    deriv = family.mean_deriv(linpred)
    deriv2 = family.mean_deriv2(linpred)
    information, variance, leverage = rows.weights * ratio * deriv, 0.0 * linpred, 0.0 * linpred
    for term in terms:
        copies = observation_weights(rows, cols, term.codes)
        inverse = reciprocal(term.sums(information))
        variance += term.times(term.sums(copies * information) * inverse**2)
        leverage += copies * term.times(inverse)
    # `drift` is h' G', which is zero for the logit. `leverage` is how far a row's own score moves
    # its estimated effects.
    drift = ratio * deriv2 - ratio**2 * deriv * (1 - 2 * family.mean(linpred))
    return rows.weights * (drift * leverage - variance * (drift + ratio * deriv2 / 2)), variance


def _three_way(rows: Rows, effects: Effects, mean: Array) -> Array:
    """Compute the bias in each row's score in three-way Poisson, by Weidner and Zylkin (2021).

    `mean` is the fitted flows. The effects must amount to exporter-time, importer-time and directed
    pair effects, and any others are refused. The bias is the sum of the two sides' parts.
    """
    network, terms = rows.network, essential_terms(effects, rows.network)
    pairs = [term for term in terms if term.lies_within(network.pair)]
    if not pairs:
        raise SpecificationError(
            "Without pair effects a Poisson model has no such bias. Leave bias_correction= out."
        )
    pair, ends = renumbered(pairs[0].codes[:, 0]), (network.i, network.j)
    others = [term for term in terms if term is not pairs[0]]
    first, second = ([term.codes[:, 0] for term in others if term.lies_within(end)] for end in ends)
    is_three_way = len(terms) == 3 and len(first) == len(second) == 1
    is_directed = pairs[0].lies_within(network.i)
    if not (is_three_way and is_directed and _same_periods(pair, first[0], second[0])):
        raise SpecificationError(
            'The Poisson correction is known only for absorb="i:t + j:t + i:j", with an effect '
            "for each direction of a pair. Use those, or leave bias_correction= out."
        )
    fitted, residual = rows.weights * mean, rows.weights * (rows.y - mean)
    from_first = _bias_from_side(pair, first[0], network.i, fitted, residual)
    return from_first + _bias_from_side(pair, second[0], network.j, fitted, residual)


def _same_periods(pair: Array, exporter_time: Array, importer_time: Array) -> bool:
    """Return whether two terms' levels divide each pair's rows into the same periods.

    Each argument has a level for each row. Exporter-years with importer-decades would fail. The
    three-way Poisson bias correction is refused if the periods differ.
    """
    first, second = crossed(pair, exporter_time), crossed(pair, importer_time)
    return bool(first.max() == second.max() == crossed(first, second).max())


def _bias_from_side(pair: Array, level: Array, end: Array, mean: Array, residual: Array) -> Array:
    """Compute the bias in each row's score that one side's effects cause, such as exporter-years.

    Each row has its directed `pair`, its `level` in that side's term, its node `end` on that side,
    and its weighted fitted flow `mean` and `residual`.

    For a pair with fitted flows m and residuals e over the periods, let s = m / sum(m). A node's
    effects have the Hessian ``H = sum(diag(m) - m s')`` over its pairs, and a pair moves them by
    ``u = H^+ e``. With ``V = sum(u u')``, the pair's rows get ``m * (V s - u) * N / (N - 1)`` for N
    nodes. The demeaned regressors' products with these sum to Weidner and Zylkin's B or D.

    Each connected set of pairs and levels is solved alone: a node, or a node and a product.
    """
    n_pairs, level = int(pair.max()) + 1, renumbered(level)
    set_of = components(pair, n_pairs + level, n_pairs + int(level.max()) + 1)
    pairs_in_set, periods_in_set = (np.bincount(sets) * 1.0 for sets in np.split(set_of, [n_pairs]))
    check_limit("pairs times periods", pairs_in_set @ periods_in_set, _LEAVE_OUT)
    work = (pairs_in_set * periods_in_set) @ np.minimum(pairs_in_set, periods_in_set)
    check_limit("operations for the bias correction", work, _LEAVE_OUT)
    factors = np.empty(len(pair))
    for rows in members(set_of[pair]):
        cells = tuple(np.unique(codes[rows], return_inverse=True)[1] for codes in (pair, level))
        means, scores = (sparse.coo_matrix((v[rows], cells)).toarray() for v in (mean, residual))
        shares, moves = means / means.sum(axis=1, keepdims=True), _period_moves(means, scores)
        factors[rows] = (np.linalg.multi_dot([shares, moves.T, moves]) - moves)[cells]
    n_nodes = len(np.unique(end))
    return n_nodes / (n_nodes - 1) * mean * factors


def _period_moves(means: Array, scores: Array) -> Array:
    """Compute how far each pair's residuals move one node's effects in each period.

    `means` and `scores` are the fitted flows and the residuals, as pairs by periods, and so is the
    result. A pair with flows m and residuals e gets ``H^+ e``, where the effects' Hessian H sums
    ``diag(m) - m m' / sum(m)`` over the pairs. Scaled by the periods' totals, H is ``I - A' A`` for
    an A as large as `means`. The singular vectors of A invert it without a matrix of periods by
    periods. These moves enter Weidner and Zylkin's bias correction of three-way Poisson.
    """
    scale = reciprocal(np.sqrt(means.sum(axis=0)))
    unit = means * scale / np.sqrt(means.sum(axis=1, keepdims=True))
    _, singular, vectors = linalg.svd(unit, full_matrices=False)
    eigenvalues, scaled = 1 - singular**2, scores * scale
    inverses = reciprocal(eigenvalues * (eigenvalues > 1e-10))
    return (scaled + scaled @ vectors.T * (inverses - 1) @ vectors) * scale
