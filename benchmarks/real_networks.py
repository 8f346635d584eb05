"""Designs on real networks: their pairs and regressors, with outcomes from known coefficients.

The coefficients are those of a plain fit to the real outcome. The shocks are independent of the
regressors and leave each row's mean as the model has it, so those coefficients are the estimand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import MODELS
from scipy import special

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
FAMILIES = {
    "logit": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
    "linear": sm.families.Gaussian(),
}
GRAVITY = (
    "lypex lypim lyex lyim ldist border comlang colony landl_ex landl_im lremot_ex lremot_im "
    "comfrt_wto open_wto"
)


@dataclass(frozen=True)
class RealNetwork:
    """`columns` names the two nodes, the outcome, and then the regressors, `target` among them."""

    model: str
    file: str
    columns: str
    target: str
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


def _log_flows(frame):
    return frame[frame["trade"] > 0]


def _before_1914(frame):
    return frame[frame["year"] < 1914]


def _log_distance(frame):
    return frame.assign(distance=np.log(frame["distance"]))


_FLOWS = "networks/log_of_gravity.csv.gz"
NETWORKS = {
    "trade, agreement": RealNetwork(
        "Poisson", _FLOWS, f"s2_ex s1_im trade {GRAVITY}", "comfrt_wto"
    ),
    "trade, distance": RealNetwork("Poisson", _FLOWS, f"s2_ex s1_im trade {GRAVITY}", "ldist"),
    "log trade, agreement": RealNetwork(
        "linear", _FLOWS, f"s2_ex s1_im ltrade {GRAVITY}", "comfrt_wto", _log_flows
    ),
    "Nyakatoke, religion": RealNetwork(
        "logit",
        "networks/nyakatoke_estimation_sample.csv.gz",
        "ego alter link same_religion kinship_pcs kinship_nnuacgg kinship_other distance same_clan "
        "prim_i_X_prim_j activity_overlap age_difference wealth_difference",
        "same_religion",
        _log_distance,
    ),
    "disputes, democracy": RealNetwork(
        "logit",
        "studies/russett_oneal.csv.gz",
        "statea stateb dispute1 smldmat allies smldep lcaprat2 noncontg logdstab",
        "smldmat",
        _before_1914,
    ),
}


@cache
def known(name, folder):
    """The nodes and regressors, with the target as `d`; and the fit that stands for the truth."""
    network = NETWORKS[name]
    first, second, outcome, *_ = columns = network.columns.split()
    frame = network.prepare(pd.read_csv(folder / network.file))[columns].dropna().astype(float)
    frame = frame.rename(columns={network.target: "d"}).reset_index(drop=True)
    x = frame.iloc[:, 3:]
    fit = sm.GLM(frame[outcome], sm.add_constant(x), FAMILIES[network.model]).fit()
    i, j = np.unique(frame[[first, second]], return_inverse=True)[1].reshape(-1, 2).T
    return x.assign(node_i=i, node_j=j), fit


def shocks(i, j, rng):
    """Standard normal. Each node has a quarter of the variance, as do the pair and the row."""
    n_nodes = max(i.max(), j.max()) + 1
    node, pair = rng.standard_normal(n_nodes), rng.standard_normal((n_nodes, n_nodes))
    own = pair[np.minimum(i, j), np.maximum(i, j)] + rng.standard_normal(len(i))
    return (node[i] + node[j] + own) / 2


def draw(name, folder, rng):
    """Links pass through a normal copula, and flows have a log-normal error with a mean of one."""
    frame, fit = known(name, folder)
    error = shocks(frame["node_i"].to_numpy(), frame["node_j"].to_numpy(), rng)
    outcomes = {
        "logit": lambda: 1 * (special.ndtr(error) <= fit.mu),
        "Poisson": lambda: fit.mu * np.exp(error / 2 - 1 / 8),
        "linear": lambda: fit.mu + np.sqrt(fit.scale) * error,
    }
    return frame.assign(y=outcomes[NETWORKS[name].model]())


def build_real(name, folder, rng):
    """The other regressors are the candidate controls, all of which a plain fit keeps."""
    frame = draw(name, folder, rng)
    others = frame.columns.drop(["node_i", "node_j", "y", "d"]).tolist()
    return MODELS[NETWORKS[name].model][1]("y ~ d", frame, controls=others)
