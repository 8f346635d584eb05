"""Adjacency matrices."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._messages import plural, warn
from ...exceptions import DataError, DataWarning
from .nodes import positions

WEIGHT = "weight"
MATRIX_REMEDY = (
    "If edges is an adjacency matrix, give it a row and a column for every node, labelled with the "
    "ids, as in pd.DataFrame(matrix, nodes.index, nodes.index)."
)


def is_bare(labels: pd.Index) -> bool:
    """Tell whether these are pandas' default labels, 0, 1, 2, ..."""
    return labels.equals(pd.RangeIndex(len(labels)))


def _has_all_ids(table: pd.DataFrame, ids: pd.Index) -> bool:
    """Tell whether a table's rows and columns are labelled by the node `ids`, as a matrix's are.

    Either each axis has every id once or, for a bipartite network, the two axes share them out.
    This helps to tell an adjacency matrix from a list of edges, and to match it to the nodes by
    label.
    """
    rows, columns = (np.sort(positions(labels, ids)) for labels in table.axes)
    every = np.arange(len(ids))
    square = np.array_equal(rows, every) and np.array_equal(columns, every)
    return square or np.array_equal(np.sort(np.append(rows, columns)), every)


def is_matrix(table: pd.DataFrame, ids: pd.Index) -> bool:
    """Whether a table has the nodes on both axes, and is not also a sound list of edges."""
    if table.empty or table.shape[1] > len(ids) or len(table) > len(ids):
        return False
    bare = table.shape == (len(ids),) * 2 and all(map(is_bare, table.axes))
    if not (bare or _has_all_ids(table, ids)):
        return False
    if not all(map(pd.api.types.is_numeric_dtype, table.infer_objects().dtypes)):
        return False
    if table.shape[1] < 2 or not _could_list_edges(table, ids):
        return True
    warn(
        "edges was read as a row for each edge, but it also has the shape of an adjacency matrix. "
        "If it is one, pass it as a scipy.sparse matrix. If not, name its columns of ids node_i "
        "and node_j.",
        DataWarning,
    )
    return False


def _could_list_edges(table: pd.DataFrame, ids: pd.Index) -> bool:
    """Tell whether a numeric table shaped like an adjacency matrix also reads as a list of edges.

    Its first two columns must hold node `ids`, with no pair twice. If that reading has self-loops
    and the table's diagonal is all zeros, it is taken to be a matrix after all. If the answer is
    True, the table is read as a list of edges, with a warning.
    """
    i, j = (positions(table.iloc[:, end], ids) for end in (0, 1))
    if min(i.min(), j.min()) < 0 or table.iloc[:, :2].duplicated().any():
        return False
    return bool((i != j).all() or np.nan_to_num(table.to_numpy(dtype=float).diagonal()).any())


def matrix_edges(
    matrix: Any, ids: pd.Index, directed: bool | None, loops: bool, labelled: bool
) -> pd.DataFrame:
    """Turn an adjacency matrix into a table with the two ids and the weight of each non-zero entry.

    A matrix that is `labelled` with the `ids` is matched by label, and any other by position.
    Missing entries are refused, except on the diagonal if self-pairs (`loops`) are not kept.
    """
    if labelled and _has_all_ids(matrix, ids):
        rows, columns = (positions(labels, ids) for labels in matrix.axes)
    else:
        _check_order(matrix.shape, ids)
        rows = columns = np.arange(len(ids))
    if not sparse.issparse(matrix):
        array = matrix.to_numpy()
        matrix = matrix.astype(float).to_numpy() if array.dtype == object else array
    entries = sparse.coo_matrix(matrix, copy=True)
    entries.sum_duplicates()
    i, j, weight = rows[entries.row], columns[entries.col], entries.data
    kept = (weight != 0) & (loops | (i != j) | ~np.isnan(weight))
    i, j, weight = i[kept], j[kept], weight[kept]
    if count := np.count_nonzero(np.isnan(weight)):
        raise DataError(
            f"The matrix has {plural(count, 'missing value')}. If those pairs have no link, fill "
            "in zeros. If they were not observed, do so too, and drop their rows from the result."
        )
    if not directed and len(rows) == len(ids):
        _check_symmetric(sparse.csr_matrix((weight, (i, j)), matrix.shape), directed)
    if len(negative := weight[(weight < 0) & (loops | (i != j))]):
        warn(
            f"The matrix has {plural(len(negative), 'negative value')}, such as {negative[0]}, and "
            "each counts as a link. If that is a code for a missing value, drop the rows of the "
            f"result whose {WEIGHT!r} is negative.",
            DataWarning,
        )
    return pd.DataFrame({"node_i": ids.take(i), "node_j": ids.take(j), WEIGHT: weight})


def _check_order(shape: tuple[int, ...], ids: pd.Index) -> None:
    """Refuse an adjacency matrix of this `shape` that cannot be matched to the `ids` by position.

    It must be square with a row for each node. If the ids are 0, 1, ... in another order, row k
    could be the node with id k or the k-th node, so that is refused too.
    """
    if shape != (len(ids),) * 2:
        raise DataError(
            f"The matrix has shape {shape}, but there are {len(ids):,} nodes. {MATRIX_REMEDY}"
        )
    if not is_bare(ids) and (positions(pd.RangeIndex(len(ids)), ids) >= 0).all():
        raise DataError(
            "The ids count from 0, but nodes is in another order, so the matrix could follow "
            "either. Pass nodes.sort_index() if it follows the ids, and otherwise "
            "pd.DataFrame(matrix, nodes.index, nodes.index)."
        )


def _check_symmetric(matrix: Any, directed: bool | None) -> None:
    """Refuse a sparse adjacency matrix that is not symmetric, when pairs are to be undirected.

    If the user said ``directed=False``, and did not leave it None, an entry may face a zero. Two
    different non-zero entries for one pair are always refused.
    """
    differs = matrix != matrix.T
    remedy = "directed=False to count an entry on either side as a link"
    if conflicts := differs.multiply(matrix != 0).multiply(matrix.T != 0).count_nonzero():
        remedy = "matrix + matrix.T to add up the two directions"
    if conflicts or (differs.nnz and directed is None):
        raise DataError(
            f"The matrix is not symmetric, in {plural(differs.nnz // 2, 'pair')}. Pass "
            f"directed=True, or {remedy}."
        )
