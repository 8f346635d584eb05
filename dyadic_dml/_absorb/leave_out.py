"""What a Gram matrix of cleared columns loses with a node.

It loses the node's rows, and more: without them the partners' effects move to fit what remains.
"""

import numpy as np

from .._linalg.matrices import Array, outer_sum
from .._rows.network import group_sums
from .layout import BlockSums, regularised
from .solver import Solver

#: Up to this many rows times nodes, the effects are solved for again without each node.
EXACT_UP_TO = 500_000


def lost_with_nodes(solver: Solver, columns: Array) -> Array:
    """Nodes by columns by columns. `columns` (columns by rows) are cleared by `solver`."""
    layout, network = solver.layout, solver.layout.network
    small = network.n_nodes * len(network.i) <= EXACT_UP_TO
    # Effects that many nodes share are moved one at a time, which is safe if they are few.
    moved = _exactly if small or layout.n_shared > network.n_nodes else _by_partner
    own = [outer_sum(columns[:, rows], solver.weights[rows]) for rows in network.rows_by_node()]
    return np.array(own) + moved(solver, columns)


def _exactly(solver: Solver, columns: Array) -> Array:
    out = []
    for rows in solver.layout.network.rows_by_node():
        weights, left = solver.weights.copy(), columns.copy()
        weights[rows] = 0
        without = Solver(solver.layout, weights)
        without.clear(left)
        solver.converged &= without.converged
        out.append(outer_sum(columns - left, weights))
    return np.array(out)


def _by_partner(solver: Solver, columns: Array) -> Array:
    """Each partner's block moves on its own, with the other partners' held still."""
    layout, network, weights = solver.layout, solver.layout.network, solver.weights
    hessians, totals = layout.block_sums.hessians(weights, solver.inverse_totals)
    out, weighted = np.zeros((network.n_nodes, len(columns), len(columns))), (columns * weights).T
    for rows in network.chunks_of_pairs((layout.width + len(columns) ** 2) // 8):
        rows = rows[network.i[rows] != network.j[rows]]
        levels = layout.levels[rows]
        owner = layout.owner[levels]
        leaving = (network.i[rows] + network.j[rows])[:, None] - owner
        keys = np.full(levels.shape, -1)
        units, keys[owner >= 0] = np.unique(
            (layout.block[levels] * network.n_nodes + leaving)[owner >= 0], return_inverse=True
        )
        if len(units):
            block, node = np.divmod(units, network.n_nodes)
            sums = BlockSums(layout, rows, keys, len(units))
            left = hessians[block] - sums.hessians(weights, solver.inverse_totals)[0]
            unit, scale = regularised(left, totals[block], 1e-9)
            moments = sums.moments(weighted) * scale[:, :, None]
            moved = moments.transpose(0, 2, 1) @ np.linalg.solve(unit, moments)
            out += group_sums(node, moved, network.n_nodes)
    return out + _by_shared_level(solver, weighted)


def _by_shared_level(solver: Solver, weighted: Array) -> Array:
    """The same for each level that belongs to no node, such as a year's."""
    layout, network = solver.layout, solver.layout.network
    out = np.zeros((network.n_nodes, weighted.shape[1], weighted.shape[1]))
    if layout.n_shared:
        shared = layout.incidence[:, (layout.owner < 0) & (layout.rest.sums(solver.weights) > 0)]
        totals = shared.T @ solver.weights
        for node, rows in enumerate(network.rows_by_node()):
            own = shared[rows].T
            left = np.maximum(totals - own @ solver.weights[rows], 1e-9 * totals)
            out[node] = outer_sum((own @ weighted[rows]).T, 1 / left)
    return out
