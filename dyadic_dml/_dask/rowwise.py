"""Checks that a factor's value on a row comes from that row alone.

A lag, a rank or a group's mean would otherwise be taken within each partition, and be wrong. The
code is run again on other sets of rows, and must give the same values. That is cheap, but can miss
a dependence that shows in few rows, so `check_whole` then compares with all rows at once.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._formula.parse import Factor
from .._formula.table import Table
from .._formula.transforms import TransformCall
from .._formula.values import Values
from .._linalg import Array
from ..exceptions import DyadicError, SpecificationError

#: About how many rows each partition adds to the check across partitions.
_PROBE = 8
#: Evaluates one factor on all rows of a table.
Evaluate = Callable[[Table], Values]


@dataclass(frozen=True)
class Probe:
    """A few rows of the columns that a factor reads, and its values on them."""

    frame: pd.DataFrame
    values: Array


def _refusal(factor: Factor) -> SpecificationError:
    """Make the error for a factor whose value on a row depends on other rows."""
    return SpecificationError(
        f"{factor.code!r} depends on other rows, as a lag, a rank or a mean does, and each "
        "partition of a Dask DataFrame sees only its own. Make it a column of the data, or use "
        "center() or standardize()."
    )


def values_on(values: Values, rows: Array) -> Array:
    """Return a factor's `values` on some rows as a 2-D array, in a form that partitions share.

    It has the numbers, or the levels themselves in place of their codes, and NaN where missing.
    """
    if values.levels is None:
        out = values.data[rows].astype(float)
    else:
        out = np.fromiter([*values.levels, np.nan], dtype=object)[values.data[rows], None]
    if values.missing is not None:
        out[values.missing[rows]] = np.nan
    return out


def _same(first: Array, second: Array) -> bool:
    """Say whether two arrays of a factor's values agree: levels exactly, numbers up to rounding.

    They must be missing in the same places. Two that are all missing agree whatever their shapes.
    If two evaluations of the same rows disagree, the factor depends on other rows and is refused.
    """
    gaps = pd.isna(first)
    if gaps.all() and pd.isna(second).all():
        return True
    if first.shape != second.shape or (gaps != pd.isna(second)).any():
        return False
    first, second = first[~gaps], second[~gaps]
    if object in (first.dtype, second.dtype):
        return bool((first == second).all())
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return np.allclose(first, second, 1e-9, 1e-12 * size)


def _evaluate_again(
    factor: Factor, evaluate: Evaluate, frame: pd.DataFrame, expected: Array
) -> Values:
    """Evaluate a factor on a rearranged `frame`, whose first rows must give the values `expected`.

    Those are the values that the same rows had in other company. If they change, or the code now
    fails, the factor depends on other rows and is refused.
    """
    try:
        values = evaluate(Table(frame.reset_index(drop=True)))
    except DyadicError as error:
        raise _refusal(factor) from error
    if not _same(expected, values_on(values, np.arange(len(expected)))):
        raise _refusal(factor)
    return values


def check_within(
    factor: Factor, values: Values, inputs: Mapping[Any, pd.Series], evaluate: Evaluate
) -> Probe:
    """Refuse a factor whose `values` change if a partition's rows are reversed and partly doubled.

    `inputs` has the columns that it reads. The result is a sample of the rows, for `check_across`.
    """
    if not inputs:
        raise _refusal(factor)
    frame = pd.DataFrame({name: column.array for name, column in inputs.items()}, copy=False)
    rearranged = np.append(np.arange(len(frame))[::-1], np.arange(len(frame) // 3 + 1))
    _evaluate_again(factor, evaluate, frame.iloc[rearranged], values_on(values, rearranged))
    present = np.ones(len(frame), dtype=bool) if values.missing is None else ~values.missing
    # The sample also has rows where the code fills a gap, since it may fill it from other rows.
    filled = present & frame.isna().any(axis=1).to_numpy()
    sampled = np.union1d(_spaced(present), _spaced(filled))
    return Probe(frame.iloc[sampled], values_on(values, sampled))


def _spaced(flags: Array) -> Array:
    """Pick about `_PROBE` of the flagged rows, evenly spaced, and return their numbers.

    They are a partition's sample for the check that a factor does not depend on other partitions.
    """
    return np.flatnonzero(flags)[:: max(np.count_nonzero(flags) // _PROBE, 1)]


def check_across(factor: Factor, probes: Sequence[Probe], evaluate: Evaluate) -> Values:
    """Evaluate a factor on all partitions' samples together, and refuse it if its values change.

    A group may have one row in each partition, so rows are then added that differ from a sampled
    one in one column. If the code fails on such made-up rows, that shows nothing.
    """
    frame = pd.concat([probe.frame for probe in probes], ignore_index=True)
    expected = np.concatenate([probe.values for probe in probes])
    values = _evaluate_again(factor, evaluate, frame, expected)
    shifted = np.roll(frame.index, len(frame) // 2)
    frames, with_made_up = [frame], values
    for name in frame:
        frames.append(frame.copy())
        frames[-1][name] = frame[name].array[shifted]
    with suppress(DyadicError):
        with_made_up = evaluate(Table(pd.concat(frames, ignore_index=True)))
    if not _same(expected, values_on(with_made_up, np.arange(len(frame)))):
        raise _refusal(factor)
    return values


def check_whole(factor: Factor, whole: Array, parts: Sequence[Array]) -> None:
    """Refuse a factor unless its values by partition, `parts`, are those on the `whole` data."""
    ends = np.cumsum([len(part) for part in parts])
    if not all(map(_same, np.split(whole, ends[:-1]), parts)):
        raise _refusal(factor)


def check_settings(factor: Factor, calls: Sequence[TransformCall]) -> None:
    """Refuse a transform whose settings, such as its knots, differ among the partitions' `calls`.

    They would have been worked out from each partition's own rows.
    """

    def settings(call: TransformCall) -> list[Any]:
        """List a call's arguments, with None in place of those that have an entry for each row."""
        given = [*call.args, *call.kwargs.values()]
        return [None if np.shape(arg)[:1] == (len(call.x),) else arg for arg in given]

    for others in map(settings, calls[1:]):
        pairs = zip(settings(calls[0]), others, strict=True)
        if not all(a is None or b is None or np.array_equal(a, b) for a, b in pairs):
            raise _refusal(factor)
