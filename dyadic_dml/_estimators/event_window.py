"""Which of an event study's cells are reported and averaged."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._data.panel import Panel
from .._linalg import Array
from .._messages import check_choice, check_count
from ..exceptions import EstimationError, SpecificationError
from .cohorts import Cells

#: By the value of ``comparison``: whether a cohort's earlier periods get effects.
COMPARISONS = {"not yet": False, "never": True}


def check_window(window: Any) -> tuple[float, float]:
    """Return the first and last time since treatment in ``window=``. None is an open end."""
    ends = [None, None] if window is None else window
    if isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2:
        first = -np.inf if ends[0] is None else ends[0]
        last = np.inf if ends[1] is None else ends[1]
        if isinstance(first, Real) and isinstance(last, Real) and float(first) <= float(last):
            return float(first), float(last)
    raise SpecificationError(
        f"window={window!r} must be the first and last time since treatment, as in (-8, 12). With "
        "dates, count periods."
    )


def in_window(since: Array, window: Any) -> Array:
    """Flag the times `since` treatment that lie in ``window=``, which includes its ends."""
    first, last = np.round(check_window(window), 9)
    return (first <= since) & (since <= last)


@dataclass(frozen=True)
class StudyOptions:
    """The keywords of ``fit_staggered`` that say what is compared and averaged."""

    comparison: str
    window: Any
    balanced: bool
    anticipation: int

    def __post_init__(self) -> None:
        check_choice("comparison", self.comparison, list(COMPARISONS))
        check_count("anticipation", self.anticipation, 0)
        if not isinstance(self.balanced, bool | np.bool_):
            raise SpecificationError(f"balanced={self.balanced!r} must be True or False.")
        if self.balanced and self.window is None:
            raise SpecificationError("balanced=True needs a window, such as window=(-8, 12).")
        if check_window(self.window)[1] < 0:
            raise SpecificationError(
                f"window={self.window!r} has no treated period. End it at 0 or later."
            )


def reported_cells(
    cells: Cells, fitted: Array, compared: tuple[Array, Array], panel: Panel, asked: StudyOptions
) -> Array:
    """Flag the cells that enter some average: those `fitted`, in the window, and balanced if asked.

    `compared` has the cohort and period of each row that a treated pair gives to the comparison. A
    cohort is balanced if it has such a row, or a fitted cell, at each time in the window at which
    any cohort has one. It is an error if no treated cell is left.
    """
    since, fitted = panel.since(cells.cohort, cells.period), fitted & (cells.cohort >= 0)
    reported = fitted & in_window(since, asked.window)
    cohorts = np.append(cells.cohort[fitted], compared[0])
    times = np.append(since[fitted], panel.since(*compared))
    if asked.balanced:
        is_inside = in_window(times, asked.window)
        window_times, places = np.unique(times[is_inside], return_inverse=True)
        is_seen = np.zeros((len(panel.labels), len(window_times)), dtype=bool)
        is_seen[cohorts[is_inside], places] = True
        reported &= np.isin(cells.cohort, np.flatnonzero(is_seen.all(axis=1)))
    if not (reported & cells.treated).any():
        lack = "cohort is seen throughout" if asked.balanced else "treated period is in"
        raise EstimationError(
            f"No {lack} window={asked.window!r}. Over all cohorts, time since treatment runs from "
            f"{times.min():g} to {times.max():g}. "
            + (
                "Narrow the window, or leave balanced out."
                if asked.balanced
                else "Move the window."
            )
        )
    return reported


def reference_times(cohorts: Array, compared: tuple[Array, Array], panel: Panel) -> list[float]:
    """List the times since treatment at which some of the `cohorts` is last in the comparison.

    `compared` has the cohort and period of each row that a treated pair gives to the comparison.
    """
    last = np.full(len(panel.labels), -1)
    np.maximum.at(last, *compared)
    cohorts = cohorts[last[cohorts] >= 0]
    return list(np.unique(panel.since(cohorts, last[cohorts])).tolist())
