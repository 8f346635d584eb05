"""Gravity by product in memory: as the products grow in number, and beside pyfixest."""

import time
from contextlib import ExitStack
from functools import partial
from statistics import mean, median

from processes import Process, compared, label
from products import FORMULA, panel, panel_in_memory, ppml
from timing import medians

#: By the number of products, the fits in one turn.
FITS = {2: 20, 20: 10, 200: 1}
SPARSE_FITS = {3: 5, 30: 2, 300: 1}


def bench_blocks(counts=FITS, source=None, repeats=5):
    """Each size has its own process, so that no fit runs in memory that a larger one paid for.

    A turn is a mean over several short fits. One alone would mostly miss the machine's slow spells,
    which every long fit meets.
    """
    for cov_type in ("pair", "jackknife"):
        with ExitStack() as stack:
            fits = {
                n: partial(stack.enter_context(Process()), ("products", n, cov_type, source))
                for n in counts
            }
            for fit in fits.values():
                fit()
            turns = [
                [mean(fits[n]()["wall"] for _ in range(count)) for n, count in counts.items()]
                for _ in range(repeats)
            ]
        small, middle, large = map(median, zip(*turns, strict=True))
        ratios = [turn[2] / turn[1] for turn in turns]
        print(
            f"{cov_type}, {list(counts)} products: {small:.2f} s, {middle:.2f} s, {large:.1f} s "
            f"({middle / small:.1f}x, {large / middle:.1f}x; "
            f"by turn {min(ratios):.1f} to {max(ratios):.1f})",
            flush=True,
        )


def bench_zeros():
    print("With 75% zeros", flush=True)
    bench_blocks(SPARSE_FITS, "sparse", repeats=3)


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
