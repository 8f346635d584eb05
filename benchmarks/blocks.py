"""Gravity by product in memory: as the products grow in number, and beside pyfixest."""

import time
from contextlib import ExitStack
from functools import partial
from statistics import median

from processes import Process, compared, label
from products import FORMULA, panel, panel_in_memory, ppml
from timing import medians

SIZES = 2, 20, 200


def bench_blocks(repeats=5):
    """Each size has its own process, so that no fit runs in memory that a larger one paid for."""
    for cov_type in ("pair", "jackknife"):
        with ExitStack() as stack:
            processes = {n: stack.enter_context(Process()) for n in SIZES}
            turns = [
                [process(("products", n, cov_type))["wall"] for n, process in processes.items()]
                for _ in range(1 + repeats)
            ][1:]
        small, middle, large = map(median, zip(*turns, strict=True))
        print(
            f"{cov_type}, 2, 20 and 200 products: {small:.2f} s, {middle:.2f} s, {large:.1f} s "
            f"({middle / small:.1f}x, {large / middle:.1f}x)",
            flush=True,
        )


def product_cases(folder):
    return [("products", 20, "pair", source) for source in dict.fromkeys([None, folder])]


def bench_lead(folder):
    """pyfixest's compiled code takes every core, so processor time is given too."""
    import pyfixest

    def peer(frame):
        return pyfixest.fepois(FORMULA, frame, vcov={"CRV1": "pair"})

    def timed(fit, frame, **options):
        wall, cpu = time.perf_counter(), time.process_time()
        fit(frame, **options)
        return {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}

    peer(panel(range(2), 10, 4))
    for case in product_cases(folder):
        frame = panel_in_memory(20, case[3])
        ours = {n: partial(ppml, frame, cov_type="pair", n_jobs=n) for n in (1, 2)}
        threads = medians(ours, 5)
        turns = [(timed(peer, frame), timed(ppml, frame, cov_type="pair")) for _ in range(3)]
        print(
            f"{label(case)}: pyfixest and ours {compared(turns)}; CPU {compared(turns, 'cpu')}; "
            f"n_jobs=2 is {threads[1] / threads[2]:.2f}x as fast",
            flush=True,
        )
