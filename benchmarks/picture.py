"""Draws the picture on the manual's performance page. `make showcase` runs it."""

import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import peers
from speed import simulated
from threadpoolctl import threadpool_limits
from timing import medians

from dyadic_dml import datasets

NODES, N_CONTROLS = (25, 50, 100, 200, 400), 100
PANELS = {
    "Logit": (datasets.make_logit, peers.logit_dml, peers.lplr),
    "Linear": (datasets.make_linear, peers.linear_dml, peers.plr),
}
COLOURS = {"dyadic_dml": "#0072B2", "DoubleML": "#D55E00"}


def seconds_by_size(make, *fits):
    for fit in fits:
        fit(*simulated(make, 30, 5))
    for n_nodes in NODES:
        data = simulated(make, n_nodes, N_CONTROLS)
        runs = {name: partial(fit, *data) for name, fit in zip(COLOURS, fits, strict=True)}
        yield medians(runs, 3 if n_nodes < 200 else 1)


def draw():
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, (title, panel) in zip(axes, PANELS.items(), strict=True):
        found = list(seconds_by_size(*panel))
        print(title, found, flush=True)
        for name, colour in COLOURS.items():
            ax.loglog(NODES, [times[name] for times in found], "o-", color=colour, label=name)
        ax.set_xticks(NODES, [f"{n}\n{n * (n - 1):,}" for n in NODES])
        ax.minorticks_off()
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_title(f"{title}, {N_CONTROLS} controls, ten splits", loc="left")
        ax.set_xlabel("Nodes, and rows")
        ax.grid(axis="y", color="0.9")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Seconds on one core")
    axes[0].legend(frameon=False, reverse=True)
    figure.savefig(Path(__file__).parents[1] / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        draw()
