"""Which lower-order terms (margins) of an interaction the absorbed effects span.

Beside pair effects, ``C(year):member`` must leave out a reference year, as it does beside
``member`` itself.
"""

import itertools
from collections.abc import Mapping
from functools import cache

import numpy as np

from .._design.effects import Effects
from .._design.network import Network
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._formula.columns import precision_of
from .._formula.parse import Factor, Term
from .._formula.roles import Terms
from .._formula.values import Values
from .._limits import check_limit
from .._linalg import Array


def spanned_margins(
    terms: Terms, values: Mapping[Factor, Values], keep: Array, effects: Effects, network: Network
) -> list[Term]:
    """The spanned margins of the targets, the instruments and the controls that name a contrast.

    The other controls keep all their columns, of which the fit leaves out the redundant ones.
    """
    controls = (*terms["always"], *terms["controls"])
    asking = [term for term in controls if any(values[f].contrast is not None for f in term)]
    wanted = (*terms["targets"], *terms["instruments"], *asking)
    margins = dict.fromkeys(margin for term in wanted for margin in _margins(term, values))
    written = {frozenset(term) for own in terms.values() for term in own}
    demeaner = cache(lambda: Demeaner(EffectsLayout(effects, network), np.ones(len(network.i))))

    def is_spanned(margin: Term) -> bool:
        column = _any_column(margin, values, np.flatnonzero(keep))[None]
        if not (np.abs(column) < 1e100).all():
            return False  # The design's own checks will name it.
        noise = precision_of([(f, None) for f in margin], values) * demeaner().lengths(column)
        return not demeaner().demean(column, noise)[0].any()

    return [one for one in margins if frozenset(one) not in written and is_spanned(one)]


def _margins(term: Term, values: Mapping[Factor, Values]) -> list[Term]:
    """The term without some of its categorical factors."""
    coded = [factor for factor in term if values[factor].levels is not None]
    check_limit("categorical factors in one term", len(coded), "Use fewer.")
    sizes = range(1, min(len(coded), len(term) - 1) + 1)
    gone = (some for size in sizes for some in itertools.combinations(coded, size))
    return [tuple(factor for factor in term if factor not in some) for some in gone]


def _any_column(term: Term, values: Mapping[Factor, Values], rows: Array) -> Array:
    """A random combination of the term's columns. If that is spanned, all of them are."""
    rng, column = np.random.default_rng(0), np.ones(len(rows))
    for found in (values[factor] for factor in term):
        mix = rng.uniform(1, 2, found.width)
        with np.errstate(over="ignore", invalid="ignore"):
            column *= found.on(rows) @ mix if found.levels is None else mix[found.on(rows)]
    return column
