"""The values of ``cov_type``. `Covariance` is the contract, and `COVARIANCES` the registry."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from .._design.design import Design
from .._linalg import Array
from .jackknife import LeaveOut, jackknife_variance
from .sandwich import (
    DYADIC_WORDS,
    MULTIWAY,
    Sandwich,
    is_psd_sum,
    make_psd,
    remove_double_count,
    warn_if_cancelled,
)


@dataclass(frozen=True)
class Linearisation:
    """An estimate to first order: all that a covariance may ask of it.

    Coefficients, reduced forms, average effects and statsmodels' own fits each make one.
    """

    sandwich: Sandwich
    #: The covariance if rows were independent and the model's variance right.
    classical: Array
    #: Computes what leaving out each node does. It is costly, so only a jackknife calls it.
    leave_out: Callable[[], LeaveOut]
    #: Flags for the parameters of interest, whose variances must not depend on the others'.
    primary: Array
    #: The terms of a clustered covariance, one for each intersection of the ways of clustering: a
    #: signed factor, and S'S, where S is the influence function summed by cluster.
    clusters: Sequence[tuple[float, Array]] = ()
    #: How warnings speak of the dyadic covariance, as in `make_psd`.
    words: tuple[str, str, str] = DYADIC_WORDS
    #: Whether the parameters lie along a grid, so that many are nearly sums of the others.
    on_grid: bool = False
    #: If only the `primary` parameters get standard errors, as in an event study: the attribute of
    #: the results that has them, such as "by_event". Warnings name it, and pass over the others.
    reported_as: str = ""


@dataclass(frozen=True)
class Counts:
    """The sizes of the sample that a fit used, on which degrees of freedom may depend."""

    n_rows: int
    n_pairs: int
    #: In a bipartite network, only the nodes of the smaller side count.
    n_nodes: int
    #: The number of clusters, by the name of each way of clustering.
    n_clusters: dict[str, int]

    @classmethod
    def of(cls, design: Design) -> "Counts":
        network = design.network
        return cls(
            len(design), network.n_pairs, min(map(len, network.sides)), design.count_clusters()
        )


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, and the influence function summed by node.

    A formula that calls `leave_out` gives its changes as `influence`, for average effects to use.
    """

    cov: Array
    influence: Array
    #: Whether it was indefinite, and has been changed.
    repaired: bool = False
    #: Nodes by parameters: where leaving out the node leaves no estimate.
    unidentified: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """One ``cov_type``. No field has a default, so a new one cannot forget any."""

    name: str
    #: `label` is for a table's footer. `description` ends a summary's "Standard errors ...".
    label: str
    description: str
    #: Computes it from an unpenalised fit and the rule `psd`. None if it is for DML alone.
    formula: Callable[[Linearisation, str], Variance] | None
    #: Under DML: whether the splits share one jackknife. None if it is not for DML.
    pools_splits: bool | None
    #: Gives those of Student's t, from the rows used and the number of parameters and effects.
    degrees_of_freedom: Callable[[Counts, int], int]
    #: Whether it allows for dependence within nodes, and so needs many of them.
    by_node: bool
    #: Whether it is a sum of the nodes' squared influence, whose correlations joint tests use.
    sums_influence: bool
    #: Whether it is a jackknife, which holds with few nodes. Tests then use Student's t by default.
    small_sample: bool
    #: Whether it can be indefinite. It then takes ``psd=``.
    indefinite: bool
    #: Whether it needs the ``groups`` of ``cov_kwds``.
    takes_groups: bool
    #: If it sums the scores in clusters that share no row: each row's cluster, by way.
    clusters_of: Callable[[Design], Mapping[str, Array]]

    def df(self, counts: Counts, n_parameters: int) -> int:
        """Return the degrees of freedom of Student's t, which are at least 1."""
        return max(self.degrees_of_freedom(counts, n_parameters), 1)

    def most_restrictions(self, df: int) -> float:
        """Return how many restrictions a joint test can have, given the degrees of freedom `df`.

        G clusters' sums span only G - 1 directions. No such limit is applied to nodes.
        """
        return np.inf if self.by_node else df

    def estimate(self, fit: Linearisation, psd: str | None) -> Variance:
        """Apply the formula to `fit`. `psd` says what to do if the result is indefinite."""
        assert self.formula is not None
        return self.formula(fit, psd or "repair")


def dyadic(fit: Linearisation, psd: str) -> Variance:
    """Compute ``sum_i S_i S_i' - sum_ij P_ij P_ij'``, with S a node's influence and P a pair's."""
    sandwich = fit.sandwich
    cov = sandwich.influence.T @ sandwich.influence - sandwich.pair_no_loops
    cov, repaired = make_psd(
        (cov + cov.T) / 2, sandwich.pair, psd, fit.primary, fit.words, fit.on_grid, fit.reported_as
    )
    if psd == "repair":
        warn_if_cancelled(cov, sandwich.pair.diagonal(), fit.primary, "pair", fit.reported_as)
    return Variance(cov, sandwich.influence, repaired)


def jackknife(fit: Linearisation, psd: str) -> Variance:
    """Compute ``V_P + (V - 2 V_P)_+``, with V the node jackknife's variance and V_P the pairs'.

    V counts each pair twice, and this counts it once. It is never indefinite, so `psd` is not used.
    """
    without, sandwich = fit.leave_out(), fit.sandwich
    by_node = jackknife_variance(without.changes)
    # The positive part is taken for rank 2 first, then 1, then 0. So a target that rests on one
    # node (rank 1) leaves the other targets alone, and the controls (rank 0) leave all targets
    # alone.
    ranks = fit.primary * (2 - without.unidentified.any(axis=0))
    cov = remove_double_count(by_node, sandwich.pair, sandwich.pair_no_loops, ranks, fit.on_grid)
    return Variance(cov, without.changes, unidentified=without.unidentified & fit.primary)


def _cluster(fit: Linearisation, psd: str) -> Variance:
    """Compute the clustered covariance, of Cameron, Gelbach and Miller if there are several ways.

    It is ``sum_g S_g S_g'`` for each way of clustering, less that for their intersections, where
    S_g is a cluster's influence. An indefinite result is mended by the rule `psd`, relative to the
    covariance clustered by the intersection of all the ways.
    """
    terms = [factor * squares for factor, squares in fit.clusters]
    cov, repaired = np.sum(terms, axis=0), False
    if not is_psd_sum(terms):
        finest = terms[-1] * np.sign(fit.clusters[-1][0])
        cov, repaired = make_psd(
            cov, finest, psd, fit.primary, MULTIWAY, fit.on_grid, fit.reported_as
        )
    if psd == "repair":
        subtracted = np.max([-term.diagonal() for term in terms], axis=0)
        warn_if_cancelled(cov, subtracted, fit.primary, "the groups' overlap", fit.reported_as)
    return Variance(cov, fit.sandwich.influence, repaired)


def _from_sums(cov_of: Callable[[Linearisation], Array]) -> Callable[..., Variance]:
    """Make the formula of a covariance that is never indefinite, and is just ``cov_of(fit)``.

    The result has the signature of every ``cov_type``'s formula, and ignores the rule `psd`.
    """
    return lambda fit, psd: Variance(cov_of(fit), fit.sandwich.influence)


_IGNORES = "They ignore dependence between pairs that share a node"
DYADIC = Covariance(
    name="dyadic",
    label="Dyadic",
    formula=dyadic,
    pools_splits=True,
    description="allow for dependence between all rows that share a node (dyadic clustering)",
    degrees_of_freedom=lambda counts, _: counts.n_nodes - 1,
    clusters_of=lambda design: {},
    by_node=True,
    sums_influence=True,
    small_sample=False,
    indefinite=True,
    takes_groups=False,
)
JACKKNIFE = replace(
    DYADIC,
    name="jackknife",
    label="Jackknife",
    formula=jackknife,
    pools_splits=None,
    description="come from leaving out each node in turn (a dyadic jackknife)",
    sums_influence=False,
    small_sample=True,
    indefinite=False,
)
HC0 = Covariance(
    name="HC0",
    label="HC0",
    formula=_from_sums(lambda fit: fit.sandwich.row),
    pools_splits=None,
    clusters_of=lambda design: {},
    description=f"treat rows as independent. {_IGNORES}",
    degrees_of_freedom=lambda counts, n_parameters: counts.n_rows - n_parameters,
    by_node=False,
    sums_influence=False,
    small_sample=False,
    indefinite=False,
    takes_groups=False,
)
_CLASSICAL = replace(
    HC0,
    name="nonrobust",
    label="Classical",
    formula=_from_sums(lambda fit: fit.classical),
    description="treat rows as independent and the model's variance as correct",
)
_PAIR = replace(
    HC0,
    name="pair",
    label="By pair",
    formula=_from_sums(lambda fit: fit.sandwich.pair),
    description=f"are clustered by pair. {_IGNORES}",
    degrees_of_freedom=lambda counts, _: counts.n_pairs - 1,
    clusters_of=lambda design: {"pair": design.network.pair},
)
_NODE = replace(
    DYADIC,
    name="node",
    label="By node",
    formula=_from_sums(lambda fit: fit.sandwich.influence.T @ fit.sandwich.influence),
    pools_splits=None,
    indefinite=False,
    description="are clustered by node, which counts each pair twice and is conservative",
)
_CLUSTER = replace(
    HC0,
    name="cluster",
    label="Clustered",
    formula=_cluster,
    description="are clustered",
    degrees_of_freedom=lambda counts, _: min(counts.n_clusters.values()) - 1,
    indefinite=True,
    takes_groups=True,
    clusters_of=lambda design: design.clusters,
)
_MEDIAN = replace(
    DYADIC, name="median", label="Median rule", formula=None, pools_splits=False, indefinite=False
)
COVARIANCES = {
    kind.name: kind
    for kind in (DYADIC, _CLASSICAL, HC0, _PAIR, _NODE, JACKKNIFE, _CLUSTER, _MEDIAN)
}


def null_distribution(df: int | None) -> Any:
    """Return Student's t with `df` degrees of freedom, or the normal if `df` is None."""
    return stats.norm() if df is None else stats.t(df)
