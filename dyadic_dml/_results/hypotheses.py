"""Reads the hypotheses of a test, and the terms that a user picks, whatever the labels are."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.api import types

from .._estimators.estimate import Estimate
from .._linalg import Array
from .._messages import check_choice, listing, plural, warn
from ..exceptions import DataWarning, SpecificationError
from .spelling import with_other_orders

_NUMBER = r"\d*\.?\d+(?:[eE][-+]?\d+)?"


def name_of_label(label: Any, estimate: Estimate) -> Any:
    """Return the name of the parameter with this label, such as a year. Anything else passes."""
    labels = estimate.labels or []
    return estimate.names[labels.index(label)] if label in labels else label


def place_of(key: Any, estimate: Estimate) -> int:
    """Find a parameter's position from its name, its label or its position.

    An integer that is a valid position is read as one, with a warning if it might be a label too.
    """
    names, labels = estimate.names, estimate.labels or []
    if not (types.is_integer(key) and -len(names) <= key < len(names)):
        name = str(name_of_label(key, estimate))
        places = with_other_orders({known: k for k, known in enumerate(names)}, name)
        check_choice("parameter", name, list(places))
        return places[name]
    numbered = labels and types.is_number(labels[0])
    if numbered and labels[0] <= key <= labels[-1] and labels[key] != key:
        warn(
            f"{key} was read as a position, which is that of the parameter {names[key]!r}. Give a "
            f"label as text, as in {names[key]!r}.",
            DataWarning,
        )
    return int(key)


def in_order(weights: Any, estimate: Estimate) -> Any:
    """Put a Series, or a frame's columns, in the parameters' order if it has exactly their labels.

    Each item of a list is treated so. Anything else is returned as it is, to be read by position.
    """
    if isinstance(weights, list):
        return [in_order(row, estimate) for row in weights]
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    labels, names = weights.axes[-1], estimate.names
    if len(labels) != len(names) or labels.equals(pd.RangeIndex(len(names))):
        return weights
    given = pd.Index([str(name_of_label(label, estimate)) for label in labels])
    if set(given) == set(names):
        return weights.take(given.get_indexer_for(names), axis=weights.ndim - 1)
    if (given.isin(names) & (given != names)).any():
        warn(
            f"The labels {listing(given.difference(names))} are not parameters, so all values were "
            "read by position. Label them as params is, or pass .to_numpy().",
            DataWarning,
        )
    return weights


def places_of(terms: Any, estimate: Estimate) -> Array:
    """Find the positions of the parameters that `terms` names. None stands for the targets."""
    known = {name: [k] for k, name in enumerate(estimate.names)} | estimate.terms
    names = [name_of_label(term, estimate) for term in listed(terms)]
    for name in names:
        known = with_other_orders(known, str(name))
        check_choice("terms", name, list(known))
    places = [k for name in names for k in known[name]]
    return np.unique(places) if names else np.flatnonzero(estimate.primary)


def listed(terms: Any) -> list[Any]:
    """Make a list of one label or of several. None gives an empty list."""
    return list(terms) if types.is_list_like(terms) else [terms] * (terms is not None)


def restrictions(hypotheses: Any, estimate: Estimate) -> tuple[Array, Array]:
    """Return R and q in ``R b = q``, from hypotheses in any form that statsmodels' tests take."""
    given, names = hypotheses, estimate.names
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if isinstance(texts, list) and all(isinstance(text, str) for text in texts):
        # patsy would take some names for arithmetic, so it is given others.
        hypotheses = [with_plain_names(text, names, estimate.labels or []) for text in texts]
        names = [f"_{k}_" for k in range(len(names))]
    elif isinstance(hypotheses, Mapping):
        places = [place_of(name_of_label(key, estimate), estimate) for key in hypotheses]
        hypotheses = np.eye(len(names))[places], list(hypotheses.values())
    elif isinstance(hypotheses, tuple):
        hypotheses = tuple(in_order(part, estimate) for part in hypotheses[:1]) + hypotheses[1:]
    else:
        hypotheses = in_order(hypotheses, estimate)
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError) as error:
        cause = str(getattr(error, "message", error))
        cause = re.sub(r"'_\d+_'", "a parameter", cause)
        raise SpecificationError(
            f"{given!r} cannot be tested: {cause}. Give linear equations in "
            f"{listing(estimate.names, 8)}, or a matrix with {plural(len(names), 'column')}."
        ) from None
    return constraint.coefs, constraint.constants


def number_or_name(name: str) -> float | str:
    """Return the number that a parameter's name spells, as "-2" does, or else the name."""
    return float(name) if re.fullmatch(f"-?{_NUMBER}", name) else name


def with_plain_names(text: str, names: Sequence[str], labels: Sequence[Any]) -> str:
    """Rewrite `text` with ``_k_`` for ``names[k]``, so that patsy or Python can parse it.

    With the parameters a and ``C(g)[T.b]``, "a = C(g)[T.b]" becomes "_0_ = _1_". A parameter may
    stand in backticks. If none does, a number that is a parameter's label, as the years of an event
    study are, is that parameter. A number that could be read either way is refused. `labels` has
    a label for each name, or is empty.
    """
    by_number = {float(v): k for k, v in enumerate(labels) if type(v) in (int, float)}
    by_name = {name: k for k, name in enumerate(names)}
    by_name = with_other_orders(by_name, text)
    # patsy spaces the code in a name, as in I(x ** 2), but the formula may not have.
    unspaced = {name.replace(" ", ""): k for name, k in by_name.items() if "(" in name}
    by_name = {name: k for name, k in unspaced.items() if name in text} | by_name
    if "`" not in text and min(by_number, default=1) <= 0:
        raise SpecificationError(
            f"In {text!r}, a number could be a parameter or a constant. Put each parameter in "
            'backticks: "`1` = `0`" compares two, and "`1` = 0" tests one against zero.'
        )
    # A number nearer to the first period (or its year) than to zero is probably a mistyped period.
    first = re.match(_NUMBER, names[0]) if labels and "`" not in text else None

    def plain_name(token: re.Match[str]) -> str:
        """Turn a matched name, quoted name or number into ``_k_``, or leave it as a constant."""
        name = token["word"] or token["quoted"] or token[0]
        is_number = number_or_name(name) in by_number
        if token["number"] and ("`" in text or not is_number):
            if first and 0 < float(first[0]) <= 2 * float(name):
                raise SpecificationError(
                    f"In {text!r}, {name} is not among the parameters {listing(by_name, 8)}. If it "
                    "is a constant, put each parameter in backticks."
                )
            return name
        if not is_number:
            check_choice("parameter", name, list(by_name))
        return f" _{by_name[name] if name in by_name else by_number[float(name)]}_ "

    numbered = {names[k] for k in by_number.values()}
    longest_first = sorted(by_name.keys() - numbered, key=len, reverse=True)
    words = "|".join(map(re.escape, longest_first)) or "(?!)"  # That matches nothing.
    # A name is not part of a longer word, and is not called: "exp(exp)" has one parameter.
    word = rf"(?<![\w.])(?P<word>{words})(?![\w.]|\s*\()"
    return re.sub(rf"{word}|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<number>{_NUMBER})", plain_name, text)
