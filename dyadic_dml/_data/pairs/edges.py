"""Edges in any form, as one table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._messages import listing, plural, warn
from ...exceptions import DataError, DataWarning
from .matrix import MATRIX_REMEDY, WEIGHT, is_bare, is_matrix, matrix_edges
from .nodes import positions

ENDS = ["node_i", "node_j"]


@dataclass(frozen=True, eq=False)
class Edges:
    """`table` has the two columns of ids first."""

    table: pd.DataFrame
    directed: bool
    #: Whether it is certain which columns hold the ids.
    certain: bool = True
    #: Whether an edge that is given twice is two edges.
    parallel: bool = False
    #: What the input itself says of attributes on the pairs with no link.
    unlinked: dict[Any, Any] = field(default_factory=dict)
    #: The name of an attribute whose column is known by its number.
    names: dict[int, str] = field(default_factory=dict)

    @property
    def ends(self) -> list[pd.Series]:
        return [self.table.iloc[:, 0], self.table.iloc[:, 1]]

    @property
    def values(self) -> pd.DataFrame:
        return self.table.iloc[:, 2:]

    @property
    def if_matrix(self) -> str:
        """For messages: advice, if the table is as wide as a matrix would be."""
        rows, width = self.table.shape
        return f" {MATRIX_REMEDY}" if not self.certain and width >= max(min(rows, 6), 3) else ""

    def example(self, flags: Any) -> str:
        first = self.table[flags].head(1).to_dict("split")["data"][0]
        return f"{plural(int(flags.sum()), 'edge')}, such as ({listing(first)})"


def is_graph(value: Any) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "is_multigraph")


def read_edges(
    edges: Any, ids: pd.Index, directed: bool | None, loops: bool, named: list[Any]
) -> Edges:
    """`named` are the columns that the caller has given another part than that of an id."""
    if is_graph(edges) or _is_edge_view(edges):
        return _from_view(edges.edges if is_graph(edges) else edges, directed, named)
    given = edges if sparse.issparse(edges) else _frame(edges)
    tuples = isinstance(edges, list | tuple) and all(isinstance(row, tuple) for row in edges)
    if sparse.issparse(given) or (not tuples and is_matrix(given, ids)):
        table = matrix_edges(given, ids, directed, loops, isinstance(edges, pd.DataFrame))
        if WEIGHT not in named and (table[WEIGHT] == 1).all():
            return Edges(table.drop(columns=WEIGHT), bool(directed))
        return Edges(table, bool(directed), unlinked={WEIGHT: 0})
    if is_bare(given.columns) and not set(named) & set(given.columns):
        _check_not_transposed(edges, given, ids, tuples)
    return Edges(_ids_first(given, named), bool(directed), set(ENDS) <= set(given.columns))


def _is_edge_view(edges: Any) -> bool:
    return type(edges).__module__.startswith("networkx") and "Edge" in type(edges).__name__


def _from_view(view: Any, directed: bool | None, named: list[Any]) -> Edges:
    """The view's class tells its graph's kind: those of a directed graph are Out... and In...."""
    kind = type(view).__name__
    one_way = kind.startswith(("Out", "In"))
    rows = list(view(data=True) if callable(view) else view)
    if directed and not one_way:
        rows += [(b, a, *rest) for a, b, *rest in rows if a != b]
    table, attribute = _from_rows(rows), view.__getstate__().get("data")
    names = {table.shape[1] - 1: attribute} if isinstance(attribute, str) else {}
    table = table.rename(columns=names) if attribute in named else table
    return Edges(table, one_way if directed is None else bool(directed), parallel=True, names=names)


def _from_rows(rows: list[Any]) -> pd.DataFrame:
    """A row may end with a dict of attributes, as networkx's do."""
    if not rows:
        return pd.DataFrame(columns=ENDS)
    if all(isinstance(row, tuple | list) and row[2:] and isinstance(row[-1], dict) for row in rows):
        ends = pd.DataFrame([row[:2] for row in rows], columns=ENDS)
        return pd.concat([ends, pd.DataFrame([row[-1] for row in rows])], axis=1)
    return pd.DataFrame(rows)


def _frame(edges: Any) -> pd.DataFrame:
    if np.ma.is_masked(edges):
        edges = edges.astype(float).filled(np.nan)
    if isinstance(edges, np.ndarray):
        edges = pd.DataFrame(np.asarray(edges)) if edges.size and edges.ndim < 3 else edges.tolist()
    tabular = isinstance(edges, str | Mapping | pd.Series) or hasattr(edges, "columns")
    if isinstance(edges, Iterable) and not tabular:
        edges = _from_rows(list(edges))
    if not isinstance(edges, pd.DataFrame):
        edges = pd.DataFrame()
    if edges.columns.has_duplicates:
        repeated = listing(edges.columns[edges.columns.duplicated()].unique())
        raise DataError(f"edges has two columns named {repeated}. Rename one.")
    return edges


def _ids_first(table: pd.DataFrame, named: list[Any]) -> pd.DataFrame:
    ends = ENDS if set(ENDS) <= set(table.columns) else [c for c in table if c not in named][:2]
    if len(ends) < 2:
        raise DataError(
            "edges must be a pandas DataFrame or a list, with two columns of ids first; a matrix; "
            "or a graph. If the ids are in its index, pass edges.reset_index()."
        )
    return table[[*ends, *(name for name in table if name not in ends)]]


def _check_not_transposed(edges: Any, table: pd.DataFrame, ids: pd.Index, tuples: bool) -> None:
    """``np.nonzero`` and graph-learning libraries give a row of sources and one of targets."""
    rows, width = table.shape
    arrays = isinstance(edges, tuple) and all(isinstance(row, np.ndarray) for row in edges)
    if rows not in (2, 3) or width + arrays <= rows:
        return
    if (positions(table.head(2).to_numpy().ravel(), ids) < 0).any():
        return
    doubt = (
        f"edges has {rows} rows of {width} values, so it could be {rows} edges or {width}. If each "
        "column is an edge, pass np.transpose(edges). If each row is, pass a DataFrame whose ids "
        "are the columns node_i and node_j."
    )
    if width + arrays > 3 and (rows == 2 or not tuples):
        raise DataError(doubt)
    warn(f"{doubt} Each row was read as an edge.", DataWarning)
