"""The parts of a coefficient's name, and which names stand for the same term."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache, lru_cache
from itertools import permutations
from typing import Any, TypeVar

Value = TypeVar("Value")
# A level may hold brackets of its own, as in "age[T.(20, 30]]".
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|\Z)", re.DOTALL)
#: A year is one level, whether it is stored as an integer or as a float.
_WHOLE = re.compile(r"(?<=\d)\.0(?=]?\Z)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def factors(name: str) -> list[tuple[str, str | None]]:
    """Split a coefficient's name into its factors, each with its level or None.

    ``C(g)[T.b]:x`` gives ``[("C(g)", "b"), ("x", None)]``. Colons and brackets inside parentheses
    belong to the factor's expression, and do not split it.
    """
    parts: list[tuple[str, str | None]] = []
    start = position = depth = 0
    while position < len(name):
        depth += (name[position] == "(") - (name[position] == ")")
        if depth == 0 and position > start and (level := _LEVEL.match(name, position)):
            parts.append((name[start:position], level[1]))
            start = position = level.end() + 1
        elif depth == 0 and name[position] == ":":
            parts.append((name[start:position], None))
            start = position = position + 1
        else:
            position += 1
    return parts if start > len(name) else [*parts, (name[start:], None)]


def in_any_order(name: str) -> list[str]:
    """List an interaction's names with its factors in every order: ``a:b`` and ``b:a``."""
    parts = re.split(r":(?![^()\[\]]*[)\]])", name)
    return [":".join(order) for order in permutations(parts)] if len(parts) < 5 else [name]


def with_other_orders(by_name: Mapping[Any, Value], text: str) -> dict[Any, Value]:
    """Copy `by_name`, and add each other order of its interactions that a user's `text` has."""
    unspaced = text.replace(" ", "")
    written = {
        order: value
        for name, value in by_name.items()
        if ":" in text and isinstance(name, str)
        for order in in_any_order(name)
        if order not in by_name and order.replace(" ", "") in unspaced
    }
    return {**by_name, **written}


def level_text(level: object) -> str:
    """Spell a factor's level so that 2000 and 2000.0 are one."""
    return _WHOLE.sub("", str(level))


def whole_term(name: str) -> str:
    """Return the formula term that a coefficient belongs to: ``C(g)[T.b]:x`` gives ``C(g):x``."""
    return ":".join(factor for factor, _ in factors(name))


@lru_cache(maxsize=1024)
def subject(factor: str, any_contrast: bool = False) -> str:
    """Reduce a factor to one spelling: ``Q("x")``, ``C(x)`` and ``I(x)`` all give ``x``.

    Spacing is made uniform, and the two columns of ``node()`` and ``pair()`` are sorted. A factor
    that names its contrast, as ``C(x, Sum)`` does, is unwrapped only with `any_contrast`.
    """
    if "(" not in factor:
        return factor
    try:
        node = ast.parse(factor, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return factor
    while (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("C", "I", "Q")
        and node.args
        and (any_contrast or len(node.args) + len(node.keywords) == 1)
    ):
        node = node.args[0]
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("node", "pair"):
        node.args.sort(key=ast.unparse)
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def meaning(name: str, any_contrast: bool = False) -> tuple[tuple[str, str], ...]:
    """Return a key that is equal for all spellings of a coefficient's name.

    The key is the sorted pairs of a factor and its level's suffix, so ``x:C(g)[T.b]`` and
    ``g[T.b]:x`` both give ``(("g", "[T.b]"), ("x", ""))``. The contrast ``g[T.b]`` differs from the
    level's own mean ``g[b]``, and a flag's ``x[T.True]`` is the dummy ``x``. With `any_contrast`,
    ``C(g, Treatment("a"))`` counts as ``g`` too.
    """
    parts, start = [], 0
    for factor, level in factors(name):
        start += len(factor)
        match = None if level is None else _LEVEL.match(name, start)
        suffix = match[0] if match else ""
        contrast = "" if suffix == "[T.True]" else _WHOLE.sub("", suffix)
        parts.append((_WHOLE.sub("", subject(factor, any_contrast)), contrast))
        start += len(suffix) + 1
    return tuple(sorted(parts))


def contrasted_levels(column: Collection[str]) -> dict[str, frozenset[str]]:
    """Find each factor's levels that are set against a reference, in one model's coefficient names.

    ``["g[T.b]", "g[T.c]", "x"]`` gives ``{"g": {"b", "c"}}``.
    """
    levels: dict[str, set[str]] = {}
    for name in column:
        for factor, level in factors(name):
            if level is not None and f"{factor}[T.{level}]" in name:
                levels.setdefault(factor, set()).add(level)
    return {factor: frozenset(contrasted) for factor, contrasted in levels.items()}


def first_spellings(
    columns: Sequence[Collection[str]], references: Mapping[str, str]
) -> dict[str, str]:
    """Map each coefficient's name to the first name of the same meaning, whose row it shares.

    `columns` has each model's names. If one has ``x:z`` and a later one ``z:x``, both map to
    ``x:z``. Two codings of a variable count as one factor if they contrast the same levels, and do
    not differ in their `references`. Names that occur together in one model, as ``USA:CAN`` and
    ``CAN:USA`` may, each map to themselves.
    """
    first_factor: dict[object, str] = {}
    meanings = {}
    for column in columns:
        alias = {}
        for factor, levels in contrasted_levels(column).items():
            coding = subject(factor, any_contrast=True), levels, references.get(subject(factor))
            alias[subject(factor)] = first_factor.setdefault(coding, subject(factor))
        for name in (name for name in column if name not in meanings):
            meanings[name] = tuple(sorted((alias.get(f, f), level) for f, level in meaning(name)))
    counts = (Counter(meanings[name] for name in column) for column in columns)
    ambiguous = {key for count in counts for key, times in count.items() if times > 1}
    first: dict[object, str] = {}
    return {n: n if key in ambiguous else first.setdefault(key, n) for n, key in meanings.items()}


def _level_order(name: str) -> list[tuple[float, str]]:
    """Return a key that sorts one term's coefficients by level: numbers by value, text by letter.

    The last factor's level counts first, as in patsy's columns. A name with no level, such as an
    event time, is itself the level. It places a level that only a later model has among the table's
    rows for that term.
    """
    levels = [level for _, level in factors(name) if level is not None][::-1] or [name]
    return [(float(v), "") if _NUMBER.fullmatch(v) else (0.0, v) for v in levels]


def in_order(
    spellings: Mapping[str, str], columns: Sequence[Collection[str]], by_period: Sequence[bool]
) -> dict[str, str]:
    """Sort `spellings`, which maps each coefficient's name to its row's, into the table's order.

    `columns` has each model's names, and rows come in the order in which they first occur there.
    But a level that only a later model has joins the other levels of its term. It goes before the
    first of them that follows it: in its own model or, if that lacks the level, by value. The
    names of a model that `by_period` flags, an event study, are all levels of one term.
    """
    by_level = cache(_level_order)
    rows: list[str] = []
    rows_by_term: dict[object, list[str]] = {}
    for column, is_by_period in zip(columns, by_period, strict=True):
        place = {spellings[name]: k for k, name in enumerate(column)}
        earlier_terms, earlier_rows = set(rows_by_term), set(rows)
        for row in (row for row in place if row not in earlier_rows):
            term = None if is_by_period else meaning(whole_term(row), any_contrast=True)
            siblings = rows_by_term.setdefault(term, [])
            in_table, in_term = len(rows), len(siblings)
            if term in earlier_terms:
                in_table = rows.index(siblings[-1]) + 1
                for k, sibling in enumerate(siblings):
                    key: Any = place.get if sibling in place else by_level
                    if key(sibling) > key(row):
                        in_table, in_term = rows.index(sibling), k
                        break
            rows.insert(in_table, row)
            siblings.insert(in_term, row)
    rank = {row: k for k, row in enumerate(rows)}
    return dict(sorted(spellings.items(), key=lambda item: rank[item[1]]))
