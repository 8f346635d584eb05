"""Runs Monte Carlo experiments. A draw depends on the seed, its design and its number alone."""

import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

Task = tuple[int, int, list[int]]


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
        return f"{self.name}: {row}"


def _draw(shared: tuple[Sequence[Experiment], int], task: Task) -> Draws:
    """For each row: whether the fit warned, then its numbers. A fit that fails gives NaN."""
    (experiments, seed), (which, draw, rows) = shared, task
    experiment, out = experiments[which], {}
    entropy = [seed, zlib.crc32(experiment.name.encode()), draw]
    model = experiment.build(np.random.default_rng([*entropy, 1]))
    for row, options in (list(experiment.fits.items())[k] for k in rows):
        with warnings.catch_warnings(record=True) as caught, parallel_config("sequential"):
            warnings.simplefilter("always")
            try:
                fit = model.fit(rng=np.random.default_rng([*entropy, 2]), progress=False, **options)
                measure = experiment.measure
                values = (fit.params["d"], fit.bse["d"]) if measure is None else measure(fit)
            except (EstimationError, FoldError):
                values = [np.nan, np.nan]
        out[experiment.key(row), draw] = [float(v) for v in (bool(caught), *values)]
    return out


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
        for which, experiment in enumerate(experiments):
            keys = [experiment.key(row) for row in experiment.fits]
            if rows := [k for k, key in enumerate(keys) if (key, draw) not in store.draws]:
                tasks.append((which, draw, rows))
    total = draws * len(experiments)
    done = total - len(tasks)
    with one_thread(), progress_bar(total, progress, "Simulating", "draw", done) as bar:
        for result in run_tasks(_draw, (experiments, seed), tasks, n_jobs, ordered=False):
            store.add(result)
            bar.update()
    out = {}
    for key in (experiment.key(row) for experiment in experiments for row in experiment.fits):
        rows_ = [store.draws[key, draw] for draw in range(draws)]
        width = max(map(len, rows_))
        out[key] = np.array([row + [np.nan] * (width - len(row)) for row in rows_])
    return out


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
    good = estimate[np.isfinite(estimate)]
    error, root = good - truth, np.sqrt(len(good))
    rmse = np.sqrt(np.mean(error**2))
    out = {"Mean": good.mean(), "Bias": error.mean(), "SD": good.std(ddof=1), "RMSE": rmse}
    out |= {f"Q{q}": np.percentile(good, q) for q in (25, 50, 75)}
    for level in (90, 95):
        reach = stats.norm.ppf(0.5 + level / 200) * se
        out[f"{level}%"] = np.mean(np.abs(estimate - truth) <= reach)
    out["MCSE bias"] = out["SD"] / root
    out["MCSE RMSE"] = np.std(error**2, ddof=1) / (2 * rmse * root)
    out["MCSE 95%"] = np.sqrt(out["95%"] * (1 - out["95%"]) / len(estimate))
    counts = {"Failed": len(estimate) - len(good), "Warned": int(warned.sum())}
    return {name: float(v) for name, v in out.items()} | counts
