"""Build the paper's regressors, as its data appendix describes them."""

from itertools import combinations

import numpy as np
import pandas as pd

from ..._messages import plural
from .records import CODES, COVARIATES, DUMMIES, FTAData, Ingredients
from .sample import select_sample

_HIGHEST_POWER = 5


def build(raw: Ingredients) -> FTAData:
    """The estimation sample, with its targets and controls."""
    notes = list(raw.notes)
    pairs = select_sample(raw, notes)
    nodes = pairs.index.to_frame(index=False).set_axis(["node_i", "node_j"], axis="columns")
    targets = _targets(pairs, raw.countries)
    always = {}
    if "endowment" in targets:
        always["endowment_sq"] = targets["endowment"] ** 2
    else:
        notes.append(
            "There are no capital data, so row (D), relative factor endowments, is left out. "
            "Give the IMF's capital stock file as `capital` to include it."
        )
    candidates = _controls(pairs)
    controls = {name: values for name, values in candidates.items() if np.ptp(values) > 0}
    if constant := len(candidates) - len(controls):
        notes.append(
            f"Left out {constant} of {plural(len(candidates), 'control')} "
            "for not varying in the sample."
        )
    values = pd.DataFrame({"fta": pairs["fta"].to_numpy(), **targets, **always, **controls})
    unused = set(COVARIATES) - set(pairs)
    return FTAData(
        frame=pd.concat([nodes, values.astype(float)], axis="columns"),
        targets=list(targets),
        always=list(always),
        controls=list(controls),
        columns={name: origin for name, origin in raw.columns.items() if name not in unused},
        notes=notes,
        source=raw.source,
    )


def _targets(pairs: pd.DataFrame, countries: pd.DataFrame) -> dict[str, np.ndarray]:
    def logs(values: pd.Series) -> list[np.ndarray]:
        return [np.log(values[pairs.index.get_level_values(code)].to_numpy()) for code in CODES]

    first, second = logs(countries["output"])
    targets = {
        "dist": np.log(pairs["distw"].to_numpy()),
        "size": first + second,
        "similarity": np.abs(first - second),
    }
    if "capital" in countries:
        first, second = logs(countries["capital"] / countries["population"])
        targets["endowment"] = np.abs(first - second)
    return targets


def _controls(pairs: pd.DataFrame) -> dict[str, np.ndarray]:
    """The time difference, the dummies, comrelig's powers, and products of the last two groups.

    Two powers are not multiplied: their product is only another power.
    """
    terms = {name: pairs[name].to_numpy() for name in DUMMIES if name in pairs}
    if "comrelig" in pairs:
        terms["comrelig"] = pairs["comrelig"].to_numpy()
        for power in range(2, _HIGHEST_POWER + 1):
            terms[f"comrelig_{power}"] = terms["comrelig"] ** power
    products = {f"{a}:{b}": terms[a] * terms[b] for a, b in combinations(terms, 2) if a in DUMMIES}
    time = {"tdiff": pairs["tdiff"].to_numpy()} if "tdiff" in pairs else {}
    return time | terms | products
