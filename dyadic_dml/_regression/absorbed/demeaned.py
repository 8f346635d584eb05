"""Designs with the absorbed effects taken out of every column."""

from dataclasses import replace

import numpy as np

from ..._design.dense import Dense
from ..._design.design import OUTCOME, Design, Rows
from ..._design.rank import LENGTH_TOL
from ..._fixef.demean import Demeaner
from ..._fixef.layout import EffectsLayout
from ..._fixef.sweep import reciprocal
from ..._linalg import Array
from ..base import warn_not_converged


def demeaned_design(design: Design, demeaner: Demeaner, outcome: Array) -> Design:
    """Return a design without effects, whose columns are demeaned, with the demeaner's weights.

    `outcome` replaces the design's own, as the working outcome of IRLS may. Each column keeps its
    absolute rounding error, or the demeaner's if that is larger. The new design's `precision` is
    that error relative to what is left of the column.
    """
    columns = design.raw(design.everything).T
    columns[OUTCOME] = outcome
    noise = design.precision_of(design.everything) * demeaner.lengths(columns)
    noise[OUTCOME] = 0
    noise = np.maximum(noise, LENGTH_TOL * demeaner.lengths(demeaner.centred(columns)[0]))
    columns[OUTCOME:] = demeaner.demean(columns[OUTCOME:], noise[OUTCOME:])[0]
    if not demeaner.converged:
        warn_not_converged(design)
    # Where the effects fit a column exactly, a fold of such rows must not learn from its rounding.
    columns[np.abs(columns) < 1e-10 * demeaner.lengths(columns)[:, None]] = 0
    weights, shift = demeaner.weights / demeaner.weights.mean(), np.zeros(len(columns))
    precision = noise * reciprocal(demeaner.lengths(columns))
    plain = replace(design, effects=None, offset=None, intercept=False, precision=precision)
    return replace(plain, matrix=Dense(columns.T), shift=shift, weights=weights)


def demeaner_of(design: Design) -> Demeaner:
    """Return a demeaner for the design's absorbed effects, on all rows, under its weights."""
    assert design.effects is not None
    return Demeaner(EffectsLayout(design.effects, design.network), Rows(design).weights)


def demeaned_for_selection(design: Design) -> Design:
    """Demean a linear model's design, which by Frisch-Waugh-Lovell keeps its slopes."""
    return demeaned_design(design, demeaner_of(design), design.y)


def absorbs_nodes(design: Design) -> bool:
    """Return whether the absorbed effects give every node its own level, on each of its sides.

    Pair effects do, and so does a term for both nodes, or a term for each side.
    """
    if design.effects is None:
        return False
    network, terms = design.network, design.effects.intercepts.terms
    for term in terms:
        for_both_nodes = term.width == 2 and term.owners(network) is not None
        if for_both_nodes or term.lies_within(network.pair):
            return True
    return all(any(term.lies_within(end) for term in terms) for end in (network.i, network.j))
