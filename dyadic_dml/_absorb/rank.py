"""How many of the absorbed effects are free."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._linalg.matrices import Array
from .._rows.effects import Effects
from .layout import Layout, reciprocal

#: Up to this many levels besides the swept term's, the rank is found exactly.
_EXACT_UP_TO = 400


def absorbed_rank(layout: Layout) -> int:
    """Exact for few levels. Otherwise it sees only what pairs of terms share, as reghdfe does."""
    effects, n_rows = layout.effects, len(layout.levels)
    counts = effects.split(effects.sums(np.ones(n_rows)))
    if len(layout.owner) > _EXACT_UP_TO:
        shared = [
            max((_n_shared(effects, counts, a, b) for a in range(b)), default=0)
            for b in range(len(counts))
        ]
        return sum(map(np.count_nonzero, counts)) - sum(shared)
    gram, n_swept = (layout.incidence.T @ layout.incidence).toarray(), 0
    scale = reciprocal(np.sqrt(gram.diagonal()))
    if layout.swept_term is not None:
        own = counts[layout.swept_term]
        root = reciprocal(np.sqrt(own))[layout.swept]
        ties = sparse.csr_matrix((root, (layout.swept, np.arange(n_rows)))) @ layout.incidence
        gram, n_swept = gram - (ties.T @ ties).toarray(), int(np.count_nonzero(own))
    return int(
        n_swept + np.count_nonzero(np.linalg.eigvalsh(gram * scale * scale[:, None]) > 1e-10)
    )


def _n_shared(effects: Effects, counts: list[Array], a: int, b: int) -> int:
    """The connected groups of two terms' levels. Each has a constant that both terms can fit."""
    first, second = effects.codes[a], effects.codes[b] + effects.sizes[a]
    ends = np.hstack([first, second])
    size, edges = effects.sizes[a] + effects.sizes[b], (ends[:, :-1].ravel(), ends[:, 1:].ravel())
    graph = sparse.coo_matrix((np.ones(len(edges[0])), edges), (size, size))
    empty = size - np.count_nonzero(counts[a]) - np.count_nonzero(counts[b])
    return int(csgraph.connected_components(graph, directed=False)[0] - empty)
