"""Where a fit's time goes: in which reductions over rows, and outside them."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

from dyadic_dml._rows.dense import Dense

STAGES = {
    "passes over all columns": ("cross", "node_cross"),
    "Gram matrices": ("gram", "grouped_grams"),
    "work on a few columns": ("total", "times", "read"),
}


def profile(fit):
    """One line on `fit`: each stage's share of the time, and its calls."""
    seconds, calls = Counter(), Counter()

    def watched(stage, method):
        def run(*arguments, **options):
            start = time.perf_counter()
            found = method(*arguments, **options)
            seconds[stage] += time.perf_counter() - start
            calls[stage] += 1
            return found

        return run

    with ExitStack() as stack:
        for stage, names in STAGES.items():
            for name in names:
                method = watched(stage, getattr(Dense, name))
                stack.enter_context(mock.patch.object(Dense, name, method))
        start = time.perf_counter()
        fit()
        total = time.perf_counter() - start
    shares = [f"{stage} {seconds[stage] / total:.0%} ({calls[stage]} calls)" for stage in STAGES]
    return f"{total:.2f} s; {', '.join(shares)}, the rest {1 - seconds.total() / total:.0%}"
