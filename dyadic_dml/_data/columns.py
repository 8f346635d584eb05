"""From terms to named columns, and from those to one matrix."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import patsy

from .._linalg.matrices import Array
from .._rows.tuning import chunks
from ..exceptions import SpecificationError
from .factors import Values
from .parse import Factor, Term


@dataclass(frozen=True, eq=False)
class Recipe:
    """A column: the product of its parts, each a factor's column or a value for each level."""

    name: str
    parts: tuple[tuple[Factor, int | Array], ...] = ()

    @property
    def term(self) -> str:
        return ":".join(factor.name for factor, _ in self.parts) or self.name


INTERCEPT = Recipe("Intercept")


def listed_columns(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[Recipe]:
    """Columns named in a list: numbers and flags as they are, others as dummies."""
    recipes = []
    for (factor,) in terms:
        found = values[factor]
        if found.levels is None:
            recipes.append(Recipe(factor.name, ((factor, 0),)))
            continue
        for k, level in enumerate(found.levels[1:], 1):
            name = factor.name if found.is_bool else f"{factor.name}[T.{level}]"
            recipes.append(Recipe(name, ((factor, 1.0 * (np.arange(found.width) == k)),)))
    return recipes


def formula_columns(terms: Sequence[Term], values: Mapping[Factor, Values]) -> list[Recipe]:
    """A formula's columns, with patsy's names, order and contrasts.

    patsy is shown one stand-in row per factor, which is all that it needs to choose the coding.
    """
    factors = {factor.name: factor for term in terms for factor in term}
    if all(values[f].levels is None and values[f].width == 1 for f in factors.values()):
        return [
            Recipe(":".join(f.name for f in term), tuple((f, 0) for f in term))
            if term
            else INTERCEPT
            for term in sorted(terms, key=bool)
        ]
    row = {name: _stand_in(values[factor]) for name, factor in factors.items()}
    stand_ins = [patsy.Term([patsy.LookupFactor(f.name) for f in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [stand_ins], lambda: iter([row]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise SpecificationError(f"A categorical term cannot be coded: {error}") from None
    all_parts: list[tuple[tuple[Factor, int | Array], ...]] = []
    for subterm in itertools.chain.from_iterable(info.term_codings.values()):
        choices = []
        for stand_in in subterm.factors:
            factor, contrast = factors[stand_in.name()], subterm.contrast_matrices.get(stand_in)
            picks = range(values[factor].width) if contrast is None else contrast.matrix.T
            choices.append([(factor, pick) for pick in picks])
        # In patsy's order the leftmost factor varies fastest.
        all_parts.extend(parts[::-1] for parts in itertools.product(*choices[::-1]))
    return [
        Recipe(name, parts) if parts else INTERCEPT
        for name, parts in zip(info.column_names, all_parts, strict=True)
    ]


def _stand_in(values: Values) -> object:
    if values.levels is None:
        return np.zeros((1, values.width))
    return patsy.builtins.C(values.levels[:1], values.contrast, values.levels)


def assemble(
    recipes: Sequence[Recipe], values: Mapping[Factor, Values], rows: Array | None, n_rows: int
) -> tuple[Array, Array, Array]:
    """The row-major matrix of the rows `rows` (None for all), and each column's range."""
    matrix = np.empty((n_rows, len(recipes)))
    low, high = np.full(len(recipes), np.inf), np.full(len(recipes), -np.inf)
    sources = [
        [
            (values[factor].data[:, pick], None)
            if isinstance(pick, int)
            else (values[factor].data, pick)
            for factor, pick in recipe.parts
        ]
        for recipe in recipes
    ]
    buffer = None
    for part in chunks(n_rows, len(recipes), least=1200):
        where = part if rows is None else rows[part]
        buffer = np.ones((len(recipes), part.stop)) if buffer is None else buffer
        piece = buffer[:, : part.stop - part.start]
        for out, parts in zip(piece, sources, strict=True):
            for k, (data, lookup) in enumerate(parts):
                column = data[where] if lookup is None else lookup[data[where]]
                if k:
                    with np.errstate(over="ignore", invalid="ignore"):
                        out *= column
                else:
                    out[:] = column
        np.minimum(low, piece.min(axis=1), out=low)
        np.maximum(high, piece.max(axis=1), out=high)
        matrix[part] = piece.T
    return matrix, low, high
