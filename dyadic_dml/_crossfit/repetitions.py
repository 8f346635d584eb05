"""Repeated cross-fitting: check the splits, run them, and report what went wrong."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from .._messages import listing, plural, warn
from .._parallel import count_workers, one_thread, progress_bar, run_tasks, sent_once, warn_once
from .._rows.design import Design
from .._rows.folds import Split
from .._scores.base import Moment
from ..exceptions import (
    ConvergenceWarning,
    EstimationError,
    FoldError,
    SeparationWarning,
    SplitWarning,
)
from .split import BlockFit, Draw, Job, SplitFit, Tally, fit_blocks, fit_split
from .variance import Solution, combine


@dataclass(frozen=True)
class CrossFit:
    """The combined estimate, each repetition's fit, and totals over all nuisance fits."""

    solution: Solution
    splits: list[SplitFit]
    tally: Tally


def check_split(design: Design, split: Split) -> None:
    """Refuse a split with a block that cannot be trained or scored."""
    y = design.y
    if split.scheme == "within":
        empty = np.count_nonzero(split.sizes.diagonal() == 0)
        if empty:
            raise FoldError(
                f"In {empty} of the {split.n_folds} folds no row has both nodes in the fold, "
                'so there is nothing to score. Lower n_folds, or use crossfit="all", which '
                "scores every row."
            )
    # An outcome varies on a set of cells unless its extremes there agree.
    low, high = np.full(split.n_folds**2, np.inf), np.full(split.n_folds**2, -np.inf)
    np.minimum.at(low, split.cell, y)
    np.maximum.at(high, split.cell, y)
    for block in split.blocks:
        cells = split.training_cells(block)
        if not low[cells].min(initial=np.inf) < high[cells].max(initial=-np.inf):
            name = design.names[1]
            lacks = f"no links: {name!r} does not vary on its training rows"
            raise FoldError(
                f"A fold has {lacks if split.sizes.ravel()[cells].any() else 'no training rows'}. "
                "Raise n_folds, so that each fold trains on more nodes. If the links belong to "
                'one or two nodes, no split by node can work: use method="mle".'
            )


def _block_task(job: Job, task: tuple[Moment, Draw, list[tuple[int, int]]]) -> list[BlockFit]:
    return list(fit_blocks(job, *task))


def _run(
    job: Job, draws: Sequence[Draw], n_jobs: int | None, bar: Any, n_blocks: list[int]
) -> list[SplitFit]:
    """Share out the repetitions or, when there are fewer than workers, each one's blocks."""
    workers = count_workers(n_jobs)

    def counted(fits: Iterable[BlockFit]) -> Iterator[BlockFit]:
        for fit in fits:
            bar.update(min(1, bar.total - bar.n))
            yield fit

    if workers == 1:
        return [fit_split(job, draw, lambda *args: counted(fit_blocks(*args))) for draw in draws]
    with sent_once(job) as shared:

        def share_blocks(
            job: Job, moment: Moment, draw: Draw, blocks: Sequence[tuple[int, int]]
        ) -> Iterator[BlockFit]:
            size = -(-len(blocks) // workers)
            tasks = [(moment, draw, blocks[k : k + size]) for k in range(0, len(blocks), size)]
            groups = run_tasks(_block_task, shared, tasks, n_jobs)
            return counted(chain.from_iterable(groups))

        if len(draws) < workers:
            return [fit_split(job, draw, share_blocks) for draw in draws]
        fits = []
        size = max(len(draws) // (5 * workers), 1)
        results = run_tasks(fit_split, shared, draws, n_jobs, batch_size=size)
        for fit, count in zip(results, n_blocks, strict=True):
            fits.append(fit)
            bar.update(count)
        return fits


def cross_fit(
    job: Job, draws: Sequence[Draw], n_jobs: int | None, progress: bool | None
) -> CrossFit:
    """Run every repetition and combine those that have an estimate."""
    n_blocks = []
    for draw in draws:
        split = Split(job.scheme, draw.labels, job.design.network)
        check_split(job.design, split)
        n_blocks.append(len(split.blocks))
    del split
    bar = progress_bar(sum(n_blocks), progress, "Cross-fitting", "fold")
    with warn_once(), bar, one_thread():
        fits = _run(job, draws, n_jobs, bar, n_blocks)
    tally = Tally()
    for fit in fits:
        tally.add(fit.tally)
    _check_targets_vary(job.design, tally)
    _report_alerts(tally, len(fits))
    _report_failures(fits)
    return CrossFit(combine([fit.solution for fit in fits if fit.solution]), fits, tally)


def _check_targets_vary(design: Design, tally: Tally) -> None:
    for col in design.targets:
        loss = tally.loss.get(design.names[col])
        if loss is not None and loss[0] <= 1e-12 * loss[1] * design.raw(np.array([col])).var():
            raise EstimationError(
                f"The controls predict the target {design.names[col]!r} perfectly, so its "
                "coefficient is not identified. Remove the controls that span it."
            )


def _report_alerts(tally: Tally, n_splits: int) -> None:
    for (alert, equation), count in tally.alerts.items():
        where = f"in {count:,} of {tally.n_blocks:,} fits of the equation for {equation!r}"
        if alert == "unconverged":
            warn(
                f"The solver did not converge {where}. Look for extreme values and nearly "
                "collinear controls.",
                ConvergenceWarning,
            )
        elif alert == "no root":
            warn(
                f"In {count:,} of {plural(n_splits, 'split')} the paper's score for {equation!r} "
                "has no root near the folds' own estimates, or a nearly flat one, so its monotone "
                "form was solved. The controls explain much of this target, or few rows are "
                'scored: compare crossfit="all".',
                SplitWarning,
            )
        elif alert == "separated":
            warn(
                f"The outcome was predicted perfectly {where}, on all training rows or with a "
                "target's help. A small ridge term kept the fit finite, but the estimates may "
                "rest on very few rows. Look at `selected` for a control that restates the "
                "outcome, and for a target that is a rare dummy.",
                SeparationWarning,
            )


def _report_failures(fits: Sequence[SplitFit]) -> None:
    reasons = Counter(fit.failure for fit in fits if fit.solution is None)
    failed = sum(reasons.values())
    if not failed:
        return
    what = f"{failed:,} of {plural(len(fits), 'split')} gave no estimate: {listing(reasons, 2)}."
    remedy = 'Lower n_folds or use crossfit="all", so that more rows are scored.'
    if 2 * failed > len(fits):
        raise EstimationError(f"{what} {remedy}")
    warn(f"{what} They are left out, and show as NaN in `splits`. {remedy}", SplitWarning)
