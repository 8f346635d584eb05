"""The jackknives that refit without every node, in processor time."""

import time
from functools import partial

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
