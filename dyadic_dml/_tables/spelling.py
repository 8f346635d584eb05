"""The parts of a coefficient's name, and which names stand for the same term."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache, lru_cache

# A level may hold brackets of its own, as in "age[T.(20, 30]]".
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|\Z)", re.DOTALL)
#: A year is one level, whether it is stored as an integer or as a float.
_WHOLE = re.compile(r"(?<=\d)\.0(?=]?\Z)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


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


@lru_cache(maxsize=1024)
def subject(factor: str, any_contrast: bool = False) -> str:
    """The same for ``x``, ``Q("x")``, ``C(x)`` and ``I(x)``, however they are spaced."""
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
    """The same for ``x:C(g)[T.b]`` and ``g[T.b]:x``. A contrast differs from a level's own mean."""
    parts, start = [], 0
    for factor, level in factors(name):
        start += len(factor)
        match = None if level is None else _LEVEL.match(name, start)
        suffix = match[0] if match else ""
        parts.append((_WHOLE.sub("", subject(factor, any_contrast)), _WHOLE.sub("", suffix)))
        start += len(suffix) + 1
    return tuple(sorted(parts))


def contrasted_levels(column: Collection[str]) -> dict[str, frozenset[str]]:
    """For each factor as one model spells it, the levels that are set against a reference."""
    levels: dict[str, set[str]] = {}
    for name in column:
        for factor, level in factors(name):
            if level is not None and f"{factor}[T.{level}]" in name:
                levels.setdefault(factor, set()).add(level)
    return {factor: frozenset(some) for factor, some in levels.items()}


def first_spellings(columns: Sequence[Collection[str]]) -> dict[str, str]:
    """For each name, the first of the same meaning. Names that one model tells apart stay apart.

    Two factors of one variable that leave out the same level are one, whichever names it.
    """
    first_factor: dict[object, str] = {}
    meanings = {}
    for column in columns:
        alias = {
            subject(factor): first_factor.setdefault(
                (subject(factor, True), levels), subject(factor)
            )
            for factor, levels in contrasted_levels(column).items()
        }
        for name in (name for name in column if name not in meanings):
            meanings[name] = tuple(sorted((alias.get(f, f), level) for f, level in meaning(name)))
    counts = (Counter(meanings[name] for name in column) for column in columns)
    apart = {key for count in counts for key, times in count.items() if times > 1}
    first: dict[object, str] = {}
    return {n: n if key in apart else first.setdefault(key, n) for n, key in meanings.items()}


def in_order(
    spellings: Mapping[str, str], columns: Sequence[Collection[str]], by_period: Sequence[bool]
) -> dict[str, str]:
    """`spellings`, with a level that only a later model has among the other levels of its term.

    It goes before the first that follows it: in its own model or, if that lacks it, by value. The
    names of a column that is flagged in `by_period` are all levels of one term.
    """
    rows: list[str] = []
    families: dict[object, list[str]] = {}

    @cache
    def value(name: str) -> list[tuple[float, str]]:
        levels = [level for _, level in factors(name) if level is not None][::-1] or [name]
        return [(float(v), "") if _NUMBER.fullmatch(v) else (0.0, v) for v in levels]

    for column, is_by_period in zip(columns, by_period, strict=True):
        place = {spellings[name]: k for k, name in enumerate(column)}
        earlier, placed = set(families), set(rows)
        for row in (row for row in place if row not in placed):
            key = None if is_by_period else meaning(whole_term(row), any_contrast=True)
            family = families.setdefault(key, [])
            at, among = len(rows), len(family)
            if key in earlier:
                follow = (
                    place[n] > place[row] if n in place else value(n) > value(row) for n in family
                )
                among = next((k for k, follows in enumerate(follow) if follows), among)
                at = (
                    rows.index(family[among]) if among < len(family) else rows.index(family[-1]) + 1
                )
            rows.insert(at, row)
            family.insert(among, row)
    rank = {row: k for k, row in enumerate(rows)}
    return dict(sorted(spellings.items(), key=lambda item: rank[item[1]]))
