"""How parameters, learners and absorbed effects are reported."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._linalg import Array


def label_text(label: object) -> str:
    """Return the text for a label that may be a number or a date. Midnight is left off a date."""
    return str(label).removesuffix(" 00:00:00")


def by_term(terms: Iterable[str]) -> dict[str, list[int]]:
    """From each parameter's term, to each term's parameters."""
    out: dict[str, list[int]] = {}
    for place, term in enumerate(terms):
        out.setdefault(term, []).append(place)
    return out


def terms_of(data: Prepared, cols: Array) -> dict[str, list[int]]:
    """`by_term` for parameters that are the coefficients of these columns."""
    names, recipes = data.design.names, data.blueprint.recipes
    return by_term(names[col] if col < OUTCOME else recipes[col].term for col in cols)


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


def named_effects(data: Prepared, coef: Array) -> dict[str, pd.Series]:
    """`reported_effects` by term, for the levels that were fitted."""
    assert data.design.effects is not None
    pairs = zip(data.absorbed, data.design.effects.split(coef), strict=True)
    return {t.name: pd.Series(own, t.index(), name=t.name).dropna() for t, own in pairs}
