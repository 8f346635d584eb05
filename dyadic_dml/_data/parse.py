"""From formula strings and lists of names to terms. patsy's grammar, without its recursion."""

import ast
import keyword
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._messages import warn
from ..exceptions import DataWarning, SpecificationError


@dataclass(frozen=True)
class Factor:
    """Python code from a formula or, if `literal`, a column's name from a list."""

    code: Any
    literal: bool = False

    @property
    def name(self) -> str:
        return str(self.code)

    @property
    def subject(self) -> str:
        """The same for ``x``, ``Q("x")``, ``C(x)`` and ``I(x)``."""
        if self.literal or self.code.isidentifier():
            return self.name
        node = ast.parse(self.code, mode="eval").body
        while called(node) in ("C", "I", "Q") and isinstance(node, ast.Call) and node.args:
            node = node.args[0]
        return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


Term = tuple[Factor, ...]


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _tree(text: str, where: str) -> ParseNode:
    try:
        return parse_formula(text)
    except patsy.PatsyError as error:
        raise SpecificationError(f"{where} cannot be read: {error}") from None


def _balanced(node: ParseNode, where: str) -> ParseNode:
    """The same tree with long sums rebuilt to a logarithmic depth."""
    if node.type == "PYTHON_EXPR":
        _check_code(node.token.extra, where)
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        name = node.args[0].token.extra
        warn(
            f"In {where}, ** asks for interactions, so {name} ** 2 is just {name}. For a power, "
            f"write I({name} ** 2).",
            DataWarning,
        )
    chain = []
    while node.type in ("+", "-") and len(node.args) == 2:
        chain.append(node)
        node = node.args[0]
    if not chain:
        return ParseNode(
            node.type, node.token, [_balanced(a, where) for a in node.args], node.origin
        )

    def total(parts: list[ParseNode]) -> ParseNode:
        if len(parts) == 1:
            return parts[0]
        halves = [total(parts[: len(parts) // 2]), total(parts[len(parts) // 2 :])]
        return ParseNode("+", chain[0].token, halves, chain[0].origin)

    # Only plain additions may be regrouped: "- x", "+ 0" and "+ 1" depend on what precedes them.
    result = _balanced(node, where)
    run: list[ParseNode] = []
    for link in reversed(chain):
        right = _balanced(link.args[1], where)
        if link.type == "+" and right.type in ("PYTHON_EXPR", ":"):
            run.append(right)
        else:
            left = total([result, total(run)]) if run else result
            result, run = ParseNode(link.type, link.token, [left, right], link.origin), []
    return total([result, total(run)]) if run else result


def _check_code(code: str, where: str) -> None:
    if code.isidentifier() and not keyword.iskeyword(code):
        return
    try:
        top = ast.parse(code, mode="eval").body
    except SyntaxError:
        top = None
    if (isinstance(top, ast.BinOp) and isinstance(top.op, ast.BitOr)) or (
        top is None and "|" in code
    ):
        raise SpecificationError(
            f"{where} has a '|' (in {code!r}), which would be computed as a bitwise OR. Give "
            "controls as controls=..., fixed effects as always='C(name)' and instruments as "
            "instruments=.... For an OR, write I(a | b)."
        )
    powers = [] if top is None else [n for n in ast.walk(top) if isinstance(n, ast.BinOp)]
    if any(isinstance(n.op, ast.BitXor) and isinstance(n.right, ast.Constant) for n in powers):
        raise SpecificationError(
            f"In {code!r}, ^ would be computed as a bitwise XOR. Write a power as I(x ** 2), and "
            "all interactions as (a + b + c) ** 2."
        )
    if top is None:
        raise SpecificationError(
            f'{code!r} in {where} is not valid Python. Write a name with spaces as Q("{code}").'
        )


def _count(node: ParseNode) -> int:
    """An upper bound on the number of terms, found without listing them."""
    if not node.args:
        return int(node.type == "PYTHON_EXPR")
    first, last = _count(node.args[0]), _count(node.args[-1]) if len(node.args) > 1 else 0
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].token else "1"
        most = min(int(power) if str(power).isdigit() else 1, first)
        return sum(math.comb(first, k) for k in range(1, most + 1))
    if node.type == "-":
        return first if len(node.args) > 1 else 0
    return {":": first * last, "*": first + last + first * last}.get(node.type, first + last)


class Side:
    """A formula, a right-hand side or a list of names. `size` is known before the terms are."""

    def __init__(self, spec: Any, where: str, outcome: bool = False) -> None:
        self.where, self._tree = where, None
        self._names: list[Any] = []
        #: The outcome's column, where a list stands in for the formula.
        self.outcome: str | None = None
        if isinstance(spec, str):
            self._tree = _balanced(_tree(spec, where), where)
            if (len(self._tree.args) == 2) != outcome:
                shape = '"y ~ d1 + d2"' if outcome else '"x1 + x2", with no outcome'
                raise SpecificationError(f"{where} must have the form {shape}.")
        elif (
            outcome
            or not (spec is None or isinstance(spec, Iterable))
            or getattr(spec, "ndim", 1) != 1
        ):
            what = (
                "a string" if outcome else "a formula's right-hand side or a list of column names"
            )
            raise SpecificationError(f"{where} must be {what}, not a {type(spec).__name__}.")
        elif spec is not None:
            self._names = sorted(spec, key=str) if isinstance(spec, set) else list(spec)
        self.size = len(self._names) if self._tree is None else _count(self._tree)

    @property
    def is_list(self) -> bool:
        return self._tree is None

    def terms(self) -> tuple[list[Term], list[Term]]:
        """The left-hand terms and the right-hand terms. The intercept is the empty term."""
        if self._tree is None:
            outcome: list[Term] = [(Factor(self.outcome, True),)] if self.outcome else []
            return outcome, [(Factor(name, literal=True),) for name in dict.fromkeys(self._names)]
        try:
            model = patsy.ModelDesc.from_formula(self._tree)
        except patsy.PatsyError as error:
            raise SpecificationError(f"{self.where} cannot be read: {error}") from None
        left, right = (
            [tuple(Factor(factor.code) for factor in term.factors) for term in terms]
            for terms in (model.lhs_termlist, model.rhs_termlist)
        )
        return left, right
