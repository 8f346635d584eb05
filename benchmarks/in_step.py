"""The most that a fit could gain if the folds of each split shared their passes over the design.

A fit's passes are recorded. The k-th of one kind in each fold of a split are then timed as one
product, and count at the lesser of that time and their own. Keeping the folds in step is free here.
"""

import time
from collections import defaultdict
from contextlib import ExitStack
from functools import cache
from statistics import median
from timeit import repeat
from unittest import mock

import numpy as np
from scipy import sparse

from dyadic_dml._crossfit import split
from dyadic_dml._design.dense import Dense

#: For each method that makes a pass, from its arguments: how many vectors it sums by node, and how
#: many it multiplies by all columns or their squares.
PASSES = {
    "cross": lambda values: (0, 1),
    "node_cross": lambda network, values, weights, cols: (1, len(cols)),
    "_products": lambda weights, cols, diagonal: (0, len(cols) + diagonal),
}


class Recorder:
    """`rounds` has the seconds and vectors of the passes that could be one."""

    def __init__(self, fit):
        self.rounds, self._n_splits, self._inside = defaultdict(list), 0, False
        self._made = defaultdict(int)
        with ExitStack() as stack:
            stack.enter_context(
                mock.patch.object(split, "SplitRows", self._splits(split.SplitRows))
            )
            for name in PASSES:
                stack.enter_context(mock.patch.object(Dense, name, self._timed(name)))
            start = time.process_time()
            fit()
            self.seconds = time.process_time() - start

    def _splits(self, rows_of_split):
        recorder = self

        class Watched(rows_of_split):
            def __init__(self, design, own):
                super().__init__(design, own)
                recorder.design, recorder._n_splits = design, recorder._n_splits + 1

            def train(self, block):
                recorder._made.clear()
                return super().train(block)

        return Watched

    def _timed(self, name):
        method = getattr(Dense, name)

        def run(matrix, *arguments):
            if self._inside or not self._n_splits:
                return method(matrix, *arguments)
            start, self._inside = time.process_time(), True
            found = method(matrix, *arguments)
            own = time.process_time() - start, *PASSES[name](*arguments)
            self.rounds[self._n_splits, name, self._made[name]].append(own)
            self._made[name], self._inside = self._made[name] + 1, False
            return found

        return run


def training_ends(network, count, n_folds=5):
    """For `count` folds, one under another: nodes by rows, with ones for the training rows."""
    rows, shape, parts = np.arange(len(network.i)), (network.n_nodes, len(network.i)), []
    for fold in np.arange(count) % n_folds:
        trains = 1.0 * ((network.i % n_folds != fold) & (network.j % n_folds != fold))
        parts.append(
            sum(sparse.csc_matrix((trains, (end, rows)), shape) for end in (network.i, network.j))
        )
    return sparse.vstack(parts, format="csc")


def shared_pass(design):
    """From the numbers of vectors to the seconds of one pass for them all."""
    x, by_node = design.raw(design.everything), design.network.rows_by_node()

    def seconds(run):
        return median(repeat(run, timer=time.process_time, number=1, repeat=7))

    @cache
    def node_sums(count):
        """By a dense product for each node, or by one sparse product, whichever is faster."""
        if not count:
            return 0.0
        e, ends = np.ones((len(x), count)), training_ends(design.network, count)
        by_blas = seconds(lambda: [e.take(own, 0).T @ x.take(own, 0) for own in by_node])
        return min(by_blas, seconds(lambda: ends @ x))

    @cache
    def products(count):
        e = np.ones((count, len(x)))
        return count and seconds(lambda: e @ x)

    return lambda by_nodes, by_columns: node_sums(by_nodes) + products(by_columns)


def gain_in_step(fit):
    """One line on `fit`."""
    record = Recorder(fit)
    shared, alone, together = shared_pass(record.design), 0.0, 0.0
    for passes in record.rounds.values():
        own, *vectors = map(sum, zip(*passes, strict=True))
        alone, together = alone + own, together + min(own, shared(*vectors))
    total = record.seconds
    return (
        f"passes take {alone / total:.0%} of {total:.1f} s, and in step {together / total:.0%}: "
        f"at most {total / (total - alone + together):.2f}x"
    )
