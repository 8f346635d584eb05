"""Gravity by product: the panels, and a fit on a local Dask cluster from Parquet files."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy import optimize
from timing import watching_memory

from dyadic_dml import datasets, dyadic_poisson

FORMULA = "trade ~ rta | exporter^year^product + importer^year^product + pair^product"
NODES = ("exporter", "importer")
N_PRODUCTS, N_NODES, N_YEARS = 200, 100, 10
N_WORKERS, WORKER_GB = 4, 2


def panel(products, n_nodes, n_years):
    """One of `make_gravity`'s worlds for each product, in which the smallest third are zeros."""
    worlds = (datasets.make_gravity(n_nodes, n_years, rng=k).assign(product=k) for k in products)
    frame = pd.concat(worlds, ignore_index=True)
    floor = frame.groupby("product")["trade"].transform("quantile", 1 / 3)
    frame["trade"] *= frame["trade"] > floor
    frame["pair"] = n_nodes * frame["exporter"] + frame["importer"]
    return frame[["trade", "rta", *NODES, "year", "product", "pair"]]


def copies_of_agtpa(folder, n_products):
    """The panel of Yotov, Piermartini, Monteiro and Larch, with new noise for each product."""
    world, rng = (
        pd.read_csv(f"{folder}/agtpa.csv.gz").query("year % 4 == 2"),
        np.random.default_rng(0),
    )
    world = world[["trade", "rta", *NODES, "year"]].assign(pair=world["pair_id"])
    noise = rng.lognormal(size=(n_products, len(world)))
    copies = (world.assign(product=k, trade=world["trade"] * e) for k, e in enumerate(noise))
    return pd.concat(copies, ignore_index=True)


def sparse_panel(n_products, n_nodes=20, n_years=5):
    """Counts, at the level that makes three quarters of them zeros. Some of those are separated."""
    rng = np.random.default_rng(0)
    i, j, year, product = np.indices((n_nodes, n_nodes, n_years, n_products)).reshape(4, -1)
    rta = 1 * (year >= rng.integers(1, 2 * n_years, (n_nodes, n_nodes))[i, j])
    size = rng.normal(0, 1, (n_nodes, n_nodes, n_products))[i, j, product]
    size += rng.normal(0, 1.5, (n_nodes, n_products))[i, product] + rng.normal(0, 1, n_nodes)[j]
    means = np.exp(0.3 * rta + size)
    level = optimize.brentq(lambda one: np.exp(-one * means).mean() - 0.75, 0, 1)
    columns = {"trade": rng.poisson(level * means), "rta": rta}
    columns |= {"exporter": i, "importer": j, "year": year, "product": product}
    return pd.DataFrame(columns).assign(pair=n_nodes * i + j)[i != j]


@cache
def panel_in_memory(n_products, source=None):
    """Generated, with few zeros or as "sparse"; any other `source` is the public panels' folder."""
    if source is None:
        return panel(range(n_products), 60, 8)
    return sparse_panel(n_products) if source == "sparse" else copies_of_agtpa(source, n_products)


def ppml(frame, **options):
    return dyadic_poisson(FORMULA, frame, NODES).fit(**options)


def numbers(fit):
    return np.append(fit.params, fit.bse)


def write_files(folder):
    """A file holds one year of a tenth of the products, so every product must be shuffled."""
    for tenth, products in enumerate(np.array_split(np.arange(N_PRODUCTS), 10)):
        for year, rows in panel(products, N_NODES, N_YEARS).groupby("year"):
            rows.to_parquet(f"{folder}/{tenth}-{year}.parquet", index=False)


def watching_workers(cluster, found):
    workers = cluster.scheduler.workers
    return watching_memory(found, lambda: sum(one.nbytes for one in list(workers.values())))


def on_cluster(folder):
    """Estimates and errors on a tenth of the products: undisturbed, and with a worker killed."""
    import dask
    import dask.dataframe as dd
    from dask.distributed import Client, LocalCluster

    warnings.simplefilter("ignore")
    settings = {"threads_per_worker": 1, "memory_limit": WORKER_GB * 1e9, "dashboard_address": None}
    settings |= {"n_workers": N_WORKERS, "host": "127.0.0.1", "silence_logs": 40}
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    peaks, held = [], []
    with (
        LocalCluster(**settings) as on,
        Client(on) as client,
    ):
        with watching_memory(peaks):
            start = time.perf_counter()
            model = dyadic_poisson(FORMULA, dd.read_parquet(folder), NODES)
            built = time.perf_counter()
            with watching_workers(on, held):
                fit = model.fit()
        print(
            f"  {fit.nobs:,} rows used: built in {built - start:.0f} s, and fitted with the "
            f"jackknife in {time.perf_counter() - built:.0f} s; the client peaks at {peaks[0]:.2f} "
            "GB",
            flush=True,
        )
        print(f"  the workers' batches take at most {held[0]:.1f} GB", flush=True)
        del model, fit
        model, start = dyadic_poisson(FORMULA, dd.read_parquet(f"{folder}/0-*"), NODES), time.time()
        calm, seconds = numbers(model.fit()), time.time() - start
        victim = max(client.has_what().items(), key=lambda held: len(held[1]))[0]
        victim = client.run(os.getpid, workers=[victim])[victim]
        threading.Timer(seconds / 3, os.kill, (victim, signal.SIGKILL)).start()
        shaken = numbers(model.fit())
        assert victim not in client.run(os.getpid).values()
    return calm, shaken


def bench_products():
    """In a new process, whose memory is the client's and the scheduler's alone."""
    subprocess.run([sys.executable, __file__], check=True)


if __name__ == "__main__":
    print(f"{N_PRODUCTS} products on {N_WORKERS} workers of {WORKER_GB} GB", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_files, folder).result()
        calm, shaken = on_cluster(folder)
    local = numbers(ppml(panel(range(N_PRODUCTS // 10), N_NODES, N_YEARS)))
    print(
        f"  a tenth: differs from memory by {np.abs(calm / local - 1).max():.1e} of each number, "
        f"and with a worker killed by {np.abs(shaken - calm).max():.1e}"
    )
