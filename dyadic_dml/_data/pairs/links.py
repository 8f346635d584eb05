"""Puts each edge on its pair, and refuses or reports those that have none to themselves."""

import numpy as np
import pandas as pd

from ..._linalg import Array
from ..._messages import warn
from ...exceptions import DataError, DataWarning
from .edges import Edges
from .fill import amounts
from .grid import Grid, Pairs
from .nodes import Nodes, positions


def edge_of_pairs(edges: Edges, grid: Grid) -> tuple[Pairs, Array]:
    """The pairs, and each one's position in `edges`, or -1."""
    i, j, copy = _locate(edges, grid.nodes)
    _check_groups(edges, grid.nodes, i, j)
    if (side := grid.nodes.side) is not None and (inside := side[i] == side[j]).any():
        raise DataError(
            f"Both nodes are on one side in {edges.example(inside)}. Check the sides or, to pair "
            f"all nodes, pass bipartite=False.{edges.if_matrix}"
        )
    used = grid.loops | (i != j)
    key = pd.Index(grid.key(i, j, copy))
    first = np.flatnonzero(~key.duplicated())
    values = edges.values.drop(columns=[grid.nodes.time, grid.nodes.within], errors="ignore")
    _check_repeats(edges, values, first[key[first].get_indexer(key)], used)
    if not used.all():
        loops = edges.example(~used)
        warn(f'Left out self-loops: {loops}. To keep them, use self_pairs="keep".', DataWarning)
    if edges.parallel or amounts(values):
        # An undirected edge that is listed in both directions is no repeat.
        again = pd.DataFrame({"key": key, "i": i}).duplicated().to_numpy()
        _warn_of_parallel(edges, again & used)
    pairs = grid.pairs()
    return pairs, np.append(first, -1)[key[first].get_indexer(grid.key(*pairs))]


def _locate(edges: Edges, nodes: Nodes) -> Pairs:
    period = zeros = np.zeros(len(edges.table), dtype=int)
    if nodes.time is not None:
        period = positions(edges.values[nodes.time], nodes.periods)
    i, j = (nodes.locate(end, period) for end in edges.ends)
    if (unknown := (i < 0) | (j < 0)).any():
        raise DataError(
            f"An unknown node is in {edges.example(unknown)}. Add it to nodes for that period, "
            f"and give {nodes.time!r} one type in both tables."
        )
    return i, j, period if nodes.period is None else zeros


def _check_groups(edges: Edges, nodes: Nodes, i: Array, j: Array) -> None:
    name = nodes.within
    if (across := nodes.group[i] != nodes.group[j]).any():
        raise DataError(
            f"The two nodes differ in {name!r} in {edges.example(across)}. Leave those edges out, "
            "or leave out within= to pair all nodes."
        )
    if name is not None and name in edges.values:
        stated = edges.values[name]
        groups = pd.factorize(nodes.table[name], sort=True)[1]
        other = (positions(stated, groups) != nodes.group[i]) & stated.notna().to_numpy()
        if other.any():
            raise DataError(
                f"{name!r} is not that of the two nodes in {edges.example(other)}. Check the ids, "
                "or drop that column from edges."
            )


def _check_repeats(edges: Edges, values: pd.DataFrame, first: Array, used: Array) -> None:
    """`first` has, for each edge, the first one on its pair."""
    later = np.flatnonzero((first != np.arange(len(first))) & used)
    own, earlier = (values.iloc[rows].reset_index(drop=True) for rows in (later, first[later]))
    same = (own == earlier).fillna(False) | (own.isna() & earlier.isna())
    differs = np.zeros(len(first), dtype=bool)
    differs[later] = ~same.all(axis=1).to_numpy(dtype=bool)
    if differs.any():
        raise DataError(
            f"A pair is given again with other values in {edges.example(differs)}. Merge the "
            f"repeats, or say what tells them apart with directed=True or time=.{edges.if_matrix}"
        )


def _warn_of_parallel(edges: Edges, again: Array) -> None:
    if again.any():
        warn(
            f"An edge is repeated in {edges.example(again)}. It counts once, and its values are "
            "not added up. Give a table with a row for each pair, made with groupby(...).sum() or "
            "drop_duplicates(); nx.to_pandas_edgelist makes a table of a graph.",
            DataWarning,
        )
