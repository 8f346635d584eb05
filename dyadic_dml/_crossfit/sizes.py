"""The products of sizes that cross-fitting must hold, checked before any nuisance is learnt."""

from .._design.design import Design
from .._limits import check_limit
from .._scores.aipw import AIPWScore
from .._scores.augmented import AverageEffects, Confounding
from .._scores.base import Moment
from .split import Job

_FEWER = "Use fewer targets, instruments or groups in by="
#: Up to this many numbers for each row are like the vectors that any fit keeps.
_FEW = 16


def _n_parameters(moment: Moment, design: Design) -> int:
    if isinstance(moment, Confounding):
        return 2 * moment.n_base + 1
    if isinstance(moment, AverageEffects):
        return moment.n_base + len(moment.changes)
    size = len(moment.names([design.names[col] for col in design.targets]))
    if moment.reduced_form() is None:
        return size
    return max(size, (1 + len(design.endogenous)) * len(design.instruments))


def check_sizes(job: Job, n_splits: int) -> None:
    """Each limit keeps the arrays that it counts, with their copies, within 4 GB."""
    design, n_nodes = job.design, job.design.network.n_nodes
    size = _n_parameters(job.moment, design)
    check_limit(
        "covariances and influences over all splits",
        n_splits * size * (size + n_nodes),
        f"{_FEWER}, or lower n_rep.",
    )
    if isinstance(job.moment, AIPWScore):
        return
    if job.pooled or job.scheme == "all":
        check_limit(
            "nodes times parameters squared",
            n_nodes * size**2,
            f'{_FEWER}, or use cov_type="median" with crossfit="within".',
        )
    # max_gb= answers for scores that are no wider than the design's own targets and instruments.
    if size > 2 * (len(design.targets) + len(design.instruments)) + _FEW:
        check_limit("rows times parameters", len(design) * size, f"{_FEWER}.")
