"""This package beside its peers, in one run and with one thread each. Run it with `make bench`."""

import argparse
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from statistics import median
from unittest import mock

import numpy as np
import pandas as pd
import peers
from beside_fixest import bench_fixest
from blocks import bench_blocks, bench_lead, bench_zeros, product_cases
from cluster import bench_cluster, bench_traffic
from equilibrium import bench_equilibrium
from in_step import gain_in_step
from jackknife import bench_event_study, bench_exact, bench_long_panels
from predictions import bench_predictions
from processes import bench_first_fits, bench_release, bench_workers
from products import bench_products
from scipy import sparse
from stages import profile
from threadpoolctl import threadpool_limits
from timing import medians

from dyadic_dml import DyadicLogit, datasets
from dyadic_dml._design import tuning
from dyadic_dml._design.dense import Dense, Store
from dyadic_dml._design.matrix import InMemory
from dyadic_dml.replication import fta_table, load_fta

#: Nodes, controls and repeats.
CASES = [(50, 25, 5), (200, 100, 3)]
DEFAULT_FITS = [("logit", 200, 100, 10), ("linear", 200, 100, 10)]
IMPORT = """
import time
start = time.perf_counter()
import statsmodels.formula.api
middle = time.perf_counter()
import dyadic_dml
print((time.perf_counter() - middle) / (middle - start))
"""


def simulated(make, n_nodes, n_controls):
    frame = make(n_nodes, n_controls)
    return frame, list(frame.columns[4:])


def fta_design(data):
    """Distance as the one target, with every other column a candidate."""
    frame = data.frame.rename(columns={"fta": "y", "dist": "d"})
    return frame, list(frame.columns.drop(["node_i", "node_j", "y", "d"]))


def race(label, binary, linear, repeats, with_mle):
    x = binary[0][binary[1]].to_numpy()
    groups = [
        (binary, {"logit DML": peers.logit_dml, "LPLR": peers.lplr}),
        (binary, {"double selection": peers.selection}),
        (linear, {"linear DML": peers.linear_dml, "PLR": peers.plr}),
    ]
    if with_mle:
        groups.append(
            (binary, {"logit MLE": peers.logit_mle, "statsmodels": peers.statsmodels_logit})
        )
    limit = medians({"gram": lambda: x.T @ x}, 3)["gram"]
    print(f"{label}: one X'X takes {limit:.4f} s")
    for data, contenders in groups:
        times = medians({name: partial(run, *data) for name, run in contenders.items()}, repeats)
        (name, ours), *others = times.items()
        ratios = (f"; {other} {seconds:.3f} s ({seconds / ours:.1f}x)" for other, seconds in others)
        print(f"  {name} {ours:.3f} s ({ours / limit:.0f} X'X){''.join(ratios)}", flush=True)


def bench_peers(data, cases):
    for n_nodes, n_controls, repeats in cases:
        binary, linear = (
            simulated(make, n_nodes, n_controls)
            for make in (datasets.make_logit, datasets.make_linear)
        )
        race(f"N={n_nodes}, p={n_controls}", binary, linear, repeats, with_mle=True)
    race(f"FTA ({data.source})", fta_design(data), fta_design(data), 1, with_mle=False)


def bench_profile():
    models = (datasets.make_logit, peers.logit_dml), (datasets.make_linear, peers.linear_dml)
    for n_nodes, n_controls, _ in CASES:
        for make, fit in models:
            line = profile(partial(fit, *simulated(make, n_nodes, n_controls)))
            print(f"{fit.__name__}, N={n_nodes}: {line}", flush=True)


def bench_in_step(data):
    models = (datasets.make_logit, peers.logit_dml), (datasets.make_linear, peers.linear_dml)
    for make, fit in models:
        line = gain_in_step(partial(fit, *simulated(make, 200, 100)))
        print(f"{fit.__name__}, N=200: {line}", flush=True)
    print(f"The FTA table: {gain_in_step(partial(fta_table, data, progress=False))}", flush=True)


def peak_gb(run):
    """The most that `run` allocates at once."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def bench_scale():
    """One split, since ten cost ten times as much."""
    for n_nodes in (317, 1000):
        frame, controls = simulated(datasets.make_logit, n_nodes, 100)
        fit = partial(peers.logit_dml, frame, controls, n_rep=1)
        seconds, peak = medians({"fit": fit}, 1)["fit"], peak_gb(fit)
        design = 8 * len(frame) * (len(controls) + 1) / 1e9
        print(f"N={n_nodes}: {seconds:.1f} s, peak {peak:.2f} GB ({peak / design:.2f} designs)")


def with_dummies(n_nodes, n_dummies, share):
    """A logit fit whose controls are this many dummies, five of which matter."""
    frame, rng = datasets.make_linear(n_nodes, 0), np.random.default_rng(0)
    size = round(share * len(frame))
    rows = np.concatenate([rng.choice(len(frame), size, replace=False) for _ in range(n_dummies)])
    x = sparse.csc_matrix((np.ones(len(rows)), rows, np.arange(n_dummies + 1) * size))
    x.resize(len(frame), n_dummies)
    common, nodes = x[:, :5] @ np.ones(5), frame[["node_i", "node_j"]]
    y, d = 1 * (frame["y"] + 3 * common > 0), frame["d"] + common
    return lambda **options: DyadicLogit(y, d, nodes, controls=x).fit(progress=False, **options)


def bench_sparse():
    fit = with_dummies(501, 2000, 0.01)
    seconds, peak = medians({"fit": fit}, 1)["fit"], peak_gb(partial(fit, n_rep=2))
    print(f"2,000 dummies on 250,500 pairs: {seconds:.0f} s, peak {peak:.2f} GB")


def bench_table(data):
    print(f"The FTA table: {profile(partial(fta_table, data, progress=False))}", flush=True)


def gathered_afresh(matrix, cols):
    """`InMemory._pieces` with no cache."""
    parts = tuning.chunks(matrix.shape[0], max(len(cols), 16))
    return ((part, matrix._gather(cols, part)) for part in parts)


def conventional_column(data):
    formula = "fta ~ " + " + ".join(data.targets)
    model = DyadicLogit.from_formula(
        formula, data.frame, always=data.always, controls=data.controls
    )
    return model.fit(crossfit="iid", n_rep=4, progress=False)


def bench_paths(data, repeats=7):
    """What each second code path gains: a default fit's CPU time without it, over that with it."""
    binary, linear = (simulated(m, 200, 100) for m in (datasets.make_logit, datasets.make_linear))
    fits = {
        "logit, N=200": partial(peers.logit_dml, *binary, n_rep=2),
        "linear, N=200": partial(peers.linear_dml, *linear, n_rep=2),
        "logit, FTA": partial(peers.logit_dml, *fta_design(data)),
        "logit, N=50": partial(peers.logit_dml, *simulated(datasets.make_logit, 50, 25)),
        "linear, N=50, p=2000": partial(
            peers.linear_dml, *simulated(datasets.make_linear, 50, 2000), n_rep=2
        ),
        "logit, 500 dummies": partial(with_dummies(150, 500, tuning.SPARSE_SHARE), n_rep=2),
        "FTA table, column III": partial(conventional_column, data),
    }
    *usual, wide, dummies, column = fits
    # For each path: the fits that take it, and the attribute and value that switch it off.
    paths = {
        "whole Gram matrices": (usual, tuning, "WHOLE_GRAM", 0),
        "Gram columns on demand": ([wide], tuning, "WHOLE_GRAM", 10**9),
        "Gram matrices shared by folds": (usual, Dense, "grouped_grams", lambda *_: None),
        "sparse columns": ([dummies], tuning, "SPARSE_FROM", np.inf),
        "the columns last used": (usual, InMemory, "_pieces", gathered_afresh),
        "copies of columns": (usual, Store, "gather", Store._pick),
        "a small design held by columns": (usual, tuning, "SMALL", 0),
        "dummies in a small design": ([column], Dense, "_sparsity_pays", False),
        "short cuts for a few columns": (usual, tuning, "FEW_COLUMNS", 0),
    }
    for name, fit in fits.items():
        off = {
            k: mock.patch.object(*patch)(fit) for k, (own, *patch) in paths.items() if name in own
        }
        times = medians({"on": fit} | off, repeats, time.process_time)
        print(f"{name}: {times['on']:.2f} s")
        for path in off:
            print(f"  {path}: {times[path] / times['on']:.2f}x", flush=True)


def gravity_panels(folder):
    """The public panels in `folder`, or a generated one."""
    if folder is None:
        frame = datasets.make_gravity(200)
        return {"generated": frame.assign(pair=200 * frame["exporter"] + frame["importer"])}
    guide = pd.read_csv(f"{folder}/agtpa.csv.gz").query("year % 4 == 2")
    wide = pd.read_csv(f"{folder}/penppml_trade.csv.gz").rename(
        columns={"exp": "exporter", "imp": "importer", "time": "year", "export": "trade"}
    )
    return {
        "agtpa": guide.assign(pair=guide["pair_id"]),
        "penppml": wide.assign(rta=1 * (wide["id"] > 0), pair=wide["exporter"] + wide["importer"]),
    }


def bench_gravity(folder):
    peers.fepois(datasets.make_gravity(10).eval("pair = 10 * exporter + importer"))
    for name, frame in gravity_panels(folder).items():
        ours = {kind: partial(peers.ppml, frame, kind) for kind in ("pair", "jackknife")}
        times = medians(ours | {"pyfixest": partial(peers.fepois, frame)}, 5)
        ratios = (f"{k} {times[k]:.3f} s ({times['pyfixest'] / times[k]:.1f}x)" for k in ours)
        print(f"{name}: pyfixest {times['pyfixest']:.2f} s; {', '.join(ratios)}", flush=True)


def bench_absorbed_scale():
    for n_nodes in (173, 548):
        frame = datasets.make_gravity(n_nodes, 10)
        level = frame.groupby(["exporter", "importer"])["trade"].transform("mean")
        fit = partial(peers.three_way_logit, frame.assign(trade=1 * (frame["trade"] > level)))
        seconds = medians({"fit": fit}, 3 if n_nodes < 200 else 1)["fit"]
        print(f"three-way logit, {len(frame):,} rows: {seconds:.1f} s, peak {peak_gb(fit):.2f} GB")


def bench_import():
    shares = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(7)]
    print(f"import dyadic_dml adds {median(shares):.1%} to statsmodels.formula.api")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="only these parts")
    parser.add_argument("--gravity", help="a folder of gravity panels (default: a generated one)")
    parser.add_argument("--data", help="the FTA data (default: the generated world)")
    parser.add_argument("--nodes", type=int, nargs="+", help="only the peers' cases of these sizes")
    parser.add_argument("--release", default="3ef8d83", help="the commit to compare with")
    args = parser.parse_args()
    data = load_fta(args.data)
    cases = [case for case in CASES if not args.nodes or case[0] in args.nodes]
    parts = {
        "peers": partial(bench_peers, data, cases),
        "profile": bench_profile,
        "scale": bench_scale,
        "sparse": bench_sparse,
        "workers": bench_workers,
        "release": partial(bench_release, args.release, DEFAULT_FITS, 7),
        "release-first": partial(
            bench_first_fits, args.release, [("logit", 50, 25, 10), *DEFAULT_FITS], 7
        ),
        "release-table": partial(bench_release, args.release, [("table", args.data, 50)], 3),
        "in-step": partial(bench_in_step, data),
        "cluster": bench_cluster,
        "traffic": bench_traffic,
        "table": partial(bench_table, data),
        "paths": partial(bench_paths, data),
        "gravity": partial(bench_gravity, args.gravity),
        "fixest": partial(bench_fixest, args.gravity),
        "exact": partial(bench_exact, args.gravity),
        "event-study": partial(bench_event_study, args.gravity),
        "long-panels": bench_long_panels,
        "predictions": partial(bench_predictions, data),
        "absorbed": bench_absorbed_scale,
        "equilibrium": bench_equilibrium,
        "blocks": bench_blocks,
        "zeros": bench_zeros,
        "lead": partial(bench_lead, args.gravity),
        "release-products": partial(bench_release, args.release, product_cases(args.gravity), 9),
        "products": bench_products,
        "import": bench_import,
    }
    warnings.simplefilter("ignore")
    # One small fit each, so that no timing includes an import.
    for run in (peers.logit_dml, peers.lplr):
        run(*simulated(datasets.make_logit, 30, 5))
    print(platform.platform(), "Python", platform.python_version())
    with threadpool_limits(1):
        for part in args.parts or parts:
            parts[part]()


if __name__ == "__main__":
    main()
