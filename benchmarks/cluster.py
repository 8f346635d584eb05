"""Fits on a local Dask cluster, from Parquet files that are larger than a worker's memory."""

import os
import signal
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from unittest import mock

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster
from timing import watching_memory

from dyadic_dml import datasets, dyadic_logit
from dyadic_dml._dask.parts import Scheduler

N_NODES, N_CONTROLS, N_FILES = 1500, 200, 72
N_WORKERS, WORKER_GB = 6, 3.5
CONTROLS = [f"x{k + 1}" for k in range(N_CONTROLS)]
FITS = {
    "mle": {"method": "mle"},
    "double selection": {"method": "double-selection"},
    "DML, one split": {"n_rep": 1, "progress": False},
}


def write_files(folder):
    frame = datasets.make_logit(N_NODES, N_CONTROLS)
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), N_FILES)):
        frame.iloc[rows].to_parquet(f"{folder}/{k:02}.parquet")


@contextmanager
def each_pass(measure):
    """A list, which gets ``measure(sent, received)`` whenever a fit goes to the cluster."""
    compute, measures = Scheduler.compute, []

    def watched(scheduler, functions, plan):
        found = compute(scheduler, functions := list(functions), plan)
        measures.append(measure(functions, found))
        return found

    with mock.patch.object(Scheduler, "compute", watched):
        yield measures


def timed(model, options):
    """A fit, its seconds, and how often it went to the cluster."""
    start = time.perf_counter()
    with each_pass(lambda sent, received: 1) as passes:
        fit = model.fit(**options)
    return np.append(fit.params, fit.bse), time.perf_counter() - start, len(passes)


def on_cluster(folder):
    settings = {"threads_per_worker": 1, "memory_limit": WORKER_GB * 1e9, "dashboard_address": None}
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(n_workers=N_WORKERS, **settings) as cluster,
        Client(cluster) as client,
    ):
        before, peaks, start = psutil.Process().memory_info().rss / 1e9, [], time.perf_counter()
        found = {}
        with watching_memory(peaks):
            model = dyadic_logit("y ~ d", dd.read_parquet(folder), controls=CONTROLS)
            print(f"  building the design {time.perf_counter() - start:.0f} s", flush=True)
            for name, options in FITS.items():
                _, seconds, passes = found[name] = timed(model, options)
                print(f"  {name}: {passes} passes in {seconds:.0f} s", flush=True)
        print(f"  the client held {before:.2f} GB, and at most {peaks[0] - before:.2f} GB more")
        victim = min(client.run(os.getpid).values())
        numbers, seconds, _ = found["double selection"]
        threading.Timer(seconds / 3, os.kill, (victim, signal.SIGKILL)).start()
        again = timed(model, FITS["double selection"])[0]
        assert victim not in client.run(os.getpid).values()
        print(f"  with a worker killed, the numbers move by {np.abs(again - numbers).max():.1e}")
    return found


def bench_cluster():
    size = 8 * N_NODES * (N_NODES - 1) * (N_CONTROLS + 3) / 1e9
    print(f"A design of {size:.2f} GB on {N_WORKERS} workers of {WORKER_GB} GB", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_files, folder).result()
        found = on_cluster(folder)
        model = dyadic_logit("y ~ d", pd.read_parquet(folder), controls=CONTROLS)
    for name, (numbers, _, _) in found.items():
        local, seconds, _ = timed(model, FITS[name])
        gap = np.abs(numbers / local - 1).max()
        print(f"  {name} in memory: {seconds:.1f} s; largest relative difference {gap:.1e}")


def bench_traffic():
    """What a default fit's passes carry between the client and the workers."""
    frame = datasets.make_logit(300, 100)

    def size(sent, received):
        return sum(len(cloudpickle.dumps(one)) for one in (*sent, *received))

    with dask.config.set(scheduler="synchronous"):
        model = dyadic_logit("y ~ d", dd.from_pandas(frame, 2), controls=CONTROLS[:100])
        for options in ({"progress": False}, FITS["double selection"]):
            with each_pass(size) as sizes:
                method = model.fit(**options).method
            print(f"{method}: {len(sizes):,} passes, {sum(sizes) / len(frame):,.0f} bytes per row")
