"""The parts of an `Estimate` that all estimators fill in alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._linalg import Array
from .options import Options


def common_fields(
    data: Prepared, options: Options, cols: Array | None, names: list[str], n_effects: int = 0
) -> dict[str, Any]:
    design, terms = data.design, dict[str, list[int]]()
    for place, name in enumerate(names):
        term = (
            name
            if cols is None or cols[place] < OUTCOME
            else data.blueprint.recipes[cols[place]].term
        )
        terms.setdefault(term, []).append(place)
    by_row = options.crossfit == "iid" or options.cov_type in ("nonrobust", "HC0")
    if by_row:
        df = len(design) - len(names) - n_effects
    elif options.cov_type == "pair":
        df = design.network.n_pairs - 1
    else:
        df = min(len(side) for side in design.network.sides) - 1
    return {
        "method": options.method,
        "names": names,
        "terms": terms,
        "node_labels": data.node_labels,
        "nobs": len(design),
        "n_pairs": design.network.n_pairs,
        "n_controls": len(design.controls),
        "n_always": len(design.always),
        "df_inference": max(df, 1),
        "use_t": bool(options.use_t),
        "weighted": design.weights is not None,
        "dropped": data.dropped,
        "outcome": design.names[OUTCOME],
        "outcome_level": data.outcome_level,
        "absorbed": [term.name for term in data.absorbed],
    }


def reduced_form_fields(
    design: Design, coef: Sequence[Array], cov: Sequence[Array], pick: Array
) -> dict[str, Any]:
    """Each split's reduced form, cut down to the excluded instruments at the positions `pick`."""
    names = [design.names[col] for col in design.endogenous]
    shape = len(coef), 1 + len(names), -1
    coefs = np.reshape(coef, shape)
    covs = np.reshape(cov, coefs.shape + coefs.shape[1:])
    return {
        "endogenous": names,
        "reduced_coef": coefs[:, :, pick],
        "reduced_cov": covs[:, :, pick][..., pick],
    }


def describe_learner(learner: Any) -> str:
    if learner is None:
        return "PostLasso()"
    if isinstance(learner, dict):
        return ", ".join(f"{role}: {describe_learner(item)}" for role, item in learner.items())
    return " ".join(repr(learner).split())


def reported_effects(design: Design, coef: Array) -> Array:
    """Absorbed effects, with a mean of zero in every term but the first."""
    assert design.effects is not None
    effects = design.effects
    out = np.where(effects.sums(np.ones(len(design))) > 0, coef, np.nan)
    for own, codes in zip(effects.split(out)[1:], effects.codes[1:], strict=True):
        mean = np.nanmean(own)
        own -= mean
        out += effects.constant(mean * codes.shape[1])
    return out
