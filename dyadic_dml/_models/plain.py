"""Values as builtins, so that a saved file names no class of numpy's or pandas'.

Anything else becomes a tuple that starts with a tag. A tuple is tagged too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._formula.columns import Level

#: By tag: the function that rebuilds a value from the rest of its tuple.
_READERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "range": range,
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "labels": lambda codes, labels: pd.Series(labels, dtype=object).to_numpy()[codes],
    "categories": lambda codes, labels, ordered: pd.Categorical.from_codes(
        codes, pd.Index(labels, tupleize_cols=False), ordered
    ),
    "level": Level,
    "timestamp": lambda time, zone: (
        pd.Timestamp(time).tz_convert(zone) if zone else pd.Timestamp(time)
    ),
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "object": lambda value: value,
}


def _tagged(value: Any) -> tuple[Any, ...] | None:
    """Return a value's tag in `_READERS`, followed by the arguments that rebuild it.

    For example, ``range(3)`` gives ``("range", 0, 3, 1)``. A type that has no tag gives None. Saved
    results hold this tuple in place of the value, so that they name no class of numpy or pandas.
    """
    match value:
        case tuple():
            return "tuple", *value
        case range():
            return "range", value.start, value.stop, value.step
        case np.ndarray() if value.dtype == object:
            codes, labels = pd.factorize(value, use_na_sentinel=False)
            return "labels", codes, labels.tolist()
        case np.ndarray():
            return "array", value.dtype.str, value.shape, value.tobytes()
        case pd.Categorical():
            return "categories", value.codes, value.categories.tolist(), bool(value.ordered)
        case Level():
            return "level", value.number
        case pd.Timestamp():
            zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
            return "timestamp", value.isoformat(), zone
        case pd.Timedelta():
            return "timedelta", value.value
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
    return ("NA",) if value is pd.NA else ("NaT",) if value is pd.NaT else None


def to_plain(value: Any) -> Any:
    """Convert a value, and all that it holds, to builtins. A dict's keys become text."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): to_plain(item) for key, item in value.items()}
    # What has no tag is a label of the user's own choosing, such as a date or a Decimal.
    return tuple(map(to_plain, tagged)) if (tagged := _tagged(value)) else ("object", value)


def from_plain(value: Any) -> Any:
    """Rebuild a value that `to_plain` converted. A tuple is a tag and its reader's arguments."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: from_plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return _READERS[value[0]](*map(from_plain, value[1:]))
    return value
