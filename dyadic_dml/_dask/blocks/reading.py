"""On a worker: one batch's rows are checked, described to the client, and built into a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.absorb import Part, number_levels
from ..._data.columns import MemoryLimit, build_columns, check_finite
from ..._data.margins import spanned_margins
from ..._data.nodes import renumber
from ..._data.offsets import total_offset
from ..._data.outcome import check_range
from ..._data.prepare import Request, filter_rows, read_beside
from ..._data.prepared import Prepared
from ..._design.design import OUTCOME, Rows
from ..._design.network import Network
from ..._fixef.blocks import Batch
from ..._formula.parse import Factor, Term
from ..._formula.roles import Terms
from ..._formula.table import Table
from ..._linalg import Array
from ...exceptions import DataError
from ..survey import Formula, Report, levels_used, survey
from .routing import Delivery

Levels = Mapping[Factor, list[Any]]


class Outline(NamedTuple):
    """What a batch tells the client. One with no rows left has only `dropped`."""

    dropped: dict[str, int]
    n_rows: int = 0
    nodes: tuple[Any, ...] = ()
    #: For each factor: its report, and its levels on the rows that are kept.
    reports: tuple[Report, ...] = ()
    levels: tuple[list[Any], ...] = ()


class Origin(NamedTuple):
    """A batch's data, and its rows' stamps."""

    data: Prepared
    stamps: Array


@dataclass(frozen=True)
class Asked:
    """The request, where `columns` has those that stand for its keywords, and for the nodes."""

    request: Request
    columns: dict[str, Any]
    absorbed: list[tuple[Part, ...]]
    formula: Formula

    @property
    def ids(self) -> list[Any]:
        return [self.columns["nodes[0]"], self.columns["nodes[1]"]]

    def on(self, table: Table) -> Request:
        """With the batch's own values for what was given as a Series."""

        def own(key: str, given: Any) -> Any:
            is_series = given is None and key in self.columns
            return table.column(self.columns[key], key) if is_series else given

        keywords = ("weights", "subset", "offset", "exposure")
        given = {key: own(key, getattr(self.request, key)) for key in keywords}
        nodes = [own(f"nodes[{k}]", one) for k, one in enumerate(self.request.nodes)]
        return replace(self.request, nodes=nodes, **given)


class Reading:
    """A batch's table, and which of its rows are used."""

    def __init__(self, delivery: Delivery, asked: Asked) -> None:
        self._table, self._stamps = Table(delivery.frame), delivery.stamps
        self._formula = asked.formula
        self._request = asked.on(self._table)
        self._filter = filter_rows(self._request, self._table, bool(asked.absorbed))
        self.outline = Outline(self._filter.dropped)
        try:
            self._read(asked.absorbed)
        except DataError:
            if self._filter.keep.any():  # It is no error that one batch has no rows left.
                raise

    def _read(self, absorbed: list[tuple[Part, ...]]) -> None:
        rows, factors = self._filter, list(self._formula.places)
        self._weights, self._offsets, parts = read_beside(self._request, absorbed, rows)
        surveyed = rows.keep.copy()
        reports = survey(self._formula, factors, self._table, self._used())
        for factor, report in zip(factors, reports, strict=True):
            missing = np.zeros(len(surveyed), dtype=bool)
            missing[surveyed] = report.missing
            rows.drop_missing(factor.name, missing)
        rows.check_some_left()
        i, j, nodes = renumber(rows.i[rows.keep], rows.j[rows.keep], rows.labels)
        self._network = Network(i, j, len(nodes))
        self._effects, self._absorbed = number_levels(absorbed, parts, rows.keep)
        coded = [f for f, r in zip(factors, reports, strict=True) if r.outline and r.outline.levels]
        used = dict(
            zip(coded, levels_used(self._formula, coded, self._table, self._used()), strict=True)
        )
        self.outline = Outline(
            rows.dropped, len(i), tuple(nodes), tuple(replace(one, gaps=None) for one in reports),
            tuple(used.get(factor, []) for factor in factors),
        )  # fmt: skip

    def _used(self) -> Array:
        return np.flatnonzero(self._filter.used())

    def spanned_margins(self, terms: Terms, levels: Levels) -> list[Term]:
        assert self._effects is not None
        values = self._formula.recoded(levels, self._table, self._used())
        every = np.ones(self.outline.n_rows, dtype=bool)
        return spanned_margins(terms, values, every, self._effects, self._network)

    def build(self, shell: Prepared, memory_limit: MemoryLimit) -> Batch:
        """`shell` has no rows, but the whole data's columns and nodes."""
        keep, family, names = self._filter.keep, self._request.family, shell.design.names
        used, every = self._used(), np.ones(self.outline.n_rows, dtype=bool)
        values = self._formula.recoded(shell.blueprint.levels, self._table, used)
        built = build_columns(shell.blueprint.recipes, values, every, used[:0], memory_limit)
        check_finite(built, names, *built.ranges)
        check_range(names[OUTCOME], built.column(OUTCOME), family)
        offset = total_offset(self._offsets, keep) if self._offsets else None
        built.less(shell.design.shift, offset if family.linear else None)
        design = replace(
            shell.design, matrix=built.matrix(keeps_copies=False), network=self._network,
            effects=self._effects, weights=None if self._weights is None else self._weights[keep],
            offset=None if family.linear else offset,
        )  # fmt: skip
        data = replace(
            shell, design=design, node_labels=list(self.outline.nodes), used=every,
            row_labels=self._table.index[used], absorbed=self._absorbed, offset=offset,
        )  # fmt: skip
        number = {label: k for k, label in enumerate(shell.node_labels)}
        nodes, stamps = np.array([number[one] for one in data.node_labels]), self._stamps[used]
        # Its least stamp tells it from every other batch.
        return Batch(Rows(design), nodes, len(number), int(stamps.min()), Origin(data, stamps))
