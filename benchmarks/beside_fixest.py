"""Absorbed fits beside R's fixest: processor time from the frame to the result, on one thread."""

import os
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import dyadic_dml

THREE_WAY = "rta | exporter^year + importer^year + pair"
TRADERS = ("exporter", "importer")
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def trade_cases(name, frame):
    """A panel's Poisson fit, and OLS on the log of its positive flows."""
    frame = frame[["trade", "rta", *TRADERS, "year", "pair"]]
    positive = frame[frame["trade"] > 0].eval("log_trade = log(trade)")
    return {
        f"{name}, Poisson": ("poisson", f"trade ~ {THREE_WAY}", frame, TRADERS),
        f"{name}, OLS": ("ols", f"log_trade ~ {THREE_WAY}", positive, TRADERS),
    }


def village_case(folder):
    homes = pd.read_csv(folder / "villages_households.csv.gz", index_col="hh")
    ties = pd.read_csv(folder / "villages_edges.csv.gz")
    pairs = dyadic_dml.make_pairs(homes, ties, within="village")
    frame = pairs[["link", "node_i", "node_j"]].assign(
        religion=1 * (pairs["religion_i"] == pairs["religion_j"]),
        roof=1 * (pairs["roof_i"] == pairs["roof_j"]),
        rooms=abs(pairs["rooms_i"] - pairs["rooms_j"]),
        pair=np.arange(len(pairs)),
    )
    return "logit", "link ~ religion + roof + rooms | node_i + node_j", frame, ("node_i", "node_j")


def cases(folder):
    """By name: the family, the formula, the frame and its nodes.

    `folder` has the gravity panels, and the villages are in ``studies`` beside it. Without a folder
    the panel is a generated one.
    """
    if folder is None:
        frame = dyadic_dml.datasets.make_gravity(200).eval("pair = 200 * exporter + importer")
        return trade_cases("generated", frame)
    guide = pd.read_csv(f"{folder}/agtpa.csv.gz").eval("pair = pair_id")
    wide = pd.read_csv(f"{folder}/penppml_trade.csv.gz").rename(
        columns={"exp": "exporter", "imp": "importer", "time": "year", "export": "trade"}
    )
    wide = wide.assign(rta=1 * (wide["id"] > 0), pair=wide["exporter"] + wide["importer"])
    by_name = trade_cases("agtpa", guide) | trade_cases("penppml", wide)
    del by_name["agtpa, OLS"]
    if (studies := Path(folder).resolve().parent / "studies").is_dir():
        by_name["villages, logit"] = village_case(studies)
    return by_name


def ours(family, formula, frame, nodes, cov_type):
    """The processor seconds of one fit, and its first coefficient."""
    start = time.process_time()
    model = getattr(dyadic_dml, f"dyadic_{family}")(formula, frame, nodes)
    results = model.fit(cov_type=cov_type, progress=False)
    return time.process_time() - start, results.params.iloc[0]


@contextmanager
def fixest(family, formula, frame):
    """Start R on the frame. Yields a function that gives a fit's seconds and first coefficient."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := f"{folder}/frame.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("fixest.R"), path, family, formula]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes) as process:

            def fit():
                print(file=process.stdin, flush=True)
                seconds, coef = map(float, process.stdout.readline().split())
                return seconds, coef

            yield fit


def fixest_version():
    """The version of fixest that `Rscript` finds, or "" if either is absent."""
    if not shutil.which("Rscript"):
        return ""
    command = ["Rscript", "-e", 'cat(format(packageVersion("fixest")))']
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def bench_fixest(folder, repeats=5):
    """The contenders take turns, after one turn that is not counted. fixest clusters by pair."""
    if not (version := fixest_version()):
        print("fixest: skipped, since it needs Rscript on the PATH and R's package fixest")
        return
    for name, (family, formula, frame, nodes) in cases(folder).items():
        with fixest(family, formula, frame) as peer:
            turns = [
                [peer(), *(ours(family, formula, frame, nodes, k) for k in ("pair", "jackknife"))]
                for _ in range(1 + repeats)
            ]
        seconds, coef = np.transpose(turns[1:])
        theirs, pair, jackknife = map(median, seconds)
        print(
            f"{name}, {len(frame):,} rows: fixest {version} {theirs:.2f} s; "
            f"by pair {pair:.2f} s ({theirs / pair:.2f}x), "
            f"jackknife {jackknife:.2f} s ({theirs / jackknife:.2f}x); "
            f"coefficients within {np.ptp(coef):.0e}",
            flush=True,
        )
