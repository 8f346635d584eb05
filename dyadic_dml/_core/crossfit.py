"""The cross-fitting engine: a model is a score, and a scheme is a list of blocks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..exceptions import SpecificationError
from .arrays import Array
from .design import Design
from .folds import Split, SplitRows
from .rows import Rows
from .sample import Column, Context, Learner, Nuisance, Sample
from .score import NoRoot, Score, Scored
from .variance import Solution, solve_split


@dataclass(frozen=True)
class Job:
    """What all splits of a fit share. It goes to each worker once."""

    design: Design
    score: Score
    learners: Mapping[str, Learner]
    scheme: str


@dataclass(frozen=True)
class Draw:
    """One repetition: its fold labels, and the seed of its learners."""

    labels: Array
    seed: int


@dataclass
class Tally:
    """Totals over nuisance fits, by equation."""

    n_blocks: int = 0
    #: How often each column was kept.
    kept: dict[str, Array] = field(default_factory=dict)
    #: The weighted sum of the out-of-fold loss, and the sum of the weights.
    loss: dict[str, Array] = field(default_factory=dict)
    families: dict[str, str] = field(default_factory=dict)
    #: Counts by (alert, equation).
    alerts: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, other: Tally) -> None:
        self.n_blocks += other.n_blocks
        for mine, theirs in ((self.kept, other.kept), (self.loss, other.loss)):
            for name, values in theirs.items():
                mine[name] = mine.get(name, 0) + values
        self.families.update(other.families)
        self.alerts.update(other.alerts)


@dataclass(frozen=True)
class BlockFit:
    """A block's scored rows and the nuisances' values on them."""

    rows: Array
    eta: dict[str, Array]
    tally: Tally


@dataclass(frozen=True)
class SplitFit:
    """One repetition's solution (and its score's companion's), or why there is none."""

    tally: Tally
    solution: Solution | None = None
    companion: Solution | None = None
    failure: str = ""


def fit_blocks(
    job: Job, score: Score, draw: Draw, blocks: Iterable[tuple[int, int]]
) -> Iterator[BlockFit]:
    """Learn the nuisances for some blocks of a split, and evaluate them on the scored rows."""
    split = Split(job.scheme, draw.labels, job.design.network)
    shared = SplitRows(job.design, split)
    for block in blocks:
        rng = np.random.default_rng([draw.seed, *block])
        context = Context(job.learners, rng, dyadic=job.scheme != "iid")
        test = Sample(Rows(job.design, split.scored(block)))
        yield _fit_block(score, Sample(shared.train(block), context), test)


def _fit_block(score: Score, train: Sample, test: Sample) -> BlockFit:
    nuisances = score.fit(train)
    if not isinstance(nuisances, Mapping) or not all(map(callable, nuisances.values())):
        raise SpecificationError("Score.fit() must return a dict of functions of the rows.")
    eta, tally, names = {}, Tally(n_blocks=1), test._design.names
    for key, function in nuisances.items():
        eta[key] = np.asarray(function(test), dtype=float)
        if eta[key].shape[:1] != (len(test),):
            raise SpecificationError(
                f"The nuisance {key!r} gave shape {eta[key].shape} for {len(test):,} rows. It must "
                "give one value, or one row of values, for each row that it is called on."
            )
        if isinstance(function, Nuisance):
            outcome, predictor = function.outcome, function.predictor
            name = names[outcome.number] if isinstance(outcome, Column) else key
            tally.loss[name] = np.array(function.loss(test))
            tally.families[name] = function.family.name
            tally.alerts.update((alert, name) for alert in predictor.alerts)
            if predictor.selected is not None:
                tally.kept[name] = np.bincount(predictor.selected, minlength=len(names))
    return BlockFit(test._rows.index, eta, tally)


def _pool(job: Job, fits: Sequence[BlockFit]) -> Scored:
    """The scored rows of all blocks. The paper's scheme weights folds equally, the others rows."""
    index = np.concatenate([fit.rows for fit in fits])
    weights = np.ones(len(index)) if job.design.weights is None else job.design.weights[index]
    if job.scheme == "within":
        for part in np.split(weights, np.cumsum([len(fit.rows) for fit in fits])[:-1]):
            part /= part.sum()
    eta = {key: np.concatenate([fit.eta[key] for fit in fits]) for key in fits[0].eta}
    return Scored(Sample(Rows(job.design, index)), eta, weights / weights.sum())


BlockRunner = Callable[[Job, Score, Draw, Sequence[tuple[int, int]]], Iterable[BlockFit]]


def fit_split(job: Job, draw: Draw, run_blocks: BlockRunner = fit_blocks) -> SplitFit:
    """Cross-fit one repetition."""
    split, score, tally = Split(job.scheme, draw.labels, job.design.network), job.score, Tally()
    try:
        fits = list(run_blocks(job, score, draw, split.blocks))
        for fit in fits:
            tally.add(fit.tally)
        scored = score._pool(_pool(job, fits))
        del fits
        tally.alerts.update(scored.alerts)
        solution = solve_split(score, scored, split)
        second = score._second_stage(solution.theta)
        if second is not None:
            return fit_split(replace(job, score=second), draw, run_blocks)
        companion = score._companion()
        also = None if companion is None else solve_split(companion, scored, split)
        return SplitFit(tally, solution, also)
    except NoRoot as reason:
        return SplitFit(tally, failure=str(reason))
    except np.linalg.LinAlgError:
        return SplitFit(tally, failure="the Jacobian is singular on the scored rows")
