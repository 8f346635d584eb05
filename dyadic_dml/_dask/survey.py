"""Finds each factor's type, levels and missing rows in every partition, and merges them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._formula.factors import Evaluator, FormulaState, is_column
from .._formula.parse import Factor
from .._formula.table import Table, refuse_numbers_as_text
from .._formula.transforms import TransformCall
from .._formula.values import Values, in_order, looks_single
from .._limits import LIMITS, check_limit
from .._linalg import Array
from .._messages import listing, warn
from ..exceptions import DataError, DataWarning, SpecificationError
from .rowwise import Probe, check_across, check_within, values_on

Result = TypeVar("Result")


@dataclass(frozen=True)
class Report:
    """One partition's description of a factor.

    `outline` has its width and levels but no data, and is None if all its values are missing.
    `gaps` flags the missing rows, packed as bits.
    """

    n_rows: int
    gaps: Array | None
    outline: Values | None = None
    reads: tuple[Any, ...] = ()
    probe: Probe | None = None
    #: Whether a column that it reads is a pandas categorical, whose levels have their own order.
    reads_categories: bool = False

    @property
    def missing(self) -> Array:
        """Flags for the partition's rows on which the factor is missing."""
        if self.gaps is None:
            return np.full(self.n_rows, self.outline is None)
        return np.unpackbits(self.gaps, count=self.n_rows).view(bool)


@dataclass(frozen=True)
class Formula:
    """What evaluating a model's factors needs. It travels to the workers."""

    #: Each factor, and the argument that named it.
    places: dict[Factor, str]
    outcome: Factor
    memory: FormulaState

    def evaluator(self, table: Table, rows: Array | None) -> Evaluator:
        """Make an evaluator of factors on some `rows` of a table, or on all if None."""
        return Evaluator(table, rows, self.memory.objects, self.memory)

    def values(self, factor: Factor, evaluator: Evaluator) -> Values:
        """Evaluate one factor on the evaluator's rows."""
        return evaluator(factor, self.places[factor], wide=factor == self.outcome)

    def on_table(self, factor: Factor, table: Table) -> Values:
        """Evaluate one factor on all rows of a table."""
        return self.values(factor, self.evaluator(table, None))

    def recoded(
        self, levels: Mapping[Factor, list[Any]], table: Table, rows: Array | None
    ) -> dict[Factor, Values]:
        """Evaluate every factor on some rows, coding categories by the whole data's `levels`."""
        evaluator = self.evaluator(table, rows)
        values = {factor: self.values(factor, evaluator) for factor in self.places}
        for factor, known in levels.items():
            if known != values[factor].levels:
                values[factor].recode(known)
        return values

    def survey(self, factors: Iterable[Factor], table: Table, rows: Array | None) -> list[Report]:
        """Describe each of the `factors` on some `rows` of one partition, or on all if None."""
        return [self._report(factor, table, rows) for factor in factors]

    def _report(self, factor: Factor, table: Table, rows: Array | None) -> Report:
        """Evaluate a factor on some `rows` of one partition, and describe it without its numbers.

        The report has the factor's width, levels and missing rows, and the columns that it reads. A
        factor that is code is also checked for dependence on other rows, and gives a sample of rows
        with which the client checks that across partitions.
        """
        evaluator = self.evaluator(table, rows)
        values = self._unless_empty(partial(self.values, factor, evaluator), factor, table, rows)
        if values is None:
            return Report(evaluator.n_rows, None)
        inputs, probe = evaluator.inputs[factor], None
        if values.levels is not None and values.width > LIMITS["terms or columns"]:
            refuse_numbers_as_text(factor.name, values.levels if values.is_text else [])
            check_limit("terms or columns", values.width, f"Give {factor.name} fewer levels.")
        if not is_column(factor, table):
            probe = check_within(factor, values, inputs, partial(self.on_table, factor))
        if values.missing is not None and values.missing.all():
            return Report(evaluator.n_rows, None)
        # A row of zeros says that its columns may turn out sparse. patsy's contrasts cannot travel.
        zeros = np.zeros((1, *values.data.shape[1:]), dtype=int)
        outline = replace(values, data=zeros, missing=None, contrast=None, support=None)
        outline.is_single = any(map(looks_single, inputs.values()))
        gaps = None if values.missing is None else np.packbits(values.missing)
        reads_categories = any(column.dtype == "category" for column in inputs.values())
        return Report(evaluator.n_rows, gaps, outline, tuple(inputs), probe, reads_categories)

    def next_transform_call(
        self, factor: Factor, table: Table, rows: Array | None
    ) -> TransformCall | None:
        """Return a partition's arguments to the factor's next stateful transform to be fitted.

        It is None if all are fitted, or if the partition has no values to give.
        """
        evaluator = self.evaluator(table, rows)
        ask = partial(evaluator.next_transform_call, factor, self.places[factor])
        return self._unless_empty(ask, factor, table, rows)

    def _unless_empty(
        self, run: Callable[[], Result], factor: Factor, table: Table, rows: Array | None
    ) -> Result | None:
        """Return ``run()``, which evaluates `factor` on some `rows` of a partition's `table`.

        A stateful transform such as a spline fails if a column that it reads is missing on all
        those rows. That is no fault of the whole data, so the result is then None. Other errors are
        raised.
        """
        try:
            return run()
        except SpecificationError:
            names = (name for name in table.names if name in factor.contents)
            chosen = slice(None) if rows is None else rows
            empty = any(table.column(name, "data").iloc[chosen].isna().all() for name in names)
            if empty and self.evaluator(table, rows).is_stateful(factor):
                return None
            raise

    def levels_used(
        self, factors: Iterable[Factor], table: Table, rows: Array | None
    ) -> list[list[Any]]:
        """List, for each categorical factor, the levels found on some `rows` of a partition."""
        evaluator = self.evaluator(table, rows)
        evaluated = (self.values(factor, evaluator) for factor in factors)
        return [[(values.levels or [])[k] for k in np.unique(values.data)] for values in evaluated]

    def row_values(self, factor: Factor, table: Table, rows: Array | None) -> Array:
        """Return a factor's numbers or levels on some `rows` of a partition, or NaN if missing."""
        evaluator = self.evaluator(table, rows)
        values = self._unless_empty(partial(self.values, factor, evaluator), factor, table, rows)
        if values is None:
            return np.full((evaluator.n_rows, 1), np.nan)
        return values_on(values, np.arange(evaluator.n_rows))

    def merged(self, factor: Factor, reports: Sequence[Report]) -> Values:
        """Merge the partitions' `reports` into a factor's width, levels and contrast, and no data.

        A factor is refused if its type differs among partitions, or its values depend on other
        rows.
        """
        outlines = [report.outline for report in reports if report.outline is not None]
        if not outlines:
            return Values(np.zeros((1, 1)))
        first = replace(outlines[0], is_single=any(outline.is_single for outline in outlines))
        # A factor must be categorical in all partitions, or have one number of columns in all.
        if len({outline.width if outline.levels is None else None for outline in outlines}) > 1:
            raise DataError(
                f"{factor.name!r} is not of one type in all partitions of the data. Give its "
                "columns one with astype()."
            )
        if probes := [report.probe for report in reports if report.probe]:
            together = check_across(factor, probes, partial(self.on_table, factor))
            first = replace(first, contrast=together.contrast)
        if first.levels is None:
            return first
        levels = _union([outline.levels or [] for outline in outlines])
        fixed = all(outline.fixed for outline in outlines)
        is_text = any(outline.is_text for outline in outlines)
        return replace(first, levels=levels, fixed=fixed, is_text=is_text)


def _union(lists: Sequence[list[Any]]) -> list[Any]:
    """Merge the partitions' lists of one factor's levels into a single list.

    If every list is sorted, so is the result. Otherwise they are categories with an order of their
    own: that of a list which has them all, or else the order in which they first appear. Every
    partition then codes its dummies by that list, so that all have the same columns.
    """
    levels = list(dict.fromkeys(level for listed in lists for level in listed))
    if any(isinstance(level, float) for listed in lists for level in listed):
        # One gap makes floats of a whole column of integers.
        levels = [float(level) if type(level) is int else level for level in levels]
    if all(listed == in_order(listed) for listed in lists):
        return in_order(levels)
    longest = max(lists, key=len)
    return longest if len(longest) == len(levels) else levels


def drop_unused_levels(
    factor: Factor, values: Values, reports: Sequence[Report], used: Sequence[list[Any]]
) -> None:
    """Keep in a factor's `values` only the levels that some partition's list in `used` has.

    Categories have an order, and partitions may disagree on it. The whole data then have no one
    order: pandas would find another, by how the files are read. So there is a warning if the
    `reports` disagree on the reference level, or on any of the order under another contrast.
    """
    kept = set().union(*used)
    values.levels = [level for level in values.levels or [] if level in kept]
    listed = (report.outline.levels or [] for report in reports if report.outline)
    n_decisive = 1 if values.contrast is None else None
    orders = {tuple(filter(kept.__contains__, levels))[:n_decisive] for levels in listed} - {()}
    is_named = getattr(values.contrast, "reference", None) in kept
    if len(orders) > 1 and not is_named and any(report.reads_categories for report in reports):
        warn(
            f"The partitions list different categories for {factor.name!r}, so their order and "
            f"the reference level may not be pandas'. The order used is {listing(values.levels)}. "
            "Choose it with C(..., levels=[...]), or give all partitions one CategoricalDtype.",
            DataWarning,
        )
