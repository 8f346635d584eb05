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
#: The factor on a table.
Evaluate = Callable[[Table], Values]


@dataclass(frozen=True)
class Probe:
    """A few rows of the columns that a factor reads, and its values on them."""

    frame: pd.DataFrame
    values: Array


def _refusal(factor: Factor) -> SpecificationError:
    return SpecificationError(
        f"{factor.code!r} depends on other rows, as a lag, a rank or a mean does, and each "
        "partition of a Dask DataFrame sees only its own. Make it a column of the data, or use "
        "center() or standardize()."
    )


def values_on(found: Values, rows: Array) -> Array:
    """The numbers, or the levels themselves, with NaN for what is missing."""
    if found.levels is None:
        out = found.data[rows].astype(float)
    else:
        out = np.fromiter([*found.levels, np.nan], dtype=object)[found.data[rows], None]
    if found.missing is not None:
        out[found.missing[rows]] = np.nan
    return out


def _same(first: Array, second: Array) -> bool:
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


def _again(factor: Factor, evaluate: Evaluate, frame: pd.DataFrame, expected: Array) -> Values:
    """The factor on a frame, whose first rows must give the values `expected`."""
    try:
        found = evaluate(Table(frame.reset_index(drop=True)))
    except DyadicError as error:
        raise _refusal(factor) from error
    if not _same(expected, values_on(found, np.arange(len(expected)))):
        raise _refusal(factor)
    return found


def check_within(
    factor: Factor, found: Values, inputs: Mapping[Any, pd.Series], evaluate: Evaluate
) -> Probe:
    """Check a partition against its rows reversed and partly repeated, and return a sample."""
    if not inputs:
        raise _refusal(factor)
    frame = pd.DataFrame({name: column.array for name, column in inputs.items()}, copy=False)
    again = np.append(np.arange(len(frame))[::-1], np.arange(len(frame) // 3 + 1))
    _again(factor, evaluate, frame.iloc[again], values_on(found, again))
    present = np.ones(len(frame), dtype=bool) if found.missing is None else ~found.missing
    filled = present & frame.isna().any(axis=1).to_numpy()
    sampled = np.union1d(_spaced(present), _spaced(filled))
    return Probe(frame.iloc[sampled], values_on(found, sampled))


def _spaced(flags: Array) -> Array:
    return np.flatnonzero(flags)[:: max(np.count_nonzero(flags) // _PROBE, 1)]


def check_across(factor: Factor, probes: Sequence[Probe], evaluate: Evaluate) -> Values:
    """The factor on all partitions' samples together, where it must have the values that it had.

    A group may have one row in each partition, so rows are then added that differ from a sampled
    one in one column. If the code fails on such made-up rows, that shows nothing.
    """
    frame = pd.concat([probe.frame for probe in probes], ignore_index=True)
    expected = np.concatenate([probe.values for probe in probes])
    found = _again(factor, evaluate, frame, expected)
    shifted = np.roll(frame.index, len(frame) // 2)
    mixed, among = [frame], found
    for name in frame:
        mixed.append(frame.copy())
        mixed[-1][name] = frame[name].array[shifted]
    with suppress(DyadicError):
        among = evaluate(Table(pd.concat(mixed, ignore_index=True)))
    if not _same(expected, values_on(among, np.arange(len(frame)))):
        raise _refusal(factor)
    return found


def check_whole(factor: Factor, whole: Array, parts: Sequence[Array]) -> None:
    """The partitions' values, in turn, must be those that all the rows give together."""
    ends = np.cumsum([len(part) for part in parts])
    if not all(map(_same, np.split(whole, ends[:-1]), parts)):
        raise _refusal(factor)


def check_settings(factor: Factor, calls: Sequence[TransformCall]) -> None:
    """A transform's settings, such as its knots, must not come from a partition's rows."""

    def settings(call: TransformCall) -> list[Any]:
        given = [*call.args, *call.kwargs.values()]
        return [None if np.shape(one)[:1] == (len(call.x),) else one for one in given]

    for own in map(settings, calls[1:]):
        pairs = zip(settings(calls[0]), own, strict=True)
        if not all(a is None or b is None or np.array_equal(a, b) for a, b in pairs):
            raise _refusal(factor)
