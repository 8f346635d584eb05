"""Repeated cross-fitting: run the splits, combine them, and report what went wrong."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from .._inference.splits import Solution, median_rule, pooled_rule
from .._messages import listing, plural, warn
from .._parallel import count_workers, one_thread, progress_bar, run_tasks, sent_once, warn_once
from .._scores.base import Moment
from ..exceptions import EstimationError, FoldError, SplitWarning
from .diagnostics import NuisanceDiagnostics, report_fits
from .sizes import check_sizes
from .split import BlockFit, FoldAssignment, Job, SplitFit, fit_blocks, fit_split


@dataclass(frozen=True)
class CrossFit:
    """The combined estimate, each repetition's fit, and totals over all nuisance fits."""

    solution: Solution
    #: The reduced form's, and whether both come from `pooled_rule`.
    reduced_form: Solution | None
    pooled: bool
    splits: list[SplitFit]
    diagnostics: NuisanceDiagnostics


def _block_task(
    job: Job, task: tuple[Moment, FoldAssignment, list[tuple[int, int]]]
) -> list[BlockFit]:
    return list(fit_blocks(job, *task))


def _run(
    job: Job, draws: Sequence[FoldAssignment], n_jobs: int | None, bar: Any, n_blocks: list[int]
) -> list[SplitFit]:
    """Share out the repetitions or, when there are fewer than workers, each one's blocks."""
    if n_jobs not in (None, 1):
        job.design.matrix.check_local(
            "n_jobs=", "Leave it out, since Dask's workers share each pass"
        )
    workers = count_workers(n_jobs) if job.design.matrix.is_local else 1

    def counted(fits: Iterable[BlockFit]) -> Iterator[BlockFit]:
        for fit in fits:
            bar.update(min(1, bar.total - bar.n))
            yield fit

    if workers == 1:
        return [fit_split(job, draw, lambda *args: counted(fit_blocks(*args))) for draw in draws]
    with sent_once(job) as shared:

        def share_blocks(
            job: Job, moment: Moment, draw: FoldAssignment, blocks: Sequence[tuple[int, int]]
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
    job: Job, draws: Sequence[FoldAssignment], n_jobs: int | None, progress: bool | None
) -> CrossFit:
    """Run every repetition and combine those that have an estimate."""
    check_sizes(job, len(draws))
    n_blocks = [len(job.scheme.split(draw.labels, job.design.network).blocks) for draw in draws]
    bar = progress_bar(sum(n_blocks), progress, "Cross-fitting", "fold")
    with warn_once(), bar, one_thread():
        fits = _run(job, draws, n_jobs, bar, n_blocks)
    diagnostics = NuisanceDiagnostics()
    for fit in fits:
        diagnostics.add(fit.diagnostics)
    report_fits(job.design, diagnostics, len(fits))
    _report_failures(fits)
    solutions = [fit.solution for fit in fits if fit.solution]
    reduced_forms = [fit.reduced_form for fit in fits if fit.reduced_form]
    groups = filter(None, (solutions, reduced_forms))
    if any(sum(one.jackknife is not None for one in group) < 2 for group in groups):
        return CrossFit(median_rule(solutions), None, False, fits, diagnostics)
    per_node = int(draws[0].labels.max()) + 1 if job.scheme.between_folds else 1
    reduced_form = pooled_rule(reduced_forms, per_node) if reduced_forms else None
    primary = job.moment.primary(len(solutions[0].theta))
    return CrossFit(
        pooled_rule(solutions, per_node, primary), reduced_form, True, fits, diagnostics
    )


def _report_failures(fits: Sequence[SplitFit]) -> None:
    failures = [fit.failure for fit in fits if fit.failure]
    unusable = [failure for failure in failures if isinstance(failure, FoldError)]
    if not failures:
        return
    reasons = dict.fromkeys(str(failure).split(". ")[0] for failure in failures)
    count = f"{len(failures):,} of {plural(len(fits), 'split')}"
    what = f"{count} gave no estimate: {listing(reasons, 2)}."
    remedy = 'Lower n_folds or use crossfit="all", so that more rows are scored.'
    if unusable:
        remedy = str(unusable[0]).partition(". ")[2]
    if 2 * len(failures) > len(fits):
        raise unusable[0] if unusable else EstimationError(f"{what} {remedy}")
    warn(f"{what} They are left out, and show as NaN in `splits`. {remedy}", SplitWarning)
