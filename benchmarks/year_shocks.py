"""A panel whose years have shocks that absorbed effects do not remove."""

import numpy as np
import pandas as pd

import dyadic_dml

N_NODES, N_YEARS = 40, 30


def build_year_shocks(rng):
    """The regressor and the error are each a sum of three parts, which are standard normal.

    One is the row's own. One is a lasting shock of each of its nodes, whose weight differs by year.
    One is a shock of its year, whose weight differs by pair, as an oil price's does by distance.
    Pair and year effects remove neither product.
    """
    i, j = np.triu_indices(N_NODES, 1)
    by_year, by_pair = rng.standard_normal((N_YEARS, 1)), rng.standard_normal(len(i))

    def draw():
        nodes, years = rng.standard_normal(N_NODES), rng.standard_normal((N_YEARS, 1))
        shared = by_year * (nodes[i] + nodes[j]) / np.sqrt(2) + years * by_pair
        return (shared + rng.standard_normal(shared.shape)).ravel()

    d, year = draw(), np.arange(N_YEARS).repeat(len(i))
    ids = {"i": np.tile(i, N_YEARS), "j": np.tile(j, N_YEARS), "year": year}
    frame = pd.DataFrame(ids | {"d": d, "y": d + draw()})
    return dyadic_dml.dyadic_ols("y ~ d | pair(i, j) + year", frame, ("i", "j"))
