"""Designs with several targets that are nearly collinear, and a sum of them whose truth is 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from designs import MODELS
from scipy import special

N_NODES, N_CONTROLS = 60, 12
CONTROLS = [f"x{k}" for k in range(1, N_CONTROLS + 1)]


def _pairs(rng):
    """Undirected pairs with independent controls, and a way to draw more variables.

    Each variable is standard normal, with a tenth of its variance from each of its two nodes.
    """
    i, j = np.triu_indices(N_NODES, 1)

    def variable():
        node = rng.standard_normal(N_NODES)
        return np.sqrt(0.1) * (node[i] + node[j]) + np.sqrt(0.8) * rng.standard_normal(len(i))

    return pd.DataFrame({"node_i": i, "node_j": j} | {x: variable() for x in CONTROLS}), variable


def _outcome(model, index, error):
    return 1 * (special.ndtr(error) <= special.expit(index)) if model == "logit" else index + error


@dataclass(frozen=True)
class Draw:
    """One network. Its `fit` gives the test that a sum of coefficients has its true value of 1.

    The sum is ``contrast(mean)``, where `mean` is added to the variable `dist`.
    """

    model: str
    formula: str
    frame: pd.DataFrame
    contrast: Callable

    def fit(self, mean=0, **options):
        frame = self.frame.assign(dist=self.frame["dist"] + mean)
        fit = MODELS[self.model][1](self.formula, frame, controls=CONTROLS).fit(**options)
        return fit.t_test((self.contrast(mean), 1))


def measure_sum(test):
    """The estimate, its standard error, and whether its 95% interval holds the truth."""
    return [test.effect[0], test.sd[0, 0], test.pvalue > 0.05]


def build_interaction(model, rng):
    """``dist * south``, where the sum is the gap between the groups at the mean distance.

    x1 confounds only the interaction, x2 only the group, and x3 only distance. Each says much about
    its target and little about the outcome, whose own lasso often misses it.
    """
    frame, variable = _pairs(rng)
    distance, south = variable(), 1 * (variable() > 0)
    frame["x1"] += 2 * distance * (south - 0.5)
    frame["x2"] += 2 * (south - 0.5)
    frame["x3"] += distance
    index = -1 - 0.7 * distance + south * (1 + 0.35 * distance) + 0.5 * frame["x4"]
    index += 0.15 * frame[["x1", "x2", "x3"]].sum(axis=1)
    frame = frame.assign(dist=0.7 * distance, south=south, y=_outcome(model, index, variable()))
    return Draw(model, "y ~ dist * south", frame, lambda mean: [0, 1, mean])


def build_by_controls(rng):
    """Two uncorrelated targets, whose residuals from x1 have a correlation of 0.95."""
    frame, variable = _pairs(rng)
    shared = variable()
    for name, sign in (("dist", 1), ("time", -1)):
        frame[name] = (shared + sign * frame["x1"] + 0.23 * variable()) / np.sqrt(2)
    index = -1 + 0.5 * (frame["dist"] + frame["time"]) + 0.15 * frame["x1"] + 0.5 * frame["x4"]
    frame["y"] = _outcome("logit", index, variable())
    return Draw("logit", "y ~ dist + time", frame, lambda mean: [1, 1])


def build_by_weights(rng):
    """A centred variable and its square. Links need low values, and there the two move together.

    The sum is the index's slope at -1.5, where the links are, over its true value of -3.
    """
    frame, variable = _pairs(rng)
    frame["dist"] = variable()
    frame["x3"] += frame["dist"]
    index = -5 - 3 * frame["dist"] + 0.15 * frame["x3"] + 0.5 * frame["x4"]
    frame["y"] = _outcome("logit", index, variable())
    return Draw("logit", "y ~ dist + I(dist ** 2)", frame, lambda mean: [-1 / 3, 1])
