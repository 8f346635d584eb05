"""Sends each row of a Dask DataFrame to its block's batch, and results back to their rows."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ..._data.absorb import Part
from ..._data.nodes import loose_spellings
from ..._design import tuning
from ..._design.network import members
from ..._fixef.blocks import batch_numbers
from ..._formula.table import Table, is_dask
from ..._linalg import Array
from ..._messages import listing
from ...exceptions import DataError, SpecificationError
from ..beside import with_series
from ..parts import Scheduler, task
from ..stamps import only, places_among, row_stamps
from .remote import Remote, objects_kept

#: Blocks are counted in this many hash buckets, so the client holds nothing for each block.
_BUCKETS = 2**16
#: There are at least this many batches for each thread, if the data have as many partitions.
_PER_THREAD = 8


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
    """A batch's rows, in the order of the data, with their stamps and their partitions' numbers."""

    frame: pd.DataFrame
    stamps: Array
    sources: Array


def columns_beside(data: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The frame with the Dask Series among `given` as columns; and each one's column, by key."""
    frame, lazy = with_series(data, given.values())
    names = {k: v if isinstance(v, str) else lazy.get(id(v)) for k, v in given.items()}
    columns = {key: name for key, name in names.items() if given[key] is not None}
    check_are_columns(columns, map(given.get, columns), columns.values())
    return frame, columns


def check_are_columns(
    keywords: Iterable[str], given: Iterable[Any], columns: Iterable[Any]
) -> None:
    """Refuse values that were `given` under some `keywords`, but are not columns of the frame.

    `columns` has each one's column, or None. Only a column can follow the rows to their batches.
    """
    for keyword, values, column in zip(keywords, given, columns, strict=True):
        if column is None:
            kind = "a Series of another frame" if is_dask(values) else "held by the client"
            raise DataError(
                f"{keyword} is {kind}, so it cannot follow the rows to their blocks. With absorb= "
                "on a Dask DataFrame, give the name of a column."
            )


@dataclass(frozen=True)
class Router:
    """By the values in `columns`. Batch ``numbers[k]`` has the buckets from ``starts[k]`` on."""

    columns: list[str]
    starts: Array
    numbers: Array
    scheduler: Scheduler

    @classmethod
    def of(cls, data: Any, columns: list[str], width: int) -> Router:
        """A few batches for each thread, or more if those are large, given `width` regressors."""
        scheduler = Scheduler(data)
        parts = Remote[pd.DataFrame](dict(enumerate(only(data, columns).to_delayed())), scheduler)
        (counts,) = parts.sum(lambda own: (np.bincount(_buckets(own, columns), None, _BUCKETS),))
        if not len(filled := np.flatnonzero(counts)):
            raise DataError("No rows are left to fit. Check the data and subset=.")
        most = tuning.BATCH_ON_DASK * 32 / (32 + width)
        least = min(data.npartitions, _PER_THREAD * scheduler.n_threads())
        batch = batch_numbers(counts[filled], np.ceil(min(most, counts.sum() / least)))
        starts = np.append(0, filled[1:][np.diff(batch) > 0])
        return cls(columns, starts, np.arange(len(starts)), scheduler)

    def among(self, numbers: Collection[int]) -> Router:
        """Rows of any other batch go to one of these, which does not know their levels."""
        there = np.isin(self.numbers, list(numbers))
        return replace(self, numbers=np.where(there, self.numbers, min(numbers)))

    def deliver(
        self, data: Any, stamped: list[Any], others: Collection[Any] = ()
    ) -> Remote[Delivery]:
        """The columns `stamped` and the `others`. They are not computed until a pass asks."""
        wanted = [*stamped, *others, *self.columns]
        pack = partial(_to_batches, self.columns, self.starts, self.numbers, stamped, wanted)
        # A shuffle with a name of its own is never mistaken for an earlier one that is half gone.
        with objects_kept():
            parcels = data.map_partitions(
                pack, uuid4().hex, meta=_parcels({}), enforce_metadata=False
            )
        arrive = partial(_arrived, only(data._meta, wanted))
        parts = enumerate(self._shuffled(parcels, len(self.starts)))
        return Remote({k: task("arrive", arrive, one) for k, one in parts}, self.scheduler)

    def _shuffled(self, parcels: Any, n_parts: int) -> list[Any]:
        divisions, method = [*range(n_parts), n_parts - 1], self.scheduler.shuffle_method
        with objects_kept():
            return list(
                parcels.set_index("to", divisions=divisions, shuffle_method=method).to_delayed()
            )

    def back(self, values: Remote[pd.DataFrame], data: Any, stamped: list[Any]) -> Any:
        """From each batch's `returned` values: a Dask Series that is made from `data` itself.

        It thus has the partitions and the order of `data` in any later computation. Those are the
        ones that `deliver` saw, if it was given `data` with all its columns.
        """
        # Dask joins a file reader's partitions only once something is made from them.
        n_parts = len(data.map_partitions(pd.DataFrame.copy, meta=data._meta).to_delayed())
        parts = self.scheduler.persist(self._shuffled(values.frame(), n_parts))
        divisions = data.divisions if n_parts == data.npartitions else None
        with objects_kept():
            parcels = dd.from_delayed(
                parts, _parcels({}).set_index("to"), divisions, verify_meta=False
            )
        meta = pd.Series(index=data._meta.index, dtype=float)
        return data.map_partitions(
            partial(_looked_up, stamped), parcels, meta=meta, enforce_metadata=False
        )


def _parcels(contents: Mapping[int, Any]) -> pd.DataFrame:
    """A row for each destination. As bytes, its contents are safe from Dask's conversions."""
    packed = pd.Series([pickle.dumps(one) for one in contents.values()], dtype=object)
    return pd.DataFrame({"to": np.array(list(contents), dtype=np.int64), "parcel": packed})


def _by_destination(to: Array) -> dict[int, Array]:
    return {int(to[rows[0]]): rows for rows in members(to) if len(rows)}


def _to_batches(
    columns: Sequence[str],
    starts: Array,
    numbers: Array,
    stamped: Sequence[Any],
    wanted: Collection[Any],
    frame: pd.DataFrame,
    name: str,
    partition_info: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    source = partition_info["number"] if partition_info else 0
    to = numbers[np.searchsorted(starts, _buckets(frame, columns), side="right") - 1]
    frame, stamps = only(frame, wanted), row_stamps(Table(frame), stamped)
    return _parcels(
        {k: (source, frame.iloc[rows], stamps[rows]) for k, rows in _by_destination(to).items()}
    )


def _arrived(no_rows: pd.DataFrame, parcels: pd.DataFrame) -> Delivery:
    """A shuffle leaves parcels in any order, and no number may depend on it."""
    contents = sorted(map(pickle.loads, parcels["parcel"]), key=itemgetter(0))
    sources, frames, stamps = zip(*contents or [(0, no_rows, np.zeros(0, np.uint64))], strict=True)
    frame = concat(list(frames), uniform=True)
    return Delivery(frame, np.concatenate(stamps), np.repeat(sources, list(map(len, frames))))


def returned(values: Array, delivery: Delivery) -> pd.DataFrame:
    """A number for each row of a delivery, in the form that `Router.back` takes."""
    by_source = _by_destination(delivery.sources).items()
    return _parcels({k: (delivery.stamps[rows], values[rows]) for k, rows in by_source})


def _looked_up(stamped: Sequence[Any], frame: pd.DataFrame, parcels: pd.DataFrame) -> pd.Series:
    contents = [(np.zeros(0, np.uint64), np.zeros(0)), *map(pickle.loads, parcels["parcel"])]
    stamps, values = map(np.concatenate, zip(*contents, strict=True))
    return pd.Series(values[places_among(row_stamps(Table(frame), stamped), stamps)], frame.index)
