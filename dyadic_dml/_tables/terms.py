"""Choose, order and label the terms of a table."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from .._messages import nearest
from ..exceptions import SpecificationError
from .layout import Text
from .spelling import factors, meaning, whole_term

Selector = str | re.Pattern[str]


def select(
    terms: Mapping[str, str],
    keep: Sequence[Selector] | None,
    drop: Sequence[Selector],
    order: Sequence[Selector],
    hidden: set[str],
) -> list[str]:
    """The terms to show, in the order to show them. The `hidden` ones must be asked for.

    `terms` gives each name's first spelling.
    """
    usual = set(terms) - hidden | set(_matches("order", order, terms))
    kept = usual if keep is None else set(_matches("keep", keep, terms))
    kept -= set(_matches("drop", drop, terms))
    if not kept and (keep is not None or drop):
        raise SpecificationError("keep and drop leave no term to show. Keep at least one.")
    for selector in order:
        if kept.isdisjoint(_matches("order", [selector], terms)):
            raise SpecificationError(
                f"order names {selector!r}, which keep or drop removes. Take it out of one of them."
            )
    return [t for t in dict.fromkeys([*_matches("order", order, terms), *terms]) if t in kept]


def _matches(option: str, selectors: Sequence[Selector], terms: Mapping[str, str]) -> list[str]:
    wholes = {term: whole_term(term) for term in terms}
    matches = []
    for selector in selectors:
        if isinstance(selector, str):
            found = [term for term in terms if selector in (term, wholes[term])] or [
                term for term in terms if meaning(selector) in map(meaning, (term, wholes[term]))
            ]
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
        rows = {terms[term] for term in found}
        matches += [term for term, first in terms.items() if first in rows]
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


def row_label(term: str, first: str, labels: Mapping[str, Text]) -> Text:
    """That of the term's `first` spelling, unless the two were given different labels."""
    own, shared = (labels.get(name) or labels.get(whole_term(name)) for name in (term, first))
    return label_of(first if own in (None, shared) else term, labels)


def match_labels(
    labels: Mapping[str, Text], spellings: Mapping[str, str], others: list[str], absorbed: list[str]
) -> dict[str, Text]:
    """The labels, also under the terms' other spellings. Those that look misspelt are refused.

    One mapping often serves all of a paper's tables, so a spare key is an error only if it is
    close to a name that has no label, or if no key is used.
    """
    terms = [*spellings, *absorbed]
    rows = Counter(map(meaning, set(spellings.values())))
    parts = [factor for term in terms for factor, _ in factors(term)]
    known = {name: meaning(name) for name in [*terms, *map(whole_term, terms), *parts, *others]}
    meanings = set(known.values())
    spare = [key for key in labels if meaning(key) not in meanings]
    by_meaning = {meaning(key): text for key, text in labels.items()}
    found = {name: by_meaning[key] for name, key in known.items() if key in by_meaning}
    found = {name: text for name, text in found.items() if rows[known[name]] < 2} | dict(labels)
    unlabelled = [n for n in known if n not in found and label_of(n, found) == Text.of(n)]
    for key in spare:
        folded = [name.casefold() for name in unlabelled]
        close = difflib.get_close_matches(key.casefold(), folded, 1, 0.8)
        if close or len(spare) == len(labels):
            hint = nearest(key, unlabelled)
            raise SpecificationError(f"labels: {key!r} matches no term. {hint}")
    return found
