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
from ..exceptions import DataError, SpecificationError
from .rowwise import Probe, check_across, check_within, values_on

Result = TypeVar("Result")


@dataclass(frozen=True)
class Formula:
    """What evaluating a model's factors needs. It travels to the workers."""

    #: Each factor, and the argument that named it.
    places: dict[Factor, str]
    outcome: Factor
    memory: FormulaState

    def evaluator(self, table: Table, rows: Array | None) -> Evaluator:
        return Evaluator(table, rows, self.memory.objects, self.memory)

    def values(self, factor: Factor, evaluator: Evaluator) -> Values:
        return evaluator(factor, self.places[factor], wide=factor == self.outcome)

    def on(self, factor: Factor, table: Table) -> Values:
        return self.values(factor, self.evaluator(table, None))

    def recoded(
        self, levels: Mapping[Factor, list[Any]], table: Table, rows: Array | None
    ) -> dict[Factor, Values]:
        """Every factor on some rows, with the whole data's `levels`."""
        evaluator = self.evaluator(table, rows)
        values = {factor: self.values(factor, evaluator) for factor in self.places}
        for factor, known in levels.items():
            if known != values[factor].levels:
                values[factor].recode(known)
        return values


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

    @property
    def missing(self) -> Array:
        if self.gaps is None:
            return np.full(self.n_rows, self.outline is None)
        return np.unpackbits(self.gaps, count=self.n_rows).view(bool)


def survey(
    formula: Formula, factors: Iterable[Factor], table: Table, rows: Array | None
) -> list[Report]:
    return [_report(formula, factor, table, rows) for factor in factors]


def _report(formula: Formula, factor: Factor, table: Table, rows: Array | None) -> Report:
    evaluator = formula.evaluator(table, rows)
    found = _unless_empty(partial(formula.values, factor, evaluator), formula, factor, table, rows)
    if found is None:
        return Report(evaluator.n_rows, None)
    inputs, probe = evaluator.inputs[factor], None
    if found.levels is not None and found.width > LIMITS["terms or columns"]:
        refuse_numbers_as_text(factor.name, found.levels if found.is_text else [])
        check_limit("terms or columns", found.width, f"Give {factor.name} fewer levels.")
    if not is_column(factor, table):
        probe = check_within(factor, found, inputs, lambda some: formula.on(factor, some))
    if found.missing is not None and found.missing.all():
        return Report(evaluator.n_rows, None)
    # A row of zeros says that its columns may turn out sparse. patsy's contrasts cannot travel.
    zeros = np.zeros((1, *found.data.shape[1:]), dtype=int)
    outline = replace(found, data=zeros, missing=None, contrast=None, support=None)
    outline.is_single = any(map(looks_single, inputs.values()))
    gaps = None if found.missing is None else np.packbits(found.missing)
    return Report(evaluator.n_rows, gaps, outline, tuple(inputs), probe)


def next_transform_call(
    formula: Formula, factor: Factor, table: Table, rows: Array | None
) -> TransformCall | None:
    evaluator = formula.evaluator(table, rows)
    ask = partial(evaluator.next_transform_call, factor, formula.places[factor])
    return _unless_empty(ask, formula, factor, table, rows)


def _unless_empty(
    run: Callable[[], Result], formula: Formula, factor: Factor, table: Table, rows: Array | None
) -> Result | None:
    """None if a transform fails where its column is all missing, as a spline does."""
    try:
        return run()
    except SpecificationError:
        columns = (table.column(name, "data") for name in table.names if name in factor.contents)
        empty = any((own if rows is None else own.iloc[rows]).isna().all() for own in columns)
        if empty and formula.evaluator(table, rows).is_stateful(factor):
            return None
        raise


def levels_used(
    formula: Formula, factors: Iterable[Factor], table: Table, rows: Array | None
) -> list[list[Any]]:
    evaluator = formula.evaluator(table, rows)
    found = (formula.values(factor, evaluator) for factor in factors)
    return [[(own.levels or [])[k] for k in np.unique(own.data)] for own in found]


def row_values(formula: Formula, factor: Factor, table: Table, rows: Array | None) -> Array:
    evaluator = formula.evaluator(table, rows)
    found = _unless_empty(partial(formula.values, factor, evaluator), formula, factor, table, rows)
    every = np.arange(evaluator.n_rows)
    return np.full((len(every), 1), np.nan) if found is None else values_on(found, every)


def merged(formula: Formula, factor: Factor, reports: Sequence[Report]) -> Values:
    """The factor's width, levels and contrast over all partitions, with no data."""
    outlines = [report.outline for report in reports if report.outline is not None]
    if not outlines:
        return Values(np.zeros((1, 1)))
    first = replace(outlines[0], is_single=any(own.is_single for own in outlines))
    if len({own.width if own.levels is None else None for own in outlines}) > 1:
        raise DataError(
            f"{factor.name!r} is not of one type in all partitions of the data. Give its columns "
            "one with astype()."
        )
    if probes := [report.probe for report in reports if report.probe]:
        together = check_across(factor, probes, lambda some: formula.on(factor, some))
        first = replace(first, contrast=together.contrast)
    if first.levels is None:
        return first
    levels = _union([own.levels or [] for own in outlines])
    fixed, is_text = all(own.fixed for own in outlines), any(own.is_text for own in outlines)
    return replace(first, levels=levels, fixed=fixed, is_text=is_text)


def _union(lists: Sequence[list[Any]]) -> list[Any]:
    """Sorted if each list is; otherwise they are categories, which have an order of their own."""
    levels = list(dict.fromkeys(level for own in lists for level in own))
    if any(isinstance(level, float) for own in lists for level in own):
        # One gap makes floats of a whole column of integers.
        levels = [float(level) if type(level) is int else level for level in levels]
    if all(own == in_order(own) for own in lists):
        return in_order(levels)
    longest = max(lists, key=len)
    return longest if len(longest) == len(levels) else levels
