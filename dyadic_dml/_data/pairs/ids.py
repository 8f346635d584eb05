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


def check_ids(
    nodes: pd.DataFrame, edges: Edges, time: list[Any], within: Any, named: list[Any]
) -> None:
    """Refuse an edge with an unknown node, and warn if the ids may be in other columns.

    `time` and `within` are the columns of periods and groups. `named` lists all the columns that
    the user's options refer to, which cannot be ids.
    """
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
    """Word the advice for an edge whose node is not in the index of `nodes`.

    It names a column of `nodes`, or columns of `edges`, that may hold the real ids. `keys` are the
    columns (a period, a group) across which an id may repeat, and those `named` in options are no
    ids.
    """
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
    """Tell whether every value of a column is among the `ids`. True and False are not 1 and 0.

    This finds columns that may hold the real node ids, in case `make_pairs` read the wrong ones.
    """
    return not types.is_bool_dtype(column) and bool((positions(column, ids) >= 0).all())


def _node_columns(nodes: pd.DataFrame, edges: Edges, keys: list[Any]) -> list[Any]:
    """List the columns of `nodes` that could be the ids in place of its index.

    Such a column holds every id in the `edges`, differs from the index, and has no value twice
    among rows that agree in the columns `keys` (a period or a group). The first is named in a
    message that suggests ``nodes.set_index``.
    """

    def could_be_ids(name: Any) -> bool:
        """Tell whether this column of `nodes` has all edges' ids, and tells the nodes apart."""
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
    """Return, by name, the edges' attributes and index levels that hold nothing but node `ids`.

    They may be the real ids, where the first two columns were taken for those. Columns `named` in
    the user's options are left out, and so are floats unless the first two columns have floats. The
    result serves only to warn or advise the user.
    """
    index, columns = edges.table.index, dict(edges.values.items())
    for k, name in enumerate(index.names):
        if (name is not None or index.nlevels > 1) and name not in edges.table:
            columns[name or f"level_{k}"] = index.get_level_values(k)
    if not any(map(types.is_float_dtype, edges.ends)):
        columns = {k: column for k, column in columns.items() if not types.is_float_dtype(column)}
    candidates = (name for name in columns if name not in named)
    return {name: columns[name] for name in candidates if _holds_ids(columns[name], ids)}


def _rivals(edges: Edges, ids: pd.Index, time: list[Any], named: list[Any]) -> list[Any]:
    """List the other columns of `edges` that are as likely to hold node ids as the first two are.

    A column of small counts often holds only valid `ids` by chance. It is told apart by taking
    fewer values than a column of ids does, or by giving more self-loops and repeated edges within a
    period of the columns `time`. Columns `named` in the user's options are no rivals. If there are
    any, the user is warned that the ids may have been read from the wrong columns.
    """
    others = _other_columns(edges, ids, [*named, *time])
    if not others or len(edges.table) < 2:
        return []
    if _counts_rows(edges.ends[0]) and not _counts_rows(edges.ends[1]):
        return list(others)
    ends = [positions(end, ids) for end in edges.ends]
    periods = [edges.values[name].factorize()[0] for name in time if name in edges.values]
    sizes = [len(np.unique(end)) for end in ends]
    fewest = 2 if len(edges.table) in sizes else min(sizes)
    varied = {k: column for k, column in others.items() if column.nunique() >= fewest}
    rivals = {k: positions(column, ids) for k, column in varied.items() if not _counts_rows(column)}

    def flaws(i: Any, j: Any) -> int:
        """Count the self-loops and repeated edges that there are if `i` and `j` are the nodes."""
        is_repeat = pd.DataFrame(dict(enumerate([i, j, *periods]))).duplicated()
        return int((is_repeat | (i == j)).sum())

    # The columns of a wide table are tried with the first few only.
    as_read, *alternatives = combinations([*ends, *list(rivals.values())[:4]], 2)
    flaws_as_read = flaws(*as_read)
    return list(rivals) if any(flaws(*pair) <= flaws_as_read for pair in alternatives) else []


def _counts_rows(column: Any) -> bool:
    """Tell whether a column goes up by 1 from row to row, as a saved row number does.

    Such a column of an edge list may hold valid node ids by chance, but is unlikely to be the ids.
    """
    return types.is_numeric_dtype(column) and bool((np.diff(column.astype(float)) == 1).all())
