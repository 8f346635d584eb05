"""Where a fit's time goes: in which reductions over rows, and outside them."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

from dyadic_dml._design.dense import Dense
from dyadic_dml._design.matrix import LazyGram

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
