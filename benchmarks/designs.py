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


def build_gravity(n_provisions, rng):
    frame = datasets.make_gravity(n_controls=n_provisions, theta=1, rng=rng)
    return dyadic_dml.dyadic_poisson(
        "trade ~ d | exporter^year + importer^year + exporter^importer",
        frame.rename(columns={"rta": "d"}),
        ("exporter", "importer"),
        controls=frame.columns[6:],
    )


def links_with_effects(model, directed, rng, n_nodes=40, n_periods=1):
    """Links that follow `d` and the nodes' effects; in a panel, the pair's too."""
    i, j, t = (grid.ravel() for grid in np.indices((n_nodes, n_nodes, n_periods)))
    i, j, t = (values[(i != j) if directed else (i < j)] for values in (i, j, t))
    first = 0.5 * rng.standard_normal((n_nodes, n_periods))
    second = 0.5 * rng.standard_normal(first.shape) if directed else first
    effects = first[i, t] + second[j, t]
    if n_periods > 1:
        effects += 0.5 * rng.standard_normal((n_nodes, n_nodes))[i, j]
    d = effects / 2 + rng.standard_normal(len(i))
    noise = rng.logistic(size=len(i)) if model == "logit" else rng.standard_normal(len(i))
    return pd.DataFrame({"node_i": i, "node_j": j, "t": t, "d": d, "y": 1 * (d + effects > noise)})


def build_links(model, effects, rng):
    periods = 10 if ":t" in effects else 1
    frame = links_with_effects(model, "node(" not in effects, rng, n_periods=periods)
    return MODELS[model][1]("y ~ d", frame, absorb=effects)


def build_absorbed(n_controls, rng):
    frame = datasets.make_linear(n_controls=n_controls, confounding=1.0, rng=rng)
    return dyadic_dml.dyadic_ols("y ~ d | node_i + node_j", frame, controls=frame.columns[4:])


def _index_sd(confounding, theta):
    """The standard deviation of the paper's index at 50 nodes."""
    extra = confounding * (np.arange(1, 8) <= 5)
    coef = np.append(theta, 2 * (-0.5) ** np.arange(1, 8) + (1 + theta) * extra)
    return np.sqrt(coef @ 0.2 ** abs(np.subtract.outer(range(8), range(8))) @ coef / 3)


def _normal_mean(function):
    points, weights = special.roots_hermitenorm(80)
    return np.average(function(points), weights=weights)


def true_average_effect(design):
    sd = _index_sd(KEYWORDS[design].get("confounding", 0), 1)
    return _normal_mean(lambda z: special.expit(sd * z) * special.expit(-sd * z))


def build_treatment(design, estimand, rng):
    """The paper's linear design, with a treatment of 0 or 1 whose effect is 1 + x1 / 2.

    Its propensity is the logistic function of x1 or, under strong confounding, of x1 + ... + x5
    over the square root of 5. The draw that decides it has node effects.
    """
    frame = datasets.make_linear(theta=0, **KEYWORDS[design], rng=rng)
    nodes = rng.standard_normal(50)
    draw = nodes[frame["node_i"]] + nodes[frame["node_j"]] + rng.standard_normal(len(frame))
    chance = special.expit(frame[["x1", "x2", "x3", "x4", "x5"]] @ _propensity_slopes(design))
    frame["d"] = 1 * (special.ndtr(draw / np.sqrt(3)) < chance)
    frame["y"] += frame["d"] * (1 + frame["x1"] / 2)
    return dyadic_dml.dyadic_ate("y ~ d", frame, controls=frame.columns[4:], estimand=estimand)


def _propensity_slopes(design):
    return np.eye(5)[0] if design == "paper's" else np.ones(5) / np.sqrt(5)


def true_treatment_effect(design, estimand):
    slopes, cov = _propensity_slopes(design), 0.2 ** abs(np.subtract.outer(range(5), range(5))) / 3
    sd = np.sqrt(slopes @ cov @ slopes)
    x1_if_treated = cov[0] @ slopes / sd * _normal_mean(lambda z: z * special.expit(sd * z)) / 0.5
    return 1 + x1_if_treated / 2 * (estimand == "att")
