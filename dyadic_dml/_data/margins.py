"""Which lower-order terms (margins) of an interaction the absorbed effects span.

Beside pair effects, ``C(year):member`` must leave out a reference year, as it does beside
``member`` itself.
"""

import itertools
from functools import cache

import numpy as np

from .._design.effects import Effects
from .._design.network import Network
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._formula.columns import precision_of
from .._formula.parse import Term
from .._formula.roles import Terms
from .._formula.values import FactorValues
from .._limits import check_limit
from .._linalg import Array


def spanned_margins(
    terms: Terms, values: FactorValues, keep: Array, effects: Effects, network: Network
) -> list[Term]:
    """List the lower-order terms that the formula omits and the absorbed `effects` span.

    Contrasts are then chosen as if those terms were in the formula. `keep` flags the rows in use.
    Only the margins of targets, instruments and controls that name a contrast are tried. The other
    controls keep all their columns, of which the fit leaves out the redundant ones.
    """
    controls = (*terms["always"], *terms["controls"])
    coded = [term for term in controls if any(values[f].contrast is not None for f in term)]
    wanted = (*terms["targets"], *terms["instruments"], *coded)
    margins = dict.fromkeys(margin for term in wanted for margin in _margins(term, values))
    written = set(map(frozenset, itertools.chain(*terms.values())))
    demeaner = cache(lambda: Demeaner(EffectsLayout(effects, network), np.ones(len(network.i))))

    def is_spanned(margin: Term) -> bool:
        """Tell whether demeaning by the effects leaves only rounding error of this term."""
        column = _random_combination(margin, values, np.flatnonzero(keep))[None]
        if not (np.abs(column) < 1e100).all():
            return False  # The design's own checks will name it.
        noise = precision_of([(f, None) for f in margin], values) * demeaner().lengths(column)
        return not demeaner().demean(column, noise)[0].any()

    return [margin for margin in margins if frozenset(margin) not in written and is_spanned(margin)]


def _margins(term: Term, values: FactorValues) -> list[Term]:
    """List the terms that are left when one or more of a term's categorical factors are removed.

    ``C(a):C(b):x`` gives ``C(b):x``, ``C(a):x`` and ``x``. The empty term is not listed. If
    absorbed effects span one of these, `term` is coded as if the formula had it, and so may leave
    out a reference level.
    """
    categorical = [factor for factor in term if values[factor].levels is not None]
    check_limit("categorical factors in one term", len(categorical), "Use fewer.")
    sizes = range(1, min(len(categorical), len(term) - 1) + 1)
    removals = (removed for size in sizes for removed in itertools.combinations(categorical, size))
    return [tuple(factor for factor in term if factor not in removed) for removed in removals]


def _random_combination(term: Term, values: FactorValues, rows: Array) -> Array:
    """Return a random linear combination of a term's columns, on the positions `rows`.

    If the absorbed effects span it then, with probability one, they span every column of the term.
    So one column is demeaned in place of many.
    """
    rng, column = np.random.default_rng(0), np.ones(len(rows))
    for factor in term:
        data, mix = values[factor].on(rows), rng.uniform(1, 2, values[factor].width)
        with np.errstate(over="ignore", invalid="ignore"):
            column *= data @ mix if values[factor].levels is None else mix[data]
    return column
