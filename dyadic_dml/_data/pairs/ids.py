"""Whether the ids are where `make_pairs` reads them: the nodes' index, and two columns of edges.

Nothing here chooses a column. Where another would do, the user is told what to pass.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._messages import listing, warn
from ...exceptions import DataError, DataWarning
from .edges import Edges
from .nodes import positions


def check_ids(nodes: pd.DataFrame, edges: Edges, time: Any, within: Any, named: list[Any]) -> None:
    """Refuse an edge with an unknown node, and warn if the ids may be in other columns."""
    if not len(edges.table):
        return
    ids = nodes.index.unique()
    unknown = np.minimum(*(positions(end, ids) for end in edges.ends)) < 0
    keys = [name for name in nodes if name in edges.values or name == within]
    if unknown.any():
        raise DataError(
            f"An unknown node is in {edges.example(unknown)}. {_remedy(nodes, edges, keys, named)}"
        )
    numbered = nodes.index.name is None and types.is_integer_dtype(nodes.index)
    if numbered and (columns := _node_columns(nodes, edges, keys)):
        warn(
            f"The ids were read from the index of nodes, but its column {columns[0]!r} holds them "
            f"too, for other nodes. If those are the ids, pass nodes.set_index({columns[0]!r}). "
            'If the index is right, name it, as with nodes.rename_axis("node").',
            DataWarning,
        )
    if not edges.certain and (rivals := _rivals(edges, ids, time, named)):
        warn(
            f"The ids were read from the columns {listing(edges.table.columns[:2])} of edges, but "
            f"every value of {listing(rivals)} is an id too. Rename the two columns of ids to "
            "node_i and node_j.",
            DataWarning,
        )


def _remedy(nodes: pd.DataFrame, edges: Edges, keys: list[Any], named: list[Any]) -> str:
    if columns := _node_columns(nodes, edges, keys):
        return (
            f"Ids are read from the index of nodes. If they are in its column {columns[0]!r}, pass "
            f"nodes.set_index({columns[0]!r})."
        )
    remedy = "Add it to nodes, whose index must hold the ids, in the same type."
    if not edges.certain and (others := _other_columns(edges, nodes.index.unique(), named)):
        remedy += (
            f" Ids were read from the columns {listing(edges.table.columns[:2])} of edges. If they "
            f"are in {listing(others)}, make them columns named node_i and node_j."
        )
    return remedy + edges.if_matrix


def _holds_ids(column: Any, ids: pd.Index) -> bool:
    return not types.is_bool_dtype(column) and bool((positions(column, ids) >= 0).all())


def _node_columns(nodes: pd.DataFrame, edges: Edges, keys: list[Any]) -> list[Any]:
    """The attributes that tell the nodes apart, perhaps given `keys`, and have all edges' ids."""

    def could_be_ids(name: Any) -> bool:
        column = nodes[name]
        try:
            known = pd.Index(column.dropna().unique(), tupleize_cols=False)
            return (
                all(_holds_ids(end, known) for end in edges.ends)
                and column.tolist() != nodes.index.tolist()
                and not nodes[column.notna().to_numpy()].duplicated([name, *keys]).any()
            )
        except TypeError:  # It holds lists or dicts.
            return False

    return [name for name in nodes if not types.is_bool_dtype(nodes[name]) and could_be_ids(name)]


def _other_columns(edges: Edges, ids: pd.Index, named: list[Any]) -> dict[Any, Any]:
    """The attributes and the levels of the index that hold nothing but ids."""
    index, found = edges.table.index, dict(edges.values.items())
    for k, name in enumerate(index.names):
        if (name is not None or index.nlevels > 1) and name not in edges.table:
            found[name or f"level_{k}"] = index.get_level_values(k)
    floats = any(map(types.is_float_dtype, edges.ends))
    usable = {k: own for k, own in found.items() if floats or not types.is_float_dtype(own)}
    return {k: own for k, own in usable.items() if k not in named and _holds_ids(own, ids)}


def _rivals(edges: Edges, ids: pd.Index, time: Any, named: list[Any]) -> list[Any]:
    """The columns that would make as good an end as the first two.

    Small counts are often all ids by chance. They are told apart by taking fewer values than an
    end does, or by making more self-loops and repeated edges.
    """
    others = _other_columns(edges, ids, [*named, time])
    if not others or len(edges.table) < 2:
        return []
    if _counts_rows(edges.ends[0]) and not _counts_rows(edges.ends[1]):
        return list(others)
    ends = [positions(end, ids) for end in edges.ends]
    period = edges.values[time].factorize()[0] if time in edges.values else 0
    sizes = [len(np.unique(end)) for end in ends]
    fewest = 2 if len(edges.table) in sizes else min(sizes)
    varied = {name: own for name, own in others.items() if own.nunique() >= fewest}
    found = {name: positions(own, ids) for name, own in varied.items() if not _counts_rows(own)}

    def flaws(i: Any, j: Any) -> int:
        again = pd.DataFrame({"i": i, "j": j, "period": period}).duplicated()
        return int((again | (i == j)).sum())

    # The columns of a wide table are tried with the first few only.
    choices = list(combinations([*ends, *list(found.values())[:4]], 2))
    own = flaws(*choices[0])
    return list(found) if any(flaws(*choice) <= own for choice in choices[1:]) else []


def _counts_rows(column: Any) -> bool:
    return types.is_numeric_dtype(column) and bool((np.diff(column.astype(float)) == 1).all())
