"""Runs Monte Carlo experiments. A draw depends on the seed, its design and its number alone."""

import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
from joblib import parallel_config
from scipy import stats

from .._limits import check_limit
from .._linalg import Array
from .._messages import check_count
from .._parallel import count_workers, one_thread, progress_bar, run_tasks
from ..exceptions import EstimationError, FoldError
from ._checkpoint import Checkpoint, Draws

#: An experiment's position, the number of a draw, and the rows that are still to be fitted on it.
Task = tuple[int, int, list[str]]


@dataclass(frozen=True)
class Experiment:
    """One design, and the fits to make on each of its draws.

    `build` turns a generator into a model. `fits` gives the keywords of ``fit`` by row.
    `measure` gives a row's numbers from results, starting with the estimate of `d` and its
    standard error.
    """

    name: str
    build: Callable[[np.random.Generator], Any]
    fits: dict[str, dict[str, Any]]
    measure: Callable[[Any], Sequence[float]] | None = None

    def key(self, row: str) -> str:
        """Return the name under which a row's draws are kept, in checkpoints and in results."""
        return f"{self.name}: {row}"


def _draw(shared: tuple[Sequence[Experiment], int], task: Task) -> Draws:
    """Simulate one network, and make the fits that the task asks for on it.

    `shared` has all experiments and the seed. `task` has an experiment's position, the draw's
    number, and the rows to fit. Each row's result, keyed by (row's key, draw), is 1 or 0 for
    whether the fit warned, and then its measures. A fit that fails has NaN for those.
    """
    (experiments, seed), (position, draw, rows) = shared, task
    experiment, draws = experiments[position], {}
    entropy = [seed, zlib.crc32(experiment.name.encode()), draw]
    model = experiment.build(np.random.default_rng([*entropy, 1]))
    for row in rows:
        with warnings.catch_warnings(record=True) as caught, parallel_config("sequential"):
            warnings.simplefilter("always")
            try:
                rng, measure = np.random.default_rng([*entropy, 2]), experiment.measure
                fit = model.fit(rng=rng, progress=False, **experiment.fits[row])
                values = (fit.params["d"], fit.bse["d"]) if measure is None else measure(fit)
            except (EstimationError, FoldError):
                values = [np.nan, np.nan]
        draws[experiment.key(row), draw] = [float(v) for v in (bool(caught), *values)]
    return draws


def run(
    experiments: Sequence[Experiment],
    draws: int,
    seed: int,
    checkpoint: str | os.PathLike[str] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[str, Array]:
    """Run the experiments. Draws already in the checkpoint are not made again.

    Parameters
    ----------
    experiments : sequence of Experiment
        The designs, each with the fits that make its rows of the table.
    draws, seed : int
        The number of networks to simulate for each design, and the seed.
    checkpoint : path or None
        A file that keeps each finished draw.
    n_jobs : int or None
        Workers, as in joblib.
    progress : bool or None
        Whether to show a progress bar.

    Returns
    -------
    dict of str to ndarray
        By `Experiment.key`, draws by values: whether the fit warned, then its `measure`.
    """
    check_count("draws", draws, 2)
    check_limit("simulated networks", draws, "Lower draws.")
    check_count("seed", seed, 0)
    count_workers(n_jobs)
    store, tasks = Checkpoint(checkpoint, int(seed)), []
    for draw in range(draws):
        for position, experiment in enumerate(experiments):
            if rows := [r for r in experiment.fits if (experiment.key(r), draw) not in store.draws]:
                tasks.append((position, draw, rows))
    total = draws * len(experiments)
    done = total - len(tasks)
    with one_thread(), progress_bar(total, progress, "Simulating", "draw", done) as bar:
        for result in run_tasks(_draw, (experiments, seed), tasks, n_jobs, ordered=False):
            store.add(result)
            bar.update()
    by_row = {}
    for key in (experiment.key(row) for experiment in experiments for row in experiment.fits):
        records = [store.draws[key, draw] for draw in range(draws)]
        # A failed fit has fewer values than the others, so it is padded.
        by_row[key] = np.column_stack(list(zip_longest(*records, fillvalue=np.nan)))
    return by_row


def describe(values: Array, truth: float) -> dict[str, float]:
    """Table 1's statistics for one row. A failed fit counts as not covering.

    Parameters
    ----------
    values : ndarray
        One entry of `run`'s result.
    truth : float
        The true coefficient.

    Returns
    -------
    dict of str to float
        Bias, spread, quartiles and coverage, their Monte Carlo standard errors (MCSE), and the
        numbers of fits that failed or warned.
    """
    warned, estimate, se = values[:, :3].T
    finite = estimate[np.isfinite(estimate)]
    error, root_n = finite - truth, np.sqrt(len(finite))
    rmse = np.sqrt(np.mean(error**2))
    summary = {"Mean": finite.mean(), "Bias": error.mean(), "SD": finite.std(ddof=1), "RMSE": rmse}
    summary |= {f"Q{q}": np.percentile(finite, q) for q in (25, 50, 75)}
    for level in (90, 95):
        half_width = stats.norm.ppf(0.5 + level / 200) * se
        summary[f"{level}%"] = np.mean(np.abs(estimate - truth) <= half_width)
    summary["MCSE bias"] = summary["SD"] / root_n
    summary["MCSE RMSE"] = np.std(error**2, ddof=1) / (2 * rmse * root_n)
    summary["MCSE 95%"] = np.sqrt(summary["95%"] * (1 - summary["95%"]) / len(estimate))
    counts = {"Failed": len(estimate) - len(finite), "Warned": int(warned.sum())}
    return {name: float(v) for name, v in summary.items()} | counts
