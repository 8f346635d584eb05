"""One split: learn the nuisances for each of its fold fits, pool the scored rows, and solve."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._design.design import Design, Rows
from .._design.folds import Split, SplitRows
from .._design.rank import LENGTH_TOL
from .._inference.splits import SplitEstimate
from .._learners.base import Context, Learner
from .._learners.training import RowFunction, Training
from .._linalg import Array
from .._scores.base import Eta, HeldOut, Moment, NoRoot
from ..exceptions import FoldError, SpecificationError
from .diagnostics import NuisanceDiagnostics
from .schemes import Scheme
from .variance import NodeIncidence, full_sample_jackknife


@dataclass(frozen=True)
class Job:
    """What all splits of a fit share. It goes to each worker once."""

    design: Design
    moment: Moment
    learners: Mapping[str, Learner]
    scheme: Scheme
    #: Whether the splits will share one covariance, for which each must score every node's rows.
    pooled: bool = False
    #: Whether the splits' reduced forms are combined as a joint fit's estimates are.
    joint_reduced_form: bool = False


@dataclass(frozen=True)
class FoldAssignment:
    """One repetition: its fold labels, and the seed of its learners."""

    labels: Array
    seed: int


@dataclass(frozen=True)
class NuisanceValues:
    """The nuisances' values on the design's rows `positions`."""

    positions: Array
    eta: dict[str, Array]


@dataclass(frozen=True)
class FoldFit:
    """`touching` has every row with a node in the scored fold. It serves only the variance."""

    held_out: NuisanceValues
    diagnostics: NuisanceDiagnostics
    touching: NuisanceValues | None


@dataclass(frozen=True)
class SplitFit:
    """One repetition's solution (and its reduced form's), or why there is none."""

    diagnostics: NuisanceDiagnostics
    solution: SplitEstimate | None = None
    reduced_form: SplitEstimate | None = None
    failure: Exception | None = None
    #: In a joint fit, whether some combination of the targets is constant on the scored rows.
    is_blind: bool = False


def fit_folds(
    job: Job, moment: Moment, draw: FoldAssignment, cells: Iterable[tuple[int, int]]
) -> Iterator[FoldFit]:
    """Learn the nuisances for some fold fits of a split, and evaluate them on the scored rows."""
    split = job.scheme.split(draw.labels, job.design.network)
    shared = SplitRows(job.design, split)
    for cell in cells:
        rng = np.random.default_rng([draw.seed, *cell])
        context = Context(rng, dyadic=not split.by_row)
        test = Rows(job.design, split.held_out(cell))
        more = job.pooled and not job.scheme.scores_every_row
        touching = Rows(job.design, split.touching(cell[0])) if more else None
        yield _fit_fold(moment, Training(shared.train(cell), job.learners, context), test, touching)


def _fit_fold(moment: Moment, train: Training, test: Rows, touching: Rows | None) -> FoldFit:
    nuisances = moment.fit(train)
    held_out, diagnostics = _evaluate(nuisances, test), NuisanceDiagnostics.of(nuisances, test)
    return FoldFit(
        held_out, diagnostics, None if touching is None else _evaluate(nuisances, touching)
    )


def _evaluate(nuisances: Mapping[str, RowFunction], rows: Rows) -> NuisanceValues:
    eta = {key: np.asarray(function(rows), dtype=float) for key, function in nuisances.items()}
    for key, values in eta.items():
        if values.shape[:1] != (len(rows),):
            raise SpecificationError(
                f"The nuisance {key!r} gave shape {values.shape} for {len(rows):,} rows. It must "
                "give one value, or one row of values, for each row that it is called on."
            )
    return NuisanceValues(rows.positions, eta)


def _join(design: Design, parts: Sequence[NuisanceValues]) -> tuple[Rows, Eta]:
    """It empties the parts, so that their values are never all held twice."""
    eta = {key: np.concatenate([part.eta.pop(key) for part in parts]) for key in [*parts[0].eta]}
    return Rows(design, np.concatenate([part.positions for part in parts])), eta


def _pool(job: Job, split: Split, fits: Sequence[FoldFit]) -> HeldOut:
    """The scored rows of all fold fits."""
    rows, eta = _join(job.design, [fit.held_out for fit in fits])
    weights = job.scheme.weights(rows, split, [len(fit.held_out.positions) for fit in fits])
    return HeldOut(rows, eta, weights / weights.sum())


def _every_row(
    split: Split, fits: Sequence[FoldFit], held_out: HeldOut
) -> tuple[NodeIncidence, Eta]:
    """Each node's rows, with nuisances from fits that never saw that node."""
    if split.between_folds:
        return NodeIncidence.both(held_out.rows), held_out.eta
    parts = [fit.touching for fit in fits if fit.touching]
    rows, eta = _join(held_out.rows.design, parts)
    first, second = (
        np.concatenate(
            [split.labels[end[part.positions]] == fold for fold, part in enumerate(parts)]
        )
        for end in (split.network.i, split.network.j)
    )
    return NodeIncidence(rows, first, second), eta


def _is_blind(rows: Rows) -> bool:
    """Whether these rows cannot tell the targets apart, as when none is of some rare level."""
    values = rows.d - rows.d[0] if rows.design.intercept else rows.d
    lengths = np.linalg.norm(values, axis=0)
    spreads = np.linalg.svd(values / np.where(lengths > 0, lengths, 1), compute_uv=False)
    return bool(np.count_nonzero(spreads > LENGTH_TOL) < values.shape[1])


FoldRunner = Callable[[Job, Moment, FoldAssignment, Sequence[tuple[int, int]]], Iterable[FoldFit]]


def fit_split(job: Job, draw: FoldAssignment, run_fold_fits: FoldRunner = fit_folds) -> SplitFit:
    """Cross-fit one repetition."""
    split = job.scheme.split(draw.labels, job.design.network)
    moment, diagnostics = job.moment, NuisanceDiagnostics()
    try:
        split.check(job.design)
        fits = list(run_fold_fits(job, moment, draw, split.scored_cells))
        for own in [fit.diagnostics for fit in fits]:
            diagnostics.add(own)
        theta, held_out = moment.solve(_pool(job, split, fits))
        diagnostics.alerts.update(held_out.alerts)
        diagnostics.counts = moment.describe(held_out)
        if (second := moment.second_stage(theta)) is not None:
            return fit_split(replace(job, moment=second), draw, run_fold_fits)
        jackknife = _every_row(split, fits, held_out) if job.pooled else None
        del fits

        def finish(moment: Moment, joint: bool, theta: Array, held_out: HeldOut) -> SplitEstimate:
            solution = job.scheme.variance(moment, theta, held_out, split)
            return replace(
                solution,
                jackknife=jackknife and full_sample_jackknife(moment, *jackknife),
                information=moment.information(theta, held_out) if joint else None,
            )

        also = None
        if (reduced_form := moment.reduced_form()) is not None:
            also = finish(reduced_form, job.joint_reduced_form, *reduced_form.solve(held_out))
        solution = finish(moment, job.design.joint, theta, held_out)
        is_blind = job.design.joint and _is_blind(held_out.rows)
        return SplitFit(diagnostics, solution, also, is_blind=is_blind)
    except (NoRoot, FoldError) as reason:
        return SplitFit(diagnostics, failure=reason.with_traceback(None))
    except np.linalg.LinAlgError:
        return SplitFit(diagnostics, failure=NoRoot("the Jacobian is singular on the scored rows"))
