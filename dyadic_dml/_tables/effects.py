"""The fixed effects that a model holds, whether absorbed, as dummies, or inside finer ones."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from .._data.prepared import Prepared
from .._design.effects import Effects
from .._fixef.demean import Demeaner
from .._fixef.layout import EffectsLayout
from .._formula.parse import Factor
from .._linalg import Array
from .._results.fitted import fitted_of
from .estimates import attribute
from .layout import Text
from .spelling import factors, subject

#: "column" with its name, or "node" or "pair" with the two columns of ids.
Part = tuple[str, frozenset[str]]
#: A set of effects, with a level for each combination of its parts.
Term = frozenset[Part]

_OF_IDS = re.compile(r"(node|pair)\((.*), (.*)\)", re.DOTALL)


def _column(name: str) -> Part:
    return "column", frozenset([name])


def parse(name: str) -> Term:
    """An absorbed term. The order of its parts, and of a part's two columns, does not count."""
    calls = ((_OF_IDS.fullmatch(factor), factor) for factor, _ in factors(name))
    return frozenset((c[1], frozenset(c.groups()[1:])) if c else _column(f) for c, f in calls)


@dataclass(frozen=True, eq=False)
class EffectSet:
    """One term of one model."""

    name: str
    term: Term
    n_levels: int
    n_rows: float
    #: Its columns that do not hold node ids. Such a column may stand for any other, or for a pair.
    others: frozenset[str]
    data: Prepared | None = None
    #: The levels of the rows of `data`, as in `Effects`; None if the rows are not at hand.
    codes: Array | None = None

    def may_hide(self, wanted: "EffectSet") -> bool:
        """Whether these have levels enough, for their rows, to hold the `wanted` in disguise."""
        needed = wanted.n_levels * min(1, self.n_rows / wanted.n_rows)
        return self.n_levels >= needed and self.others != wanted.others


@dataclass(frozen=True)
class Held:
    """What is known of one model's effects."""

    sets: list[EffectSet]
    #: Whether the model is known to hold no others.
    complete: bool = True
    #: What holds its rows: this package's data, or a statsmodels model.
    source: Prepared | Model | None = None
    #: On those rows, the columns that may be dummies and that no set's codes stand for.
    dummies: Array | None = None

    def spans(self, wanted: EffectSet) -> bool | None:
        """Whether the model holds these effects; None if that cannot be told."""
        if _spelt_in({one.term for one in self.sets}, wanted.term):
            return True
        if (spanned := self._spans_on_rows(wanted)) is not None:
            return spanned
        return False if self.complete and not any(s.may_hide(wanted) for s in self.sets) else None

    def _spans_on_rows(self, wanted: EffectSet) -> bool | None:
        """Whether the model's effects fit random values of the wanted ones, on the shared rows."""
        if self.source is None or self.dummies is None or wanted.codes is None or not wanted.data:
            return None
        rows, places = _shared_rows(self.source, wanted.data)
        if 2 * len(rows) <= len(self.dummies):
            return None
        by_level = np.random.default_rng(0).uniform(1, 2, wanted.n_levels)
        values = by_level[wanted.codes[places]].sum(axis=1)
        dummies = self.dummies[rows] / np.abs(self.dummies).max(axis=0).clip(1)
        left = np.vstack([values, np.ones(len(rows)), dummies.T])
        if codes := [(s.codes[rows], s.n_levels) for s in self.sets if s.codes is not None]:
            layout = EffectsLayout(Effects.of(codes), wanted.data.design.network.take(places))
            left = Demeaner(layout, np.ones(len(rows))).demean(left)[0]
        residual = left[0] - np.linalg.lstsq(left[1:].T, left[0], rcond=None)[0] @ left[1:]
        # Effects that are constant on these rows are spanned by anything, which says nothing.
        return bool(np.ptp(values) and np.allclose(residual, 0, atol=1e-6))


def _perhaps_dummies(n_columns: int, n_rows: float) -> EffectSet:
    """Plain columns, which may be dummies that the user made of any variable."""
    return EffectSet("", frozenset(), n_columns + 1, n_rows, frozenset([""]))


def _shared_rows(first: Any, second: Prepared) -> tuple[Array, Array]:
    """The places in each of the rows with one label; none if those are not the same rows.

    Their nodes tell that or, if `first` is a statsmodels model, which has none, their outcomes.
    """
    is_ours = isinstance(first, Prepared)
    labels = [first.row_labels if is_ours else first.data.row_labels, second.row_labels]
    if not all(one is not None and one.is_unique for one in labels):
        used = first.used if is_ours else np.ones(len(first.endog))
        labels = [pd.Index(np.flatnonzero(one)) for one in (used, second.used)]
    places = labels[1].get_indexer(labels[0])
    rows, places = np.flatnonzero(places >= 0), places[places >= 0]
    if is_ours:
        nodes = [pd.Index(one.node_labels, tupleize_cols=False) for one in (first, second)]
        number, a, b = nodes[1].get_indexer(nodes[0]), first.design.network, second.design.network
        same = np.array_equal(number[[a.i[rows], a.j[rows]]], [b.i[places], b.j[places]])
    else:
        same = np.allclose(first.endog[rows].T, second.design.y[places])
    return (rows, places) if same else (rows[:0], places[:0])


def _spelt_in(terms: set[Term], wanted: Term) -> bool:
    if any(all(_determines(term, part) for part in wanted) for term in terms):
        return True
    # An effect of each node is spanned by one for each end.
    return any(
        all(_spelt_in(terms, wanted - {part} | {_column(name)}) for name in part[1])
        for part in wanted
        if part[0] == "node"
    )


def _determines(term: Term, part: Part) -> bool:
    kind, columns = part
    by_pair = kind == "node" and ("pair", columns) in term
    return part in term or by_pair or all(_column(name) in term for name in columns)


def _absorbed(result: Any) -> list[EffectSet]:
    if (fitted := fitted_of(result)) is None:
        names = attribute(result, "absorbed") or []
        return [EffectSet(name, parse(name), 0, 1, frozenset()) for name in names]
    data, sets = fitted.spec.data, []
    for k, term in enumerate(data.absorbed):
        columns = {
            p.name: v for p, v in zip(term.parts, term.labels, strict=True) if p.kind == "column"
        }
        codes = data.design.effects.codes[k] if data.design.effects and len(data.design) else None
        n_levels = len(term.keys) or math.prod(map(len, term.labels))
        sets.append(
            _effect_set(result, data, term.name, parse(term.name), n_levels, columns, codes)
        )
    return sets


def _effect_set(
    result: Any,
    data: Prepared,
    name: str,
    term: Term,
    n_levels: int,
    columns: Mapping[str, list[Any]],
    codes: Array | None,
) -> EffectSet:
    """`columns` has the values of each of the term's plain columns."""
    nodes = set(data.node_labels)
    others = frozenset(name for name, values in columns.items() if set(values) != nodes)
    return EffectSet(name, term, n_levels, result.nobs, others, data, codes)


def absorbed_sets(results: Sequence[Any], labels: Mapping[str, Text]) -> list[list[EffectSet]]:
    """The absorbed terms, grouped where they have one label or, without two, are the same."""
    groups: list[list[EffectSet]] = []

    def holds(first: EffectSet, second: EffectSet) -> bool:
        no_dummies = None if first.codes is None else first.codes[:, :0]
        return bool(Held([first], True, first.data, no_dummies).spans(second))

    def belong(first: EffectSet, second: EffectSet) -> bool:
        if first.name in labels and second.name in labels:
            return labels[first.name] == labels[second.name]
        return holds(first, second) and holds(second, first)

    for effects in (one for result in results for one in _absorbed(result)):
        group = next((group for group in groups if belong(group[0], effects)), None)
        if group is None:
            groups.append([effects])
        elif all(one.name != effects.name for one in group):
            group.append(effects)
    return groups


def held(result: Any) -> Held:
    """A model's absorbed effects, and its sets of unpenalised dummies."""
    if (fitted := fitted_of(result)) is None:
        return _held_by_another(result)
    sets = _absorbed(result)
    data = fitted.spec.data
    design, levels = data.design, data.blueprint.levels
    by_factors: dict[tuple[Factor, ...], list[int]] = {}
    controls: Any = [] if fitted.method.selects else design.controls
    unpenalised = [*design.targets, *design.always, *controls]
    has_rows = len(design) and design.matrix.is_local
    for col in unpenalised:
        parts = tuple(data.blueprint.factors([col]))
        if parts and all(factor in levels for factor in parts):
            by_factors.setdefault(parts, []).append(col)
    for parts, cols in by_factors.items():
        columns = {factor.subject: levels[factor] for factor in parts}
        n_levels, codes = math.prod(map(len, columns.values())), None
        if has_rows:
            mix = np.random.default_rng(0).uniform(1, 2, len(cols))
            distinct, codes = np.unique(
                design.linpred(np.array(cols), mix).round(9), return_inverse=True
            )
            n_levels, codes = len(distinct), codes[:, None]
        term = frozenset(map(_column, columns))
        sets.append(_effect_set(result, data, "", term, n_levels, columns, codes))
    plain = sorted(set(unpenalised).difference(*by_factors.values()))
    sets.append(_perhaps_dummies(len(plain), result.nobs))
    if not has_rows:
        return Held(sets)
    values = design.raw(np.array(plain, dtype=int))
    return Held(sets, True, data, values[:, np.isin(values, (0, 1)).all(axis=0)])


def _held_by_another(result: Any) -> Held:
    """What the names of another package's coefficients tell, and a statsmodels model's columns."""
    model, n_rows = attribute(result, "model"), attribute(result, "nobs") or 1
    names = getattr(result.params, "index", range(len(result.params)))
    counts = Counter(_dummy_term(str(name)) for name in names if name != "Intercept")
    sets = [*_absorbed(result), _perhaps_dummies(counts[None], n_rows)]
    for term in filter(None, counts):
        columns = frozenset().union(*(part[1] for part in term))
        sets.append(EffectSet("", term, counts[term] + 1, n_rows, columns))
    if isinstance(model, Model):
        return Held(sets, True, model, attribute(model, "exog"))
    return Held(sets, attribute(result, "absorbed") is not None)


def _dummy_term(name: str) -> Term | None:
    parts = factors(name)
    if any(level is None for _, level in parts):
        return None
    return frozenset(_column(subject(factor, any_contrast=True)) for factor, _ in parts)


def _is_constant(values: Any, groups: Any) -> bool:
    one = np.zeros(groups.max() + 1, dtype=values.dtype)
    one[groups] = values
    return bool((one[groups] == values).all())


def has_node_dummies(result: Any) -> bool:
    """Also where they are not among the parameters, as for average effects."""
    fitted = fitted_of(result)
    return bool(
        fitted.spec.data.has_node_intercepts if fitted else attribute(result, "node_effects")
    )


def has_node_effects(result: Any) -> bool | None:
    """Whether a model has node dummies, or absorbs effects as fine. None if that cannot be told."""
    if (fitted := fitted_of(result)) is None:
        return None if attribute(result, "node_effects") is None else has_node_dummies(result)
    data = fitted.spec.data
    if has_node_dummies(result) or not data.absorbed:
        return has_node_dummies(result)
    if len(data.design.network.i):
        return any(_of_nodes(data, k) for k in range(len(data.absorbed)))
    # Without the rows, ids are known by their values, but any other column may stand for them.
    nodes = set(data.node_labels)
    return any(nodes <= set(labels) for term in data.absorbed for labels in term.labels) or None


def _of_nodes(data: Any, k: int) -> bool:
    """Whether each level of an absorbed term belongs to one node, or to one pair."""
    network = data.design.network
    codes = data.design.effects.codes[k]
    if codes.shape[1] == 2:
        ends = np.column_stack([network.i, network.j])
        return any(_is_constant(own.ravel(), codes.ravel()) for own in (ends, ends[:, ::-1]))
    return any(_is_constant(own, codes[:, 0]) for own in (network.i, network.j, network.pair))
