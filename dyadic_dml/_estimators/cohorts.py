"""A staggered treatment's cohorts, and its cells: one for each cohort and period."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._design.design import Design
from .._design.network import crossed
from .._fixef.nesting import lies_within
from .._linalg import Array
from ..exceptions import DataError, SpecificationError

#: Why rows are left out.
FROM_THE_START, ENDS = "in pairs treated from their first period", "in pairs whose treatment ends"


@dataclass(frozen=True)
class Cells:
    """Cell 0 has the rows that the others are compared with."""

    #: Each row's cell.
    codes: Array
    #: Each cell's cohort and period, as places among the periods. Those of cell 0 mean nothing.
    cohort: Array
    period: Array

    @classmethod
    def of(cls, cohort: Array, period: Array, with_earlier: bool) -> "Cells":
        """From each row's cohort (past the last period if it has none) and period.

        `with_earlier` gives a cohort's earlier periods cells too, but for the last that it has.
        """
        size = int(max(cohort.max(), period.max())) + 1
        has_cell = period >= cohort
        if with_earlier:
            last = np.full(size, -1)
            np.maximum.at(last, cohort[~has_cell], period[~has_cell])
            has_cell = (period != last[cohort]) & np.isin(cohort, cohort[has_cell])
        keys, codes = np.unique(
            np.append(-1, np.where(has_cell, cohort * size + period, -1)), return_inverse=True
        )
        return cls(codes[1:], *np.divmod(keys, size))

    @property
    def treated(self) -> Array:
        return (self.period >= self.cohort) & (self.cohort >= 0)


def units_of(design: Design, period: Array, time: str) -> Array:
    """Each row's pair, as the absorbed effects divide them: by direction, say, or by product."""
    terms = design.effects.terms if design.effects else []
    in_period = [
        all(lies_within(end[:, None], size, period) for end in codes.T) for codes, size in terms
    ]
    units = [
        codes[:, 0]
        for (codes, size), passing in zip(terms, in_period, strict=True)
        if lies_within(codes, size, design.network.pair) and not passing
    ]
    if not units or not any(in_period):
        lacks = f"effects for each {time}" if units else "pair effects that last over time"
        raise SpecificationError(
            f"fit_staggered needs absorbed {lacks}, as in "
            f'"y ~ d | exporter^{time} + importer^{time} + exporter^importer".'
        )
    return reduce(crossed, units)


def find_cohorts(treated: Array, unit: Array, period: Array) -> tuple[Array, dict[str, Array]]:
    """Each row's first treated period (past the last if none), and flags for rows to leave out."""
    together = crossed(unit, period)
    if not lies_within(together[:, None], together.max() + 1, 1 * treated):
        raise DataError(
            "The treatment differs between rows of one pair and period. Absorb pair effects that "
            "tell those rows apart, such as exporter^importer or exporter^importer^product."
        )
    first, start = np.full((2, unit.max() + 1), period.max() + 1)
    np.minimum.at(first, unit, period)
    np.minimum.at(start, unit[treated], period[treated])
    always = (start == first)[unit]
    ends = np.isin(unit, unit[~treated & (period > start[unit])]) & ~always
    return start[unit], {FROM_THE_START: always, ENDS: ends}
