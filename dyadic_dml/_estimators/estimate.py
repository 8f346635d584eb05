"""What an estimator returns: typed records of plain values, none of which grows with the rows.

Saved files hold the fields of all these records side by side, by name (see `storage`). So no two
may share a name, and a new one needs a default.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from .._crossfit.schemes import SCHEMES, Scheme
from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._inference.covariances import COVARIANCES, Covariance
from .._inference.weak_iv import ReducedForms
from .._linalg import Array, submatrix
from .._regression.goodness import Goodness
from .._version import __version__

#: The splits' covariance matrices serve only for the splits' standard errors of derived results,
#: so they are not kept if they would add more than a megabyte to the results.
MAX_SPLIT_COV_ENTRIES = 125_000


@dataclass(frozen=True)
class SampleSummary:
    """The rows and columns that were used."""

    node_labels: list[Any]
    nobs: int
    n_pairs: int
    n_controls: int
    n_always: int
    weighted: bool
    dropped: dict[str, int]
    outcome: str
    outcome_level: Any
    absorbed: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, data: Prepared, counts: tuple[int, int] | None = None) -> SampleSummary:
        """Summarise `data`. `counts` are the numbers of rows and pairs, if Dask holds the rows."""
        design = data.design
        nobs, n_pairs = counts or (len(design), design.network.n_pairs)
        return cls(
            node_labels=data.node_labels,
            nobs=nobs,
            n_pairs=n_pairs,
            n_controls=len(design.controls),
            n_always=len(design.always),
            weighted=design.weights is not None,
            dropped=data.dropped,
            outcome=design.names[OUTCOME],
            outcome_level=data.outcome_level,
            absorbed=[term.name for term in data.absorbed],
        )


@dataclass(frozen=True)
class Inference:
    """The covariance, and the distribution of tests."""

    cov: Array
    cov_type: str
    #: Nodes by parameters: the jackknife's changes if `cov` is a jackknife's, and otherwise the
    #: influence function summed by node. A pair is in both its nodes' rows, so their squares do
    #: not add up to `cov`. For the covariance of a function of the parameters, use `derive`.
    influence: Array
    df_inference: int
    use_t: bool
    psd: str | None = None
    repaired: bool = False
    #: Whether the splits share one covariance, in place of the median rule on their own.
    pooled: bool = False
    #: Beside the dyadic sandwich: the standard errors that the jackknife gives.
    jackknife_bse: Array | None = None
    #: By way of clustering, the number of clusters.
    clusters: dict[str, int] = field(default_factory=dict)
    #: Whether the jackknife's changes come from a refit without every node.
    exact_jackknife: bool = False
    #: For values that are curved in a fit's parameters: draws by values, which give the intervals
    #: and p-values. A draw that has no value is NaN.
    draws: Array | None = None

    @property
    def covariance(self) -> Covariance:
        """Look up the record of this ``cov_type``."""
        return COVARIANCES[self.cov_type]

    @property
    def t_df(self) -> int | None:
        """Return the degrees of freedom of tests, or None if they use the normal."""
        return self.df_inference if self.use_t else None

    def select(self, places: Array) -> Inference:
        """Keep only the parameters at the positions `places`."""
        bse = None if self.jackknife_bse is None else self.jackknife_bse[places]
        cov, influence = submatrix(self.cov, places), self.influence[:, places]
        return replace(self, cov=cov, influence=influence, jackknife_bse=bse)


@dataclass(frozen=True)
class Regression(Goodness):
    """What an unpenalised fit adds. Of its statistics, older files have `llf` and `rsquared`."""

    #: The design's column for each parameter, if the parameters are all the coefficients.
    columns: Array | None = None
    #: The RESET test's statistic and degrees of freedom, once it has been run.
    reset: tuple[float, int] | None = None
    #: After selection: the refit's coefficient on every column of the design.
    refit: Array | None = None
    node_effects: list[str] = field(default_factory=list)
    #: Every absorbed term's levels, one term after another. NaN for a level with no rows left.
    effects: Array | None = None
    n_effects: int = 0
    #: Whether a correction for their bias is known, and whether it was made.
    correctable: bool = False
    bias_corrected: bool = False


@dataclass(frozen=True)
class Selection:
    """What the learners chose."""

    learner: str
    candidates: list[str]
    #: By equation: the share of fits that kept each candidate.
    selected: dict[str, Array]
    #: Whether every learner was a lasso.
    linear: bool = True
    #: Whether the targets were fitted together, and the keyword ``joint`` that led to that.
    joint: bool = False
    joint_asked: bool | None = None
    #: After DML: the coefficients of the `always` controls that were solved for with the targets.
    companion_params: list[float] = field(default_factory=list)
    #: Whether the default asked for ``joint=True``, as the targets' own scores had false roots.
    after_false_roots: bool = False

    @property
    def ever_kept(self) -> Array:
        """Flag each candidate control that some fit of some equation kept."""
        return np.any([np.zeros(len(self.candidates)), *self.selected.values()], axis=0)


@dataclass(frozen=True)
class Splits:
    """How the sample was split, and what each split gave."""

    crossfit: str
    n_folds: int
    n_rep: int
    seed: str
    own_folds: bool
    score: str
    center: bool
    #: Repetitions by parameters; NaN where a split failed.
    split_params: Array
    split_bse: Array
    #: By equation: the kind of loss and its out-of-fold mean.
    losses: dict[str, tuple[str, float]]
    n_stabilised: int = 0
    #: By target: the splits in which the monotone form of the score was solved.
    no_root: dict[str, int] = field(default_factory=dict)
    #: Each repetition's folds and seed, for a further fit on the same splits.
    fold_labels: Array | None = None
    fold_seeds: list[int] = field(default_factory=list)
    #: Each repetition's covariance matrix. None in older files, and with very many parameters.
    split_covs: Array | None = None
    #: By equation: the out-of-fold loss of a constant. Older files have none.
    constant_losses: dict[str, float] = field(default_factory=dict)

    @property
    def scheme(self) -> Scheme:
        """Look up the record of this scheme of cross-fitting."""
        return SCHEMES[self.crossfit]

    @property
    def failed(self) -> Array:
        """Flag the splits that gave no estimate."""
        return np.asarray(np.isnan(self.split_params).all(axis=1))


@dataclass(frozen=True)
class Overlap:
    """A treatment's scored rows over all splits, by treatment and bin of the propensity."""

    propensities: Array
    clip: float
    n_clipped: int


@dataclass(frozen=True)
class FirstStage:
    """The excluded instruments' reduced form, shaped as in `ReducedForms`."""

    reduced_coef: Array
    reduced_cov: Array
    endogenous: list[str]

    @classmethod
    def of(cls, design: Design, coef: list[Array], cov: list[Array], pick: Array) -> FirstStage:
        """Keep the excluded instruments' part of each split's reduced form.

        Each `coef` stacks the equations of the outcome and of the endogenous targets, and `cov` is
        its covariance. `pick` has the excluded instruments' positions within an equation.
        """
        names = [design.names[col] for col in design.endogenous]
        coefs = np.reshape(coef, (len(coef), 1 + len(names), -1))
        covs = np.reshape(cov, coefs.shape + coefs.shape[1:])
        return cls(coefs[:, :, pick], covs[:, :, pick][..., pick], names)


class Averages(NamedTuple):
    """Averages of a staggered treatment's effects. One with no standard error is NaN in `cov`."""

    labels: list[Any]
    params: Array
    cov: Array
    influence: Array
    #: Whether `cov` was indefinite, and has been changed. Older files do not say.
    repaired: bool = False
    #: Under a sandwich, each one's effective number of clusters, or 0 if the fit warned that its
    #: standard error may be far too small. None otherwise, and in older files.
    effective_clusters: Array | None = None


class CellTable(NamedTuple):
    """An event study's cells that have an estimate. Cohorts and periods are places in `labels`."""

    labels: list[Any]
    cohort: Array
    period: Array
    estimate: Array
    rows: Array


@dataclass(frozen=True)
class Staggered:
    """An event study."""

    comparison: str
    time: str
    #: The cohort-by-period effects that were estimated, and those that could not be.
    n_cells: int
    n_lost_cells: int
    #: By "event", "cohort" and "time". If some time since treatment has both anticipation and
    #: earlier periods, "pretrend" has the averages by event time of the earlier periods alone.
    averages: dict[str, Averages]
    #: None in older files.
    cells: CellTable | None = None
    #: The times since treatment at which some averaged cohort is last in the comparison.
    references: list[float] = field(default_factory=list)
    #: The least time since treatment of a cell that is treated or anticipates treatment.
    first_affected: float = 0

    def __post_init__(self) -> None:
        """Make records of the plain tuples that a saved file holds."""
        object.__setattr__(self, "cells", self.cells and CellTable(*self.cells))
        self.averages.update({name: Averages(*saved) for name, saved in self.averages.items()})


class ScenarioFacts(TypedDict):
    """What a counterfactual changed and assumed, and which of its outcomes an estimate is of."""

    outcome: str
    changed_variables: list[str]
    n_changed_pairs: int
    #: Whether the offset changed, which makes some or all of the effect an assumed one.
    moves_offset: bool
    #: A hash of every row's change, which tells two policies apart.
    digest: str
    #: The keywords of ``counterfactual``. The values of `at` are text.
    at: dict[str, str]
    elasticity: float
    deficits: str
    baseline: str


@dataclass(frozen=True)
class Estimate:
    """Everything that results report. A part that a method does not have is None."""

    method: str
    names: list[str]
    params: Array
    #: For each parameter, whether it is of interest: not the intercept, a control or a node dummy.
    primary: Array
    #: Each term's parameters, by position.
    terms: dict[str, list[int]]
    #: Columns left out, with the reason.
    omitted: dict[str, str]
    sample: SampleSummary
    inference: Inference
    regression: Regression = field(default_factory=Regression)
    selection: Selection | None = None
    splits: Splits | None = None
    overlap: Overlap | None = None
    first_stage: FirstStage | None = None
    staggered: Staggered | None = None
    #: What the parameters are, if not all coefficients: a key of the results' `ESTIMANDS`.
    estimand: str | None = None
    #: The parameters' index, if it is of numbers or dates and not their `names`.
    labels: list[Any] | None = None
    #: For averages on a grid, each parameter's values of ``at`` and the rest of its name.
    grid: list[tuple[dict[str, Any], str]] | None = None
    #: An event study's comparison. Its averages, which have no `staggered`, inherit it.
    compared_with: str | None = None
    #: These keywords of an event study are inherited too. An open end of `window` is infinite.
    window: tuple[float, float] | None = None
    balanced: bool = False
    anticipation: int = 0
    #: A counterfactual's outcomes have this, and so do combinations of them.
    scenario: ScenarioFacts | None = None
    #: The version of the package that made the fit. Derived results inherit it.
    version: str = __version__

    def __post_init__(self) -> None:
        """Copy an event study's comparison group to the field that derived results inherit."""
        if self.staggered:
            object.__setattr__(self, "compared_with", self.staggered.comparison)

    @property
    def selects(self) -> bool:
        """Say whether learners chose among the controls, as in DML and double selection."""
        return self.selection is not None

    @property
    def is_assumed(self) -> bool:
        """Say whether these come of a counterfactual in which no estimated coefficient enters."""
        return bool(self.scenario) and bool(np.isnan(self.inference.cov).all())

    @property
    def set_columns(self) -> list[str]:
        """List the columns that ``at=`` set, if these are averages on a grid."""
        return list(self.grid[0][0]) if self.grid else []

    @property
    def endogenous(self) -> list[str]:
        """List the endogenous targets' names, which only an IV fit has."""
        return self.first_stage.endogenous if self.first_stage else []

    @property
    def reduced_forms(self) -> ReducedForms:
        """Return an IV fit's reduced forms, for the first-stage and Anderson-Rubin tests."""
        if (stage := self.first_stage) is None:
            raise AttributeError("Only the results of dyadic_iv have a first stage.")
        return ReducedForms(stage.reduced_coef, stage.reduced_cov, self.inference.pooled)

    def all_coefficients(self, width: int) -> Array:
        """Return an unpenalised fit's coefficients on all `width` columns, 0 for those left out."""
        if self.regression.columns is not None:
            return np.bincount(self.regression.columns, self.params, width)
        assert self.regression.refit is not None
        return self.regression.refit
