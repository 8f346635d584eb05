"""The incidental parameter bias: what estimating many effects leaves in the other coefficients."""

import itertools

import numpy as np
from scipy import linalg, sparse

from ..._design.design import Design, Rows
from ..._design.effects import Effects, term_sums
from ..._design.network import Network, components, crossed, members, renumbered
from ..._fixef.demean import Demeaner
from ..._fixef.layout import reciprocal
from ..._fixef.nesting import lies_within, owners
from ..._fixef.rank import essential_terms
from ..._glm.families import Family
from ..._limits import check_limit
from ..._linalg import Array, outer_sum, solve_psd
from ..._messages import warn
from ...exceptions import DataWarning, SpecificationError
from .copies import observation_weights

Term = tuple[Array, int]
_LEAVE_OUT = "Leave bias_correction= out."


def incidental_parameter_bias(
    family: Family, rows: Rows, cols: Array, like: Demeaner, linpred: Array, columns: Array
) -> Array:
    """Of the slopes of `columns` (columns by rows), which with the effects span `cols`."""
    ratio, deriv = family.score_weight(linpred), family.mean_deriv(linpred)
    demeaner, x = Demeaner(like.layout, rows.weights * ratio * deriv, like), columns.copy()
    demeaner.demean_inplace(x)
    parts = {
        "three-way": lambda: _three_way(rows, like.layout.effects, deriv),
        "binary": lambda: binary_bias(family, rows, cols, like.layout.effects, linpred)[0],
    }[str(family.bias_formula)]()
    return solve_psd(outer_sum(x, demeaner.weights), x @ parts)


def warn_if_too_large(correction: Array, coef: Array, hessian: Array) -> None:
    """Effects with two rows each, the fewest there can be, double a logit's coefficients.

    A correction of over half the coefficients is thus beyond what the expansion describes.
    """
    if 4 * correction @ hessian @ correction > coef @ hessian @ coef:
        warn(
            "The bias correction is over half the size of the coefficients, so the effects have "
            "too few rows each for it, and neither estimate can be trusted. Absorb coarser ones.",
            DataWarning,
        )


def why_no_bias_correction(design: Design, family: Family) -> str | None:
    """Why there is no correction to make, as far as that shows before the fit."""
    if family.linear:
        return "Linear models have no bias from fixed effects"
    if family.bias_formula is None:
        return f"No correction is known for the {family.name} family"
    if design.effects is None:
        return "The correction is for node effects that are given as absorb="
    network = design.network
    if not any(
        lies_within(*term, network.pair) or owners(*term, network) is not None
        for term in design.effects.terms
    ):
        return "No correction is known for effects that do not belong to nodes or pairs"
    if family.binary and not np.isin(design.y, (0, 1)).all():
        return "No correction is known for shares, whose variance the model leaves open"
    return None


def _check_crossed(terms: list[Term], network: Network) -> None:
    """The formula adds up the terms' noise, so it would count twice what two of them share."""

    def sides(term: Term) -> set[str]:
        if lies_within(*term, network.pair):
            return {"pair"}
        if term[0].shape[1] == 2:
            return {"i", "j"}
        return {
            name for name, end in (("i", network.i), ("j", network.j)) if lies_within(*term, end)
        }

    if any(a & b for a, b in itertools.combinations(map(sides, terms), 2)):
        raise SpecificationError(
            "No correction is known for two sets of effects of the same nodes or pairs, such as "
            "i:year + i:sector. Absorb their product, or leave bias_correction= out."
        )


def binary_bias(
    family: Family, rows: Rows, cols: Array, effects: Effects, linpred: Array
) -> tuple[Array, Array]:
    """The analytical correction of Fernandez-Val and Weidner (2016), row by row.

    With G the mean, h the score weight and v the variance of the row's estimated effects, its
    score has the bias ``-v h G'' / 2``. This returns that, weighted, and v. An effect's variance is
    its score's over its information squared, and copies of a row add no information. Under
    sampling weights the probit has a further term in `drift`, which otherwise cancels.
    """
    _check_crossed(terms := essential_terms(effects, rows.network), rows.network)
    ratio = family.score_weight(linpred)
    deriv = family.mean_deriv(linpred)
    deriv2 = family.mean_deriv2(linpred)
    information, variance, own_pull = rows.weights * ratio * deriv, 0.0 * linpred, 0.0 * linpred
    for codes, size in terms:
        whole = observation_weights(rows, cols, codes)
        inverse = reciprocal(term_sums(codes, information, size))
        variance += (term_sums(codes, whole * information, size) * inverse**2)[codes].sum(axis=1)
        own_pull += whole * inverse[codes].sum(axis=1)
    # h' G'. It is zero for the logit.
    drift = ratio * deriv2 - ratio**2 * deriv * (1 - 2 * family.mean(linpred))
    return rows.weights * (drift * own_pull - variance * (drift + ratio * deriv2 / 2)), variance


def _three_way(rows: Rows, effects: Effects, mean: Array) -> Array:
    """Weidner and Zylkin (2021), for exporter-year, importer-year and directed pair effects."""
    network, terms = rows.network, essential_terms(effects, rows.network)
    pairs = [term for term in terms if lies_within(*term, network.pair)]
    if not pairs:
        raise SpecificationError(
            "Without pair effects a Poisson model has no such bias. Leave bias_correction= out."
        )
    pair, ends = renumbered(pairs[0][0][:, 0]), (network.i, network.j)
    sides = [
        (codes[:, 0], end)
        for end in ends
        for codes, size in terms
        if codes is not pairs[0][0] and lies_within(codes, size, end)
    ]
    shaped = len(terms) == 3 and [id(end) for _, end in sides] == list(map(id, ends))
    if not (shaped and lies_within(*pairs[0], network.i) and _same_periods(pair, sides)):
        raise SpecificationError(
            'The Poisson correction is known only for absorb="i:t + j:t + i:j", with an effect '
            "for each direction of a pair. Use those, or leave bias_correction= out."
        )
    parts = rows.weights * mean, rows.weights * (rows.y - mean)
    return np.add(*(_one_side(pair, level, end, *parts) for level, end in sides))


def _same_periods(pair: Array, sides: list[tuple[Array, Array]]) -> bool:
    """Whether both sides' levels cut each pair's rows in the same way."""
    first, second = (crossed(pair, own) for own, _ in sides)
    return first.max() == second.max() and lies_within(first[:, None], first.max() + 1, second)


def _one_side(pair: Array, level: Array, end: Array, mean: Array, residual: Array) -> Array:
    """Each row's factor in the bias of the score that is due to one side's effects.

    For a pair with fitted flows m and residuals e over the periods, let s = m / sum(m). A node's
    effects have the Hessian ``H = sum(diag(m) - m s')`` over its pairs, and a pair moves them by
    ``u = H^+ e``. With ``V = sum(u u')``, the pair's rows get ``m * (V s - u) * N / (N - 1)``, and
    the demeaned regressors' products with these sum to Weidner and Zylkin's B or D.

    H is block diagonal where a node's pairs and periods fall into separate sets, as by product.
    """
    n_pairs, level = int(pair.max()) + 1, renumbered(level)
    set_of = components(pair, n_pairs + level, n_pairs + int(level.max()) + 1)
    heights, widths = (np.bincount(sets) * 1.0 for sets in np.split(set_of, [n_pairs]))
    check_limit("pairs times periods", heights @ widths, _LEAVE_OUT)
    work = (heights * widths) @ np.minimum(heights, widths)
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
    """Each pair's u, as pairs by periods.

    Scaled by the periods' totals, H is ``I - A' A`` for an A as large as `means`. The singular
    vectors of A invert it without a matrix of periods by periods.
    """
    scale = reciprocal(np.sqrt(means.sum(axis=0)))
    unit = means * scale / np.sqrt(means.sum(axis=1, keepdims=True))
    _, singular, vectors = linalg.svd(unit, full_matrices=False)
    eigenvalues, scaled = 1 - singular**2, scores * scale
    inverses = reciprocal(eigenvalues * (eigenvalues > 1e-10))
    return (scaled + scaled @ vectors.T * (inverses - 1) @ vectors) * scale
