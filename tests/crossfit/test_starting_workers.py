"""Workers get only the work that repays them. The clock is false, and the processes are real."""

import os
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from cases import make, model
from joblib.externals.loky import get_reusable_executor
from sklearn.linear_model import Ridge

from dyadic_dml import _parallel
from dyadic_dml._crossfit import repetitions
from dyadic_dml._parallel import START_SECONDS, run_tasks, series_of_fits, until_workers_pay
from dyadic_dml.replication import simulation_table

LONG = 100 * START_SECONDS


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when `now` is moved, or by `tick` at each reading. No worker has started."""
    clock = SimpleNamespace(now=0.0, tick=0.0)

    def read():
        clock.now += clock.tick
        return clock.now

    monkeypatch.setattr(_parallel, "perf_counter", read)
    monkeypatch.setattr(_parallel, "_veterans", {})
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    return clock


def done_here(clock, seconds, n_jobs=2, cargo=None):
    """How many of the tasks that take these times are done before the rest are handed over."""

    def tasks():
        for own in seconds:
            clock.now += own
            yield

    return len(list(until_workers_pay(tasks(), len(seconds), n_jobs, cargo)))


def start_workers():
    with joblib.parallel_config("loky"):
        seen = set()
        while len(seen) < 2:
            seen.update(run_tasks(lambda *_: os.getpid(), None, range(20), 2))


@pytest.mark.parametrize(
    ("starts", "n_jobs", "expected"),
    [
        pytest.param([0.1] * 10, 2, 10, id="little work"),
        pytest.param([0.9] + [0.01] * 99, 2, 100, id="imports in the first task"),
        pytest.param([0.1] * 100, 2, 2, id="many short tasks"),
        pytest.param([10] * 10, 2, 1, id="long tasks"),
        pytest.param([10] * 2, 2, 2, id="one task left"),
        pytest.param([0.4] * 10, 2, 10, id="too little for two"),
        pytest.param([0.4] * 10, 8, 2, id="enough for eight"),
        pytest.param([0.01] * 3 + [5] * 20, 2, 4, id="tasks that grow"),
        pytest.param([10] * 10, 1, 10, id="one job"),
    ],
)
def test_what_is_done_here(clock, starts, n_jobs, expected):
    assert done_here(clock, START_SECONDS * np.array(starts), n_jobs) == expected


def test_a_series_of_fits_shares_the_start(clock):
    seconds = [START_SECONDS / 5] * 10
    with series_of_fits(4):
        assert done_here(clock, seconds) == 2
    assert done_here(clock, seconds) == 10


def test_one_core_starts_no_workers(clock, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    assert done_here(clock, [LONG] * 10) == 10


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_named_backend_gets_every_task(clock, backend):
    with joblib.parallel_config(backend):
        assert done_here(clock, [0] * 10) == 0
    with joblib.parallel_config(n_jobs=2):
        assert done_here(clock, [0] * 10, None) == 10


def test_running_workers_cost_only_the_exchange_and_the_data(clock, monkeypatch):
    seconds, data = [START_SECONDS / 10] * 10, np.zeros(1000)
    start_workers()
    assert done_here(clock, seconds, cargo=data) == 1
    assert done_here(clock, [_parallel.EXCHANGE_SECONDS / 10] * 10) == 10
    assert done_here(clock, seconds, n_jobs=3) == 10
    monkeypatch.setattr(_parallel, "BYTES_PER_SECOND", data.nbytes / START_SECONDS)
    assert done_here(clock, seconds, cargo=data) == 10
    assert done_here(clock, seconds) == 1
    get_reusable_executor(reuse=True).shutdown()
    assert done_here(clock, seconds) == 10


def test_results_and_warnings_come_in_order_from_both_sides(clock):
    def task(shared, number):
        warnings.warn(f"task {number}", UserWarning, stacklevel=1)
        return shared + number, os.getpid()

    clock.tick = LONG
    with pytest.warns(UserWarning, match="task") as caught:
        values, places = zip(*run_tasks(task, 10, range(5), 2), strict=True)
    assert values == (10, 11, 12, 13, 14)
    assert [place == os.getpid() for place in places] == [True] + [False] * 4
    assert [str(one.message) for one in caught] == [f"task {number}" for number in range(5)]


@pytest.mark.parametrize(
    ("tick", "n_rep", "expected"),
    [(0, 4, []), (LONG, 1, [2]), (LONG, 2, [2, 2]), (LONG, 4, [2, 3])],
)
@pytest.mark.parametrize("learner", [None, Ridge()], ids=repr)
def test_a_fit_that_changes_hands_gives_the_same_numbers(
    clock, monkeypatch, learner, tick, n_rep, expected
):
    """Slow fold fits go to the workers in two runs, and then the other splits go whole."""
    handed = []

    def spy(function, shared, tasks, *rest, **options):
        handed.append(len(tasks))
        return _parallel.run_on_workers(function, shared, tasks, *rest, **options)

    monkeypatch.setattr(repetitions, "run_on_workers", spy)
    built, clock.tick = model("logit", make("logit", 40)), tick
    shared, alone = (built.fit(learner=learner, n_rep=n_rep, n_jobs=n) for n in (2, 1))
    assert handed == expected
    assert shared.splits.equals(alone.splits)
    assert np.array_equal(shared.cov_params(), alone.cov_params())


@pytest.mark.parametrize("tick", [0, LONG])
def test_a_simulation_that_changes_hands_gives_the_same_table(clock, tick):
    options, clock.tick = {"draws": 2, "crossfit": ["within"], "progress": False}, tick
    assert simulation_table(**options, n_jobs=2).equals(simulation_table(**options))
    assert bool(_parallel._veterans) == bool(tick)
