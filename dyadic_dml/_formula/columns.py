"""From terms to named columns, and from those to one matrix."""

import itertools
from collections.abc import Iterable, Sequence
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
from .values import FactorValues, Values

#: The fewest rows that are built at a time. With fewer, the calls for each column would dominate.
_LEAST_ROWS = 1200


@dataclass(frozen=True)
class Level:
    """The dummy for a factor's level, by its number."""

    number: int


#: How a factor enters a column: by the number of one of its numeric columns, as the dummy of one
#: level, or as a contrast, which is an array with a value for each level.
Pick = int | Level | Array


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build one column of the design: a product of factors, each with its `Pick`."""

    name: str
    parts: tuple[tuple[Factor, Pick], ...] = ()

    @property
    def term(self) -> str:
        """The name of the term that the column belongs to, such as ``C(g):x``."""
        return ":".join(factor.name for factor, _ in self.parts) or self.name


INTERCEPT = Recipe("Intercept")


def precision_of(parts: Iterable[tuple[Factor, Any]], values: FactorValues) -> float:
    """Return the relative rounding error of a column that is the product of these `parts`.

    It is that of single precision if a numeric factor was ever stored so, and otherwise of double.
    """
    numeric = (factor for factor, _ in parts if values[factor].levels is None)
    return SINGLE if any(values[factor].is_single for factor in numeric) else DOUBLE


def identity(factor: Factor, values: FactorValues) -> tuple[str, bool]:
    """Return a key that two spellings of one factor share, such as ``x`` and ``Q("x")``.

    The key is the expression inside the factor, and whether the factor is categorical.
    """
    return factor.subject, values[factor].levels is not None


def patsy_order(terms: Sequence[Term], values: FactorValues) -> list[Term]:
    """Sort terms as patsy does, since the order decides which term keeps all its levels.

    Terms with the same numeric factors go together, those with none first. Within such a group,
    terms with fewer factors come first.
    """
    groups: dict[frozenset[Any], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(f.subject for f in term if values[f].levels is None)
        groups.setdefault(numeric, []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=len)]


def code_terms(terms: Sequence[Term], values: FactorValues) -> dict[Term, list[Recipe]]:
    """List each term's columns, with the names and contrasts that patsy gives in one formula.

    A categorical factor leaves out a level wherever earlier terms already span the rest.
    """
    covered: dict[frozenset[Any], set[Any]] = {}
    out: dict[Term, list[Recipe]] = {}
    for term in patsy_order(terms, values):
        keys = {factor: identity(factor, values) for factor in term}
        numeric = frozenset(key for key in keys.values() if not key[1])
        check_limit("categorical factors in one term", len(term) - len(numeric), "Use fewer.")
        # patsy gives a dict for each group of columns: whether each factor keeps all its levels.
        stand_in, out[term] = patsy.Term(list(keys.values())), []
        for full in pick_contrasts_for_term(stand_in, numeric, covered.setdefault(numeric, set())):
            present = [f for f in term if keys[f] in numeric or keys[f] in full]
            choices = [_columns_of_factor(f, values[f], full.get(keys[f], False)) for f in present]
            # In patsy's order the leftmost factor varies fastest.
            for chosen in (c[::-1] for c in itertools.product(*choices[::-1])):
                parts = tuple(zip(present, (pick for _, pick in chosen), strict=True))
                name = ":".join(name for name, _ in chosen)
                out[term].append(Recipe(name, parts) if parts else INTERCEPT)
    return out


def _columns_of_factor(factor: Factor, values: Values, full: bool) -> list[tuple[str, Pick]]:
    """List the columns that one factor brings to a term, each as its name and its `Pick`.

    A numeric factor brings each of its columns. A categorical one brings the columns of its
    contrast if it names one, or else a dummy for each level, without the first unless `full`.
    """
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
    """Return one factor's part of a column on some `rows`: a dummy, a contrast or its numbers.

    `pick` is a `Level`, an array with a value for each level, or the number of a numeric column.
    """
    if isinstance(pick, Level):
        return values.on(rows) == pick.number
    if not isinstance(pick, int):
        return pick[values.on(rows)]
    return values.data[rows, pick] if values.support is None else values.on(rows)[:, 0]


def assemble(
    recipes: Sequence[Recipe], values: FactorValues, rows: Array | None, n_rows: int
) -> tuple[Array, Array, Array]:
    """Build a column for each recipe, on the `n_rows` positions `rows` (None for all rows).

    Returns the row-major matrix, and each column's least and greatest value. A chunk of rows at a
    time is built by columns in a buffer that fits the processor's cache, and then transposed.
    """
    matrix, buffer = np.empty((n_rows, len(recipes))), None
    low, high = np.full(len(recipes), np.inf), np.full(len(recipes), -np.inf)
    sources = [[(values[factor], pick) for factor, pick in recipe.parts] for recipe in recipes]
    for chunk in chunks(n_rows, len(recipes), least=_LEAST_ROWS):
        positions = chunk if rows is None else rows[chunk]
        # The first chunk is the longest. A column with no parts, the constant, keeps these ones.
        buffer = np.ones((len(recipes), chunk.stop)) if buffer is None else buffer
        columns = buffer[:, : chunk.stop - chunk.start]
        for column, parts in zip(columns, sources, strict=True):
            if parts:
                column[:] = part_on(*parts[0], positions)
            for part in parts[1:]:
                with np.errstate(over="ignore", invalid="ignore"):
                    column *= part_on(*part, positions)
        np.minimum(low, columns.min(axis=1), out=low)
        np.maximum(high, columns.max(axis=1), out=high)
        matrix[chunk] = columns.T
    return matrix, low, high
