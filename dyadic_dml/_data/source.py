"""Where a formula's factors are evaluated and its columns built."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._design.assembled import Assembled
from .._formula.columns import Recipe
from .._formula.factors import Evaluator, FormulaState
from .._formula.parse import Factor
from .._formula.table import Table
from .._formula.values import FactorValues, Values, looks_single
from .._linalg import Array
from .columns import MemoryLimit, build_columns
from .kept_frame import GivenTable, KeptFrame
from .row_filter import RowFilter

#: Takes the names and Series that a fit asks for, and returns a table of the data that has them.
Reopener = Callable[[list[Any]], Table]


class Source(ABC):
    """The data and the caller's names, for one model. `prepare` calls the methods in this order."""

    table: Table
    memory_limit: MemoryLimit
    #: Set by `evaluate`: the formula's objects and transforms, and the columns each factor reads.
    memory: FormulaState
    reads: dict[Factor, list[str]]

    def rows_at_once(self, n_rows: int) -> int:
        """Return how many of `n_rows` rows are held together, and count for the `memory_limit`."""
        return n_rows

    @abstractmethod
    def evaluate(
        self, places: Mapping[Factor, str], outcome: Factor, row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        """Yield each factor's values. `places` names the argument that each came from.

        Stateful transforms, such as ``center``, come last. They are fitted on the rows that
        `row_filter` keeps when their turn comes.
        """

    @abstractmethod
    def keep_levels(self, values: FactorValues, row_filter: RowFilter) -> None:
        """Forget the levels that occur only in dropped rows."""

    @abstractmethod
    def variables(self, factors: Sequence[Factor], row_filter: RowFilter) -> dict[str, pd.Series]:
        """Return the data's columns that these factors read, on the filter's rows.

        A source whose rows are too many to hold here returns none.
        """

    @abstractmethod
    def build(
        self, recipes: list[Recipe], values: FactorValues, row_filter: RowFilter, sparse: Array
    ) -> Assembled:
        """Build the columns on the rows kept. Those numbered in `sparse` may be stored sparsely."""

    @abstractmethod
    def reopener(self) -> Reopener:
        """Return the function by which a model reads more columns later. It copies no values."""


class LocalSource(Source):
    """A table in this machine's memory."""

    table: GivenTable

    def __init__(self, data: Any, namespace: Mapping[str, Any], max_gb: float) -> None:
        self.table, self._namespace = GivenTable(data), namespace
        self.memory_limit = MemoryLimit(max_gb)

    def evaluate(
        self, places: Mapping[Factor, str], outcome: Factor, row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        """Yield each factor with its values, the stateful transforms such as ``center`` last.

        Those learn from the rows that `row_filter` keeps by then. `places` names the argument that
        each factor came from, for errors.
        """
        evaluate = Evaluator(self.table, row_filter.rows, self._namespace)
        for factor in sorted(places, key=evaluate.is_stateful):
            values = evaluate(factor, places[factor], row_filter.keep, wide=factor == outcome)
            values.is_single = any(map(looks_single, evaluate.inputs[factor].values()))
            yield factor, values
        self.memory, self._inputs = evaluate.memory, evaluate.inputs
        self.reads = {factor: list(map(str, columns)) for factor, columns in self._inputs.items()}

    def keep_levels(self, values: FactorValues, row_filter: RowFilter) -> None:
        """Forget the levels of categorical factors that occur only in dropped rows."""
        for factor_values in values.values():
            factor_values.keep_levels_of(row_filter.keep)

    def variables(self, factors: Sequence[Factor], row_filter: RowFilter) -> dict[str, pd.Series]:
        """Return, by name, the data's columns that these factors read when they were evaluated."""
        return {str(name): column for f in factors for name, column in self._inputs[f].items()}

    def build(
        self, recipes: list[Recipe], values: FactorValues, row_filter: RowFilter, sparse: Array
    ) -> Assembled:
        """Build the columns on the rows kept. Those numbered in `sparse` may be stored sparsely."""
        self._row_filter = row_filter
        return build_columns(recipes, values, row_filter.keep, sparse, self.memory_limit)

    def reopener(self) -> Reopener:
        """Return a `KeptFrame`, by which the model reads more columns of the user's frame later."""
        table, rows = self.table, self._row_filter
        chosen = np.zeros(len(table), dtype=bool)
        chosen[slice(None) if rows.rows is None else rows.rows] = True
        keys = frozenset(table.names_read)
        return KeptFrame(table.snapshot(), table.original, keys, chosen, rows.used())
