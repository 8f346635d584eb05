"""The bias of order 1 / N that estimating many effects leaves in the other coefficients."""

import numpy as np
from scipy import linalg

from .._absorb.layout import Layout, lies_within, owners, reciprocal
from .._absorb.solver import Solver
from .._limits import check_limit
from .._linalg.matrices import Array, outer_sum, solve_psd
from .._losses.families import GAUSSIAN, POISSON, Family
from .._rows.design import Design, Rows
from .._rows.effects import Effects
from ..exceptions import SpecificationError


def bias(family: Family, rows: Rows, layout: Layout, index: Array, columns: Array) -> Array:
    """`columns` (columns by rows) differ from the regressors by sums of effects."""
    gain, slope = family.gain(index), family.slope(index)
    solver = Solver(layout, rows.weights * gain * slope)
    x = columns.copy()
    solver.clear(x)
    parts = (
        _three_way(rows, layout, slope)
        if family is POISSON
        else binary_bias(family, rows, layout.effects, index)[0]
    )
    return solve_psd(outer_sum(x, solver.weights), x @ parts)


def obstacle(design: Design, family: Family) -> str | None:
    """Why there is no correction to make, if there is none."""
    if family is GAUSSIAN:
        return "Linear models have no bias from fixed effects"
    if design.effects is None:
        return "The correction is for node effects that are given as absorb="
    terms = zip(design.effects.codes, design.effects.sizes, strict=True)
    if all(owners(codes, size, design.network) is None for codes, size in terms):
        return "No correction is known for effects that do not belong to nodes"
    if family.binary and not np.isin(design.y, (0, 1)).all():
        return "No correction is known for shares, whose variance the model leaves open"
    return None


def binary_bias(family: Family, rows: Rows, effects: Effects, index: Array) -> tuple[Array, Array]:
    """Fernandez-Val and Weidner (2016): each effect's noise, through the curve of the link.

    For each row: the bias of its weighted residual, and the variance of its index.
    """
    weights = rows.weights
    gain, slope, bend = family.gain(index), family.slope(index), family.bend(index)
    # The gain's derivative times the slope. It is zero for the logit.
    drift = gain * bend - gain**2 * slope * (1 - 2 * family.mean(index))
    inverse_information = reciprocal(effects.sums(weights * gain * slope))
    variance = effects.times(effects.sums(weights**2 * gain * slope) * inverse_information**2)
    own_pull = weights * drift * effects.times(inverse_information)
    return weights * (own_pull - variance * (drift + gain * bend / 2)), variance


def _three_way(rows: Rows, layout: Layout, mean: Array) -> Array:
    """Weidner and Zylkin (2021), for exporter-year, importer-year and directed pair effects."""
    network, rest, pair = rows.network, layout.rest, layout.swept
    if pair is None:
        raise SpecificationError(
            "Without pair effects a Poisson model has no such bias. Leave bias_correction= out."
        )
    found = [owners(*term, network) for term in zip(rest.codes, rest.sizes, strict=True)]
    sides = [
        (c[:, 0], own)
        for c, own in zip(rest.codes, found, strict=True)
        if own is not None and c.shape[1] == 1
    ]
    directed = lies_within(pair[:, None], int(pair.max()) + 1, network.i)
    if not (directed and len(sides) == len(found) == 2):
        raise SpecificationError(
            'The Poisson correction is known only for absorb="i:t + j:t + i:j", with an effect '
            "for each direction of a pair. Use those, or leave bias_correction= out."
        )
    pair = np.unique(pair, return_inverse=True)[1]
    terms = rows.weights * mean, rows.weights * (rows.y - mean)
    return _one_side(pair, *sides[0], *terms) + _one_side(pair, *sides[1], *terms)


def _one_side(pair: Array, level: Array, owner: Array, mean: Array, residual: Array) -> Array:
    """The part due to one side's effects. Arrays run over pairs, then a node's periods."""
    order, period = np.argsort(owner, kind="stable"), np.empty(len(owner), dtype=int)
    period[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    period, n_pairs = period[level], int(pair.max()) + 1
    width, node = int(period.max()) + 1, np.zeros(n_pairs, dtype=int)
    check_limit("pairs times periods", n_pairs * width, "Leave bias_correction= out.")
    node[pair] = owner[level]
    means, scores = (
        np.bincount(pair * width + period, v, n_pairs * width).reshape(-1, width)
        for v in (mean, residual)
    )
    shares, out = means / means.sum(axis=1, keepdims=True), np.zeros(means.shape)
    nodes = np.unique(node)
    for own in (np.flatnonzero(node == one) for one in nodes):
        hessian = np.diag(means[own].sum(axis=0)) - means[own].T @ shares[own]
        scale = reciprocal(np.sqrt(means[own].sum(axis=0)))
        pulls = (
            scores[own] * scale @ linalg.pinvh(hessian * scale * scale[:, None], atol=1e-10) * scale
        )
        out[own] = shares[own] @ (pulls.T @ pulls) - pulls
    return len(nodes) / (len(nodes) - 1) * mean * out[pair, period]
