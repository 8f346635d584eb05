"""Choose, order and label the terms of a table."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

from .._estimators.labels import label_text
from .._messages import listing, nearest, warn
from .._results.spelling import contrasted_levels, factors, meaning, subject, whole_term
from ..exceptions import DataWarning, SpecificationError
from .layout import Text
from .options import as_list

#: A pattern, or a name. That of an event study's row may be a number or a date.
Selector = re.Pattern[str] | Hashable


def select(
    terms: Mapping[str, str],
    own: Mapping[str, str],
    keep: Any,
    drop: Any,
    order: Any,
    hidden: set[str],
) -> list[str]:
    """Apply `regression_table`'s `keep`, `drop` and `order`, and return the names to show.

    `terms` maps every coefficient's name to its row's, and `own` to the name that its model gives
    it. The `hidden` names, which are node dummies, show only if `keep` or `order` asks for them.
    """
    order, drop = as_list("order", order), as_list("drop", drop)
    leading = _matches("order", order, terms, own)
    usual = set(terms) - hidden | set(leading)
    kept = usual if keep is None else set(_matches("keep", as_list("keep", keep), terms, own))
    kept -= set(_matches("drop", drop, terms, own))
    if not kept and (keep is not None or drop):
        raise SpecificationError("keep and drop leave no term to show. Keep at least one.")
    for selector in order:
        if kept.isdisjoint(_matches("order", [selector], terms, own)):
            raise SpecificationError(
                f"order names {selector!r}, which keep or drop removes. Take it out of one of them."
            )
    return [term for term in dict.fromkeys([*leading, *terms]) if term in kept]


def _readings(name: str) -> set[object]:
    """Return the meanings by which a user's key can match the coefficient or term `name`.

    One keeps the name's contrasts and one ignores them, so that ``g`` matches ``C(g, Sum)``.
    """
    return {meaning(name), meaning(name, any_contrast=True)}


def _matches(
    option: str, selectors: Sequence[Selector], terms: Mapping[str, str], own: Mapping[str, str]
) -> list[str]:
    """Return the coefficients' names that the `selectors` match, selector by selector.

    A selector is a regular expression, or any spelling of a name or of a whole term. `terms` maps
    each name to its row's, and a match brings in all names of its row. A selector that matches
    nothing is refused, in a message that names the `option`. A pattern also sees the `own` names.
    """
    wholes = {term: whole_term(term) for term in terms}
    matches = []
    for selector in selectors:
        if isinstance(selector, re.Pattern) and isinstance(text := selector.pattern, str):
            matched = [term for term in terms if any(map(selector.search, (term, own[term])))]
        else:
            wanted = meaning(text := label_text(selector))
            matched = [t for t in terms if wanted in _readings(t) | _readings(wholes[t])]
            if any(text in (term, wholes[term]) for term in matched):
                # One model may have both "USA:CAN" and "CAN:USA", so pass over other orders.
                parts = Counter(factors(text))
                matched = [t for t in matched if t == text or Counter(factors(t)) != parts]
        if not matched:
            hint = nearest(text, dict.fromkeys([*wholes.values(), *terms]))
            raise SpecificationError(f"{option}: {selector!r} matches no term. {hint}")
        rows = {terms[term] for term in matched}
        matches += [term for term, row in terms.items() if row in rows]
    return matches


def label_of(name: str, labels: Mapping[str, Text], is_average: bool = False) -> Text:
    """Return the text to print for a coefficient, from the user's `labels`.

    That is its own label, or its term's label with its levels ("Region: west"), or the product of
    its factors' labels, or failing those its name. An average's name lists a variable and where it
    is taken, and is no product.
    """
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
            label += Text.of(", " if is_average else " \N{MULTIPLICATION SIGN} ")
        label += labels.get(factor, Text.of(factor))
        if level is not None:
            label += Text.of(f": {level}")
    return label


def row_label(term: str, first: str, labels: Mapping[str, Text], is_average: bool) -> Text:
    """Return the label of the coefficient `term`, of which `first` is the table's first spelling.

    Both take the label of `first`, and so share a row, unless the user gave `term` another.
    """
    given, shared = (labels.get(name) or labels.get(whole_term(name)) for name in (term, first))
    return label_of(first if given in (None, shared) else term, labels, is_average)


def match_labels(
    labels: Mapping[str, Text],
    spellings: Mapping[str, str],
    columns: Sequence[Collection[str]],
    others: list[str],
    absorbed: list[str],
    known_references: Mapping[str, str],
) -> dict[str, Text]:
    """Extend the user's `labels` to every spelling in the table, and report keys that match none.

    `spellings` maps each coefficient's name to its row's, and `columns` has each model's names. A
    key may match a coefficient, a term, a factor, an `absorbed` term, or one of the `others`, which
    are footer rows and their variables. `known_references` has factors' reference levels.
    """
    terms = [*spellings, *absorbed]
    parts = [factor for term in terms for factor, _ in factors(term)]
    known = dict.fromkeys([*terms, *map(whole_term, terms), *parts, *others])
    readings = set().union(*map(_readings, known))
    by_meaning, spare = {}, []
    for key, text in labels.items():
        # Absorbed effects may be written with "^", as in fixest.
        if matched := [m for m in map(meaning, (key, key.replace("^", ":"))) if m in readings]:
            by_meaning[matched[0]] = text
        else:
            spare.append(key)

    # A name inherits the label of another spelling, unless the two have separate rows.
    n_rows, inherited = Counter(map(meaning, set(spellings.values()))), {}
    for name in (name for name in known if n_rows[meaning(name)] < 2):
        if label := by_meaning.get(meaning(name)) or by_meaning.get(meaning(name, True)):
            inherited[name] = label
    titles = inherited | dict(labels)

    # Where one label covers several codings of a variable, add each one's reference level.
    references, extended = _references(columns, known_references), dict(titles)
    for name, label in titles.items():
        against = [references[factor] for factor, _ in factors(name) if factor in references]
        namesakes = (n for n in titles if n in known and titles[n] == label)
        codings = (meaning(n) for n in namesakes if meaning(n, True) == meaning(name, True))
        if against and len(set(codings)) > 1:
            extended[name] = label + Text.of(f" (vs {', '.join(against)})")
    unlabelled = [n for n in known if n not in extended and label_of(n, extended) == Text.of(n)]
    _report_spare_labels(spare, unlabelled, any_used=bool(by_meaning))
    return extended


def _report_spare_labels(spare: list[str], unlabelled: list[str], any_used: bool) -> None:
    """Warn of the `spare` keys of ``labels=``, which match nothing, or refuse them.

    One mapping often serves all of a paper's tables, so a spare key need not be a mistake. It is
    refused if it looks like a misspelling of one of the table's `unlabelled` names, or if no key at
    all was used.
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


def _references(columns: Sequence[Collection[str]], known: Mapping[str, str]) -> dict[str, str]:
    """Give each factor's reference level: the `known` one, or what all models' names suggest.

    A name does not show its reference. But if one model has levels b and c of a variable, and
    another a and c, then the first one's reference is a. Other factors are left out. Where one
    label covers several codings of a variable, the table adds "(vs a)" to tell them apart.
    """
    codings = [item for column in columns for item in contrasted_levels(column).items()]
    references = {}
    for factor, levels in codings:
        variable = subject(factor, any_contrast=True)
        rivals = (shown for f, shown in codings if subject(f, any_contrast=True) == variable)
        if subject(factor) in known:
            references[factor] = known[subject(factor)]
        elif left_out := set().union(*rivals) - levels:
            references[factor] = " or ".join(sorted(left_out))
    return references
