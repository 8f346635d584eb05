"""How parameters, learners and absorbed effects are reported."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._data.prepared import Prepared
from .._design.design import OUTCOME, Design
from .._design.effects import Effects
from .._linalg import Array


def label_text(label: object) -> str:
    """Return the text for a label that may be a number or a date. Midnight is left off a date."""
    return str(label).removesuffix(" 00:00:00")


def by_term(terms: Iterable[str]) -> dict[str, list[int]]:
    """Group parameters' positions by term: ``["a", "b", "a"]`` gives ``{a: [0, 2], b: [1]}``."""
    places: dict[str, list[int]] = {}
    for place, term in enumerate(terms):
        places.setdefault(term, []).append(place)
    return places


def terms_of(data: Prepared, cols: Array) -> dict[str, list[int]]:
    """Map each of the formula's terms to the positions of its columns among `cols`."""
    names, recipes = data.design.names, data.blueprint.recipes
    return by_term(names[col] if col < OUTCOME else recipes[col].term for col in cols)


def describe_learner(learner: Any) -> str:
    """Describe the user's ``learner=`` on one line: a learner, a dict of them by role, or None."""
    if learner is None:
        return "PostLasso()"
    if isinstance(learner, dict):
        return ", ".join(f"{role}: {describe_learner(item)}" for role, item in learner.items())
    return " ".join(repr(learner).split())


def reported_effects(design: Design, coef: Array) -> Array:
    """Normalise the absorbed effects `coef`, and give NaN to each level that has no rows."""
    assert design.effects is not None
    return _normalised(design.effects, np.where(design.effects.counts() > 0, coef, np.nan))


def _normalised(effects: Effects, coef: Array) -> Array:
    """Give every term of dummies but the first a mean of zero, in place, and return `coef`.

    The first takes up the others' means, so each row's sum stays. Slopes are left as they are. The
    effects are identified only up to such shifts, so this fixes the values that are reported.
    """
    pairs = zip(effects.split(coef), effects.terms, strict=True)
    for of_term, term in [pair for pair in pairs if not pair[1].is_slope][1:]:
        mean = np.nanmean(of_term)
        of_term -= mean  # It is a view of `coef`.
        coef += effects.constant(mean * term.width)
    return coef


def named_effects(data: Prepared, coef: Array) -> dict[str, pd.Series]:
    """Split the absorbed effects `coef` into a Series for each term, without the NaN levels.

    Slopes are put in the units of their variables, and intercepts where those are zero.
    """
    effects, coef = data.design.effects, coef.copy()
    assert effects is not None
    terms = list(zip(data.absorbed, views := effects.split(coef), strict=True))
    for term, of_term in terms:
        if term.slope is not None:
            term.slope.to_data_units(of_term, views)
            _normalised(effects, coef)
    return {t.name: pd.Series(values, t.index(), name=t.name).dropna() for t, values in terms}
