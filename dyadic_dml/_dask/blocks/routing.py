"""Sends each row of a Dask DataFrame to its block's batch, and results back to their rows."""

from __future__ import annotations

import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..._data.absorb import Part
from ..._data.nodes import loose_spellings
from ..._design import tuning
from ..._fixef.blocks import batch_numbers
from ..._formula.table import Table, is_dask
from ..._linalg import Array
from ..._messages import listing
from ...exceptions import DataError, SpecificationError
from ..beside import with_series
from ..parts import Scheduler, task
from .remote import Remote

#: Blocks are counted in this many hash buckets, so the client holds nothing for each block.
_BUCKETS = 2**16
_TO, _PLACE, _LABEL = "<to>", "<place>", "<label>"
#: A row's place is its partition times this, plus its position.
_STRIDE = 2**32


def common_columns(terms: Sequence[tuple[Part, ...]]) -> list[str]:
    """The columns whose values no absorbed effect crosses. Terms with none are refused."""
    parts = [[part for part in term if part.kind != "node"] for term in terms]
    if common := [part for part in parts[0] if all(part in own for own in parts)]:
        return [column for part in common for column in part.columns]
    names = listing((":".join(part.name for part in term) for term in terms), len(terms))
    raise SpecificationError(
        "On a Dask DataFrame the terms in absorb= must have a column in common, such as the "
        "product, so that one worker can hold all rows that share an effect. There is none in "
        f"{names}. Interact each term with one, give a small term as always=, or give "
        "data.compute() if it fits."
    )


def _buckets(frame: pd.DataFrame, columns: Sequence[str]) -> Array:
    """Values that differ only in spelling or type share one, so a batch's own checks see both."""
    total, table = np.zeros(len(frame), dtype=np.int64), Table(frame)
    for name in columns:
        codes, values = pd.factorize(table.column(name, "absorb="))
        hashes = [zlib.crc32(text.encode(errors="replace")) for text in loose_spellings(values)]
        total += np.array([*hashes, 0], dtype=np.int64)[codes]
    return total % _BUCKETS


class Delivery(NamedTuple):
    """A batch's rows, in the order of the data, and where they came from."""

    frame: pd.DataFrame
    places: Array


def columns_beside(data: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The frame with the Dask Series among `given` as columns; and each one's column, by key."""
    frame, lazy = with_series(data, given.values())
    names = {k: v if isinstance(v, str) else lazy.get(id(v)) for k, v in given.items()}
    for where in (k for k, name in names.items() if name is None and given[k] is not None):
        kind = "a Series of another frame" if is_dask(given[where]) else "held by the client"
        raise DataError(
            f"{where} is {kind}, so it cannot follow the rows to their blocks. With absorb= on a "
            "Dask DataFrame, give the name of a column."
        )
    return frame, {key: name for key, name in names.items() if name is not None}


@dataclass(frozen=True)
class Router:
    """By the values in `columns`. Batch ``numbers[k]`` has the buckets from ``starts[k]`` on."""

    columns: list[str]
    starts: Array
    numbers: Array
    scheduler: Scheduler

    @classmethod
    def of(cls, data: Any, columns: list[str], width: int) -> Router:
        """A batch for each partition, or more if those are large, given `width` regressors."""
        scheduler = Scheduler(data)
        parts = Remote[pd.DataFrame](dict(enumerate(_only(data, columns).to_delayed())), scheduler)
        (counts,) = parts.sum(lambda own: (np.bincount(_buckets(own, columns), None, _BUCKETS),))
        if not len(filled := np.flatnonzero(counts)):
            raise DataError("No rows are left to fit. Check the data and subset=.")
        most = tuning.BATCH_ON_DASK * 32 / (32 + width)
        batch = batch_numbers(counts[filled], np.ceil(min(most, counts.sum() / data.npartitions)))
        starts = np.append(0, filled[1:][np.diff(batch) > 0])
        return cls(columns, starts, np.arange(len(starts)), scheduler)

    def among(self, numbers: Collection[int]) -> Router:
        """Rows of any other batch go to one of these, which does not know their levels."""
        there = np.isin(self.numbers, list(numbers))
        return replace(self, numbers=np.where(there, self.numbers, min(numbers)))

    def deliver(self, data: Any, wanted: Collection[Any]) -> Remote[Delivery]:
        """Those of the columns `wanted` that it has. They are not computed until a pass asks."""
        frame = _only(data, [*wanted, *self.columns])
        address = partial(_addressed, self.columns, self.starts, self.numbers)
        # A shuffle with a name of its own is never mistaken for an earlier one that is half gone.
        frame = frame.map_partitions(
            address, uuid4().hex, meta=address(frame._meta, ""), enforce_metadata=False
        )
        parts = self._shuffled(frame, len(self.starts))
        arrive = partial(_arrived, data.index.name)
        return Remote(
            {k: task("arrive", arrive, one) for k, one in enumerate(parts)}, self.scheduler
        )

    def _shuffled(self, frame: Any, n_parts: int) -> list[Any]:
        divisions, method = [*range(n_parts), n_parts - 1], self.scheduler.shuffle_method
        return list(frame.set_index(_TO, divisions=divisions, shuffle_method=method).to_delayed())

    def back(self, values: Remote[pd.DataFrame], data: Any) -> Any:
        """From each batch's `labelled` values: a Dask Series with the partitions of `data`."""
        restore = partial(_restored, data.index.name)
        parts = [
            task("restore", restore, one)
            for one in self._shuffled(values.frame(), data.npartitions)
        ]
        meta = pd.Series(index=data._meta.index, dtype=float)
        return dd.from_delayed(parts, meta=meta, divisions=data.divisions, verify_meta=False)


def _only(data: Any, wanted: Collection[Any]) -> Any:
    return data[[name for name in dict.fromkeys(data.columns) if name in wanted]]


def _addressed(
    columns: Sequence[str], starts: Array, numbers: Array, frame: pd.DataFrame, name: str,
    partition_info: Mapping[str, Any] | None = None,
) -> pd.DataFrame:  # fmt: skip
    first = _STRIDE * (partition_info["number"] if partition_info else 0)
    to = numbers[np.searchsorted(starts, _buckets(frame, columns), side="right") - 1]
    added = {_TO: to, _PLACE: first + np.arange(len(frame)), _LABEL: frame.index}
    return frame.reset_index(drop=True).assign(**added)


def _in_order(frame: pd.DataFrame, index_name: Any) -> pd.DataFrame:
    """A shuffle leaves rows in any order, and no number may depend on it."""
    frame = frame.iloc[np.argsort(frame[_PLACE].to_numpy(), kind="stable")]
    return frame.set_index(_LABEL).rename_axis(index_name)


def _arrived(index_name: Any, frame: pd.DataFrame) -> Delivery:
    frame = _in_order(frame, index_name)
    return Delivery(frame.drop(columns=_PLACE), frame[_PLACE].to_numpy(copy=True))


def labelled(values: Array, labels: pd.Index, places: Array) -> pd.DataFrame:
    """A number for each of some rows, in the form that `Router.back` takes."""
    return pd.DataFrame({"value": values, _TO: places // _STRIDE, _PLACE: places, _LABEL: labels})


def _restored(index_name: Any, frame: pd.DataFrame) -> pd.Series:
    return _in_order(frame, index_name)["value"].rename(None)
