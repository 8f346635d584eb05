"""Work that needs whole rows, or all rows of a pair or a node, in one place.

Each function here calls ``function(read, ..., *vectors)`` on batches of rows, where they are
stored, and yields the results in order. `read` gives some of the batch's rows of the columns
`cols`, and the vectors are cut to the batch. A matrix in this machine's memory is one batch.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from .._linalg import Array
from .design import Rows
from .network import members

Result = TypeVar("Result")


def by_rows(
    rows: Rows, cols: Array, function: Callable[..., Result], *vectors: Array
) -> Iterator[Result]:
    """Yield ``function(read, *vectors)`` for each batch of consecutive rows.

    ``read(positions)`` gives those rows of the batch in the columns `cols`, and the `vectors`,
    which have an entry for each of the `rows`, are cut to the batch. In memory there is one batch.
    """
    if (size := rows.matrix.batch_size) is None:
        return iter([function(partial(rows.matrix.read, cols), *vectors)])
    parts = (np.arange(start, min(start + size, len(rows))) for start in range(0, len(rows), size))
    return rows.matrix.apply(cols, function, ((p, tuple(v[p] for v in vectors)) for p in parts))


def by_pairs(
    rows: Rows, cols: Array, function: Callable[..., Result], *vectors: Array
) -> Iterator[Result]:
    """Yield ``function(read, network, *vectors)`` for batches that each hold whole pairs.

    ``read(positions)`` gives those rows of the batch in the columns `cols`. The network and the
    `vectors` are cut to the batch. In memory there is one batch.
    """
    if (size := rows.matrix.batch_size) is None:
        return iter([function(partial(rows.matrix.read, cols), rows.network, *vectors)])
    parts = members((np.cumsum(np.bincount(rows.pair)) // size)[rows.pair])
    jobs = ((p, (rows.network.take(p), *(v[p] for v in vectors))) for p in parts)
    return rows.matrix.apply(cols, function, jobs)


def by_nodes(
    rows: Rows, cols: Array, function: Callable[..., Result], *vectors: Array
) -> Iterator[Result]:
    """Yield ``function(read, groups, *vectors)`` for batches that each hold some nodes' rows.

    ``read(positions)`` gives those rows of the batch in the columns `cols`, and `groups` has the
    positions of each node's rows. The `vectors` are cut to the batch. In memory there is one batch.
    """
    groups = rows.network.rows_by_node()
    if (size := rows.matrix.batch_size) is None:
        return iter([function(partial(rows.matrix.read, cols), groups, *vectors)])
    degrees = np.array([len(group) for group in groups])

    def job(nodes: Array) -> tuple[Array, tuple]:
        """Return the rows of these nodes, node after node, and the function's arguments there."""
        batch = np.concatenate([groups[node] for node in nodes])
        places = np.split(np.arange(len(batch)), np.cumsum(degrees[nodes])[:-1])
        return batch, (places, *(v[batch] for v in vectors))

    return rows.matrix.apply(cols, function, map(job, members(np.cumsum(degrees) // size)))
