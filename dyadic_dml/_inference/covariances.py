"""The values of ``cov_type``. `Covariance` is the contract, and `COVARIANCES` the registry."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Design
from .._linalg import Array
from .jackknife import LeaveOut, jackknife_variance
from .sandwich import DYADIC_WORDS, MULTIWAY, Sandwich, is_psd_sum, make_psd, remove_double_count


@dataclass(frozen=True)
class Linearisation:
    """An estimate to first order: all that a covariance may ask of it.

    Coefficients, reduced forms, average effects and statsmodels' own fits each make one.
    """

    sandwich: Sandwich
    #: The covariance if rows were independent and the model's variance right.
    classical: Array
    #: Makes the jackknife's pass over the rows.
    leave_out: Callable[[], LeaveOut]
    #: Flags for the parameters of interest, whose variances must not depend on the others'.
    primary: Array
    #: The terms of a clustered covariance, one for each intersection of the ways of clustering: a
    #: signed factor, and S'S, where S is the influence function summed by cluster.
    clusters: Sequence[tuple[float, Array]] = ()
    #: How warnings speak of the dyadic covariance, as in `make_psd`.
    words: tuple[str, str, str] = DYADIC_WORDS


@dataclass(frozen=True)
class Counts:
    """Of the rows used: all that degrees of freedom may depend on."""

    n_rows: int
    n_pairs: int
    #: Those of the smaller side, if the network is bipartite.
    n_nodes: int
    #: By way of clustering.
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
    #: For a table's footer; and the end of a summary's sentence "Standard errors ...".
    label: str
    description: str
    #: From an unpenalised fit and the rule `psd`. None if it is for sample splits alone.
    formula: Callable[[Linearisation, str], Variance] | None
    #: Under DML: whether the splits share one jackknife. None if it is not for DML.
    pools_splits: bool | None
    #: Student's, from the rows used and the number of parameters and absorbed effects.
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
        return max(self.degrees_of_freedom(counts, n_parameters), 1)

    def most_restrictions(self, df: int) -> float:
        """How many a joint test can have, given `df`: G clusters' sums span G - 1 directions."""
        return np.inf if self.by_node else df

    def estimate(self, fit: Linearisation, psd: str | None) -> Variance:
        assert self.formula is not None
        return self.formula(fit, psd or "repair")


def dyadic(fit: Linearisation, psd: str) -> Variance:
    """``sum_i S_i S_i' - sum_ij P_ij P_ij'``, with S a node's influence and P a pair's."""
    parts = fit.sandwich
    cov = parts.influence.T @ parts.influence - parts.pair_no_loops
    cov, repaired = make_psd((cov + cov.T) / 2, parts.pair, psd, fit.primary, fit.words)
    return Variance(cov, parts.influence, repaired)


def jackknife(fit: Linearisation, psd: str) -> Variance:
    """``V_P + (V - 2 V_P)_+``, with V the node jackknife's variance and V_P the pairs'."""
    without, parts = fit.leave_out(), fit.sandwich
    by_node = jackknife_variance(without.changes)
    # A term that rests on one node is mended after the others, so that it leaves them alone.
    ranks = fit.primary * (2 - without.unidentified.any(axis=0))
    cov = remove_double_count(by_node, parts.pair, parts.pair_no_loops, ranks)
    return Variance(cov, without.changes, unidentified=without.unidentified & fit.primary)


def _cluster(fit: Linearisation, psd: str) -> Variance:
    """``sum_g S_g S_g'`` for each way of clustering, less that for their intersections."""
    terms = [factor * squares for factor, squares in fit.clusters]
    if is_psd_sum(terms):
        return Variance(np.sum(terms, axis=0), fit.sandwich.influence)
    finest = terms[-1] * np.sign(fit.clusters[-1][0])
    cov, repaired = make_psd(np.sum(terms, axis=0), finest, psd, fit.primary, MULTIWAY)
    return Variance(cov, fit.sandwich.influence, repaired)


def _node(fit: Linearisation, psd: str) -> Variance:
    return Variance(fit.sandwich.influence.T @ fit.sandwich.influence, fit.sandwich.influence)


def _pair(fit: Linearisation, psd: str) -> Variance:
    return Variance(fit.sandwich.pair, fit.sandwich.influence)


def _row(fit: Linearisation, psd: str) -> Variance:
    return Variance(fit.sandwich.row, fit.sandwich.influence)


def _classical(fit: Linearisation, psd: str) -> Variance:
    return Variance(fit.classical, fit.sandwich.influence)


def _no_clusters(design: Design) -> Mapping[str, Array]:
    return {}


def _nodes_less_one(counts: Counts, n_parameters: int) -> int:
    return counts.n_nodes - 1


def _rows_less_parameters(counts: Counts, n_parameters: int) -> int:
    return counts.n_rows - n_parameters


_IGNORES = "They ignore dependence between pairs that share a node"
DYADIC = Covariance(
    name="dyadic", label="Dyadic", formula=dyadic, pools_splits=True,
    description="allow for dependence between all rows that share a node (dyadic clustering)",
    degrees_of_freedom=_nodes_less_one, clusters_of=_no_clusters,
    by_node=True, sums_influence=True, small_sample=False, indefinite=True, takes_groups=False,
)  # fmt: skip
JACKKNIFE = Covariance(
    name="jackknife", label="Jackknife", formula=jackknife, pools_splits=None,
    description="come from leaving out each node in turn (a dyadic jackknife)",
    degrees_of_freedom=_nodes_less_one, clusters_of=_no_clusters,
    by_node=True, sums_influence=False, small_sample=True, indefinite=False, takes_groups=False,
)  # fmt: skip
HC0 = Covariance(
    name="HC0", label="HC0", formula=_row, pools_splits=None, clusters_of=_no_clusters,
    description=f"treat rows as independent. {_IGNORES}", degrees_of_freedom=_rows_less_parameters,
    by_node=False, sums_influence=False, small_sample=False, indefinite=False, takes_groups=False,
)  # fmt: skip
_CLASSICAL = replace(
    HC0, name="nonrobust", label="Classical", formula=_classical,
    description="treat rows as independent and the model's variance as correct",
)  # fmt: skip
_PAIR = replace(
    HC0, name="pair", label="By pair", formula=_pair,
    description=f"are clustered by pair. {_IGNORES}",
    degrees_of_freedom=lambda counts, _: counts.n_pairs - 1,
    clusters_of=lambda design: {"pair": design.network.pair},
)  # fmt: skip
_NODE = replace(
    DYADIC, name="node", label="By node", formula=_node, pools_splits=None, indefinite=False,
    description="are clustered by node, which counts each pair twice and is conservative",
)  # fmt: skip
_CLUSTER = replace(
    HC0, name="cluster", label="Clustered", formula=_cluster, description="are clustered",
    degrees_of_freedom=lambda counts, _: min(counts.n_clusters.values()) - 1,
    indefinite=True, takes_groups=True, clusters_of=lambda design: design.clusters,
)  # fmt: skip
_MEDIAN = replace(
    DYADIC, name="median", label="Median rule", formula=None, pools_splits=False, indefinite=False
)
COVARIANCES = {
    one.name: one for one in (DYADIC, _CLASSICAL, HC0, _PAIR, _NODE, JACKKNIFE, _CLUSTER, _MEDIAN)
}
