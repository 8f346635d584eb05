"""From nodes and edges to a row for every pair."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._limits import MAX_GB, check_gigabytes
from .._linalg.matrices import Array
from .._messages import check_choice, listing, nearest, plural, warn
from ..exceptions import DataError, DataWarning, DesignSizeError, SpecificationError

Ends = tuple[Array, Array]


def make_pairs(
    nodes: Any,
    edges: Any = None,
    directed: bool | None = None,
    *,
    bipartite: str | None = None,
    time: str | None = None,
    self_pairs: str = "drop",
    max_gb: float = MAX_GB,
) -> pd.DataFrame:
    """Every pair of nodes, with its link and both nodes' attributes.

    Parameters
    ----------
    nodes : DataFrame or networkx graph
        The nodes' attributes, indexed by id; or a graph, in place of both tables.
    edges : DataFrame or list of pairs
        Two columns of ids, then any attributes.
    directed : bool, optional
        Give (i, j) and (j, i) a row each. By default a graph's own kind, and otherwise False.
    bipartite : str, optional
        The attribute whose two values are the sides. Only pairs across them get a row. By default
        ``"bipartite"``, if the nodes have it.
    time : str, optional
        The column of periods, in `edges` and perhaps in `nodes`. If ids repeat in `nodes`, the
        default is the one column that both tables have.
    self_pairs : {"drop", "keep"}
        Whether a node is paired with itself.
    max_gb : float
        Refuse a result of more gigabytes than this.

    Returns
    -------
    DataFrame
        ``node_i``, ``node_j``, the period, ``link`` (0 or 1), each node attribute with ``_i`` and
        ``_j``, and the edge attributes, which are missing where there is no link.

    Examples
    --------
    >>> nodes = pd.DataFrame({"age": [30, 40, 50]}, index=["a", "b", "c"])
    >>> make_pairs(nodes, [("c", "a")])
      node_i node_j  link  age_i  age_j
    0      a      b     0     30     40
    1      a      c     1     30     50
    2      b      c     0     40     50
    """
    check_choice("self_pairs", self_pairs, ("drop", "keep"))
    if hasattr(nodes, "is_directed"):
        if edges is not None:
            raise SpecificationError("A graph has its own edges. Give the graph alone.")
        directed = nodes.is_directed() if directed is None else directed
        nodes, edges = _from_graph(nodes, directed)
    if not isinstance(directed, bool | np.bool_ | None):
        raise SpecificationError(f"directed={directed!r} must be True or False.")
    nodes, edges = _node_table(nodes), _edge_table(edges)
    time = _time_column(nodes, edges) if time is None else time
    nodes, keys = _by_period(nodes, edges, time)
    side = _sides(nodes, bipartite)
    attributes = nodes.drop(columns=[time] if time else [])
    extra = edges.iloc[:, 2:].drop(columns=[time] if time else [])
    names = ["node_i", "node_j", *[time] * bool(time), "link", *extra]
    names += [f"{name}_{end}" for name in attributes for end in "ij"]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"The pairs would have two columns named {listing(repeated)}. Rename one.")
    period = pd.factorize(nodes[time], sort=True)[0] if time else np.zeros(len(nodes), dtype=int)
    shape = _Shape(side, bool(directed), self_pairs == "keep")
    members = [np.flatnonzero(period == one) for one in range(period.max() + 1)]
    _check_size(sum(map(shape.count, members)), len(names), max_gb)
    i, j = (np.concatenate(end) for end in zip(*map(shape.pairs, members), strict=True))
    edge = _edge_of_pairs(edges, _locate(edges, keys, time), shape, (i, j))
    columns = {"node_i": nodes.index.take(i), "node_j": nodes.index.take(j)}
    columns |= {time: nodes[time].array.take(i)} if time else {}
    columns["link"] = (edge >= 0).astype(int)
    for name, values in attributes.items():
        columns |= {f"{name}_i": values.array.take(i), f"{name}_j": values.array.take(j)}
    return pd.DataFrame(columns).join(
        extra.reset_index(drop=True).reindex(edge).reset_index(drop=True)
    )


def _from_graph(graph: Any, directed: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    ids = pd.Index(list(graph.nodes), tupleize_cols=False)
    nodes = pd.DataFrame([own for _, own in graph.nodes(data=True)], index=ids)
    found = list(graph.edges(data=True))
    if directed and not graph.is_directed():
        found += [(b, a, own) for a, b, own in found]
    ends = pd.DataFrame([edge[:2] for edge in found], columns=["node_i", "node_j"])
    return nodes, pd.concat([ends, pd.DataFrame([edge[2] for edge in found])], axis=1)


def _node_table(nodes: Any) -> pd.DataFrame:
    if not isinstance(nodes, pd.DataFrame | pd.Series) or not len(nodes):
        raise DataError(
            "nodes must be a pandas DataFrame that is indexed by id, or a networkx graph."
        )
    nodes = pd.DataFrame(nodes)
    nodes = (
        nodes.reset_index(list(range(1, nodes.index.nlevels))) if nodes.index.nlevels > 1 else nodes
    )
    if nodes.index.hasnans:
        raise DataError("Some nodes have no id. pandas reads Namibia's NA as missing.")
    return nodes


def _edge_table(edges: Any) -> pd.DataFrame:
    if isinstance(edges, list | tuple | np.ndarray):
        edges = pd.DataFrame(edges) if len(edges) else pd.DataFrame(columns=[0, 1])
    if not isinstance(edges, pd.DataFrame) or edges.shape[1] < 2:
        raise DataError(
            "edges must be a pandas DataFrame or a list, with two columns of ids first."
        )
    return edges


def _time_column(nodes: pd.DataFrame, edges: pd.DataFrame) -> Any:
    shared = [name for name in edges.columns[2:] if name in nodes]
    return shared[0] if not nodes.index.is_unique and len(shared) == 1 else None


def _by_period(
    nodes: pd.DataFrame, edges: pd.DataFrame, time: Any
) -> tuple[pd.DataFrame, pd.Index]:
    """A row for each node in each period, and the keys that find it."""
    keys = nodes.index
    if time is not None:
        if time not in edges.columns[2:]:
            raise SpecificationError(
                f"time={time!r} is not in edges. {nearest(time, edges.columns[2:])}"
            )
        if time not in nodes:
            periods = edges[time].dropna().drop_duplicates()
            nodes = pd.concat([nodes.assign(**{time: period}) for period in periods])
        if nodes[time].hasnans:
            raise DataError(f"Some nodes have no {time!r}. Fill it in.")
        keys = pd.MultiIndex.from_arrays([nodes.index, nodes[time]])
    if not keys.is_unique:
        raise DataError(
            f"nodes lists {listing(keys[keys.duplicated()].unique().tolist(), 3)} more than once. "
            "Give each node one row or, for a panel, name the column of periods in time=."
        )
    return nodes, keys


def _sides(nodes: pd.DataFrame, bipartite: str | None) -> Array | None:
    if bipartite is None and "bipartite" not in nodes:
        return None
    name = bipartite or "bipartite"
    check_choice("bipartite", name, list(map(str, nodes.columns)))
    side, values = pd.factorize(nodes[name], sort=True)
    if len(values) != 2 or side.min() < 0:
        raise DataError(
            f"{name!r} must put every node on one of two sides. It has {listing(values)}."
        )
    return side


def _check_size(n_rows: int, n_columns: int, max_gb: float) -> None:
    check_gigabytes(max_gb)
    if (size := 8 * n_rows * (n_columns + 4) / 1e9) > max_gb:
        raise DesignSizeError(
            f"There would be {n_rows:,} pairs with {n_columns:,} columns: {size:,.3g} GB, over the "
            f"limit of {max_gb:g} GB. Use fewer nodes or attributes, or raise max_gb=."
        )


@dataclass(frozen=True)
class _Shape:
    """Which pairs exist. Nodes are positions in their table."""

    side: Array | None
    directed: bool
    loops: bool

    def count(self, members: Array) -> int:
        size = len(members)
        if self.side is not None:
            second = int(self.side[members].sum())
            return (size - second) * second * (1 + self.directed)
        return size * (size - 1) // (2 - self.directed) + size * self.loops

    def pairs(self, members: Array) -> Ends:
        if self.side is not None:
            first, second = (members[self.side[members] == k] for k in (0, 1))
            i, j = first.repeat(len(second)), np.tile(second, len(first))
            return (np.append(i, j), np.append(j, i)) if self.directed else (i, j)
        wanted = np.ones((len(members),) * 2, dtype=bool)
        np.fill_diagonal(wanted, self.loops)
        i, j = np.nonzero(wanted if self.directed else np.triu(wanted))
        return members[i], members[j]

    def key(self, i: Array, j: Array) -> Array:
        i, j = (i, j) if self.directed else (np.minimum(i, j), np.maximum(i, j))
        return i.astype(np.int64) << 32 | j


def _example(edges: pd.DataFrame, flags: Array) -> str:
    first = next(iter(edges[flags].head(1).to_dict("split")["data"]))
    return f"{plural(int(flags.sum()), 'edge')}, such as {tuple(first)}"


def _locate(edges: pd.DataFrame, keys: pd.Index, time: Any) -> Ends:
    ids = (edges.iloc[:, end] for end in (0, 1))
    i, j = (
        keys.get_indexer(
            pd.MultiIndex.from_arrays([one, edges[time]])
            if time
            else pd.Index(one, tupleize_cols=False)
        )
        for one in ids
    )
    if (unknown := (i < 0) | (j < 0)).any():
        raise DataError(
            f"An unknown node is in {_example(edges, unknown)}. Add it to nodes"
            f"{' for that period' * bool(time)}, whose index must hold the ids, in the same type."
        )
    return i, j


def _edge_of_pairs(edges: pd.DataFrame, ends: Ends, shape: _Shape, pairs: Ends) -> Array:
    """Each pair's position in `edges`, or -1."""
    i, j = ends
    if shape.side is not None and (inside := shape.side[i] == shape.side[j]).any():
        raise DataError(
            f"Both nodes are on one side in {_example(edges, inside)}. Check the sides."
        )
    if not shape.loops and (i == j).any():
        loops = _example(edges, i == j)
        warn(f'Left out self-loops: {loops}. To keep them, use self_pairs="keep".', DataWarning)
    key = pd.Index(shape.key(i, j))
    first = np.flatnonzero(~key.duplicated())
    values = edges.iloc[:, 2:].reset_index(drop=True)
    earlier = values.iloc[first[key[first].get_indexer(key)]].reset_index(drop=True)
    same = ((values == earlier).fillna(False) | (values.isna() & earlier.isna())).all(axis=1)
    if not same.all():
        raise DataError(
            f"A pair is given again with other values in {_example(edges, ~same.to_numpy())}. "
            "Merge the repeats, or say what tells them apart with directed=True or time=."
        )
    return np.append(first, -1)[key[first].get_indexer(shape.key(*pairs))]
