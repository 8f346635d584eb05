"""The fixed effects that a model holds, whether absorbed, as dummies, or inside finer ones."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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
    #: Its columns that do not hold node ids. Such a column may stand for any other, or for a pair.
    others: frozenset[str]
    data: Prepared | None = None
    #: The levels of the rows of `data`, as in `Effects`; None if the rows are not at hand.
    codes: Array | None = None
    #: Whether one of `others` has more values than there are nodes, as an id of pairs has.
    has_fine_column: bool = False

    def may_hide(self, wanted: "EffectSet") -> bool:
        """Whether, by their numbers of levels, these could be the `wanted` effects in disguise."""
        may_nest = self.has_fine_column or wanted.has_fine_column
        as_fine = self.n_levels >= wanted.n_levels if may_nest else self.n_levels == wanted.n_levels
        return as_fine and self.others != wanted.others


@dataclass(frozen=True)
class Held:
    """What is known of one model's effects."""

    sets: list[EffectSet]
    #: Whether the model is known to hold no others.
    complete: bool = True

    def spans(self, wanted: EffectSet) -> bool | None:
        """Whether the model holds these effects; None if that cannot be told."""
        if _spelt_in({one.term for one in self.sets}, wanted.term):
            return True
        spanned = self._spans_on_rows(wanted)
        if spanned is None and not any(one.may_hide(wanted) for one in self.sets):
            spanned = False
        return spanned if spanned or self.complete else None

    def _spans_on_rows(self, wanted: EffectSet) -> bool | None:
        """Whether the model's effects fit random values of the wanted ones, on the shared rows."""
        data, sets = self.sets[0].data if self.sets else None, self.sets
        if data is None or wanted.data is None or any(s.codes is None for s in (*sets, wanted)):
            return None
        rows, places = _shared_rows(data, wanted.data)
        if 2 * len(rows) <= len(data.design):
            return None
        effects = Effects.of(
            [(one.codes[rows], one.n_levels) for one in sets if one.codes is not None]
        )
        assert wanted.codes is not None
        by_level = np.random.default_rng(0).uniform(1, 2, wanted.n_levels)
        values = by_level[wanted.codes[places]].sum(axis=1)
        layout = EffectsLayout(effects, data.design.network.take(rows))
        left = Demeaner(layout, np.ones(len(rows))).demean(values[None])[0]
        # Effects that are constant on these rows are spanned by anything, which says nothing.
        return bool(np.ptp(values) and not left.any())


def _shared_rows(first: Prepared, second: Prepared) -> tuple[Array, Array]:
    """The places in each of the rows with one label; none if those are not of the same nodes."""
    both = first, second
    labels = [one.row_labels for one in both]
    if not all(one.is_unique for one in labels):
        labels = [pd.Index(np.flatnonzero(one.used)) for one in both]
    places = labels[1].get_indexer(labels[0])
    rows, places = np.flatnonzero(places >= 0), places[places >= 0]
    nodes = [pd.Index(one.node_labels, tupleize_cols=False) for one in both]
    number, (a, b) = nodes[1].get_indexer(nodes[0]), (one.design.network for one in both)
    same = (number[a.i[rows]] == b.i[places]).all() and (number[a.j[rows]] == b.j[places]).all()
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
        return [EffectSet(n, parse(n), 0, frozenset()) for n in attribute(result, "absorbed") or []]
    data, sets = fitted.spec.data, []
    for k, term in enumerate(data.absorbed):
        columns = {
            p.name: v for p, v in zip(term.parts, term.labels, strict=True) if p.kind == "column"
        }
        codes = data.design.effects.codes[k] if data.design.effects and len(data.design) else None
        n_levels = len(term.keys) or math.prod(map(len, term.labels))
        sets.append(_effect_set(data, term.name, parse(term.name), n_levels, columns, codes))
    return sets


def _effect_set(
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
    is_fine = any(len(values) > len(nodes) for values in columns.values())
    return EffectSet(name, term, n_levels, others, data, codes, is_fine)


def absorbed_sets(results: Sequence[Any], labels: Mapping[str, Text]) -> list[list[EffectSet]]:
    """The absorbed terms, grouped where they have one label or, without two, are the same."""
    groups: list[list[EffectSet]] = []

    def belong(first: EffectSet, second: EffectSet) -> bool:
        if first.name in labels and second.name in labels:
            return labels[first.name] == labels[second.name]
        return bool(Held([first]).spans(second) and Held([second]).spans(first))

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
        return _held_by_names(result)
    sets = _absorbed(result)
    data = fitted.spec.data
    design, levels = data.design, data.blueprint.levels
    by_factors: dict[tuple[Factor, ...], list[int]] = {}
    for col in [
        *design.targets,
        *design.always,
        *([] if fitted.method.selects else design.controls),
    ]:
        parts = tuple(data.blueprint.factors([col]))
        if parts and all(factor in levels for factor in parts):
            by_factors.setdefault(parts, []).append(col)
    for parts, cols in by_factors.items():
        columns = {factor.subject: levels[factor] for factor in parts}
        n_levels, codes = math.prod(map(len, columns.values())), None
        if len(design) and design.matrix.is_local:
            mix = np.random.default_rng(0).uniform(1, 2, len(cols))
            distinct, codes = np.unique(
                design.linpred(np.array(cols), mix).round(9), return_inverse=True
            )
            n_levels, codes = len(distinct), codes[:, None]
        sets.append(
            _effect_set(data, "", frozenset(map(_column, columns)), n_levels, columns, codes)
        )
    # Dummies that the user made do not say which column they came from.
    coded = {col for cols in by_factors.values() for col in cols}
    return Held(sets, coded.issuperset(data.node_dummies) or not data.has_node_intercepts)


def _held_by_names(result: Any) -> Held:
    """What the names of another package's coefficients tell."""
    sets, names = _absorbed(result), map(str, getattr(result.params, "index", []))
    for term, count in Counter(filter(None, map(_dummy_term, names))).items():
        columns = frozenset().union(*(part[1] for part in term))
        # The reference level has a dummy only in a model with no intercept.
        sets += [EffectSet("", term, count + more, columns) for more in (0, 1)]
    by_formula = attribute(attribute(result, "model"), "formula") is not None
    return Held(sets, by_formula or attribute(result, "absorbed") is not None)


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
    """Whether a model has node dummies, or absorbs effects as fine. None for another package's."""
    if (fitted := fitted_of(result)) is None:
        return None if attribute(result, "node_effects") is None else has_node_dummies(result)
    data = fitted.spec.data
    return has_node_dummies(result) or any(_of_nodes(data, k) for k in range(len(data.absorbed)))


def _of_nodes(data: Any, k: int) -> bool:
    """Whether each level of an absorbed term belongs to one node, or to one pair."""
    term, network = data.absorbed[k], data.design.network
    if not len(network.i):
        # Without the rows, a column of ids is known by having every node among its values.
        nodes = pd.Index(data.node_labels, tupleize_cols=False)
        return any(nodes.isin(labels).all() for labels in term.labels)
    codes = data.design.effects.codes[k]
    if codes.shape[1] == 2:
        ends = np.column_stack([network.i, network.j])
        return any(_is_constant(own.ravel(), codes.ravel()) for own in (ends, ends[:, ::-1]))
    return any(_is_constant(own, codes[:, 0]) for own in (network.i, network.j, network.pair))
