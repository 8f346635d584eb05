"""Average predictions on a grid: whether their intervals cover, and what they cost after DML."""

import time
from functools import partial

import numpy as np
from collinear_designs import CONTROLS, build_interaction
from scipy import special
from timing import medians

import dyadic_dml
from dyadic_dml import datasets

#: Distance has a mean of 9, as its log in kilometres has, and a standard deviation of 0.7.
MEAN, SD = 9, 0.7
STANDARDISED = np.array([-1.5, -0.75, 0, 0.75, 1.5])
VALUES = MEAN + SD * STANDARDISED


def build_curve(rng):
    """The logit of `build_interaction`, with its three confounders, in raw units."""
    draw = build_interaction("logit", rng)
    frame = draw.frame.assign(dist=draw.frame["dist"] + MEAN)
    return dyadic_dml.dyadic_logit(draw.formula, frame, controls=CONTROLS)


def true_curve():
    """The chance of a link at each of `VALUES`. Given `south`, the controls' part is normal."""
    points, weights = special.roots_hermitenorm(80)
    chances = []
    for south in (0, 1):
        index = -1 - 0.7 * STANDARDISED + south * (1 + 0.35 * STANDARDISED) + 0.3 * (south - 0.5)
        sd = np.sqrt(0.5**2 + 3 * 0.15**2 + (0.3 * south) ** 2)
        chances.append(special.expit(index[:, None] + sd * points) @ weights / weights.sum())
    return np.mean(chances, axis=0)


def measure_curve(fit):
    """Each value's error, standard error and cover; and whether the band holds them all."""
    curve, truth = fit.average_predictions({"dist": VALUES}), true_curve()
    pointwise, band = curve.conf_int(), curve.simultaneous_conf_int(n_boot=1999)
    covers, in_band = ((ends[0] <= truth) & (truth <= ends[1]) for ends in (pointwise, band))
    return [*(curve.params - truth), *curve.bse, *covers, in_band.all()]


def report_curve(key, values):
    warned, (errors, se, covers), band = (
        values[:, 0],
        np.split(values[:, 1:-1], 3, 1),
        values[:, -1],
    )
    print(
        f"{key:<54} {len(values):>4} draws  band covers {np.mean(band == 1):.3f}  "
        f"failed {np.isnan(errors[:, 0]).sum()}  warned {warned.sum():.0f}"
    )
    for k, (value, truth) in enumerate(zip(VALUES, true_curve(), strict=True)):
        rmse = np.sqrt(np.nanmean(errors[:, k] ** 2))
        print(
            f"  at {value:6.3f}  truth {truth:.3f}  bias {np.nanmean(errors[:, k]):+.4f}  "
            f"RMSE {rmse:.4f}  SE/RMSE {np.sqrt(np.nanmean(se[:, k] ** 2)) / rmse:.2f}  "
            f"covers {np.mean(covers[:, k] == 1):.3f}",
            flush=True,
        )


def bench_predictions(data):
    """The CPU time of a grid of 20 values after DML, over that of the fit."""
    cases = {"logit, FTA": (dyadic_dml.dyadic_logit, "fta ~ dist", data.frame, data.controls)}
    for n_nodes, n_controls in (50, 25), (200, 100):
        for name, make, model in (
            ("logit", datasets.make_logit, dyadic_dml.dyadic_logit),
            ("linear", datasets.make_linear, dyadic_dml.dyadic_ols),
        ):
            frame = make(n_nodes, n_controls)
            cases[f"{name}, N={n_nodes}"] = model, "y ~ d", frame, frame.columns[4:]
    for name, (model, formula, frame, controls) in cases.items():
        fit = partial(model(formula, frame, controls=controls).fit, progress=False)
        target = formula.split()[-1]
        at = {target: np.linspace(*frame[target].quantile([0.01, 0.99]), 20)}
        runs = {"fit": fit, "grid": partial(fit().average_predictions, at)}
        times = medians(runs, 3, time.process_time)
        ratio = times["grid"] / times["fit"]
        print(f"{name}: fit {times['fit']:.2f} s; 20 predictions {ratio:.1f}x that", flush=True)
