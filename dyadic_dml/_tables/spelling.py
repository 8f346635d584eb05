"""The parts of a coefficient's name, and which names stand for the same term."""

import ast
import re
from collections import Counter
from collections.abc import Collection, Sequence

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
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def meaning(name: str) -> tuple[tuple[str, str], ...]:
    """The same for ``x:C(g)[T.b]`` and ``g[T.b]:x``. A contrast differs from a level's own mean."""
    found, start = [], 0
    for factor, level in factors(name):
        start += len(factor)
        match = None if level is None else _LEVEL.match(name, start)
        suffix = match[0] if match else ""
        found.append((subject(factor), suffix))
        start += len(suffix) + 1
    return tuple(sorted(found))


def first_spellings(columns: Sequence[Collection[str]]) -> dict[str, str]:
    """For each name, the first of the same meaning. Names that one model tells apart stay apart."""
    meanings = {name: meaning(name) for column in columns for name in column}
    counts = (Counter(meanings[name] for name in column) for column in columns)
    apart = {key for own in counts for key, count in own.items() if count > 1}
    first: dict[object, str] = {}
    return {n: n if key in apart else first.setdefault(key, n) for n, key in meanings.items()}
