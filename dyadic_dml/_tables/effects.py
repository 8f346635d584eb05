"""The fixed effects that a model holds, whether absorbed, as dummies, or inside finer ones."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._results.fitted import fitted_of
from .estimates import attribute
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


@dataclass(frozen=True)
class Held:
    """What is known of one model's effects."""

    terms: set[Term]
    #: Whether the model is known to hold no others.
    complete: bool

    def spans(self, term: Term) -> bool | None:
        """Whether the model holds these effects; None if that cannot be told."""
        if any(all(_determines(own, part) for part in term) for own in self.terms):
            return True
        for part in term:
            # An effect of each node is spanned by one for each end.
            ends = (term - {part} | {_column(name)} for name in part[1])
            if part[0] == "node" and all(map(self.spans, ends)):
                return True
        return False if self.complete else None


def _determines(term: Term, part: Part) -> bool:
    kind, columns = part
    by_pair = kind == "node" and ("pair", columns) in term
    return part in term or by_pair or all(_column(name) in term for name in columns)


def held(result: Any) -> Held:
    absorbed = attribute(result, "absorbed")
    terms = set(map(parse, absorbed or []))
    if (fitted := fitted_of(result)) is None:
        names = getattr(result.params, "index", [])
        by_formula = attribute(attribute(result, "model"), "formula") is not None
        dummies = filter(None, (_dummy_term(str(name)) for name in names))
        return Held(terms | set(dummies), by_formula or absorbed is not None)
    data = fitted.spec.data
    design, levels = data.design, data.blueprint.levels
    sure = [*design.targets, *design.always, *([] if fitted.method.selects else design.controls)]
    parts = {col: [factor for factor, _ in data.blueprint.recipes[col].parts] for col in sure}
    coded = {col for col, own in parts.items() if own and all(f in levels for f in own)}
    terms |= {frozenset(_column(factor.subject) for factor in parts[col]) for col in coded}
    # Dummies that the user made do not say which column they came from.
    return Held(terms | _equivalents(data), coded.issuperset(data.node_dummies))


def _dummy_term(name: str) -> Term | None:
    parts = factors(name)
    if any(level is None for _, level in parts):
        return None
    return frozenset(_column(subject(factor, any_contrast=True)) for factor, _ in parts)


def _equivalents(data: Any) -> set[Term]:
    """Effects by ordered ids, which ``node()`` gives on two sides and ``pair()`` one way round."""
    found: set[Term] = set()
    network = data.design.network
    for term in (parse(own.name) for own in data.absorbed if len(network.i)):
        for part in term:
            ends = set(map(_column, part[1]))
            if part[0] == "node" and len(network.sides) == 2:
                found |= {term - {part} | {end} for end in ends}
            elif part[0] == "pair" and _is_constant(network.i, network.pair):
                found.add(term - {part} | ends)
    return found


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
