"""Workers change no number and hide no warning: processes, and a Dask cluster on loopback."""

import os
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import make, model
from joblib import parallel_config
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_info, threadpool_limits

from dyadic_dml import DyadicModel, Score
from dyadic_dml.replication import simulation_table


def assert_identical(a, b):
    assert a.splits.equals(b.splits)
    assert a.selected.equals(b.selected)
    assert np.array_equal(a.cov_params(), b.cov_params())


@pytest.fixture
def processes():
    """Workers that start however small the fit, as they do on any backend that is named."""
    with parallel_config("loky"):
        yield


def test_processes(processes):
    built = model("logit", make("logit", 40), "y ~ d + x1")
    for n_rep in (1, 3):
        assert_identical(built.fit(n_rep=n_rep, n_jobs=2), built.fit(n_rep=n_rep))
    with pytest.warns(ConvergenceWarning):
        model("ols", make("ols")).fit(
            learner=MLPRegressor(hidden_layer_sizes=(3,), max_iter=2), n_rep=2, n_jobs=2
        )
    options = {"draws": 2, "crossfit": ["within"], "progress": False}
    assert simulation_table(**options, n_jobs=2).equals(simulation_table(**options))


def test_a_dask_cluster_even_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")

    class Counted(Ridge):
        """Notes each arrival in a worker. With `fuse`, the sixth fit kills its own worker."""

        def __init__(self, folder, fuse=False):
            super().__init__()
            self.folder, self.fuse = folder, fuse

        def __setstate__(self, state):
            self.__dict__.update(state)
            with Path(self.folder, f"arrived-{os.getpid()}").open("a") as file:
                file.write("x")

        def fit(self, x, y):
            count = Path(self.folder, "fits")
            with count.open("a") as file:
                file.write("x")
            if self.fuse and count.stat().st_size >= 6:
                try:
                    Path(self.folder, "killed").touch(exist_ok=False)
                    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
                except FileExistsError:
                    pass
            return super().fit(x, y)

    built, linear = model("logit", make("logit", 40)), model("ols", make("ols"))
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=50, local_directory=tmp_path, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with parallel_config(backend="dask"):
            remote = [built.fit(n_rep=n_rep) for n_rep in (1, 4)]
            table = simulation_table(2, crossfit=["within"], progress=False)
            linear.fit(learner=Counted(str(tmp_path)), n_rep=8)
            workers = client.run(os.getpid).values()
            assert [(tmp_path / f"arrived-{pid}").read_text() for pid in workers] == ["x", "x"]
            (tmp_path / "fits").unlink()
            survived = linear.fit(learner=Counted(str(tmp_path), fuse=True), n_rep=8)
        assert (tmp_path / "killed").exists()
        assert not [name for name in cluster.scheduler.worker_plugins if "dyadic" in name]
    for fit in remote:
        assert_identical(fit, built.fit(n_rep=fit.n_rep))
    assert_identical(survived, linear.fit(learner=Ridge(), n_rep=8))
    assert table.equals(simulation_table(2, crossfit=["within"], progress=False))


def test_joblibs_multiprocessing_backend():
    built = model("ols", make("ols"))
    with parallel_config(backend="multiprocessing"):
        assert_identical(built.fit(n_rep=2, n_jobs=2), built.fit(n_rep=2, n_jobs=1))


def test_a_fit_on_a_users_thread_changes_nothing_of_the_process():
    def state():
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return blas, warnings.showwarning, warnings._showwarnmsg_impl, list(warnings.filters)

    class Watching(Score):
        def fit(self, train):
            seen.append(state())
            return {"y": train.learn(lambda rows: rows.y)}

        def score(self, theta, rows, eta):
            return rows.y - eta["y"] - theta[0]

    built, seen = (
        DyadicModel.from_formula("y ~ d", make("ols"), controls="x1", score=Watching()),
        [],
    )
    built.fit(n_rep=1)
    seen.clear()
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = state()
        fits = [pool.submit(built.fit, n_rep=n) for n in (2, 3)]
        assert [fit.result().n_rep for fit in fits] == [2, 3]
        assert [*seen, state()] == [before] * 26
