"""Choose, order and label the terms of a table."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence

from .._estimators.labels import label_text
from .._messages import listing, nearest, warn
from ..exceptions import DataWarning, SpecificationError
from .layout import Text
from .spelling import contrasted_levels, factors, meaning, subject, whole_term

#: A pattern, or a name. That of an event study's row may be a number or a date.
Selector = re.Pattern[str] | Hashable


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


def _readings(name: str) -> set[object]:
    """What a key may mean to match this name: a plain variable matches it under any contrast."""
    return {meaning(name), meaning(name, any_contrast=True)}


def _is_reordered(name: str, other: str) -> bool:
    return name != other and Counter(factors(name)) == Counter(factors(other))


def _matches(option: str, selectors: Sequence[Selector], terms: Mapping[str, str]) -> list[str]:
    wholes = {term: whole_term(term) for term in terms}
    matches = []
    for selector in selectors:
        if isinstance(selector, re.Pattern) and isinstance(text := selector.pattern, str):
            found = [term for term in terms if selector.search(term)]
        else:
            wanted = meaning(text := label_text(selector))
            found = [t for t in terms if wanted in _readings(t) | _readings(wholes[t])]
            if any(text in (term, wholes[term]) for term in found):
                # One model may have both "USA:CAN" and "CAN:USA".
                found = [term for term in found if not _is_reordered(term, text)]
        if not found:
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
    labels: Mapping[str, Text],
    spellings: Mapping[str, str],
    columns: Sequence[Collection[str]],
    others: list[str],
    absorbed: list[str],
) -> dict[str, Text]:
    """The labels, also under the terms' other spellings. None is passed over in silence."""
    terms = [*spellings, *absorbed]
    rows = Counter(map(meaning, set(spellings.values())))
    parts = [factor for term in terms for factor, _ in factors(term)]
    known = dict.fromkeys([*terms, *map(whole_term, terms), *parts, *others])
    readings = set().union(*map(_readings, known))
    by_meaning, spare = {}, []
    for key, text in labels.items():
        # Absorbed effects may be written as in fixest.
        matched = [one for one in map(meaning, (key, key.replace("^", ":"))) if one in readings]
        if matched:
            by_meaning[matched[0]] = text
        else:
            spare.append(key)
    references, inherited = _references(columns), {}
    for name in (name for name in known if rows[meaning(name)] < 2):
        if label := by_meaning.get(meaning(name)) or by_meaning.get(meaning(name, True)):
            inherited[name] = label
    titles = inherited | dict(labels)
    for name, label in titles.items():
        against = [references[factor] for factor, _ in factors(name) if factor in references]
        rivals = (
            n for n in titles if titles[n] == label and meaning(n, True) == meaning(name, True)
        )
        if against and len({meaning(n) for n in rivals if n in known}) > 1:
            inherited[name] = label + Text.of(f" (vs {', '.join(against)})")
        else:
            inherited[name] = label
    unlabelled = [n for n in known if n not in inherited and label_of(n, inherited) == Text.of(n)]
    _report_spare_labels(spare, unlabelled, any_used=bool(by_meaning))
    return inherited


def _report_spare_labels(spare: list[str], unlabelled: list[str], any_used: bool) -> None:
    """Refuse a key that looks misspelt, or keys of which none is used, and warn of any other.

    One mapping often serves all of a paper's tables, so a spare key need not be a mistake.
    """
    folded = [name.casefold() for name in unlabelled]
    for key in spare:
        if not any_used or difflib.get_close_matches(key.casefold(), folded, 1, 0.8):
            raise SpecificationError(f"labels: {key!r} matches no term. {nearest(key, unlabelled)}")
    if spare:
        warn(
            f"labels: {listing(spare)} matches no term of this table, and is not used. If these "
            "labels serve several tables, pass each only its own.",
            DataWarning,
        )


def _references(columns: Sequence[Collection[str]]) -> dict[str, str]:
    """Each factor's reference level, where another spelling of its variable has a row for that."""
    coded = [item for column in columns for item in contrasted_levels(column).items()]
    references = {}
    for factor, levels in coded:
        every = set().union(
            *(some for f, some in coded if subject(f, True) == subject(factor, True))
        )
        if every - levels:
            references[factor] = " or ".join(sorted(every - levels))
    return references
