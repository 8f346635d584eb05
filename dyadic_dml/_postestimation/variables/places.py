"""A formula's variables, and the places where each one stands."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._formula.parse import Factor
from ..._linalg import Array
from ..._messages import check_choice
from .replay import Expression, Replay
from .shapes import Form, Shapes, multiple, same


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the data, or an expression in some columns that moves while they stay."""

    name: str
    columns: frozenset[str]
    #: For an expression: where it was found, and its values if they are numbers or flags.
    origin: Expression | None = None
    values: Array | None = None
    #: Where it stands, and in what form.
    places: Mapping[Expression, Form] = field(default_factory=dict)
    is_gap: bool = False


class Variables:
    """Those of the targets' `factors`. `others` are the factors that may share one with them."""

    def __init__(self, replay: Replay, factors: list[Factor], others: list[Factor]) -> None:
        self._replay, self._shapes, self._factors = replay, Shapes(replay), factors
        self._blueprint, self._everywhere = replay.blueprint, list(dict.fromkeys(factors + others))

    def named(self, name: str) -> Variable:
        """One of the `usual`, any column that the targets read, or a factor as a whole."""
        known = {v.name: v for v in self.usual}
        columns = [c for f in self._factors for c in self._blueprint.reads[f]]
        whole = {f.name: f for f in self._factors}
        check_choice("variables", name, list(dict.fromkeys([*known, *columns, *whole])))
        if name in known:
            return known[name]
        if name in columns:
            return Variable(name, frozenset([name]))
        return self._placed(self._own(self._replay.subject(whole[name])))

    @cached_property
    def usual(self) -> list[Variable]:
        """Each step and each gap once, and the columns that stand outside them."""
        found = [v for factor in self._factors for v in self._in_factor(factor)]
        out: dict[str, Variable] = {}
        simplest = sorted(found, key=self._complexity)
        for one in found:
            first = next((other for other in simplest if self._stands_for(other, one)), one)
            out.setdefault(first.name, first)
        return list(out.values())

    def _stands_for(self, one: Variable, other: Variable) -> bool:
        """Whether `other` is `one` in another spelling, or a function of it with many values."""
        if one.origin is None or other.origin is None or one.columns != other.columns:
            return False
        if other.origin in one.places:
            return True
        many = other.values is not None and len(np.unique(other.values)) > 2
        return many and not other.origin.columns_outside(list(one.places))

    def _complexity(self, one: Variable) -> tuple[bool, int]:
        """Of several spellings, a short one that is a whole factor names the row."""
        if one.origin is None:
            return False, 0
        return one.name != one.origin.factor.name, len(list(one.origin.walk()))

    def _in_factor(self, factor: Factor) -> list[Variable]:
        subject, reads = self._replay.subject(factor), self._blueprint.reads[factor]
        if not reads or (subject.parts and factor in self._blueprint.levels):
            return [self._placed(self._own(subject))]
        inner = list(self._inner(subject))
        free = subject.columns_outside([v.origin for v in inner if v.origin])
        # In ``x * (x > 0)`` the comparison only shapes the curve in x.
        inner = [self._placed(v) for v in inner if v.is_gap or not v.columns <= free]
        if len(inner) == 1 and self._only_in_other_units(inner[0], subject):
            return [self._placed(self._own(subject))]
        loose = free | (set(reads) - subject.columns)
        return [*(Variable(c, frozenset([c])) for c in reads if c in loose), *inner]

    def _inner(self, expression: Expression) -> Iterator[Variable]:
        """The outermost steps, and the innermost gaps."""
        if not expression.parts:
            return
        if self._is_own_step(expression):
            yield self._own(expression)
            return
        inner = [v for part in expression.parts for v in self._inner(part)]
        if any(v.is_gap for v in inner) or not (gap := self._shapes.gap(expression)):
            yield from inner
        elif gap[0] == expression.text or not self._is_signed(expression.columns, gap[1]):
            name = self._own(expression).name if gap[0] == expression.text else gap[0]
            yield Variable(name, expression.columns, expression, gap[1], is_gap=True)

    def _is_signed(self, columns: frozenset[str], gap: Array) -> bool:
        """Whether the difference also stands with its sign, as in a quadratic in ``a - b``."""

        def holds(one: Expression) -> bool:
            if not one.parts or self._shapes.gap(one):
                return False
            values = self._shapes.numbers(one) if one.columns == columns else None
            found = values is not None and multiple(np.abs(values), gap) is not None
            return found or any(map(holds, one.parts))

        return any(holds(self._replay.subject(factor)) for factor in self._everywhere)

    def _own(self, expression: Expression) -> Variable:
        whole = expression is self._replay.subject(expression.factor)
        name = expression.factor.name if whole else expression.text
        return Variable(name, expression.columns, expression, self._shapes.numbers(expression))

    def _is_own_step(self, expression: Expression) -> bool:
        """A step, unless it only gives numbers to the levels of dummies and categories."""
        if self._shapes.numbers(expression) is None or not self._shapes.is_step(expression):
            return False
        inner = expression.walk()
        return any(self._shapes.compares_columns(one) or self._cuts_a_scale(one) for one in inner)

    def _cuts_a_scale(self, expression: Expression) -> bool:
        columns = [self._replay.frame[name] for name in expression.columns]
        if isinstance(expression.node, ast.Compare):
            return any(getattr(column.dtype, "ordered", False) for column in columns)
        numeric = (column for column in columns if column.dtype.kind in "ifmM")
        scales = (column for column in numeric if not column.dropna().isin((0, 1)).all())
        return any(self._coded(str(column.name)) is None for column in scales)

    def _only_in_other_units(self, gap: Variable, subject: Expression) -> bool:
        """Such as ``I(abs(a - b) / 10)``, where no other factor has the gap."""
        alone = all(place.factor == subject.factor for place in gap.places)
        if not (gap.is_gap and alone and gap.origin and gap.columns == subject.columns):
            return False
        node = subject.node
        while isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow):
            node = node.left
        once = sum(one.text == gap.name for one in subject.walk()) == 1
        return once and node is gap.origin.node

    def _placed(self, variable: Variable) -> Variable:
        """With its places, which are the expressions that have its columns and its values."""
        assert variable.origin is not None
        places = {variable.origin: self._form(variable, variable.origin) or Form()}
        for factor in self._everywhere if variable.values is not None else []:
            subject = self._replay.subject(factor)
            forms = {one: form for one in subject.walk() if (form := self._form(variable, one))}
            if variable.is_gap or not variable.columns <= subject.columns_outside(list(forms)):
                places |= forms
        return replace(variable, places=places)

    def _form(self, variable: Variable, expression: Expression) -> Form | None:
        if not expression.parts or expression.columns != variable.columns:
            return None
        if variable.values is None or (values := self._shapes.numbers(expression)) is None:
            return None
        if variable.is_gap:
            signed = self._shapes.gap(expression) is None
            return None if signed else multiple(values, variable.values)
        if same(values, variable.values):
            return Form()
        flags = np.unique(variable.values)
        if len(flags) != 2 or not self._shapes.is_step(expression):
            return None
        low, high = (values[np.argmax(variable.values == flag)] for flag in flags)
        scale = (high - low) / (flags[1] - flags[0])
        form = Form(scale, 1, low - scale * flags[0])
        return form if scale and same(form(variable.values), values) else None

    def _coded(self, name: str) -> Factor | None:
        """The factor that makes categories of it."""
        coded = (f for f in self._everywhere if f in self._blueprint.levels)
        return next((f for f in coded if name in (f.name, f.subject)), None)

    def levels(self, variable: Variable, values: pd.Series) -> list[Any] | None:
        """A discrete variable's values, the reference first."""
        if (factor := self._coded(variable.name)) is not None:
            levels, first = self._blueprint.levels[factor], self._reference(factor)
            return [levels[first], *levels[:first], *levels[first + 1 :]]
        present = values.dropna().drop_duplicates()
        if values.dtype.kind in "iuf" and len(present) > 2:
            return None
        ordered = getattr(values.dtype, "ordered", False)
        return present.sort_values().tolist() if ordered else sorted(present.tolist())

    def _reference(self, factor: Factor) -> int:
        parts = (part for recipe in self._blueprint.recipes for part in recipe.parts)
        picks = [p for f, p in parts if f == factor and isinstance(p, np.ndarray)]
        zero = np.flatnonzero(~np.any(picks, axis=0) if picks else [])
        return int(zero[0]) if len(zero) == 1 else 0

    def labels(self, variable: Variable, levels: list[Any]) -> list[str]:
        """The rows' names. A dummy or a number with two values has its bare name."""
        name, factor = variable.name, self._coded(variable.name)
        flag = levels == [0, 1] and not any(f.name == f"C({name})" for f in self._everywhere)
        number = factor is None and (
            variable.origin is not None or self._replay.frame[name].dtype.kind in "if"
        )
        return [name] if flag or number else [f"{name}[T.{level}]" for level in levels[1:]]

    def held_by(self, variable: Variable) -> str | None:
        """The discrete column that a step is a function of, if another term has that column."""
        if variable.origin is None or len(variable.columns) != 1:
            return None
        (name,), places = variable.columns, list(variable.places)
        subjects = (self._replay.subject(f) for f in self._everywhere)
        if not any(not s.parts and s not in places and name in s.columns for s in subjects):
            return None
        column = Variable(name, variable.columns)
        return name if self.levels(column, self._replay.frame[name]) is not None else None
