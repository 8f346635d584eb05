"""Builds a model's design from a Dask DataFrame, with the same coding in every partition."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from .._data.columns import MemoryLimit, build_columns
from .._data.prepare import Request, places_of, read_terms
from .._data.row_filter import RowFilter
from .._data.source import Reopener, Source
from .._design.assembled import Arrays
from .._formula.columns import Recipe
from .._formula.factors import Evaluator, FormulaState, is_column
from .._formula.locality import is_rowwise
from .._formula.parse import Factor
from .._formula.table import Table, is_dask
from .._formula.transforms import learn
from .._formula.values import Values, levels_of
from .._linalg import Array
from ..exceptions import DataError, SpecificationError
from .matrix import FEW, Blocks
from .parts import Scheduler
from .rowwise import check_settings, check_whole, values_on
from .survey import Formula, levels_used, merged, next_transform_call, row_values, survey
from .table import DaskTable, empty_table, reopened

_DATA = np.ndarray, pd.Series, pd.DataFrame
_PARTITION = "A partition of the design", "Cut the data into more with repartition()."
NO_CLIENT = (
    "With no Dask client running, the design stays in this process. It",
    "Start a dask.distributed.Client first, or raise max_gb=.",
)


class DaskSource(Source):
    """A Dask DataFrame as a model's data.

    The `Values` that it yields have each factor's width, levels and missing rows. The numbers
    themselves stay on the workers.
    """

    table: DaskTable

    def __init__(
        self, data: Any, request: Request, namespace: Mapping[str, Any], max_gb: float
    ) -> None:
        check_frame(data)
        scheduler = Scheduler(data)
        self._distributed = scheduler.is_distributed
        self.memory_limit = MemoryLimit(max_gb, *(_PARTITION if self._distributed else NO_CLIENT))
        places = places_of(request.sides, *read_terms(request.sides))
        self.memory = FormulaState(objects_named(places, data, namespace))
        words = {word for f in places for word in ([f.code] if f.literal else f.contents)}
        nodes = request.nodes if isinstance(request.nodes, Sequence | pd.Index) else []
        others = [*nodes[:2], request.weights, request.subset, request.offset, request.exposure]
        # An object may be a column's name, for Q().
        given = [*others, request.by, *self.memory.objects.values()]
        wanted = words | {name for name in given if isinstance(name, str)}
        if not self._distributed:
            self.memory_limit.check(len(data), size := len(wanted.intersection(data.columns)), size)
        self.table = DaskTable(data, wanted, others, scheduler)
        self._reopener = partial(reopened, self.table, self.table.stamps())
        for name, value in self.memory.objects.items():
            _check_travels(name, value, len(self.table))

    def reopener(self) -> Reopener:
        return self._reopener

    def rows_at_once(self, n_rows: int) -> int:
        return min(n_rows, max(self.table.sizes)) if self._distributed else n_rows

    def evaluate(
        self, places: Mapping[Factor, str], outcome: Factor, row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        self._formula, self.reads = Formula(dict(places), outcome, self.memory), {}
        #: The factors that were checked on all rows together, and how many rows there were.
        self._checked: dict[Factor, int] = {}
        evaluator = Evaluator(self.table, None, self.memory.objects)
        stateful = list(filter(evaluator.is_stateful, places))
        yield from self._surveyed([f for f in places if f not in stateful], row_filter)
        for factor in stateful:
            self._learn(factor, row_filter)
            yield from self._surveyed([factor], row_filter)
        # The columns are built from the rows that are left, which may give other values.
        for factor, n_rows in self._checked.items():
            if n_rows > row_filter.keep.sum():
                self._check_whole(factor, row_filter, row_filter.used())

    def _check_whole(self, factor: Factor, row_filter: RowFilter, used: Array) -> None:
        """Evaluate it here, as for data in memory, on the columns that it reads."""
        names = [name for name in self.table.names if str(name) in self.reads[factor]]
        table = self.table.gathered(names)
        found = self._formula.values(factor, self._formula.evaluator(table, row_filter.rows))
        rows = np.flatnonzero(used if row_filter.rows is None else used[row_filter.rows])
        whole = values_on(found, rows)
        check_whole(factor, whole, self.table.map(partial(row_values, self._formula, factor), used))

    def _surveyed(
        self, factors: list[Factor], row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        keep, used = row_filter.keep.copy(), row_filter.used()
        by_partition = self.table.map(partial(survey, self._formula, factors), used)
        for factor, reports in zip(factors, zip(*by_partition, strict=True), strict=True):
            found = merged(self._formula, factor, reports)
            self.reads[factor] = [str(name) for name in max((r.reads for r in reports), key=len)]
            if self.reads[factor] and not is_rowwise(factor, self.table.names, self.memory.objects):
                self._check_whole(factor, row_filter, used)
                self._checked[factor] = int(keep.sum())
            found.missing = np.zeros(len(keep), dtype=bool)
            found.missing[keep] = np.concatenate([report.missing for report in reports])
            yield factor, found
            found.missing = None

    def _learn(self, factor: Factor, row_filter: RowFilter) -> None:
        """Fit the factor's stateful transforms on the client, the innermost first."""
        states = self.memory.transforms.setdefault(factor.code, [])
        teach = partial(next_transform_call, self._formula, factor)
        while calls := list(filter(None, self.table.map(teach, row_filter.used()))):
            check_settings(factor, calls)
            try:
                states.append(learn([call for call in calls if call.usable.any()] or calls))
            except Exception as error:
                raise SpecificationError(
                    f"{factor.code!r} failed with {type(error).__name__}: {error}."
                ) from error

    def keep_levels(self, values: Mapping[Factor, Values], row_filter: RowFilter) -> None:
        factors = [f for f, found in values.items() if found.levels and not found.fixed]
        if factors:
            found = self.table.map(partial(levels_used, self._formula, factors), row_filter.used())
            for factor, lists in zip(factors, zip(*found, strict=True), strict=True):
                used = set().union(*lists)
                values[factor].levels = [v for v in values[factor].levels or [] if v in used]

    def variables(self, factors: Sequence[Factor], row_filter: RowFilter) -> dict[str, pd.Series]:
        wanted = {name for factor in factors for name in self.reads[factor]}
        names = [name for name in self.table.names if str(name) in wanted and len(wanted) <= FEW]
        return {str(name): row_filter.select(self.table.column(name, "data")) for name in names}

    def build(
        self,
        recipes: list[Recipe],
        values: Mapping[Factor, Values],
        row_filter: RowFilter,
        sparse: Array,
    ) -> Blocks:
        build = partial(
            _build, self._formula, levels_of(values), recipes, sparse, self.memory_limit
        )
        if not self._distributed:
            self.memory_limit.check(int(row_filter.keep.sum()), len(recipes), len(recipes) - 2)
        parts = self.table.derive(build, row_filter.used())
        self.table.release()
        found = parts.map(parts.each(lambda block: (len(block.dense), *block.ranges)))
        sizes, low, high = zip(*found, strict=True)
        return Blocks(parts, sizes, (np.min(low, axis=0), np.max(high, axis=0)))


def check_frame(data: Any) -> None:
    if not hasattr(data, "columns"):
        raise DataError(f"data is a Dask {type(data).__name__}. Give a Dask DataFrame.")


def objects_named(
    places: Mapping[Factor, str], data: Any, namespace: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's objects that the factors use. A name that is not known is an error."""
    empty = empty_table(data)
    evaluator, objects = Evaluator(empty, None, namespace), {}
    for factor, where in places.items():
        if is_column(factor, empty):
            empty.check_name(factor.code, where)
            continue
        for name, is_called in evaluator.check_names(factor, where).items():
            outside = name not in ("C", "Q") if is_called else name not in empty.names
            if outside and name in namespace:
                objects[name] = namespace[name]
    return objects


def _check_travels(name: str, value: Any, n_rows: int) -> None:
    """Refuse an object of the caller's that cannot be sent to the workers."""
    if is_dask(value) or (isinstance(value, _DATA) and value.shape[:1] == (n_rows,)):
        raise SpecificationError(
            f"{name!r} in the formula is data outside the Dask DataFrame, so it cannot follow the "
            "partitions. Make it a column of the data."
        )
    try:
        cloudpickle.dumps(value)
    except Exception as error:
        raise SpecificationError(
            f"{name!r} in the formula cannot be sent to Dask's workers. Write it out in the "
            "formula, or make the term a column of the data."
        ) from error


def _build(
    formula: Formula,
    levels: Mapping[Factor, list[Any]],
    recipes: list[Recipe],
    sparse: Array,
    memory_limit: MemoryLimit,
    table: Table,
    rows: Array | None,
) -> Arrays:
    values = formula.recoded(levels, table, rows)
    every = np.ones(len(table) if rows is None else len(rows), dtype=bool)
    return build_columns(recipes, values, every, sparse, memory_limit)
