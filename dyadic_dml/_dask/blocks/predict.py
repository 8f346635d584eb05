"""A fit's absorbed effects stay on the workers, so rows go there to be predicted."""

import zlib
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..._data.offsets import new_offset
from ..._data.prepared import Prepared
from ..._estimators.estimate import Estimate
from ..._estimators.labels import named_effects, reported_effects
from ..._fixef.blocks import Batch
from ..._formula.table import Table, is_dask
from ..._glm.families import Family
from ..._linalg import Array
from ..._postestimation.new_rows import on_table, variables_of, warn_of_unknown
from ..._postestimation.predictor import LinearPredictor, alias_gram, omitted_alias, with_effects
from ..._regression.absorbed.irls import BatchFit
from ...exceptions import DataError
from ..stamps import in_another_order, names_of, places_among
from ..table import empty_table
from .prepare import BlockData
from .remote import Remote, objects_kept
from .routing import Delivery, columns_beside, returned


class _Kept(NamedTuple):
    """What outlasts a batch's fit: flags for the rows that it used, and the effects."""

    used: Array
    effects: Array
    checksum: int


class _Fitted(NamedTuple):
    """A batch on the rows used."""

    data: Prepared
    stamps: Array
    effects: Array


def _kept(fit: BatchFit) -> _Kept:
    used = np.bincount(fit.rows.positions, minlength=len(fit.rows.design)) > 0
    return _Kept(used, fit.effects, _checksum(fit.batch))


def _checksum(batch: Batch) -> int:
    design = batch.rows.design
    return zlib.crc32(np.concatenate([design.y, design.network.i, design.network.j]).data)


def _fitted(kept: _Kept, batch: Batch) -> _Fitted:
    if _checksum(batch) != kept.checksum:
        raise in_another_order()
    (data, stamps), rows = batch.origin, np.flatnonzero(kept.used)
    data = data.take(rows, {})
    return _Fitted(data, stamps[rows], reported_effects(data.design, kept.effects))


class BlockEffects:
    """`names` are those of the design's columns."""

    def __init__(
        self, data: BlockData, fits: Remote[BatchFit], family: Family, estimate: Estimate,
        names: list[str],
    ) -> None:  # fmt: skip
        self._data, self._kept, self._family = data, fits.derive(_kept), family
        self._coef = estimate.all_coefficients(len(names))
        self._lost = np.flatnonzero(np.isin(names, list(estimate.omitted)))

    def _batches(self) -> Remote[_Fitted]:
        return self._kept.derive_with([self._data.batches], _fitted)

    def collect(self) -> dict[str, pd.Series]:
        """By term, in this process."""
        found = self._batches().map(lambda own: named_effects(own.data, own.effects))
        return {name: pd.concat([own[name] for own in found]).sort_index() for name in found[0]}

    def _scale(self, mean: bool) -> Callable[[Array], Array]:
        return self._family.mean if mean else np.asarray

    def predict(self, shell: Prepared, exog: Any, offsets: Mapping[str, Any], mean: bool) -> Any:
        """A Dask Series for the rows used or a Dask DataFrame; for other rows, a pandas one."""
        if exog is None:
            return self._on_rows_used(mean)
        if is_dask(exog) and hasattr(exog, "columns"):
            return self._on_partitions(shell, exog, offsets, mean)
        if not (isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")):
            raise DataError("The model has absorbed effects, so predict() needs a DataFrame.")
        table = Table(exog.to_frame().T.infer_objects() if isinstance(exog, pd.Series) else exog)
        offsets = {k: v.compute() if is_dask(v) else v for k, v in offsets.items()}
        values = new_offset(shell.offset_sources, offsets, table)
        values += self._without_offset(shell, table) if len(table) else 0
        return pd.Series(self._scale(mean)(values), table.index)

    def _on_rows_used(self, mean: bool) -> Any:
        source, batches = self._data.source, self._batches()
        router = self._data.router.among(batches.tasks)
        delivered = router.deliver(source.as_built, source.stamped)
        values = batches.derive_with([delivered], _on_own_rows, self._coef, self._scale(mean))
        return router.back(values, source.as_built, source.stamped).dropna()

    def _without_offset(self, shell: Prepared, table: Table) -> Array:
        """The linear predictor of rows in this process."""
        wanted = [name for name in table.names if str(name) in variables_of(shell)]
        frame = pd.DataFrame({name: table.column(name, "data").array for name in wanted})
        with objects_kept():
            rows = dd.from_pandas(frame, npartitions=1)
            found = self._on_partitions(shell, rows, {"offset": 0, "exposure": 1}, False)
        return np.asarray(self._data.router.scheduler.run(found.to_delayed())[0])

    def _on_partitions(
        self, shell: Prepared, exog: Any, offsets: Mapping[str, Any], mean: bool
    ) -> Any:
        empty = empty_table(exog)
        for name in self._data.router.columns:
            empty.check_name(name, "absorb=")
        numbers = {key: one for key, one in offsets.items() if isinstance(one, Real)}
        frame, columns = columns_beside(
            exog, {k: v for k, v in offsets.items() if k not in numbers}
        )
        given, batches = dict.fromkeys(offsets) | numbers | columns, self._batches()
        router = self._data.router.among(batches.tasks)
        wanted = {*variables_of(shell), *columns.values(), *shell.offset_sources.values()}
        stamped = [name for name in names_of(frame) if name in wanted]
        found = batches.derive_with(
            [router.deliver(frame, stamped)], _on_new_rows, self._coef, self._alias(batches), given,
            self._scale(mean),
        )  # fmt: skip
        warn_of_unknown(sum(found.map(lambda own: own[1])))
        return router.back(found.derive(lambda own: own[0]), frame, stamped)

    def _alias(self, batches: Remote[_Fitted]) -> Array | None:
        def gram(kept: Array, alias: Array) -> Array:
            return batches.sum(lambda own: (alias_gram(own.data.design, kept, alias),))[0]

        low, high = self._data.ranges
        return omitted_alias(self._coef, self._lost, (high - low)[self._lost], gram)


def _on_own_rows(
    own: _Fitted, delivery: Delivery, coef: Array, scale: Callable[[Array], Array]
) -> pd.DataFrame:
    """The predictions, with NaN for the rows that the fit did not use."""
    data = own.data
    values = LinearPredictor(coef, effects=own.effects)(data.design)
    values += 0 if data.offset is None else data.offset
    on_all = np.full(len(delivery.stamps), np.nan)
    on_all[places_among(own.stamps, delivery.stamps)] = scale(values)
    return returned(on_all, delivery)


def _on_new_rows(
    own: _Fitted, delivery: Delivery, coef: Array, alias: Array | None, offsets: Mapping[str, Any],
    scale: Callable[[Array], Array],
) -> tuple[pd.DataFrame, int]:  # fmt: skip
    """The predictions, and the number of complete rows that have none."""
    values, unknown, table = np.zeros(0), np.zeros(0), Table(delivery.frame)
    if len(table):
        predictor = with_effects(own.data.design, coef, own.effects, alias)
        values, unknown = on_table(own.data, predictor, table)
        values += new_offset(own.data.offset_sources, offsets, table)
    return returned(scale(values), delivery), int(unknown.sum())
