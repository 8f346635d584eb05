"""The table of nodes: their ids, periods, groups and sides."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._linalg import Array
from ..._messages import listing, nearest, plural
from ...exceptions import DataError, SpecificationError


def graph_nodes(graph: Any) -> pd.DataFrame:
    """Return the attributes of a networkx graph's nodes, indexed by id."""
    ids = pd.Index(list(graph.nodes), name="node", tupleize_cols=False)
    return pd.DataFrame([attributes for _, attributes in graph.nodes(data=True)], index=ids)


def node_table(nodes: Any, edges: Any, time: list[Any], within: Any) -> pd.DataFrame:
    """Check the user's `nodes`, and return them as a DataFrame whose only index is the id."""
    if not isinstance(nodes, pd.DataFrame | pd.Series) or not len(nodes):
        raise DataError(
            "nodes must be a pandas DataFrame that is indexed by id, or a networkx graph."
        )
    nodes = pd.DataFrame(nodes)
    if nodes.index.nlevels > 1:
        periods = time or list(getattr(edges, "columns", [])[2:])
        nodes = _one_level(nodes, periods, within)
    if nodes.index.hasnans:
        raise DataError("Some nodes have no id. pandas reads Namibia's NA as missing.")
    if nodes.columns.has_duplicates:
        repeated = listing(nodes.columns[nodes.columns.duplicated()].unique())
        raise DataError(f"nodes has two columns named {repeated}. Rename one.")
    return nodes


def _one_level(nodes: pd.DataFrame, periods: list[Any], within: Any) -> pd.DataFrame:
    """Reduce the MultiIndex of `nodes` to the id, and make its other levels columns.

    The id is the first level that is neither the group `within` nor among `periods`, the names that
    the period's column may have. An unnamed index that is no panel's holds ids that are tuples.
    """
    names = [f"level_{k}" if name is None else name for k, name in enumerate(nodes.index.names)]
    panel = any(name in nodes or name in names for name in periods)
    if not (any(nodes.index.names) or panel or nodes.index.get_level_values(0).is_unique):
        # pandas makes such an index of ids that are tuples.
        return nodes.set_axis(nodes.index.to_flat_index())
    id_level = min(range(len(names)), key=lambda k: names[k] in (*periods, within))
    others = [k for k in range(len(names)) if k != id_level]
    nodes = nodes.drop(columns=[names[k] for k in others], errors="ignore")
    return nodes.reset_index(others)


def time_column(nodes: pd.DataFrame, values: pd.DataFrame, within: Any) -> list[Any]:
    """Guess the column of periods, and return a list of it alone, or an empty one.

    If ids repeat in `nodes`, it is the only column, the group aside, that the edges' `values`
    share.
    """
    shared = [name for name in values if name in nodes and name != within]
    return shared if not nodes.index.is_unique and len(shared) == 1 else []


@dataclass(frozen=True, eq=False)
class Nodes:
    """The table of nodes, with each row's period, group and (if bipartite) side as numbers.

    `time` names the columns that tell a pair's rows apart, such as year and product, and `within`
    the column of groups, or is None. A *period* is a combination of those columns of `time` that
    the table has. Each row stands for all combinations of the others, which are its *copies*.
    """

    table: pd.DataFrame
    time: list[Any]
    within: Any
    #: The sorted values of each column of `time` that the table lacks.
    copied: dict[Any, pd.Index]
    #: Each row's period, from 0; None if the table has no column of `time`.
    period: Array | None
    group: Array
    side: Array | None

    @classmethod
    def read(
        cls, table: pd.DataFrame, values: pd.DataFrame, bipartite: Any, time: list[Any], within: Any
    ) -> Nodes:
        """Number the periods, groups and sides in `table`. `values` has the edges' attributes."""
        for name in time:
            _check_time(values, name)
        copied = {name: _edge_periods(values, name) for name in time if name not in table}
        codes = [_codes(table, "time", name)[0] for name in time if name in table]
        period = pd.MultiIndex.from_arrays(codes).factorize(sort=True)[0] if codes else None
        group = np.zeros(len(table), int) if within is None else _codes(table, "within", within)[0]
        _check_unique(table.index, period, within)
        return cls(table, time, within, copied, period, group, _sides(table, bipartite))

    @property
    def copies(self) -> int:
        """The number of combinations of `copied` that a row stands for."""
        return math.prod(map(len, self.copied.values()))

    def locate(self, ids: pd.Series, values: pd.DataFrame) -> Array:
        """Find the table's row for each edge's node `ids`, or -1 if there is none in its period.

        `values` has the edges' attributes.
        """
        node_of_row, known = self.table.index.factorize()
        row_keys, edge_keys = [node_of_row], [positions(ids, known)]
        for name in (name for name in self.time if name not in self.copied):
            codes, periods = _codes(self.table, "time", name)
            row_keys.append(codes)
            edge_keys.append(positions(values[name], periods))
        rows = pd.MultiIndex.from_arrays(row_keys)
        return rows.get_indexer(pd.MultiIndex.from_arrays(edge_keys))

    def copy_of(self, values: pd.DataFrame) -> Array:
        """Number each edge's combination of `copied`, from the edges' attributes `values`."""
        copy = np.zeros(len(values), dtype=np.int64)
        for name, periods in self.copied.items():
            copy = copy * len(periods) + positions(values[name], periods)
        return copy

    @property
    def keys(self) -> list[Any]:
        """The names of the columns of periods and of groups."""
        return self.time if self.within is None else [*self.time, self.within]

    @property
    def _attributes(self) -> list[Any]:
        """The names of the nodes' columns, but for the `keys`.

        Each becomes two columns of the table of pairs, ending in ``_i`` and ``_j``.
        """
        return [name for name in self.table if name not in self.keys]

    def column_names(self) -> list[Any]:
        """List the result's columns, but for the edges' attributes."""
        ends = [f"{name}_{end}" for name in self._attributes for end in "ij"]
        return ["node_i", "node_j", *self.keys, "link", *ends]

    def columns(self, i: Array, j: Array, copy: Array, link: Array) -> dict[Any, Any]:
        """Build the columns in `column_names` for the rows `i` and `j` in the copies `copy`."""
        table, copied = self.table, {}
        for name, periods in reversed(self.copied.items()):
            copy, places = np.divmod(copy, len(periods))
            copied[name] = periods.take(places)
        arrays = [table.index.take(i), table.index.take(j)]
        arrays += [copied[key] if key in copied else table[key].array.take(i) for key in self.keys]
        arrays.append(link)
        arrays += [table[name].array.take(end) for name in self._attributes for end in (i, j)]
        return dict(zip(self.column_names(), arrays, strict=True))


def positions(values: Any, known: pd.Index) -> Array:
    """Return each value's position among the distinct values `known`, or -1 if it is not there."""
    try:
        return known.get_indexer(pd.Index(values, tupleize_cols=False))
    except TypeError:  # Lists and dicts are no ids.
        return np.full(len(values), -1)


def _codes(table: pd.DataFrame, option: str, name: Any) -> tuple[Array, pd.Index]:
    """Number the sorted values of the nodes' column `name`, and return the codes and the values.

    The column must exist and have no missing value. `option` is the argument that named it. The
    column has the nodes' periods, groups or sides, which decide who is paired with whom.
    """
    if name not in table:
        hint = nearest(name, table.columns) if table.shape[1] else "They have no attributes."
        raise SpecificationError(f"{option}={name!r} is not in nodes. {hint}")
    codes, values = pd.factorize(table[name], sort=True)
    if count := np.count_nonzero(codes < 0):
        raise DataError(
            f"{name!r} is missing for {plural(count, 'node')}, such as "
            f"{listing(table.index[codes < 0][:1])}. Fill it in, or leave those nodes out."
        )
    return codes, values


def _check_time(values: pd.DataFrame, name: Any) -> None:
    """Refuse a column `name` of ``time=`` that the edges' attributes `values` lack for any edge."""
    if name not in values:
        hint = nearest(name, values.columns) if values.shape[1] else "Give each edge its period."
        raise SpecificationError(f"time={name!r} is not in edges. {hint}")
    if count := int(values[name].isna().sum()):
        raise DataError(f"{name!r} is missing for {plural(count, 'edge')}. Fill it in.")


def _edge_periods(values: pd.DataFrame, name: Any) -> pd.Index:
    """Return the sorted values of the column `name` of ``time=`` among the edges' attributes."""
    if not len(values):
        raise DataError(
            f"edges is empty, so there are no periods. Check the filter that made it, or give "
            f"nodes a row for each node and {name!r}."
        )
    return pd.factorize(pd.Series(list(values[name].drop_duplicates())), sort=True)[1]


def _check_unique(ids: pd.Index, period: Array | None, within: Any) -> None:
    """Refuse a table of nodes that has an id twice in one period. `within` only adds a hint."""
    is_repeat = pd.DataFrame({"id": ids.factorize()[0], "period": period}).duplicated().to_numpy()
    if is_repeat.any():
        hint = (
            f" If ids start again in each {within!r}, join the two into one id, in edges too: a "
            "fit takes one id for one node."
        )
        raise DataError(
            f"nodes lists {listing(ids[is_repeat].unique().tolist(), 3)} more than once. Give each "
            "node one row or, for a panel, one in each period, and name the column of periods in "
            f"time=.{'' if within is None else hint}"
        )


def _sides(table: pd.DataFrame, bipartite: Any) -> Array | None:
    """Return each node's side, 0 or 1, from the column `bipartite`; or None if there are no sides.

    False means no sides. None means networkx's attribute "bipartite", if the nodes differ in it.
    With sides, a node is paired only with those of the other side.
    """
    if bipartite is None:
        # A projection on one side keeps networkx's attribute.
        varies = "bipartite" in table and table["bipartite"].nunique(dropna=False) > 1
        bipartite = "bipartite" if varies else False
    if bipartite is False:
        return None
    if bipartite in table and (table[bipartite].nunique() != 2 or table[bipartite].hasnans):
        raise DataError(
            f"{bipartite!r} must put every node on one of two sides. It has "
            f"{listing(table[bipartite].unique())}. To pair all nodes, pass bipartite=False."
        )
    return _codes(table, "bipartite", bipartite)[0]
