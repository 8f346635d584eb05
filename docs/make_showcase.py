"""Draws the README's picture, and runs the notebooks in place. Run it with `make showcase`."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np

import dyadic_dml

DOCS = Path(__file__).parent
NETWORKS = 50


def draw_intervals():
    fits = {"Conventional DML": {"crossfit": "iid"}, "dyadic_dml": {}}
    frames = [dyadic_dml.datasets.make_logit(rng=seed) for seed in range(NETWORKS)]
    models = [dyadic_dml.dyadic_logit("y ~ d", f, controls=f.columns[4:]) for f in frames]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
    for ax, (name, options) in zip(axes, fits.items(), strict=True):
        low, high = np.array([model.fit(**options).conf_int().loc["d"] for model in models]).T
        covers = (low <= 1) & (high >= 1)
        colours = np.where(covers, "#0072B2", "#D55E00")
        ax.vlines(np.arange(1, NETWORKS + 1), low, high, colors=colours, lw=2.2)
        ax.axhline(1, color="0.2", lw=0.9)
        ax.set_title(f"{name}: {covers.sum()} of {NETWORKS} hold the truth", loc="left")
        ax.set_xlabel("Simulated network")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("95% interval")
    figure.savefig(DOCS / "intervals.png", dpi=110)


def run_notebooks():
    for path in sorted((DOCS.parent / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as scratch:
            resources = {"metadata": {"path": scratch}}
            nbclient.NotebookClient(notebook, resources=resources, record_timing=False).execute()
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            # Progress bars and warnings would name the machine that ran the notebook.
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    draw_intervals()
    run_notebooks()
