"""The record of a fit: plain values and arrays, under the names that files save."""

from dataclasses import dataclass, field
from typing import Any

from .._inference.weak_iv import ReducedForms
from .._linalg import Array


@dataclass(frozen=True)
class Estimate:
    """Everything that results report. Saved files hold these fields by name (see `storage`)."""

    method: str
    names: list[str]
    params: Array
    cov: Array
    cov_type: str
    #: For each parameter, whether it is of interest: not the intercept, a control or a node dummy.
    primary: Array
    #: Each term's parameters, by position.
    terms: dict[str, list[int]]
    #: Nodes by parameters.
    influence: Array
    node_labels: list[Any]
    nobs: int
    n_pairs: int
    n_controls: int
    n_always: int
    df_inference: int
    use_t: bool
    weighted: bool
    dropped: dict[str, int]
    outcome: str
    outcome_level: Any
    #: Columns left out, with the reason.
    omitted: dict[str, str]

    # Unpenalised fits.
    columns: Array | None = None
    node_effects: list[str] = field(default_factory=list)
    psd: str | None = None
    repaired: bool = False
    llf: float | None = None
    rsquared: float | None = None
    #: Beside the dyadic sandwich: the errors that the jackknife gives.
    jackknife_bse: Array | None = None
    #: Under double selection: the refit's coefficient on every column of the design.
    refit: Array | None = None

    # Absorbed effects.
    absorbed: list[str] = field(default_factory=list)
    #: Every term's levels, one term after another. NaN for a level with no rows left.
    effects: Array | None = None
    n_effects: int = 0
    #: Whether a correction for their bias is known, and whether it was made.
    correctable: bool = False
    bias_corrected: bool = False

    # Cross-fitted ones.
    crossfit: str | None = None
    n_folds: int | None = None
    n_rep: int | None = None
    seed: str | None = None
    own_folds: bool = False
    #: Each repetition's folds and seed, for a further fit on the same splits.
    fold_labels: Array | None = None
    fold_seeds: list[int] = field(default_factory=list)
    learner: str | None = None
    score: str | None = None
    center: bool | None = None
    #: Whether the splits share one covariance, in place of the median rule on their own.
    pooled: bool = False
    #: Repetitions by parameters; NaN where a split failed.
    split_params: Array | None = None
    split_bse: Array | None = None
    candidates: list[str] = field(default_factory=list)
    #: By equation: the share of fits that kept each candidate.
    selected: dict[str, Array] = field(default_factory=dict)
    #: By equation: the kind of loss and its out-of-fold mean.
    losses: dict[str, tuple[str, float]] = field(default_factory=dict)
    n_stabilised: int = 0
    #: By target: the splits in which the monotone form of the score was solved.
    no_root: dict[str, int] = field(default_factory=dict)

    #: If the parameters are not coefficients: "average effects", "elasticities", "ate" or "att".
    estimand: str | None = None
    # Treatment effects: scored rows over all splits, by treatment and bin of the propensity.
    propensities: Array | None = None
    clip: float | None = None
    n_clipped: int = 0

    # Instrumental variables (see `ReducedForms`).
    endogenous: list[str] = field(default_factory=list)
    reduced_coef: Array | None = None
    reduced_cov: Array | None = None

    @property
    def reduced_forms(self) -> ReducedForms:
        if self.reduced_coef is None or self.reduced_cov is None:
            raise AttributeError("Only the results of dyadic_iv have a first stage.")
        return ReducedForms(self.reduced_coef, self.reduced_cov, self.pooled)
