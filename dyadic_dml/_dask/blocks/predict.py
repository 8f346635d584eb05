"""A fit's absorbed effects stay on the workers, so rows go there to be predicted."""

import zlib
from collections.abc import Callable, Mapping
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..._data.offsets import new_offset
from ..._data.prepared import Prepared
from ..._estimators.estimate import Estimate
from ..._estimators.labels import named_effects, reported_effects
from ..._estimators.specification import Specification
from ..._fixef.blocks import Batch
from ..._formula.table import Table, is_dask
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

#: Maps a linear predictor to what was asked for: the inverse link, or the identity.
Scale = Callable[[Array], Array]


class _KeptEffects(NamedTuple):
    """What outlasts a batch's fit: flags for the rows used, the effects, and the rows' checksum."""

    used: Array
    effects: Array
    checksum: int


class _FittedBatch(NamedTuple):
    """A batch's data and stamps on the rows that the fit used, with its estimated effects."""

    data: Prepared
    stamps: Array
    effects: Array


def _kept(fit: BatchFit) -> _KeptEffects:
    """Keep the little that predictions need from a batch's fit, so that the rest can be freed."""
    used = np.bincount(fit.rows.positions, minlength=len(fit.rows.design)) > 0
    return _KeptEffects(used, fit.effects, _checksum(fit.batch))


def _checksum(batch: Batch) -> int:
    """Hash a batch's outcomes and nodes in order, to notice if Dask remakes it with other rows."""
    design = batch.rows.design
    return zlib.crc32(np.concatenate([design.y, design.network.i, design.network.j]).data)


def _fitted(kept: _KeptEffects, batch: Batch) -> _FittedBatch:
    """Join what was `kept` of a fit to the `batch` that it was made on, cut to the rows used.

    Dask may have remade the batch since. If its rows have changed, the effects would not fit them,
    and that is an error.
    """
    if _checksum(batch) != kept.checksum:
        raise in_another_order()
    (data, stamps), rows = batch.origin, np.flatnonzero(kept.used)
    data = data.take(rows, {})
    return _FittedBatch(data, stamps[rows], reported_effects(data.design, kept.effects))


class BlockEffects:
    """A fit's absorbed effects, which stay on the workers with the batches' `fits`."""

    def __init__(
        self, data: BlockData, fits: Remote[BatchFit], spec: Specification, estimate: Estimate
    ) -> None:
        self._data, self._kept, self._family = data, fits.derive(_kept), spec.family
        names = spec.data.design.names
        self._coef = estimate.all_coefficients(len(names))
        self._omitted = np.flatnonzero(np.isin(names, list(estimate.omitted)))

    def _batches(self) -> Remote[_FittedBatch]:
        """Return each batch's rows used and estimated effects, which stay on the workers.

        Predictions and the reported fixed effects are computed from them.
        """
        return self._kept.derive_with([self._data.batches], _fitted)

    def collect(self) -> dict[str, pd.Series]:
        """Bring the effects to this process, as a Series by level for each absorbed term."""
        pieces = self._batches().map(lambda batch: named_effects(batch.data, batch.effects))
        return {term: pd.concat([p[term] for p in pieces]).sort_index() for term in pieces[0]}

    def predict(self, shell: Prepared, exog: Any, offsets: Mapping[str, Any], mean: bool) -> Any:
        """Predict the `mean`, or the linear predictor, of the rows `exog`, or else of those used.

        The result is a Dask Series for the rows used or for a Dask DataFrame, and otherwise a
        pandas one. `shell` is the model's data without rows, and `offsets` has new offsets and
        exposures.
        """
        scale: Scale = self._family.mean if mean else np.asarray
        if exog is None:
            return self._on_rows_used(scale)
        if is_dask(exog) and hasattr(exog, "columns"):
            return self._on_partitions(shell, exog, offsets, scale)
        if not (isinstance(exog, pd.DataFrame | pd.Series | dict) or hasattr(exog, "get_column")):
            raise DataError("The model has absorbed effects, so predict() needs a DataFrame.")
        table = Table(exog.to_frame().T.infer_objects() if isinstance(exog, pd.Series) else exog)
        offsets = {k: v.compute() if is_dask(v) else v for k, v in offsets.items()}
        values = new_offset(shell.offset_sources, offsets, table)
        values += self._without_offset(shell, table) if len(table) else 0
        return pd.Series(scale(values), table.index)

    def _on_rows_used(self, scale: Scale) -> Any:
        """Predict the rows that the fit used, as a Dask Series in the order of the model's frame.

        The frame is sent to the batches again, to learn from which partition each row comes.
        `scale` is the function that turns the linear predictor into what is reported.
        """
        source, batches = self._data.source, self._batches()
        router = self._data.router.among(batches.tasks)
        delivered = router.deliver(source.as_built, source.stamped)
        values = batches.derive_with([delivered], _predict_used, self._coef, scale)
        return router.back(values, source.as_built, source.stamped).dropna()

    def _without_offset(self, shell: Prepared, table: Table) -> Array:
        """Return the linear predictor, with no offset, of new rows in a `table` in this process.

        The effects are on the workers, so the rows go there as a Dask DataFrame of one partition.
        """
        wanted = [name for name in table.names if str(name) in variables_of(shell)]
        frame = pd.DataFrame({name: table.column(name, "data").array for name in wanted})
        with objects_kept():
            rows = dd.from_pandas(frame, npartitions=1)
            predicted = self._on_partitions(shell, rows, {"offset": 0, "exposure": 1}, np.asarray)
        return np.asarray(self._data.router.scheduler.run(predicted.to_delayed())[0])

    def _on_partitions(self, shell: Prepared, exog: Any, offsets: Mapping, scale: Scale) -> Any:
        """Predict the rows of the Dask DataFrame `exog`, as a Dask Series in its order.

        Each row goes to the batch that has its effects, and its prediction comes back. `offsets`
        has the offset and the exposure, each a number, a column's name, a Dask Series or None.
        """
        empty = empty_table(exog)
        for name in self._data.router.columns:
            empty.check_name(name, "absorb=")
        numbers = {key: value for key, value in offsets.items() if isinstance(value, Real)}
        by_row = {key: value for key, value in offsets.items() if key not in numbers}
        frame, columns = columns_beside(exog, by_row)
        given, batches = dict.fromkeys(offsets) | numbers | columns, self._batches()
        router = self._data.router.among(batches.tasks)
        wanted = {*variables_of(shell), *columns.values(), *shell.offset_sources.values()}
        stamped = [name for name in names_of(frame) if name in wanted]
        delivered, coef, alias = router.deliver(frame, stamped), self._coef, self._alias(batches)

        def on_batch(batch: _FittedBatch, delivery: Delivery) -> tuple[pd.DataFrame, int]:
            """Predict the new rows sent to a batch, and count the complete ones that get NaN."""
            values, unknown, table = np.zeros(0), np.zeros(0), Table(delivery.frame)
            if len(table):
                predictor = with_effects(batch.data.design, coef, batch.effects, alias)
                values, unknown = on_table(batch.data, predictor, table)
                values += new_offset(batch.data.offset_sources, given, table)
            return returned(scale(values), delivery), int(unknown.sum())

        predicted = batches.derive_with([delivered], on_batch)
        warn_of_unknown(sum(predicted.map(itemgetter(1))))
        return router.back(predicted.derive(itemgetter(0)), frame, stamped)

    def _alias(self, batches: Remote[_FittedBatch]) -> Array | None:
        """Return a combination of the columns that the effects span in the fit's rows, or None.

        It holds the columns that were omitted as collinear, so it is None if none were. A new row
        on which it is not the same sum of effects has no identified prediction.
        """

        def gram(kept: Array, alias: Array) -> Array:
            """Sum the Gram matrix of the demeaned columns `kept` and combination `alias`."""
            return batches.sum(lambda batch: (alias_gram(batch.data.design, kept, alias),))[0]

        low, high = self._data.ranges
        return omitted_alias(self._coef, self._omitted, (high - low)[self._omitted], gram)


def _predict_used(
    batch: _FittedBatch, delivery: Delivery, coef: Array, scale: Scale
) -> pd.DataFrame:
    """Predict the rows that a batch's fit used, and pack the values to go back to their partitions.

    `delivery` has all the batch's rows, and those that were not used get NaN. `coef` has the
    slopes, and `scale` maps the linear predictor to what is asked for.
    """
    data = batch.data
    values = LinearPredictor(coef, effects=batch.effects)(data.design)
    values += 0 if data.offset is None else data.offset
    on_all = np.full(len(delivery.stamps), np.nan)
    on_all[places_among(batch.stamps, delivery.stamps)] = scale(values)
    return returned(on_all, delivery)
