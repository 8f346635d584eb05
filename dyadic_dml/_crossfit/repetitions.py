"""Repeated cross-fitting: run the splits, combine them, and report what went wrong."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any

from .._inference.splits import SplitEstimate, median_rule, pooled_rule
from .._messages import listing, plural, warn
from .._parallel import (
    count_workers,
    one_thread,
    progress_bar,
    run_on_workers,
    sent_once,
    until_workers_pay,
    warn_once,
)
from .._scores.base import Moment, NoRoot
from ..exceptions import EstimationError, FoldError, SplitWarning
from .diagnostics import NuisanceDiagnostics, report_fits
from .sizes import check_sizes
from .split import FoldAssignment, FoldFit, Job, SplitFit, fit_folds, fit_split


@dataclass(frozen=True)
class CrossFit:
    """The combined estimate, each repetition's fit, and totals over all nuisance fits."""

    solution: SplitEstimate
    #: The reduced form's, if the fit is pooled or joint.
    reduced_form: SplitEstimate | None
    #: Whether both come from `pooled_rule`.
    pooled: bool
    splits: list[SplitFit]
    diagnostics: NuisanceDiagnostics

    @property
    def joint(self) -> bool:
        """Whether the splits were combined with one weight each, and not by medians."""
        return any(s.solution and s.solution.information is not None for s in self.splits)


def _folds_task(
    job: Job, task: tuple[Moment, FoldAssignment, list[tuple[int, int]]]
) -> list[FoldFit]:
    return list(fit_folds(job, *task))


@dataclass(frozen=True)
class _Sharing:
    """Shares a fit's splits, or one split's fold fits, between this process and its workers."""

    #: The job, or what stands for it on the workers.
    shared: Any
    n_jobs: int | None
    bar: Any

    def folds(
        self, job: Job, moment: Moment, draw: FoldAssignment, cells: Sequence[tuple[int, int]]
    ) -> list[FoldFit]:
        """Each worker gets one run of fold fits, since those share their Gram matrices."""
        here = until_workers_pay(fit_folds(job, moment, draw, cells), len(cells), self.n_jobs, job)
        fits = list(self._counted(here))
        if rest := cells[len(fits) :]:
            size = math.ceil(len(rest) / count_workers(self.n_jobs))
            tasks = [(moment, draw, rest[k : k + size]) for k in range(0, len(rest), size)]
            runs = run_on_workers(_folds_task, self.shared, tasks, self.n_jobs)
            fits += self._counted(chain.from_iterable(runs))
        return fits

    def splits(
        self, job: Job, draws: Sequence[FoldAssignment], n_fold_fits: Sequence[int]
    ) -> list[SplitFit]:
        """Splits go out whole, unless their fold fits would keep more workers busy."""
        workers = count_workers(self.n_jobs)
        here = (fit_split(job, draw, self.folds) for draw in draws)
        if len(draws) < min(workers, max(n_fold_fits)):
            return list(here)
        fits = list(until_workers_pay(here, len(draws), self.n_jobs, job))
        if rest := draws[len(fits) :]:
            size = max(len(rest) // (5 * workers), 1)
            for fit in run_on_workers(fit_split, self.shared, rest, self.n_jobs, batch_size=size):
                self._count(n_fold_fits[len(fits)])
                fits.append(fit)
        return fits

    def _counted(self, fits: Iterable[FoldFit]) -> Iterator[FoldFit]:
        for fit in fits:
            self._count(1)
            yield fit

    def _count(self, n_fold_fits: int) -> None:
        """A second stage fits fold fits that the bar's total leaves out."""
        self.bar.update(min(n_fold_fits, self.bar.total - self.bar.n))


def _run(
    job: Job, draws: Sequence[FoldAssignment], n_jobs: int | None, bar: Any, n_fold_fits: list[int]
) -> list[SplitFit]:
    matrix = job.design.matrix
    if n_jobs not in (None, 1):
        matrix.check_local("n_jobs=", "Leave it out, since Dask's workers share each pass")
    n_jobs = n_jobs if matrix.is_local else 1
    with sent_once(job) if count_workers(n_jobs) > 1 else nullcontext(job) as shared:
        return _Sharing(shared, n_jobs, bar).splits(job, draws, n_fold_fits)


def cross_fit(
    job: Job, draws: Sequence[FoldAssignment], n_jobs: int | None, progress: bool | None
) -> CrossFit:
    """Run every repetition and combine those that have an estimate."""
    check_sizes(job, len(draws))
    n_fold_fits = [
        len(job.scheme.split(draw.labels, job.design.network).scored_cells) for draw in draws
    ]
    bar = progress_bar(sum(n_fold_fits), progress, "Cross-fitting", "fold")
    with warn_once(), bar, one_thread():
        fits = _run(job, draws, n_jobs, bar, n_fold_fits)
    fits = _without_blind(fits)
    diagnostics = NuisanceDiagnostics()
    for fit in fits:
        diagnostics.add(fit.diagnostics)
    report_fits(job.design, diagnostics, len(fits))
    _report_failures(fits, job.scheme.scores_every_row)
    solutions = [fit.solution for fit in fits if fit.solution]
    reduced_forms = [fit.reduced_form for fit in fits if fit.reduced_form]
    groups = filter(None, (solutions, reduced_forms))
    if any(sum(one.jackknife is not None for one in group) < 2 for group in groups):
        together = median_rule(reduced_forms) if reduced_forms and job.joint_reduced_form else None
        return CrossFit(median_rule(solutions), together, False, fits, diagnostics)
    per_node = int(draws[0].labels.max()) + 1 if job.scheme.between_folds else 1
    reduced_form = pooled_rule(reduced_forms, per_node) if reduced_forms else None
    primary = job.moment.primary(len(solutions[0].theta))
    return CrossFit(
        pooled_rule(solutions, per_node, primary), reduced_form, True, fits, diagnostics
    )


def _without_blind(fits: list[SplitFit]) -> list[SplitFit]:
    """Count as failed the splits that scored no row of some level, if half of all are then left.

    Otherwise they are kept, with a warning, since the other levels' coefficients are sound.
    """
    cause = "a target does not vary on the scored rows, given the others"
    if 2 * sum(fit.is_blind or fit.solution is None for fit in fits) <= len(fits):
        failed = NoRoot(cause)
        return [SplitFit(fit.diagnostics, failure=failed) if fit.is_blind else fit for fit in fits]
    if count := sum(fit.is_blind for fit in fits):
        warn(
            f"In {count:,} of {plural(len(fits), 'split')} {cause}, as when none is of some rare "
            'level. Its coefficient means little. Merge rare levels, or use crossfit="all".',
            SplitWarning,
        )
    return fits


def _report_failures(fits: Sequence[SplitFit], scores_every_row: bool) -> None:
    failures = [fit.failure for fit in fits if fit.failure]
    unusable = [failure for failure in failures if isinstance(failure, FoldError)]
    if not failures:
        return
    reasons = dict.fromkeys(str(failure).split(". ")[0] for failure in failures)
    count = f"{len(failures):,} of {plural(len(fits), 'split')}"
    what = f"{count} gave no estimate: {listing(reasons, 2)}."
    remedy = 'Lower n_folds or use crossfit="all", so that more rows are scored.'
    if scores_every_row:
        remedy = 'Raise n_folds, so that each fit trains on more rows, or use method="mle".'
    if unusable:
        remedy = str(unusable[0]).partition(". ")[2]
    if 2 * len(failures) > len(fits):
        raise unusable[0] if unusable else EstimationError(f"{what} {remedy}")
    warn(f"{what} They are left out, and show as NaN in `splits`. {remedy}", SplitWarning)
