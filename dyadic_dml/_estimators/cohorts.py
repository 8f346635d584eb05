"""A staggered treatment's cohorts, and its cells: one for each cohort and period."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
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
    def of(cls, cohort: Array, period: Array, n_periods: int, with_earlier: bool) -> "Cells":
        """From each row's cohort (`n_periods` if it has none) and period.

        `with_earlier` gives a cohort's earlier periods cells too, but for the last that it has.
        """
        has_cell = period >= cohort
        if with_earlier:
            last = np.full(n_periods + 1, -1)
            np.maximum.at(last, cohort[~has_cell], period[~has_cell])
            has_cell = (period != last[cohort]) & (cohort < n_periods)
        keys, codes = np.unique(
            np.append(-1, np.where(has_cell, cohort * n_periods + period, -1)), return_inverse=True
        )
        return cls(codes[1:], *np.divmod(keys, n_periods))

    @property
    def treated(self) -> Array:
        return (self.period >= self.cohort) & (self.cohort >= 0)


class Cohorts(NamedTuple):
    """For each row that a model uses."""

    #: Its pair's first treated period, or the number of periods if it has none.
    start: Array
    #: By reason, flags for the rows to leave out.
    left_out: dict[str, Array]
    #: The number of other pairs that may have started earlier, in a row that cannot show it.
    n_unsure: int


def units_of(design: Design, panel: Panel) -> Array:
    """Each row's pair, as the absorbed effects divide them: by direction, say, or by product."""
    terms, time = design.effects.terms if design.effects else [], panel.name
    period = panel.period[panel.used]
    in_period = [
        all(lies_within(end[:, None], size, period) for end in codes.T) for codes, size in terms
    ]
    units = [
        panel.levels(k) + 1
        for k, (codes, size) in enumerate(terms)
        if lies_within(codes, size, design.network.pair) and not in_period[k]
    ]
    if not units or not any(in_period):
        lacks = f"effects for each {time}" if units else "pair effects that last over time"
        raise SpecificationError(
            f"fit_staggered needs absorbed {lacks}, as in "
            f'"y ~ d | exporter^{time} + importer^{time} + exporter^importer".'
        )
    return reduce(crossed, units)


def find_cohorts(treatment: Array, unit: Array, panel: Panel) -> Cohorts:
    """From all the panel's rows. `treatment` is NaN where it is not known."""
    period, used, never = panel.period, panel.used, len(panel.labels)

    def first(rows: Array) -> Array:
        """For each row, its pair's first period among the flagged rows."""
        out = np.full(unit.max() + 1, never)
        np.minimum.at(out, unit[rows], period[rows])
        return out[unit]

    def last(rows: Array) -> Array:
        out = np.full(unit.max() + 1, -1)
        np.maximum.at(out, unit[rows], period[rows])
        return out[unit]

    on, off = (treatment == 1) & panel.dated, (treatment == 0) & panel.dated
    slot = crossed(unit, period + 1)
    if np.isin(slot[on & used], slot[off & used]).any():
        raise DataError(
            "The treatment differs between rows of one pair and period. Absorb pair effects that "
            "tell those rows apart, such as exporter^importer or exporter^importer^product."
        )
    # Dropped rows that contradict their pair's others are of something else, such as a product.
    trusted = used | ~np.isin(unit, unit[on & np.isin(slot, slot[off])])
    on, off = on & trusted, off & trusted
    start = first(on)
    always = first(used) >= start
    ends = (last(off & (period <= last(used))) > start) & ~always
    before = last(off & (period < start))
    hidden = ~on & (treatment != 0) & ((period < 0) | (before < period) & (period < start))
    unsure = hidden & (start - before > 1) & (start <= last(used)) & ~always & ~ends
    left_out = {FROM_THE_START: always[used], ENDS: ends[used]}
    return Cohorts(start[used], left_out, len(np.unique(unit[unsure])))
