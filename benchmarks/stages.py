"""Where a fit's time goes: in which reductions over rows, and outside them."""

import time
from collections import Counter
from contextlib import ExitStack
from statistics import median
from timeit import repeat
from unittest import mock

import numpy as np

from dyadic_dml._design.dense import Dense
from dyadic_dml._design.matrix import LazyGram
from dyadic_dml._design.network import Network

STAGES = {
    "passes over all columns": [(Dense, "cross"), (Dense, "node_cross")],
    "Gram matrices": [(Dense, "gram"), (Dense, "grouped_grams"), (LazyGram, "columns")],
    "work on a few columns": [(Dense, "total"), (Dense, "times"), (Dense, "read")],
}


def profile(fit):
    """One line on `fit`: each stage's share of the CPU time, and its calls."""
    seconds, calls = Counter(), Counter()

    def watched(stage, method):
        def run(*arguments, **options):
            start = time.process_time()
            found = method(*arguments, **options)
            seconds[stage] += time.process_time() - start
            calls[stage] += 1
            return found

        return run

    with ExitStack() as stack:
        for stage, methods in STAGES.items():
            for owner, name in methods:
                method = watched(stage, getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, method))
        start = time.process_time()
        fit()
        total = time.process_time() - start
    shares = [f"{stage} {seconds[stage] / total:.0%} ({calls[stage]} calls)" for stage in STAGES]
    return f"{total:.2f} s; {', '.join(shares)}, the rest {1 - seconds.total() / total:.0%}"


def bench_shared_passes(n_nodes=200, width=103):
    """What lassos would gain by moving in step, and sharing each pass for their node sums.

    A split of a default fit has five lassos for each equation, and the whole fit has fifty.
    """
    rng = np.random.default_rng(0)
    network = Network(*np.nonzero(1 - np.eye(n_nodes)), n_nodes)
    x, by_node = rng.normal(size=(len(network.i), width)), network.rows_by_node()
    train = np.flatnonzero((network.i % 5 > 0) & (network.j % 5 > 0))
    fold, ends, values = Dense(x).take(train), network.take(train), rng.normal(size=len(train))

    def seconds(run):
        return median(repeat(run, timer=time.process_time, number=1, repeat=15))

    alone = seconds(lambda: fold.node_cross(ends, values, values, train[:0]))
    print(f"Node sums at N={n_nodes}: {1e3 * alone:.1f} ms for one lasso by itself")
    for count in (5, 10, 50, 100):
        residuals = rng.normal(size=(len(x), count))
        each = seconds(lambda e=residuals: [e[own].T @ x.take(own, 0) for own in by_node]) / count
        print(f"  {count} in step: {1e3 * each:.1f} ms each ({alone / each:.1f}x)")
