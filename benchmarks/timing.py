"""Clocks and gauges that the benchmarks share."""

import threading
import time
from contextlib import contextmanager
from statistics import median

import psutil


def medians(contenders, repeats, clock=time.perf_counter):
    """Median seconds by name. The contenders take turns, so that all meet the same machine."""
    times = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            start = clock()
            run()
            times[name].append(clock() - start)
    return {name: median(values) for name, values in times.items()}


@contextmanager
def watching_memory(found, gauge=None):
    """Append the most gigabytes that `gauge` shows, or else that this process holds."""
    done, process = threading.Event(), psutil.Process()

    def watch():
        peak = 0
        while not done.wait(0.01):
            peak = max(peak, gauge() if gauge else process.memory_info().rss)
        found.append(peak / 1e9)

    (thread := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
