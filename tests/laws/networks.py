"""Small panels that are shaped like real networks, with an outcome for each model.

A shape gives the rows ``(i, j, t)``. It may add `level`, which shifts each row's index, `size`,
which scales its flow, and columns of its own in place of the usual regressors.
"""

import itertools
import zlib
from functools import cache

import numpy as np
import pandas as pd
from scipy import special


def _panel(pairs, n_periods=3):
    rows = [(i, j, t) for i, j in pairs for t in range(n_periods)]
    return pd.DataFrame(rows, columns=["i", "j", "t"])


def _directed(nodes):
    return list(itertools.permutations(nodes, 2))


def complete(rng):
    return _panel(_directed(range(13)))


def hubs(rng):
    pairs = itertools.combinations(range(30), 2)
    return _panel([(i, j) for i, j in pairs if i < 4 or j == i + 1], 5)


def sparse(rng):
    return _panel([pair for pair in itertools.combinations(range(36), 2) if rng.random() < 0.22], 5)


def bipartite(rng):
    return _panel(itertools.product(range(11), range(11, 26)))


def components(rng):
    return _panel([pair for k in range(0, 36, 6) for pair in _directed(range(k, k + 6))])


def blocs(rng):
    """A chain of them, each joined to the next by one small flow."""
    bridges = _panel([(k, k + 7) for k in range(0, 30, 6)]).assign(size=-12.0)
    return pd.concat([components(rng).assign(size=0.0), bridges], ignore_index=True)


def entry_and_exit(rng):
    rows, first, last = (
        _panel(_directed(range(14)), 6),
        rng.integers(-3, 3, 14),
        rng.integers(3, 9, 14),
    )
    present = [(first[rows[end]] <= rows["t"]) & (rows["t"] <= last[rows[end]]) for end in "ij"]
    return rows[present[0] & present[1] & (rng.random(len(rows)) < 0.7)].reset_index(drop=True)


def rare_events(rng):
    return _panel(itertools.combinations(range(22), 2), 12).assign(level=-5.4)


def flows(rng):
    """Over twelve orders of magnitude, half of them zero, and with domestic ones."""
    rows, size = _panel(itertools.product(range(14), repeat=2)), np.linspace(0, 13, 14)
    total = size[rows["i"]] + size[rows["j"]] + 2 * (rows["i"] == rows["j"])
    return rows.assign(size=total, x1=total.round(), zero=rng.random(len(rows)) < 0.5)


def three_nodes(rng):
    """A target that varies only on three nodes' rows, and a control only on the rows among them."""
    rows = complete(rng)
    inside = 1.0 * (rows[["i", "j"]] < 3).sum(axis=1)
    return rows.assign(reach=inside > 0, x1=(inside == 2) * (rows["t"] + 1.0))


SHAPES = {
    shape.__name__.replace("_", " "): shape
    for shape in (
        complete,
        hubs,
        sparse,
        bipartite,
        components,
        blocs,
        entry_and_exit,
        rare_events,
        flows,
        three_nodes,
    )
}


@cache
def network(name):
    """The target d is continuous, b is text, and the control x1 is whole numbers."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    rows = SHAPES[name](rng)
    n_rows, n_nodes = len(rows), rows[["i", "j"]].to_numpy().max() + 1

    def draw(by_node=0.4):
        own = by_node * rng.normal(size=n_nodes)
        return rng.normal(size=n_rows) + own[rows["i"]] + own[rows["j"]]

    x = {f"x{k}": draw() for k in range(2, 6)}
    z1, z2, shock, treated = draw(), draw(), draw(), draw() + 0.4 * x["x2"] > 0
    d = (0.6 * z1 + 0.4 * z2 + 0.5 * x["x2"] + 0.4 * shock) * rows.get("reach", 1)
    x1, size, o = rows.get("x1", draw().round()), rows.get("size", 0), 0.3 * draw()
    index = 0.5 * d + 0.4 * treated + 0.5 * x["x2"] + o + 0.3 * draw(1) + rows.get("level", 0)
    flow = np.exp(index + size) * rng.gamma(3, 1 / 3, n_rows) * ~rows.get("zero", np.False_)
    outcomes = {
        "link": 1.0 * (rng.random(n_rows) < special.expit(index)),
        "flow": flow if "size" in rows else 1.0 * rng.poisson(flow),
        "amount": index + size + shock,
    }
    columns = {"d": d, "b": np.where(treated, "yes", "no"), "x1": x1, **x, "z1": z1, "z2": z2}
    extras = {"w": 1.0 * rng.integers(1, 4, n_rows), "o": o, "row": np.arange(n_rows)}
    extras |= {"low": np.minimum(rows["i"], rows["j"]), "high": np.maximum(rows["i"], rows["j"])}
    # A treatment that starts in one of the last two periods for half of the pairs.
    start = rows["t"].max() + rng.choice([-1, 0, 1, 1], (n_nodes, n_nodes))
    extras["s"] = 1 * (rows["t"] >= start[extras["low"], extras["high"]])
    extras["half"] = (rows["i"] + rows["j"]) % 2
    extras["year"] = 2000 + rows["t"]
    return rows[["i", "j", "t"]].assign(**outcomes, **columns, **extras)
