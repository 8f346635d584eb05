"""The products of sizes that cross-fitting must hold, checked before any nuisance is learnt."""

from .._limits import check_limit
from .split import Job

_FEWER = "Use fewer targets, instruments or groups in by="
#: Up to this many numbers for each row are like the vectors that any fit keeps.
_FEW = 16


def check_sizes(job: Job, n_splits: int) -> None:
    """Refuse a job whose arrays over `n_splits` splits would be too large, before it starts.

    Each limit keeps the arrays that it counts, with their copies, within 4 GB.
    """
    design, n_nodes = job.design, job.design.network.n_nodes
    n_params = job.moment.n_parameters(design)
    n_stored, remedy = n_splits * n_params * (n_params + n_nodes), f"{_FEWER}, or lower n_rep."
    check_limit("covariances and influences over all splits", n_stored, remedy)
    if job.moment.diagonal:
        return
    if job.pooled or job.scheme.between_folds:
        remedy = f'{_FEWER}, or use cov_type="median" with crossfit="within".'
        check_limit("nodes times parameters squared", n_nodes * n_params**2, remedy)
    # max_gb= answers for scores that are no wider than the design's own targets and instruments.
    if n_params > 2 * (len(design.targets) + len(design.instruments)) + _FEW:
        check_limit("rows times parameters", len(design) * n_params, f"{_FEWER}.")
