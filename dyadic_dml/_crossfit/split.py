"""One split: learn the nuisances for each of its blocks, pool the scored rows, and solve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._learners.base import Context, Learner
from .._learners.training import Column, Nuisance, Training
from .._linalg.matrices import Array
from .._rows.design import Design, Rows
from .._rows.folds import Split, SplitRows
from .._scores.base import Moment, NoRoot, Scored
from ..exceptions import SpecificationError
from .variance import Solution, with_variance


@dataclass(frozen=True)
class Job:
    """What all splits of a fit share. It goes to each worker once."""

    design: Design
    moment: Moment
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
    job: Job, moment: Moment, draw: Draw, blocks: Iterable[tuple[int, int]]
) -> Iterator[BlockFit]:
    """Learn the nuisances for some blocks of a split, and evaluate them on the scored rows."""
    split = Split(job.scheme, draw.labels, job.design.network)
    shared = SplitRows(job.design, split)
    for block in blocks:
        rng = np.random.default_rng([draw.seed, *block])
        context = Context(rng, dyadic=job.scheme != "iid")
        test = Rows(job.design, split.scored(block))
        yield _fit_block(moment, Training(shared.train(block), job.learners, context), test)


def _fit_block(moment: Moment, train: Training, test: Rows) -> BlockFit:
    eta, tally, names = {}, Tally(n_blocks=1), test.design.names
    for key, function in moment.fit(train).items():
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
    return BlockFit(test.index, eta, tally)


def _pool(job: Job, fits: Sequence[BlockFit]) -> Scored:
    """The scored rows of all blocks. The paper's scheme weights folds equally, the others rows."""
    index = np.concatenate([fit.rows for fit in fits])
    weights = np.ones(len(index)) if job.design.weights is None else job.design.weights[index]
    if job.scheme == "within":
        for part in np.split(weights, np.cumsum([len(fit.rows) for fit in fits])[:-1]):
            part /= part.sum()
    eta = {key: np.concatenate([fit.eta[key] for fit in fits]) for key in fits[0].eta}
    return Scored(Rows(job.design, index), eta, weights / weights.sum())


BlockRunner = Callable[[Job, Moment, Draw, Sequence[tuple[int, int]]], Iterable[BlockFit]]


def fit_split(job: Job, draw: Draw, run_blocks: BlockRunner = fit_blocks) -> SplitFit:
    """Cross-fit one repetition."""
    split, moment, tally = Split(job.scheme, draw.labels, job.design.network), job.moment, Tally()
    try:
        fits = list(run_blocks(job, moment, draw, split.blocks))
        for fit in fits:
            tally.add(fit.tally)
        theta, scored = moment.solve(_pool(job, fits))
        del fits
        tally.alerts.update(scored.alerts)
        second = moment.second_stage(theta)
        if second is not None:
            return fit_split(replace(job, moment=second), draw, run_blocks)
        companion = moment.companion()
        also = (
            None if companion is None else with_variance(companion, *companion.solve(scored), split)
        )
        return SplitFit(tally, with_variance(moment, theta, scored, split), also)
    except NoRoot as reason:
        return SplitFit(tally, failure=str(reason))
    except np.linalg.LinAlgError:
        return SplitFit(tally, failure="the Jacobian is singular on the scored rows")
