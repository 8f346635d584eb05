"""Builds a model's design from a Dask DataFrame, with the same coding in every partition."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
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
from ..exceptions import SpecificationError
from .matrix import FEW, PartitionedArrays
from .parts import Scheduler
from .rowwise import check_settings, check_whole, values_on
from .survey import Formula, Report, drop_unused_levels
from .table import DaskTable, empty_table, reopened

_DATA_TYPES = np.ndarray, pd.Series, pd.DataFrame
#: What an error about memory calls the design, and its remedy: with a client, and without one.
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
        """Check the request's names, and load onto the workers the columns that it may read."""
        places = places_of(request.sides, *read_terms(request.sides))
        self.memory = FormulaState(objects_named(places, data, namespace))
        scheduler = Scheduler(data)
        self._distributed = scheduler.is_distributed
        self.memory_limit = MemoryLimit(max_gb, *(_PARTITION if self._distributed else NO_CLIENT))
        nodes = request.nodes if isinstance(request.nodes, Sequence | pd.Index) else []
        others = [*nodes[:2], request.weights, request.subset, request.offset, request.exposure]
        wanted = possible_columns(places, [*others, request.by, *self.memory.objects.values()])
        if not self._distributed:
            n_columns = len(wanted.intersection(data.columns))
            self.memory_limit.check(len(data), n_columns, n_columns)
        self.table = DaskTable(data, wanted, others, scheduler)
        self._reopener = partial(reopened, self.table, self.table.stamps())
        for name, value in self.memory.objects.items():
            _check_travels(name, value, len(self.table))

    def reopener(self) -> Reopener:
        return self._reopener

    def rows_at_once(self, n_rows: int) -> int:
        """Return how many rows one process must hold: a partition's on a cluster, or else all."""
        return min(n_rows, max(self.table.sizes)) if self._distributed else n_rows

    def evaluate(
        self, places: Mapping[Factor, str], outcome: Factor, row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        """Yield each factor's width, levels and missing rows, with the stateful transforms last."""
        self._formula, self.reads = Formula(dict(places), outcome, self.memory), {}
        #: The factors that were checked on all rows together, and how many rows there were.
        self._checked: dict[Factor, int] = {}
        self._reports: dict[Factor, list[Report]] = {}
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
        """Refuse a factor whose values by partition differ from its values on all rows together.

        A lag or a group's mean would. The columns that the factor reads are brought to this
        process, and it is evaluated as for data in memory. The rows flagged in `used` are compared.
        """
        names = [name for name in self.table.names if str(name) in self.reads[factor]]
        table = self.table.gathered(names)
        values = self._formula.values(factor, self._formula.evaluator(table, row_filter.rows))
        rows = np.flatnonzero(used if row_filter.rows is None else used[row_filter.rows])
        whole = values_on(values, rows)
        check_whole(factor, whole, self.table.map(partial(self._formula.row_values, factor), used))

    def _surveyed(
        self, factors: list[Factor], row_filter: RowFilter
    ) -> Iterator[tuple[Factor, Values]]:
        """Evaluate the `factors` in each partition, and yield each with a summary of its values.

        The summary has the width, the levels and flags for the missing rows, but no numbers. The
        flags are freed once the caller has dropped those rows. Code that is not known to work row
        by row is checked against all rows together.
        """
        keep, used = row_filter.keep.copy(), row_filter.used()
        by_partition = self.table.map(partial(self._formula.survey, factors), used)
        for factor, reports in zip(factors, zip(*by_partition, strict=True), strict=True):
            values = self._formula.merged(factor, reports)
            self._reports[factor] = [replace(report, gaps=None) for report in reports]
            self.reads[factor] = [str(name) for name in max((r.reads for r in reports), key=len)]
            if self.reads[factor] and not is_rowwise(factor, self.table.names, self.memory.objects):
                self._check_whole(factor, row_filter, used)
                self._checked[factor] = int(keep.sum())
            values.missing = np.zeros(len(keep), dtype=bool)
            values.missing[keep] = np.concatenate([report.missing for report in reports])
            yield factor, values
            values.missing = None

    def _learn(self, factor: Factor, row_filter: RowFilter) -> None:
        """Fit a factor's stateful transforms, such as ``center``, on the rows of all partitions.

        Each partition sends the arguments of the next transform that is not yet fitted, so nested
        ones are fitted from the innermost out. Their states go into the formula's memory.
        """
        states = self.memory.transforms.setdefault(factor.code, [])
        next_call = partial(self._formula.next_transform_call, factor)
        while calls := list(filter(None, self.table.map(next_call, row_filter.used()))):
            check_settings(factor, calls)
            try:
                states.append(learn([call for call in calls if call.usable.any()] or calls))
            except Exception as error:
                raise SpecificationError(
                    f"{factor.code!r} failed with {type(error).__name__}: {error}."
                ) from error

    def keep_levels(self, values: Mapping[Factor, Values], row_filter: RowFilter) -> None:
        """Forget the levels that occur only in dropped rows."""
        if factors := [f for f in values if values[f].levels and not values[f].fixed]:
            used = self.table.map(partial(self._formula.levels_used, factors), row_filter.used())
            for factor, lists in zip(factors, zip(*used, strict=True), strict=True):
                drop_unused_levels(factor, values[factor], self._reports[factor], lists)

    def variables(self, factors: Sequence[Factor], row_filter: RowFilter) -> dict[str, pd.Series]:
        """Bring the columns that the `factors` read to this process, or none if over `FEW`."""
        wanted = {name for factor in factors for name in self.reads[factor]}
        names = [name for name in self.table.names if str(name) in wanted and len(wanted) <= FEW]
        return {str(name): row_filter.select(self.table.column(name, "data")) for name in names}

    def build(
        self,
        recipes: list[Recipe],
        values: Mapping[Factor, Values],
        row_filter: RowFilter,
        sparse: Array,
    ) -> PartitionedArrays:
        """Build the design's columns in each partition, and free the data that they came from."""
        formula, levels, memory_limit = self._formula, levels_of(values), self.memory_limit

        def build_partition(table: Table, rows: Array | None) -> Arrays:
            """Build the design's columns on some `rows` of a partition, or on all if None."""
            all_rows = np.ones(len(table) if rows is None else len(rows), dtype=bool)
            recoded = formula.recoded(levels, table, rows)
            return build_columns(recipes, recoded, all_rows, sparse, memory_limit)

        if not self._distributed:
            self.memory_limit.check(int(row_filter.keep.sum()), len(recipes), len(recipes) - 2)
        parts = self.table.derive(build_partition, row_filter.used())
        self.table.release()
        outlines = parts.map_all(lambda arrays: (len(arrays.dense), *arrays.ranges))
        sizes, low, high = zip(*outlines, strict=True)
        return PartitionedArrays(parts, sizes, (np.min(low, axis=0), np.max(high, axis=0)))


def possible_columns(factors: Iterable[Factor], given: Iterable[Any]) -> set[Any]:
    """Collect every name that may be a column which the model reads, so that no other is loaded.

    Those are the words in the `factors`, and the strings among the keywords and objects `given`.
    An object of the caller's may hold a column's name, for ``Q()``.
    """
    words = {word for f in factors for word in ([f.code] if f.literal else f.contents)}
    return words | {name for name in given if isinstance(name, str)}


def objects_named(
    places: Mapping[Factor, str], data: Any, namespace: Mapping[str, Any]
) -> dict[str, Any]:
    """Collect the objects of the caller's `namespace` that a formula uses, to send to the workers.

    `places` maps each factor to the argument that named it. A column of `data` hides an object of
    its name, unless the name is called. A name that is neither is an error.
    """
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
    """Refuse an object that a formula names, if it cannot be sent to Dask's workers.

    It must be picklable, and must not be data with an entry for each of the frame's `n_rows` rows.
    """
    if is_dask(value) or (isinstance(value, _DATA_TYPES) and value.shape[:1] == (n_rows,)):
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
