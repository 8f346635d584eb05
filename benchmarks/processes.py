"""Timings that need a process of their own: a first fit, a fit's memory, and an earlier release.

Run as a script, it times the fits that it is asked for, with whichever package Python finds.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
from joblib import parallel_config
from products import panel_in_memory, ppml

import dyadic_dml
from dyadic_dml import datasets
from dyadic_dml.replication import fta_table, load_fta

ROOT = Path(__file__).resolve().parents[1]
#: The model, nodes, controls and splits. Only the last fit is long enough to repay new workers.
#: Beside each are its repeats: one run of a short fit can be off by half.
WORKER_CASES = {
    ("logit", 50, 25, 10): 11,
    ("linear", 200, 100, 1): 11,
    ("linear", 200, 100, 10): 5,
    ("logit", 200, 100, 10): 3,
    ("logit", 200, 100, 50): 1,
}


def simulated_fit(kind, n_nodes, n_controls, n_rep):
    frame = getattr(datasets, f"make_{kind}")(n_nodes, n_controls)
    build = dyadic_dml.dyadic_logit if kind == "logit" else dyadic_dml.dyadic_ols

    def fit(**options):
        model = build("y ~ d", frame, controls=list(frame.columns[4:]))
        return [model.fit(n_rep=n_rep, rng=0, progress=False, **options)]

    return fit


def table_fit(path, n_rep):
    data = load_fta(path)
    return lambda **options: fta_table(
        data, n_rep=n_rep, progress=False, **options
    ).results.values()


def product_fit(n_products, cov_type, folder=None):
    frame = panel_in_memory(n_products, folder)
    return lambda **options: [ppml(frame, cov_type=cov_type, **options)]


def time_one(case, n_jobs=1, backend=None):
    """Seconds on the clock and of this process's CPU, and the estimates with their errors."""
    special = {"table": table_fit, "products": product_fit}.get(case[0])
    fit = special(*case[1:]) if special else simulated_fit(*case)
    with parallel_config(**({"backend": backend} if backend else {})):
        wall, cpu = time.perf_counter(), time.process_time()
        fits = fit(n_jobs=n_jobs)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    numbers = [np.concatenate([one.params, one.bse]) for one in fits]
    return {"wall": wall, "cpu": cpu, "numbers": np.concatenate(numbers).tolist()}


class Process:
    """A new Python, which imports the package from `folder` and times one fit at each call."""

    def __init__(self, folder=ROOT):
        threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
        self._child = subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | threads | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.communicate()

    def __call__(self, case, **options):
        print(json.dumps({"case": case, **options}), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())


def label(case):
    if case[0] == "table":
        return f"FTA table ({case[1] or 'generated'})"
    if case[0] == "products":
        return f"{case[1]} products ({'agtpa' if case[3] else 'generated'}), {case[2]}"
    return "{}, N={}, p={}, n_rep={}".format(*case)


def compared(turns, clock="wall"):
    """Two contenders' median seconds, and the median ratio of the first's to the second's."""
    first, second = ([turn[k][clock] for turn in turns] for k in (0, 1))
    ratio = median(np.divide(first, second))
    return f"{median(first):.2f} s and {median(second):.2f} s ({ratio:.2f}x)"


def largest_difference(turns):
    return max(np.nanmax(np.abs(np.subtract(a["numbers"], b["numbers"]))) for a, b in turns)


def first_fit(case, n_jobs=1, folder=ROOT):
    with Process(folder) as new:
        return new(case, n_jobs=n_jobs)


def bench_workers():
    """One job against two. The goal is a ratio of at least 1 / 1.2 = 0.83 everywhere."""
    print("n_jobs=1 and n_jobs=2 (and how many times as fast two are)")
    with Process() as later:
        tiny, forced = ("linear", 20, 2, 2), {"n_jobs": 2, "backend": "loky"}
        later(tiny)
        start, *exchanges = (later(tiny, **forced)["wall"] for _ in range(6))
        print(
            f"  a tiny fit on new workers {start:.2f} s, on running ones {median(exchanges):.3f} s"
        )
        for case, count in WORKER_CASES.items():
            first = [[first_fit(case, n) for n in (1, 2)] for _ in range(count)]
            later(tiny, **forced)
            again = [[later(case, n_jobs=n) for n in (1, 2)] for _ in range(count)]
            print(
                f"  {label(case)}: first fit {compared(first)}; with workers running "
                f"{compared(again)}; largest difference {largest_difference(first + again):.0e}",
                flush=True,
            )


@contextmanager
def unpacked(release):
    """A folder with that commit's package."""
    archive = subprocess.check_output(["git", "archive", release, "dyadic_dml"], cwd=ROOT)
    print(f"Release {release} and this checkout (and how many times as fast this is)")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def report(case, turns):
    print(
        f"  {label(case)}: {compared(turns)}; CPU {compared(turns, 'cpu')}; "
        f"largest difference {largest_difference(turns):.0e}",
        flush=True,
    )


def bench_release(release, cases, repeats):
    """A release against this checkout, taking turns after one small fit each."""
    with unpacked(release) as folder, Process(folder) as old, Process() as new:
        for process in (old, new):
            process(("logit", 30, 5, 2))
        for case in cases:
            report(case, [(old(case), new(case)) for _ in range(repeats)])


def bench_first_fits(release, cases, repeats):
    """The same for a script's first fit, which also imports what it needs."""
    with unpacked(release) as folder:
        first_fit(("logit", 30, 5, 2), folder=folder)  # This compiles the release's modules.
        for case in cases:
            report(
                case, [(first_fit(case, folder=folder), first_fit(case)) for _ in range(repeats)]
            )


if __name__ == "__main__":
    if not Path(dyadic_dml.__file__).is_relative_to(os.environ["PYTHONPATH"]):
        sys.exit(f"Python found the package in another place: {dyadic_dml.__file__}")
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(time_one(**json.loads(line))), flush=True)
