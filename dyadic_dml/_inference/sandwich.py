"""Sandwich covariances, and the repair of those that are too small to be true."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._design.network import Network, group_sums
from .._linalg import Array, submatrix, unit_diagonal, whitener
from .._messages import listing, plural, warn
from ..exceptions import CovarianceWarning

PSD_RULES = ("repair", "clip", "none")
#: How warnings name a covariance, its stand-in, and one that is never indefinite.
DYADIC_WORDS = "dyadic", "pair-clustered variance", 'cov_type="jackknife"'
MULTIWAY = "multiway", "variance clustered by the groups' intersection", "one-way clustering"
#: A bound on the relative rounding error in an entry of a sum of squares.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Sandwich:
    """The influence function summed by node, and the sums of its squares by pair and by row.

    `pair_no_loops` is the part of `pair` that two nodes' sums hold: all but the self-pairs'.
    """

    influence: Array
    pair: Array
    pair_no_loops: Array
    row: Array

    @classmethod
    def from_scores(
        cls, network: Network, scores: Callable[[Array], Array], bread: Array
    ) -> Sandwich:
        """`scores` gives some rows' weighted scores, and `bread` maps them to the estimate."""
        width = bread.shape[1]
        sums = np.zeros((network.n_nodes, width))
        by_pair, by_loop, by_row = np.zeros((3, width, width))
        for rows in network.chunks_of_pairs(width):
            values, local = scores(rows), network.pair[rows] - network.pair[rows[0]]
            totals = group_sums(local, values, local[-1] + 1)
            part = network.take(rows)
            sums += part.node_sums(values)
            loops = totals[np.unique(local[part.i == part.j])]
            by_loop += loops.T @ loops
            by_pair += totals.T @ totals
            by_row += values.T @ values
        squares = (bread @ meat @ bread.T for meat in (by_pair, by_pair - by_loop, by_row))
        return cls(sums @ bread.T, *squares)

    def __add__(self, other: Sandwich) -> Sandwich:
        """With the rows of other pairs."""
        return Sandwich(*map(np.add, vars(self).values(), vars(other).values()))

    def select(self, nodes: Array, parameters: Array) -> Sandwich:
        squares = (submatrix(one, parameters) for one in (self.pair, self.pair_no_loops, self.row))
        return Sandwich(self.influence[nodes][:, parameters], *squares)


def is_psd_sum(terms: Sequence[Array]) -> bool:
    """Say whether a sum of signed sums of squares has no negative eigenvalue beyond rounding.

    One-way and nested clustering give such a sum. It is singular if the clusters have their own
    dummies, and `make_psd` would then take the rounding errors for negative variances.
    """
    scale = unit_diagonal(np.abs(terms).sum(axis=0))[1]
    values = np.linalg.eigvalsh(np.sum(terms, axis=0) / np.outer(scale, scale))
    return bool(values.min() >= -_ROUNDING * len(scale))


def make_psd(
    cov: Array, pair: Array, rule: str, primary: Array, words: tuple[str, str, str] = DYADIC_WORDS
) -> tuple[Array, bool]:
    """A covariance under one of `PSD_RULES`, and whether that changed it. `pair` stands in."""
    if rule == "repair":
        return _repair(cov, pair, primary, words)
    if rule == "clip":
        values, vectors = np.linalg.eigh(cov)
        if values.min() < 0 and _deficit(cov, pair, 0).size:
            return (vectors * np.maximum(values, 0)) @ vectors.T, True
    elif (cov.diagonal() < 0).any():
        warn(
            f"Some {words[0]} variances are negative, so their standard errors are NaN. Use "
            'psd="repair".',
            CovarianceWarning,
        )
    return cov, False


def remove_double_count(
    by_node: Array, pair: Array, pair_no_loops: Array, primary: Array | None = None
) -> Array:
    """A variance summed over nodes, less its double count of pairs, and never below `pair`.

    What it has beyond `pair` is the part due to nodes, which cannot be negative.
    """
    primary = np.ones(len(pair), dtype=bool) if primary is None else primary
    return _floor_at_pair_cov(by_node - pair_no_loops, pair, primary, 1)[0]


def _deficit(cov: Array, reference: Array, floor: float) -> Array:
    """Contrasts under `floor` times the reference, scaled so that adding them restores it."""
    white = whitener(reference)
    values, vectors = np.linalg.eigh(white.T @ cov @ white)
    low = values < floor - 1e-8
    return white @ vectors[:, low] * np.sqrt(1 - values[low])


def _floor_at_pair_cov(
    cov: Array, pair: Array, primary: Array, floor: float
) -> tuple[Array, bool, bool]:
    """Give each direction under `floor` times its pair-clustered variance that variance.

    The directions are eigenvectors relative to the pair-clustered matrix, so units play no
    part. The primary terms are mended first and alone. The others (the intercept, controls,
    node dummies) are then mended given them, so that hundreds of meaningless fixed-effect
    variances cannot inflate a target's variance. The flags say whether each group changed.
    `primary` may also hold ranks, of which the highest is mended first.
    """
    top = primary.max(initial=1).astype(int)
    first = np.flatnonzero(primary == top)
    lift = pair[:, first] @ _deficit(submatrix(cov, first), submatrix(pair, first), floor)
    cov, others = cov + lift @ lift.T, False
    for rank in reversed(range(top)):
        first, rest = np.flatnonzero(primary > rank), np.flatnonzero(primary == rank)
        white = whitener(submatrix(cov, first))
        given = np.eye(len(cov))[rest]
        given[:, first] = -cov[np.ix_(rest, first)] @ white @ white.T
        reference = given @ pair @ given.T
        other = reference @ _deficit(given @ cov @ given.T, reference, floor)
        cov[np.ix_(rest, rest)] += other @ other.T
        others |= bool(other.size)
    return cov, bool(lift.size), others


def _repair(
    cov: Array, pair: Array, primary: Array, words: tuple[str, str, str]
) -> tuple[Array, bool]:
    cov, targets, others = _floor_at_pair_cov(cov, pair, primary, 0)
    if targets or others:
        effect = (
            f"Standard errors have risen: the {words[1]} stands in where it was negative."
            if targets
            else "Only the standard errors of the intercept, controls or node dummies have changed."
        )
        warn(
            f'The {words[0]} covariance was indefinite and has been repaired. {effect} psd="none" '
            f"leaves it as it is, and {words[2]} is never indefinite.",
            CovarianceWarning,
        )
    return cov, targets or others


def warn_if_zero(names: Sequence[str], params: Array, variances: Array, usual: Array) -> None:
    """`usual` are variances that assume independent rows: far below them, one is only rounding."""
    zero = np.abs(variances) <= np.maximum(1e-12 * usual, (1e-12 * params) ** 2)
    if zero.any():
        warn(
            f"The standard error of {listing(itertools.compress(names, zero))} is zero, so its "
            "test and interval mean nothing. The rows that decide it are fitted exactly, or the "
            "covariance was clipped. Look for a term that restates the outcome, and leave psd= "
            "at its default.",
            CovarianceWarning,
        )


def warn_if_few_clusters(n_restrictions: int, most: float, what: str) -> None:
    """With q restrictions and G clusters, Wald's statistic is (G - 1) / (G - q) times too large.

    That is Hotelling's factor, for clusters that are alike. `most` is G - 1, and it warns from 2.
    """
    if n_restrictions > 1 and 2 * (n_restrictions - 1) >= most:
        verdict = "does not exist" if n_restrictions > most else "is far too large"
        warn(
            f"{what} {verdict}: {plural(int(most) + 1, 'cluster')} are too few to test "
            f"{n_restrictions} restrictions at once. Use finer groups, or test fewer.",
            CovarianceWarning,
        )
