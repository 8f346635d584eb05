"""The simulated designs. Each is the paper's, at 50 nodes and 25 controls, changed in one way."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import dyadic_dml
from dyadic_dml import datasets

MODELS = {
    "logit": (datasets.make_logit, dyadic_dml.dyadic_logit),
    "linear": (datasets.make_linear, dyadic_dml.dyadic_ols),
    "IV": (datasets.make_iv, partial(dyadic_dml.dyadic_iv, instruments="z1")),
    "probit": (datasets.make_probit, dyadic_dml.dyadic_probit),
    "Poisson": (datasets.make_poisson, dyadic_dml.dyadic_poisson),
}
KEYWORDS = {
    "paper's": {},
    "strong confounding": {"confounding": 1.0},
    "3% links": {"link_rate": 0.03},
    "250 controls": {"n_controls": 250},
    "no node effects": {"node_effects": False},
    "30% of pairs": {"observed": 0.3},
    "20 nodes": {"n_nodes": 20},
    "200 nodes": {"n_nodes": 200, "directed": False},
    "weak instrument": {"strength": 0.1},
}


def bipartite(model, rng):
    """30 nodes on one side, and 60 on the other."""
    frame = MODELS[model][0](90, directed=False, rng=rng)
    return frame[(frame["node_i"] < 30) & (frame["node_j"] >= 30)]


def unequal_degrees(model, rng):
    """80 nodes, of which the busiest have about ten times the rows of the quietest."""
    frame = MODELS[model][0](80, rng=rng)
    activity = np.geomspace(1, 0.1, 80)
    return frame[rng.random(len(frame)) < activity[frame["node_i"]] * activity[frame["node_j"]]]


def _own_world(model, rng, periods, node_draws):
    """The paper's design on undirected pairs, whose node and pair effects last over `periods`."""
    i, j = np.triu_indices(50, 1)

    def variable():
        node, pair = node_draws(50), rng.standard_normal(len(i))
        own = (pair + rng.standard_normal((periods, len(i)))) / np.sqrt(2)
        return ((node[i] + node[j] + own) / np.sqrt(3)).ravel()

    columns = [variable() / np.sqrt(3)]
    for _ in range(25):
        columns.append(0.2 * columns[-1] + np.sqrt(0.96 / 3) * variable())
    index = columns[0] + 2 * (-0.5) ** np.arange(1, 8) @ columns[1:8]
    error = variable()
    y = 1 * (special.ndtr(error) <= special.expit(index)) if model == "logit" else index + error
    names = ["d", *(f"x{k}" for k in range(1, 26))]
    frame = {"node_i": np.tile(i, periods), "node_j": np.tile(j, periods), "y": y}
    return pd.DataFrame(frame | dict(zip(names, columns, strict=True)))


def panel(model, rng):
    return _own_world(model, rng, 3, rng.standard_normal)


def skewed(model, rng):
    """Exponential node effects. Only the linear model keeps its coefficient under them."""
    return _own_world(model, rng, 1, lambda n: rng.exponential(size=n) - 1)


SHAPES = {
    "bipartite": bipartite,
    "panel": panel,
    "skewed effects": skewed,
    "unequal degrees": unequal_degrees,
}
HARD = ["strong confounding", "250 controls", "no node effects", "30% of pairs"]
OTHER = ["20 nodes", "200 nodes", "bipartite", "panel", "unequal degrees"]
CASES = {
    "logit": ["paper's", "3% links", *HARD, *OTHER],
    "linear": ["paper's", *HARD, *OTHER, "skewed effects"],
    "IV": ["paper's", *HARD, "weak instrument"],
    "probit": ["paper's"],
    "Poisson": ["paper's"],
}


def draw(model, design, rng):
    if design in SHAPES:
        return SHAPES[design](model, rng)
    return MODELS[model][0](**KEYWORDS[design], rng=rng)


def build(model, design, rng, targets=("d",)):
    frame = draw(model, design, rng)
    controls = [name for name in frame if name.startswith("x")]
    return MODELS[model][1]("y ~ " + " + ".join(targets), frame, controls=controls)


def build_plain(model, design, rng):
    """With the seven true controls, and no others."""
    always = [f"x{k}" for k in range(1, 8)]
    return MODELS[model][1]("y ~ d", draw(model, design, rng), always=always)
