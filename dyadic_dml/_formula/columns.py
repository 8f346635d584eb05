"""From terms to named columns, and from those to one matrix."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from .._design.design import DOUBLE, SINGLE
from .._design.tuning import chunks
from .._limits import check_limit
from .._linalg import Array
from .._messages import listing, warn
from ..exceptions import DataWarning, SpecificationError
from .parse import Factor, Term
from .values import Values


@dataclass(frozen=True)
class Level:
    """The dummy for a factor's level, by its number."""

    number: int


#: How a factor enters a column: one of its numeric columns, a dummy, or a value for each level.
Pick = int | Level | Array


@dataclass(frozen=True, eq=False)
class Recipe:
    """A column: the product of its parts."""

    name: str
    parts: tuple[tuple[Factor, Pick], ...] = ()

    @property
    def term(self) -> str:
        return ":".join(factor.name for factor, _ in self.parts) or self.name


INTERCEPT = Recipe("Intercept")


def precision_of(parts: Iterable[tuple[Factor, Any]], values: Mapping[Factor, Values]) -> float:
    """The relative rounding error of a product of factors."""
    numeric = (values[factor] for factor, _ in parts if values[factor].levels is None)
    return SINGLE if any(found.is_single for found in numeric) else DOUBLE


def identity(factor: Factor, values: Mapping[Factor, Values]) -> tuple[str, bool]:
    """What makes two factors the same, however they are spelt."""
    return factor.subject, values[factor].levels is not None


def patsy_order(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[Term]:
    """Terms with the same numeric factors together, those with none first, and each by degree."""
    groups: dict[frozenset[Any], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(f.subject for f in term if values[f].levels is None)
        groups.setdefault(numeric, []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=len)]


def code_terms(terms: Sequence[Term], values: Mapping[Factor, Values]) -> dict[Term, list[Recipe]]:
    """Each term's columns when these are one formula, with patsy's names and contrasts."""
    covered: dict[frozenset[Any], set[Any]] = {}
    out: dict[Term, list[Recipe]] = {}
    for term in patsy_order(terms, values):
        keys = {factor: identity(factor, values) for factor in term}
        numeric = frozenset(key for key in keys.values() if not key[1])
        check_limit("categorical factors in one term", len(term) - len(numeric), "Use fewer.")
        stand_in, out[term] = patsy.Term(list(keys.values())), []
        for full in pick_contrasts_for_term(stand_in, numeric, covered.setdefault(numeric, set())):
            present = [f for f in term if keys[f] in numeric or keys[f] in full]
            choices = [_choices(f, values[f], full.get(keys[f], False)) for f in present]
            # In patsy's order the leftmost factor varies fastest.
            for chosen in (c[::-1] for c in itertools.product(*choices[::-1])):
                parts = tuple(zip(present, (pick for _, pick in chosen), strict=True))
                name = ":".join(name for name, _ in chosen)
                out[term].append(Recipe(name, parts) if parts else INTERCEPT)
    return out


def _choices(factor: Factor, values: Values, full: bool) -> list[tuple[str, Pick]]:
    """A factor's columns, by name. If not `full`, a categorical one leaves out a level."""
    name, levels = factor.name, values.levels
    if levels is None:
        return [(name if values.width == 1 else f"{name}[{k}]", k) for k in range(values.width)]
    if values.contrast is not None:
        check_limit("levels with a contrast of their own", len(levels), "Leave the contrast out.")
        try:
            coded = code_contrast_matrix(full, levels, values.contrast)
            if len(coded.matrix) != len(levels):
                raise ValueError(f"the contrast needs a row for each of {len(levels)} levels")
        except Exception as error:
            raise SpecificationError(f"{name} cannot be coded: {error}") from None
        names = (name + suffix for suffix in coded.column_suffixes)
        return list(zip(names, coded.matrix.T, strict=True))
    if factor.literal and values.is_bool and not full:
        return [(name, Level(1))]
    labels = (v if isinstance(v, str) or factor.literal else repr(v) for v in levels)
    return [
        (f"{name}[{'' if full else 'T.'}{v}]", Level(k)) for k, v in enumerate(labels) if full or k
    ]


def warn_if_read_as_position(factor: Factor, values: Values) -> None:
    """Warn if a reference level is an integer but not a level: patsy reads it as a position."""
    levels = values.levels or []
    named = (getattr(values.contrast, name, None) for name in ("reference", "omit"))
    for place in (v for v in named if type(v) is int and v not in levels):
        numbers = pd.to_numeric(pd.Series(levels, dtype=object).astype(str), errors="coerce")
        if numbers.notna().any() and -len(levels) <= place < len(levels):
            warn(
                f"In {factor.name}, {place} is not one of the levels ({listing(levels)}), so it is "
                f"read as a position, and the reference is {levels[place]!r}. Name the level that "
                "you mean, in quotes if it is text.",
                DataWarning,
            )


def part_on(values: Values, pick: Pick, rows: Array | slice) -> Array:
    """One part of a column, on some rows."""
    if isinstance(pick, Level):
        return values.on(rows) == pick.number
    if not isinstance(pick, int):
        return pick[values.on(rows)]
    return values.data[rows, pick] if values.support is None else values.on(rows)[:, 0]


def assemble(
    recipes: Sequence[Recipe], values: Mapping[Factor, Values], rows: Array | None, n_rows: int
) -> tuple[Array, Array, Array]:
    """The row-major matrix of the rows `rows` (None for all), and each column's range."""
    matrix = np.empty((n_rows, len(recipes)))
    low, high = np.full(len(recipes), np.inf), np.full(len(recipes), -np.inf)
    sources = [[(values[factor], pick) for factor, pick in recipe.parts] for recipe in recipes]
    buffer = None
    for part in chunks(n_rows, len(recipes), least=1200):
        where = part if rows is None else rows[part]
        buffer = np.ones((len(recipes), part.stop)) if buffer is None else buffer
        piece = buffer[:, : part.stop - part.start]
        for out, parts in zip(piece, sources, strict=True):
            for k, (found, pick) in enumerate(parts):
                column = part_on(found, pick, where)
                if k:
                    with np.errstate(over="ignore", invalid="ignore"):
                        out *= column
                else:
                    out[:] = column
        np.minimum(low, piece.min(axis=1), out=low)
        np.maximum(high, piece.max(axis=1), out=high)
        matrix[part] = piece.T
    return matrix, low, high
