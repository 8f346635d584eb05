"""Separation with absorbed effects.

What the effects alone separate is settled within each batch. A direction that also moves the slopes
is shared by all batches, so the programs of the rows that are left are then solved as one.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..._design.effects import Effects
from ..._fixef.basis import DemeanedColumns, demeaned_basis
from ..._fixef.batches import Batches
from ..._fixef.blocks import Batch
from ..._glm.families import Family
from ..._linalg import Array
from ..separation import distinct_moves, solve_separation_lp
from .free_directions import free_directions

#: From an item to its batch, and flags for the rows that may be separated.
Suspect = Callable[[Any], tuple[Batch, Array]]


def in_constant_groups(effects: Effects, signs: Array) -> Array:
    """The rows of each level whose rows are all pulled one way, perhaps once others are gone."""
    out = np.zeros(len(signs), dtype=bool)
    while signs.any():
        kept = 1.0 - out
        counts = effects.sums(kept)
        found = effects.times(1.0 * (np.abs(effects.sums(kept * signs)) == counts)) > 0
        # Taking out zeros leaves every other level its positive rows.
        if not (found & ~out).any() or signs.max() <= 0:
            return out | found
        out |= found
    return out


def without_constant_groups(batch: Batch, family: Family) -> Batch | None:
    rows, effects = batch.rows, batch.rows.design.effects
    assert effects is not None
    effects = effects if len(rows) == len(rows.design) else effects.take(rows.positions)
    return batch.take(~in_constant_groups(effects, family.recession_sign(rows.y)))


class _Suspects(DemeanedColumns):
    """A batch whose columns are demeaned on the rows that are not `candidates`."""

    def __init__(self, item: Any, suspect: Suspect, cols: Array, family: Family) -> None:
        batch, self.candidates = suspect(item)
        super().__init__(batch, cols, 1.0 - self.candidates)
        self._signs = family.recession_sign(batch.rows.y[self.candidates]).astype(float)

    def reach(self) -> Array:
        """The most that each combination of columns that is free moves a candidate."""
        return np.array([np.abs(own).max(initial=0) for own in self.leftovers])

    def find_moves(self, reach: Array) -> None:
        """Settle what the effects alone separate, and keep the other candidates' distinct `moves`.

        Those are by the effects, and then by the combinations of columns.
        """
        shared = np.reshape(self.leftovers, (len(reach), len(self._signs))).T[:, reach > 0]
        shared = shared / reach[reach > 0]
        if self.candidates.all():
            by_effects = self.batch.layout.effects.incidence()
        else:
            by_effects = free_directions(self.demeaner) if len(shared) else shared[:, :0]
        moves = sparse.hstack([sparse.csr_matrix(one) for one in (by_effects, shared)], "csr")
        scale = np.zeros(moves.shape[1])
        np.maximum.at(scale, moves.indices, np.abs(moves.data))
        scale[by_effects.shape[1] :] = 1
        moves, self._places = distinct_moves(sparse.diags(self._signs) @ moves, scale)
        self._settled = solve_separation_lp(moves[:, : by_effects.shape[1]])
        self.moves = moves[~self._settled]

    def decide(self, jointly: Mapping[int, Array] | None) -> bool:
        """Whether any row is separated. `jointly` has each batch's flags for its `moves`."""
        flags = self._settled.copy()
        if jointly is not None:
            flags[~flags] = jointly[self.batch.number]
        self._separated = np.zeros(len(self.candidates), dtype=bool)
        self._separated[self.candidates] = np.append(flags, False)[self._places]
        return bool(flags.any())

    def rest(self) -> Batch | None:
        return self.batch.take(~self._separated) if self._separated.any() else self.batch


def without_separated(
    items: Batches[Any], suspect: Suspect, cols: Array, precision: Array, family: Family
) -> Batches[Batch] | None:
    """The batches without the suspects that are separated, or None if there are none."""
    if not any(items.map(lambda item: suspect(item)[1].any())):
        return None
    batches = items.derive(_Suspects, suspect, cols, family)
    demeaned_basis(batches, precision)
    reach = np.max(batches.map(_Suspects.reach), axis=0)
    batches.update(_Suspects.find_moves, reach)
    jointly = _solve_jointly(batches, int(np.count_nonzero(reach))) if reach.any() else None
    if not any(batches.update(_Suspects.decide, jointly)):
        return None
    return batches.derive(_Suspects.rest)


def _solve_jointly(batches: Batches[_Suspects], n_shared: int) -> dict[int, Array]:
    numbers, parts = zip(*batches.map(lambda own: (own.batch.number, own.moves)), strict=True)
    own = sparse.block_diag([part[:, :-n_shared] for part in parts])
    shared = sparse.vstack([part[:, -n_shared:] for part in parts])
    found = solve_separation_lp(sparse.hstack([own, shared]))
    ends = np.cumsum([part.shape[0] for part in parts])[:-1]
    return dict(zip(numbers, np.split(found, ends), strict=True))
