"""Choose, order and label the terms of a table."""

import difflib
import re
from collections.abc import Mapping, Sequence

from .._messages import nearest
from ..exceptions import SpecificationError
from .layout import Text

Selector = str | re.Pattern[str]

# A level may hold brackets of its own, as in "age[T.(20, 30]]".
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|\Z)", re.DOTALL)


def factors(name: str) -> list[tuple[str, str | None]]:
    """Split ``C(g)[T.b]:x`` into ``[("C(g)", "b"), ("x", None)]``."""
    found: list[tuple[str, str | None]] = []
    start = at = depth = 0
    while at < len(name):
        depth += (name[at] == "(") - (name[at] == ")")
        if depth == 0 and at > start and (level := _LEVEL.match(name, at)):
            found.append((name[start:at], level[1]))
            start = at = level.end() + 1
        elif depth == 0 and name[at] == ":":
            found.append((name[start:at], None))
            start = at = at + 1
        else:
            at += 1
    return found if start > len(name) else [*found, (name[start:], None)]


def whole_term(name: str) -> str:
    """The formula term that a column belongs to: its name without levels."""
    return ":".join(factor for factor, _ in factors(name))


def select(
    terms: list[str],
    keep: Sequence[Selector] | None,
    drop: Sequence[Selector],
    order: Sequence[Selector],
    hidden: set[str],
) -> list[str]:
    """The terms to show, in the order to show them. The `hidden` ones must be asked for."""
    usual = set(terms) - hidden | set(_matches("order", order, terms))
    kept = usual if keep is None else set(_matches("keep", keep, terms))
    kept -= set(_matches("drop", drop, terms))
    if not kept:
        raise SpecificationError("keep and drop leave no term to show. Keep at least one.")
    for selector in order:
        if kept.isdisjoint(_matches("order", [selector], terms)):
            raise SpecificationError(
                f"order names {selector!r}, which keep or drop removes. Take it out of one of them."
            )
    return [t for t in dict.fromkeys(_matches("order", order, terms) + terms) if t in kept]


def _matches(option: str, selectors: Sequence[Selector], terms: list[str]) -> list[str]:
    wholes = {term: whole_term(term) for term in terms}
    matches = []
    for selector in selectors:
        if isinstance(selector, str):
            found = [term for term in terms if selector in (term, wholes[term])]
        elif isinstance(selector, re.Pattern) and isinstance(selector.pattern, str):
            found = [term for term in terms if selector.search(term)]
        else:
            raise SpecificationError(
                f"{option} takes names and compiled regular expressions, not {selector!r}."
            )
        if not found:
            text = selector if isinstance(selector, str) else selector.pattern
            hint = nearest(text, dict.fromkeys([*wholes.values(), *terms]))
            raise SpecificationError(f"{option}: {selector!r} matches no term. {hint}")
        matches += found
    return matches


def label_of(name: str, labels: Mapping[str, Text]) -> Text:
    """A term's own label, or one made from the labels of its factors, or else its name."""
    if name in labels:
        return labels[name]
    parts = factors(name)
    if (whole := whole_term(name)) in labels:
        levels = ", ".join(level for _, level in parts if level is not None)
        return labels[whole] + Text.of(f": {levels}")
    if not any(factor in labels for factor, _ in parts):
        return Text.of(name)
    label = Text()
    for factor, level in parts:
        if label.pieces:
            label += Text.of(" \N{MULTIPLICATION SIGN} ")
        label += labels.get(factor, Text.of(factor))
        if level is not None:
            label += Text.of(f": {level}")
    return label


def check_labels(labels: Mapping[str, Text], terms: list[str], others: list[str]) -> None:
    """Refuse labels that look misspelt.

    One mapping often serves all of a paper's tables, so a spare key is an error only if it is
    close to a name that has no label, or if no key is used.
    """
    parts = [factor for term in terms for factor, _ in factors(term)]
    known = dict.fromkeys([*terms, *map(whole_term, terms), *parts, *others])
    spare = [key for key in labels if key not in known]
    unlabelled = [n for n in known if n not in labels and label_of(n, labels) == Text.of(n)]
    for key in spare:
        close = difflib.get_close_matches(
            key.casefold(), [n.casefold() for n in unlabelled], 1, 0.8
        )
        if close or len(spare) == len(labels):
            hint = nearest(key, unlabelled)
            raise SpecificationError(f"labels: {key!r} matches no term. {hint}")
