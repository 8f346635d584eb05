"""The jackknives that refit without every node, in processor time."""

import time
from functools import partial

import numpy as np
import pandas as pd
from timing import medians

from dyadic_dml import datasets, dyadic_poisson

FORMULA = "trade ~ rta | exporter^year + importer^year + exporter^importer"
NODES = ("exporter", "importer")


def trade_panel(folder, every):
    """The 69 countries in `folder`, in one of `every` years; or a generated panel of that size."""
    if folder is None:
        return datasets.make_gravity(69, len(range(0, 21, every)))
    frame = pd.read_csv(f"{folder}/agtpa.csv.gz")
    return frame[(frame["year"] - 1986) % every == 0]


def fit(frame, **options):
    return dyadic_poisson(FORMULA, frame, NODES).fit(**options)


def by_hand(frame):
    """A separate fit without each country, with the cheapest standard errors."""
    for country in frame["exporter"].unique():
        fit(frame[(frame[list(NODES)] != country).all(axis=1)], cov_type="pair")


def bench_exact(folder):
    frame = trade_panel(folder, every=4)
    contenders = {
        "default": partial(fit, frame),
        "exact": partial(fit, frame, cov_kwds={"exact": True}, progress=False),
        "by hand": partial(by_hand, frame),
    }
    times = medians(contenders, 3, time.process_time)
    listed = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items())
    print(f"Jackknife: {listed} ({times['exact'] / times['by hand']:.2f} of that)", flush=True)


def bench_event_study(folder):
    model = dyadic_poisson(FORMULA, trade_panel(folder, every=1), NODES)
    contenders = {
        kind: partial(model.fit_staggered, "rta", "year", cov_type=kind, progress=False)
        for kind in ("pair", "jackknife")
    }
    times = medians(contenders, 1, time.process_time)
    listed = ", ".join(f"{kind} {seconds:.1f} s" for kind, seconds in times.items())
    print(f"Event study of 21 years: {listed}", flush=True)


def long_panel(n_periods, n_nodes=30):
    """Half of the pairs sign, in any period, so that there are more cohorts in more periods."""
    rng = np.random.default_rng(0)
    i, j, t = np.indices((n_nodes, n_nodes, n_periods)).reshape(3, -1)
    signs, start = rng.random((n_nodes, n_nodes)) < 0.5, rng.integers(1, n_periods, (n_nodes,) * 2)
    rta = (t >= np.where(signs, start, n_periods)[np.minimum(i, j), np.maximum(i, j)]) & (i != j)
    trade = np.exp(0.3 * rta + 0.5 * rng.normal(size=len(i)))
    return pd.DataFrame({"exporter": i, "importer": j, "year": t, "rta": 1 * rta, "trade": trade})


def bench_long_panels():
    models = {n: dyadic_poisson(FORMULA, long_panel(n), NODES) for n in (40, 200)}
    fits = {n: partial(m.fit_staggered, "rta", "year", cov_type="pair") for n, m in models.items()}
    short, long = medians(fits, 3, time.process_time).values()
    print(
        f"Event study, 40 and 200 periods: {short:.2f} s, {long:.2f} s ({long / short:.1f} times)"
    )
