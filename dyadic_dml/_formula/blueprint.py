"""What is needed to build a model's columns again: for new rows, or with a variable changed."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import OUTCOME
from .._lazy_pickle import LazyPickle
from .._linalg import Array
from .._messages import listing
from ..exceptions import DataError
from .columns import INTERCEPT, Recipe, assemble
from .factors import Evaluator, FormulaState
from .locality import is_rowwise
from .parse import Factor
from .table import Table
from .values import Values, numbers


def _as_numbers(column: pd.Series) -> Array:
    """Flags, and categories that are numbers, as floats. Other columns stay as they are."""
    real = Real, np.bool_
    if column.dtype.kind in "bO" and all(isinstance(v, real) for v in column.dropna().unique()):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy()


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Each design column's recipe, each categorical factor's levels, and the `FormulaState`."""

    recipes: list[Recipe]
    levels: dict[Factor, list[Any]]
    memory: LazyPickle
    #: The variables that each factor reads. Files in format 1 lack them.
    reads: dict[Factor, list[str]] = field(default_factory=dict)

    def factors(self, cols: Iterable[int]) -> list[Factor]:
        return list(dict.fromkeys(factor for col in cols for factor, _ in self.recipes[col].parts))

    def variables(self, cols: Iterable[int]) -> list[str]:
        reads = (self.reads.get(factor, [factor.subject]) for factor in self.factors(cols))
        return list(dict.fromkeys(name for own in reads for name in own))

    def columns_with(self, variables: Iterable[str]) -> Array:
        """The regressors that depend on any of these."""
        wanted, regressors = set(variables), range(OUTCOME + 1, len(self.recipes))
        return np.array([c for c in regressors if not wanted.isdisjoint(self.variables([c]))], int)

    def available(self, table: Table) -> Array:
        """For each column, whether these new rows have its variables."""
        given = {str(name) for name in table.names}
        return np.array([all(f.contents & given for f, _ in r.parts) for r in self.recipes])

    def is_rowwise(self, cols: Iterable[int], names: Collection[Any]) -> bool:
        """Whether these columns can surely be built on one part of the rows at a time."""
        coded = [f for f in self.factors(cols) if not (f.literal or f.code in names)]
        objects = self.memory.get("the formula's functions")["objects"] if coded else {}
        return all(is_rowwise(factor, names, objects) for factor in coded)

    def evaluate(self, table: Table, factors: Sequence[Factor]) -> dict[Factor, Values]:
        """The factors on new rows, with the fit's levels and transforms."""
        simple = all(f.literal or f.code in table.names for f in factors)
        memory = FormulaState(**({} if simple else self.memory.get("the formula's functions")))
        evaluate = Evaluator(table, None, memory.objects, memory)
        return {f: self._recoded(f, self._found(f, evaluate, memory)) for f in factors}

    def _found(self, factor: Factor, evaluate: Evaluator, memory: FormulaState) -> Values:
        found = evaluate(factor, "the model", wide=True)
        if factor in self.levels or found.levels is None:
            return found
        # The fit had numbers here, and True + True is not 2.
        columns = {k: _as_numbers(v) for k, v in evaluate.inputs[factor].items()}
        again = Evaluator(Table(pd.DataFrame(columns)), None, memory.objects, memory)
        return again(factor, "the model", wide=True)

    def _recoded(self, factor: Factor, found: Values) -> Values:
        known = self.levels.get(factor)
        if known is None and found.levels is not None:
            if found.missing is not None and found.missing.all():
                return numbers(np.full((len(found.data), 1), np.nan))
            raise DataError(
                f"{factor.name!r} held numbers in the fit, but here has {listing(found.levels)}. "
                "Convert it with pd.to_numeric."
            )
        if known is not None and found.levels is None:
            codes, uniques = pd.factorize(found.data[:, 0])
            found.data, found.levels = codes, uniques.tolist()
        if found.levels is not None:
            present = found.data if found.missing is None else found.data[~found.missing]
            if new := {found.levels[k] for k in np.unique(present)} - set(known or []):
                raise DataError(
                    f"{factor.name!r} has values that the fit never saw: "
                    f"{listing(sorted(new, key=str))}. Leave those rows out."
                )
            found.recode(known or [])
        return found

    def build(self, table: Table, cols: Array) -> tuple[Array, Array]:
        """New rows with the columns `cols` filled in, and which of them are complete."""
        wanted, complete = set(cols.tolist()), np.ones(len(table), dtype=bool)
        recipes = [r if k in wanted else INTERCEPT for k, r in enumerate(self.recipes)]
        values = self.evaluate(table, self.factors(wanted))
        for missing in (found.missing for found in values.values() if found.missing is not None):
            complete &= ~missing
        return assemble(recipes, values, None, len(table))[0], complete
