"""A panel's periods and treatment on all rows of the data, whether a model uses them or not."""

import itertools
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._formula.columns import assemble
from .._formula.table import Table, plain
from .._linalg import Array
from .._messages import listing, plural, warn
from ..exceptions import DataError, DataWarning, DyadicError
from .kept_frame import KeptFrame
from .later import check_complete, name_of, read_column
from .nodes import number_categories
from .prepared import Prepared

#: A number, with two decimals, that spells a year and its quarter, month or week; or a month and
#: its day. The group is the part that carries.
_CALENDAR_CODE = re.compile(
    r"((?:1[5-9]|20)\d\d(?:[01]\d(?=\d\d\.))?)"
    r"(?:(?:[1-4]|0[1-9]|[1-5]\d)\.00|\.(?:0[1-9]|1[12]|[1-4]0))"
)


#: Times within one part in this many of a step from an even grid count as that grid, rounded.
_ROUNDING_PARTS = 50


class Panel:
    """The periods, treatment and absorbed levels of the rows that date a treatment.

    Those are all rows of the user's data if the model's `frame` is at hand, since a row that the
    model dropped may be a pair's first treated one. Otherwise they are the rows that the model
    uses. A period that ``subset=`` leaves out altogether is not one of the study's.
    """

    def __init__(
        self, time: Any, data: Prepared, table: Table | None, frame: KeptFrame | None
    ) -> None:
        self.name, self._data = name_of(time, "time"), data
        column = read_column(time, "time", data, table)
        is_ordered = getattr(column.dtype, "ordered", False)
        if isinstance(column.dtype, pd.CategoricalDtype) and not is_ordered:
            column = column.astype(object)
        has_every_row = len(column) == len(data.used)
        self._frame = frame if has_every_row and not data.used.all() else None
        if has_every_row and self._frame is None:
            column = column[data.used]
        #: For each row here, whether the model uses it.
        self.used = data.used if self._frame else np.ones(len(column), dtype=bool)
        #: Each row's place among the `labels`, or -1 if it has no period.
        self.period, is_given = np.full(len(column), -1), column.notna().to_numpy()
        self.period[is_given], self.labels = number_categories(plain(column[is_given]), self.name)
        check_complete(self.name, self.period[self.used], "time")
        chosen = self._frame.chosen if self._frame else self.used
        in_study = np.isin(np.arange(len(self.labels)), self.period[chosen])
        #: For each row, whether it is in one of the study's periods.
        self.dated = np.append(in_study, False)[self.period]
        clock = _clock(self.name, list(itertools.compress(self.labels, in_study)), is_ordered)
        self._n_study_periods = np.cumsum(in_study)
        #: Each period's time. Differences of these are times since treatment.
        self.clock = clock[self._n_study_periods - 1]
        if self._frame is None and not data.used.all():
            remedy = "Give time for every row" if frame else "Build the model again from its frame"
            warn(
                "The rows that the model dropped are not at hand, so a pair whose first treated "
                f"row is among them joins a later cohort. {remedy}.",
                DataWarning,
            )

    def since(self, cohort: Array, period: Array) -> Array:
        """Return the time from each `cohort`'s start to its `period`, both places in `labels`."""
        return (self.clock[period] - self.clock[cohort]).round(9)

    def earlier(self, start: Array, n_periods: int) -> Array:
        """Move each `start` back by so many of the study's periods, but not beyond the first.

        A start of ``len(labels)``, which stands for never, stays as it is.
        """
        counts = self._n_study_periods
        moved = np.searchsorted(counts, counts - min(n_periods, len(counts)))
        return np.append(moved, len(counts))[start]

    def treatment(self, col: int) -> Array:
        """Return the design's column `col` on each row: 0, 1, or NaN where it is not known.

        On the rows that the model dropped, the column is built again from the frame.
        """
        data, out = self._data, np.full(len(self.used), np.nan)
        on_rows_used = data.design.raw(np.array([col]))[:, 0]
        if self._frame:
            blueprint, table = data.blueprint, self._frame.as_built
            # A term that cannot be evaluated on the dropped rows is not known there.
            with suppress(DyadicError):
                values = blueprint.evaluate(table, blueprint.factors([col]))
                column = assemble([blueprint.recipes[col]], values, None, len(table))[0][:, 0]
                gaps = [part.missing for part in values.values() if part.missing is not None]
                if np.array_equal(column[self.used], on_rows_used):
                    is_known = np.isin(column, (0, 1)) & ~np.any(gaps, axis=0)
                    out[is_known] = column[is_known]
        out[self.used] = on_rows_used
        return out

    def levels(self, term: int) -> Array:
        """Return each row's level in the absorbed term number `term`, or -1 if it has none."""
        assert self._data.design.effects is not None
        out = np.full(len(self.used), -1)
        if self._frame:
            absorbed, table = self._data.absorbed[term], self._frame.as_built
            out[:] = absorbed.on(table).codes[:, 0]
            for name in (name for part in absorbed.parts for name in part.columns):
                if count := int(table.column(name, "absorb=")[self._frame.chosen].isna().sum()):
                    warn(
                        f"{name!r} is missing in {plural(count, 'row')}, so a pair whose first "
                        "treated row is among them joins a later cohort. Fill it in.",
                        DataWarning,
                    )
        out[self.used] = self._data.design.effects.terms[term].codes[:, 0]
        return out


def _clock(name: str, labels: list[Any], is_ordered: bool) -> Array:
    """Give each period a time, so that differences of times measure time since treatment.

    `labels` are the periods of the column `name`, in order, and `is_ordered` says that it is an
    ordered categorical. Numbers such as years are their own times. Dates, categories and calendar
    codes such as 199912, 200001 are counted 0, 1, 2, ... Text in no stated order is refused. An
    event study takes its event times from these.
    """
    parts = (part for label in labels for part in (label if isinstance(label, tuple) else [label]))
    if not is_ordered and any(isinstance(part, str) for part in parts):
        raise DataError(
            f"{name!r} holds text, whose order in time is not known. Give numbers, dates "
            "(pd.to_datetime), periods or an ordered categorical."
        )
    count = np.arange(len(labels))
    are_numbers = all(isinstance(label, Real) and not isinstance(label, bool) for label in labels)
    if not are_numbers or labels != sorted(labels):
        return count
    values = np.array(labels)
    gaps = np.diff(values)
    if len(np.unique(gaps.round(9))) < 2:
        return values
    codes = [_CALENDAR_CODE.fullmatch(f"{label:.2f}") for label in labels]
    if all(codes) and len({code[1] for code in codes if code}) > 1:
        if not is_ordered:
            warn(
                f"{name!r} looks like dates written as numbers ({listing(labels, 3)}), so time "
                "since treatment counts the data's periods. Give dates or periods to confirm that; "
                "or subtract the first value, if the numbers do measure time.",
                DataWarning,
            )
        return count
    # Twelfths of a year that were rounded would split each time since treatment into several.
    steps = np.append(0, np.rint(gaps / gaps.min()).cumsum())
    even = values[0] + steps * (values[-1] - values[0]) / steps[-1]
    tolerance = gaps.min() / _ROUNDING_PARTS
    is_rounded = (values % 1).any() and np.allclose(values, even, rtol=0, atol=tolerance)
    return even if is_rounded else values
