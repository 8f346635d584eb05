"""Sandwich covariances for unpenalised fits, and the repair of an indefinite one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._linalg.matrices import Array, submatrix, whitener
from .._messages import warn
from .._rows.network import Network, group_sums
from .._rows.tuning import chunks
from ..exceptions import CovarianceWarning

COV_TYPES = ("dyadic", "nonrobust", "HC0", "pair", "node")
PSD_RULES = ("repair", "clip", "none")


@dataclass(frozen=True)
class Sandwich:
    """An estimate's error as a sum over rows: by node, and its squares by pair and by row."""

    influence: Array
    pair: Array
    row: Array

    @classmethod
    def from_scores(
        cls, network: Network, scores: Callable[[Array], Array], bread: Array
    ) -> Sandwich:
        """`scores` gives some rows' weighted scores, and `bread` maps them to the estimate."""
        width = bread.shape[1]
        order = np.argsort(network.pair, kind="stable")
        pair = network.pair[order]
        # Chunks end where a pair ends.
        cuts = np.unique([np.searchsorted(pair, pair[p.start]) for p in chunks(len(pair), width)])
        sums = np.zeros((network.n_nodes, width))
        by_pair, by_row = np.zeros((2, width, width))
        for start, stop in pairwise([*cuts, len(pair)]):
            values, local = scores(order[start:stop]), pair[start:stop] - pair[start]
            totals = group_sums(local, values, local[-1] + 1)
            sums += network.take(order[start:stop]).node_sums(values)
            by_pair += totals.T @ totals
            by_row += values.T @ values
        return cls(sums @ bread.T, bread @ by_pair @ bread.T, bread @ by_row @ bread.T)

    def covariance(self, cov_type: str, psd: str, primary: Array) -> tuple[Array, bool]:
        """The covariance, and whether `psd` changed it. `primary` flags the terms of interest."""
        node = self.influence.T @ self.influence
        if cov_type != "dyadic":
            return {"node": node, "pair": self.pair, "HC0": self.row}[cov_type], False
        cov = node - self.pair
        cov = (cov + cov.T) / 2
        if psd == "repair":
            return _repair(cov, self.pair, primary)
        if psd == "clip":
            values, vectors = np.linalg.eigh(cov)
            if values.min() < 0 and _deficit(cov, self.pair).size:
                return (vectors * np.maximum(values, 0)) @ vectors.T, True
        elif (cov.diagonal() < 0).any():
            warn(
                'Some dyadic variances are negative, so their errors are NaN. Use psd="repair".',
                CovarianceWarning,
            )
        return cov, False


def _deficit(cov: Array, reference: Array) -> Array:
    """Contrasts with a negative variance, scaled so that adding them restores the reference's."""
    white = whitener(reference)
    values, vectors = np.linalg.eigh(white.T @ cov @ white)
    negative = values < -1e-8
    return white @ vectors[:, negative] * np.sqrt(1 - values[negative])


def _repair(cov: Array, pair: Array, primary: Array) -> tuple[Array, bool]:
    """Give each direction whose variance is negative its pair-clustered variance.

    The directions are eigenvectors relative to the pair-clustered matrix, so units play no
    part. The primary terms are mended first and alone. The others (the intercept, controls,
    node dummies) are then mended given them, so that hundreds of meaningless fixed-effect
    variances cannot inflate a target's error.
    """
    first, rest = np.flatnonzero(primary), np.flatnonzero(~primary)
    lift = pair[:, first] @ _deficit(submatrix(cov, first), submatrix(pair, first))
    cov = cov + lift @ lift.T
    white = whitener(submatrix(cov, first))
    given = np.eye(len(cov))[rest]
    given[:, first] = -cov[np.ix_(rest, first)] @ white @ white.T
    reference = given @ pair @ given.T
    other = reference @ _deficit(given @ cov @ given.T, reference)
    cov[np.ix_(rest, rest)] += other @ other.T
    if lift.size or other.size:
        effect = (
            "Errors have risen: the pair-clustered variance stands in where it was negative."
            if lift.size
            else "Only the errors of the intercept, controls or node dummies have changed."
        )
        warn(
            f'The dyadic covariance was indefinite and has been repaired. {effect} psd="none" '
            'leaves it as it is, and cov_type="node" is never indefinite.',
            CovarianceWarning,
        )
    return cov, bool(lift.size or other.size)
