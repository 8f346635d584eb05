"""On a cluster on loopback, from Parquet files. `make bench ARGS=cluster` does it at full size."""

import itertools
import os
import signal
import tracemalloc
from contextlib import contextmanager

import dask.dataframe as dd
import numpy as np
import pytest
from cases import PRODUCT_EFFECTS, assert_same, make, model, product_panel
from distributed import Client, LocalCluster

from dyadic_dml import dyadic_poisson
from dyadic_dml._dask.parts import Scheduler
from dyadic_dml.exceptions import DesignSizeError, SpecificationError

N_CONTROLS = 250
CONTROLS = [f"x{k + 1}" for k in range(N_CONTROLS)]


@contextmanager
def started(folder):
    options = {"dashboard_address": None, "silence_logs": 50, "local_directory": folder}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as on, Client(on) as client:
        yield client


def written(data, folder, n_files):
    folder.mkdir()
    for k, rows in enumerate(np.array_split(np.arange(len(data)), n_files)):
        data.iloc[rows].to_parquet(folder / f"{k}.parquet")
    return dd.read_parquet(folder)


def test_the_client_holds_a_small_part_of_the_design(tmp_path):
    data = make("ols", 250, N_CONTROLS)
    size = 8 * len(data) * N_CONTROLS
    fits = [{"method": "mle", "cov_type": "jackknife"}, {"n_rep": 2, "n_folds": 2}]
    # These come first, so that the solvers' imports are not counted as the client's memory.
    local = [model("ols", data, controls=CONTROLS).fit(**options) for options in fits]
    with started(tmp_path):
        lazy = written(data, tmp_path / "files", 4)
        with pytest.raises(DesignSizeError, match="repartition"):
            model("ols", lazy, controls=CONTROLS, max_gb=size / 8e9)
        tracemalloc.start()
        built = model("ols", lazy, controls=CONTROLS, max_gb=size / 2e9)
        remote = [built.fit(**options) for options in fits]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < size / 3
    for fit, expected in zip(remote, local, strict=True):
        assert_same(fit, expected, rtol=1e-8)
    assert "DML" in str(remote[1].summary())
    with pytest.raises(SpecificationError, match="client that held it is closed"):
        remote[1].predict()


def test_a_worker_that_is_killed_changes_nothing(tmp_path, monkeypatch):
    data, compute, count = make("logit", 40), Scheduler.compute, itertools.count()

    def interrupted(scheduler, functions, plan):
        def late_plan(sent):
            # The pass's vectors are on the workers by now, and half of them die too.
            if next(count) == 12:
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            return plan(sent)

        return compute(scheduler, functions, late_plan)

    with started(tmp_path) as client:
        built = model("logit", written(data, tmp_path / "files", 4), "y ~ center(d)")
        calm = built.fit(method="double-selection")
        victim = min(client.run(os.getpid).values())
        monkeypatch.setattr(Scheduler, "compute", interrupted)
        shaken = built.fit(method="double-selection")
        assert victim not in client.run(os.getpid).values()
    assert shaken.params.equals(calm.params)
    assert shaken.cov_params().equals(calm.cov_params())
    local = model("logit", data, "y ~ center(d)").fit(method="double-selection")
    assert_same(shaken, local, rtol=1e-8)


def gravity(data):
    return dyadic_poisson("flow ~ d + b", data, ("i", "j"), absorb=PRODUCT_EFFECTS)


def test_a_product_panel_with_text_and_categories(tmp_path):
    data = product_panel().astype({"p": str, "t": "category", "pair": str})
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "pair"}}
    with started(tmp_path):
        lazy = written(data, tmp_path / "files", 4)
        fit = gravity(lazy).fit(**clustered)
        used = lazy[lazy["flow"] > 0]
        values = fit.predict(used).compute()
    expected = gravity(data).fit(**clustered)
    assert_same(fit, expected)
    np.testing.assert_allclose(values, expected.predict(data[data["flow"] > 0]), rtol=1e-6)
    with pytest.raises(SpecificationError, match="client that held it is closed"):
        fit.predict()


def test_a_worker_that_is_killed_changes_nothing_in_a_product_panel(tmp_path, monkeypatch):
    run, count = Scheduler.run, itertools.count()

    def interrupted(scheduler, tasks):
        if next(count) == 20:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return run(scheduler, tasks)

    with started(tmp_path) as client:
        built = gravity(written(product_panel(), tmp_path / "files", 4))
        calm = built.fit()
        busiest = max(client.has_what().items(), key=lambda held: len(held[1]))[0]
        victim = client.run(os.getpid)[busiest]
        monkeypatch.setattr(Scheduler, "run", interrupted)
        shaken = built.fit()
        assert victim not in client.run(os.getpid).values()
        assert shaken.predict().compute().equals(calm.predict().compute())
    assert shaken.params.equals(calm.params)
    assert shaken.cov_params().equals(calm.cov_params())
