"""Turns two columns of ids into node numbers."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._linalg.matrices import Array
from .._messages import listing, warn
from ..exceptions import DataError, DataWarning


def _label(value: Any) -> Any:
    """One spelling per id, so that 1 and 1.0 are a node; None for a blank."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return None if isinstance(value, str) and not value.strip() else value


def _loosely(label: str) -> str:
    text = label.strip().casefold()
    whole = text.removesuffix(".0")
    return whole.lstrip("0") if whole.isdigit() else text


def number_nodes(
    first: pd.Series, second: pd.Series, names: tuple[str, str]
) -> tuple[Array, Array, list[Any]]:
    """Each row's two node numbers (-1 if the id is missing), and the sorted labels."""
    factorised = [pd.factorize(column) for column in (first, second)]
    seen = [[_label(value) for value in uniques.tolist()] for _, uniques in factorised]
    distinct = {label for side in seen for label in side if label is not None}
    texts = sorted(label for label in distinct if isinstance(label, str))
    numbers = sorted(label for label in distinct if isinstance(label, Real))
    if texts and numbers:
        raise DataError(
            f"The ids in {names[0]!r} and {names[1]!r} mix numbers ({listing(numbers, 3)}) and "
            f"text ({listing(texts, 3)}), so one node could count as two. Give both columns one "
            "type, with pd.to_numeric or .astype(str)."
        )
    spellings: dict[str, list[str]] = {}
    for label in texts:
        spellings.setdefault(_loosely(label), []).append(label)
    alike = [group for group in spellings.values() if len(group) > 1]
    if alike:
        warn(
            f"Some ids in {names[0]!r} and {names[1]!r} differ only in case, outer spaces or "
            f"zeros, and count as separate nodes: {listing(alike, 3)}. If they are one node, clean "
            "both columns, as with .str.strip().str.upper().",
            DataWarning,
        )
    labels = texts or numbers
    if len(labels) < len(distinct):
        labels = sorted(distinct, key=str)
    number = {label: k for k, label in enumerate(labels)}
    i, j = (
        np.array([*(number.get(label, -1) for label in side), -1], dtype=np.int32)[codes]
        for (codes, _), side in zip(factorised, seen, strict=True)
    )
    return i, j, labels


def renumber(i: Array, j: Array, labels: list[Any]) -> tuple[Array, Array, list[Any]]:
    """Leave out the nodes that no row touches."""
    present = np.zeros(len(labels), dtype=bool)
    present[i] = present[j] = True
    if present.all():
        return i, j, labels
    number = (np.cumsum(present) - 1).astype(np.int32)
    return number[i], number[j], [labels[k] for k in np.flatnonzero(present)]
