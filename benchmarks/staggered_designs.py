"""Staggered agreements whose effects grow over time and differ by cohort."""

import numpy as np
import pandas as pd

import dyadic_dml

N_NODES, N_PERIODS, COHORTS = 30, 6, (2, 3, 4)
FORMULA = "trade ~ d | i^t + j^t + i^j"


def effect(cohort, since):
    """In logs. Early agreements do more, and all take time to bite."""
    return 0.3 + 0.2 * since + 0.15 * (4 - cohort)


def _persistent(rng, *shape):
    """Standard normal, with a correlation of 0.7 from one period to the next."""
    shocks = rng.standard_normal((*shape, N_PERIODS))
    for t in range(1, N_PERIODS):
        shocks[..., t] = 0.7 * shocks[..., t - 1] + np.sqrt(0.51) * shocks[..., t]
    return shocks


def by_pairs(rng):
    """Two pairs in five sign, and open countries more often."""
    openness, own = rng.standard_normal(N_NODES), np.triu(rng.standard_normal((N_NODES,) * 2), 1)
    urge = openness[:, None] + openness + 1.5 * (own + own.T)
    return np.select([urge > 2.3, urge > 1.25, urge > 0.5], COHORTS, N_PERIODS)


def by_blocs(rng):
    """Six blocs of five. Each forms at once, and three pairs of blocs join up later."""
    bloc, start = np.arange(N_NODES) // 5, np.full((6, 6), N_PERIODS)
    start[np.diag_indices(6)] = rng.permutation(COHORTS * 2)
    for first, cohort in zip((0, 2, 4), rng.permutation(COHORTS), strict=True):
        start[first, first + 1] = start[first + 1, first] = cohort
    return start[bloc[:, None], bloc]


def build_staggered(starts, rng):
    """A country's shocks persist, and fall unevenly on its partners, so effects cannot absorb them.

    They differ between its pairs that ever sign and the others, and in the same way before and
    after, so trends are parallel on average. Pairs have persistent shocks too.
    """
    i, j, t = np.indices((N_NODES, N_NODES, N_PERIODS)).reshape(3, -1)
    cohort = np.where(i == j, N_PERIODS, starts(rng)[i, j])
    size = rng.standard_normal((N_NODES, 1)) + 0.2 * rng.standard_normal((2, N_NODES, N_PERIODS))
    pair = 0.5 * rng.standard_normal((N_NODES, N_NODES))[i, j] + 3 * (i == j)
    nodes, signs = _persistent(rng, N_NODES), cohort < N_PERIODS
    shock = 0.15 * signs * (nodes[i, t] + nodes[j, t])
    shock += np.where(i == j, 0.05, 0.25) * _persistent(rng, N_NODES, N_NODES).ravel()
    truth = (t >= cohort) * effect(cohort, t - cohort)
    trade = np.exp(size[0, i, t] + size[1, j, t] + pair + truth + shock)
    frame = pd.DataFrame({"i": i, "j": j, "t": t, "d": 1 * (t >= cohort), "trade": trade})
    return Study(dyadic_dml.dyadic_poisson(FORMULA, frame, ("i", "j")), truth[t >= cohort].mean())


class Study:
    """A model whose results carry the draw's `truth`: the treated rows' mean effect."""

    def __init__(self, model, truth):
        self.model, self.truth = model, truth

    def fit(self, rng, progress, **options):
        fit = self.model.fit_staggered("d", "t", **options) if options else self.model.fit()
        fit.truth = self.truth
        return fit


def measure_staggered(fit):
    """As `measure`, with the truth moved to 1. The last is whether the test of trends rejects."""
    truth = fit.truth
    low, high = fit.conf_int().loc["d"]
    earlier = fit.estimator.endswith("ETWFE") and fit.by_event.params.index[0] < 0
    rejects = fit.pretrend_test().pvalue < 0.05 if earlier else np.nan
    return [1 + fit.params["d"] - truth, fit.bse["d"], low <= truth <= high, *[np.nan] * 3, rejects]
