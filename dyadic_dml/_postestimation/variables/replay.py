"""Runs a factor's code again: on changed data, or to read or replace an expression inside it."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._formula.blueprint import Blueprint
from ..._formula.parse import Factor, called
from ..._formula.table import Table
from ..._formula.values import Values
from ..._lazy_pickle import LazyPickle
from ..._linalg import Array
from ...exceptions import DyadicError

_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TAP = "_dyadic_tap"


@dataclass(frozen=True, eq=False)
class Expression:
    """A part of a factor's code that reads the data. One with no `parts` is a bare column."""

    factor: Factor
    node: ast.expr
    columns: frozenset[str]
    parts: tuple[Expression, ...] = ()

    @property
    def text(self) -> str:
        return ast.unparse(self.node)

    def walk(self) -> Iterator[Expression]:
        """It and all that it holds, the innermost first."""
        for part in self.parts:
            yield from part.walk()
        yield self

    def columns_outside(self, covered: list[Expression]) -> frozenset[str]:
        """The columns that it reads other than through these expressions."""
        if self in covered:
            return frozenset()
        inner = (part.columns_outside(covered) for part in self.parts)
        return frozenset().union(*inner) if self.parts else self.columns


def _expressions(factor: Factor, node: ast.AST, reads: list[str]) -> list[Expression]:
    """The outermost ones at or under `node`."""
    if isinstance(node, ast.Name):
        return [Expression(factor, node, frozenset([node.id]))] if node.id in reads else []
    if isinstance(node, ast.Call) and called(node) == "Q":
        name = str(getattr(node.args[0], "value", ""))
        return [Expression(factor, node, frozenset([name] if name in reads else reads))]
    children = list(ast.iter_child_nodes(node))[1 if called(node) else 0 :]
    parts = [found for child in children for found in _expressions(factor, child, reads)]
    if isinstance(node, _OWN_SCOPE):
        return [leaf for part in parts for leaf in part.walk() if not leaf.parts]
    if not parts or not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
        return parts
    return [Expression(factor, node, frozenset().union(*(p.columns for p in parts)), tuple(parts))]


def _subject(factor: Factor, reads: list[str]) -> Expression:
    """The factor's code, less the ``C()`` or ``I()`` around it."""
    node: ast.expr = ast.Name(factor.name)
    if not factor.literal:
        node = ast.parse(factor.code, mode="eval").body
    while called(node) in ("C", "I") and isinstance(node, ast.Call) and node.args:
        node = node.args[0]
    return next(iter(_expressions(factor, node, reads)), Expression(factor, node, frozenset(reads)))


def _basis(node: ast.AST) -> tuple[Any, ...]:
    where = ("lineno", "col_offset", "end_lineno", "end_col_offset")
    return type(node), *(getattr(node, name, None) for name in where)


class _Tapped(ast.NodeTransformer):
    """Turns the k-th of some expressions into ``_dyadic_tap(k, expression)``."""

    def __init__(self, expressions: list[Expression]) -> None:
        self._places = {_basis(one.node): k for k, one in enumerate(expressions)}

    def visit(self, node: ast.AST) -> Any:
        place, inner = self._places.get(_basis(node)), self.generic_visit(node)
        if place is None or not isinstance(inner, ast.expr):
            return inner
        return ast.Call(ast.Name(_TAP, ast.Load()), [ast.Constant(place), inner], [])


def _like(original: Any, values: Array) -> Any:
    """`values` in the container and, if they fit it, the type of what they stand in for."""
    if pd.api.types.is_bool_dtype(original):
        values = values > 0.5
    elif pd.api.types.is_integer_dtype(original) and np.array_equal(values, values.round()):
        values = values.astype(int)
    return pd.Series(values, original.index) if isinstance(original, pd.Series) else values


class Replay:
    """The formula, and the data that it read."""

    def __init__(self, blueprint: Blueprint, variables: Mapping[str, Any]) -> None:
        self.blueprint, self.frame = blueprint, pd.DataFrame(variables)
        self._subjects: dict[Factor, Expression] = {}
        self._observed: dict[Factor, Values] = {}

    def subject(self, factor: Factor) -> Expression:
        if factor not in self._subjects:
            self._subjects[factor] = _subject(factor, self.blueprint.reads[factor])
        return self._subjects[factor]

    def observed(self, factor: Factor) -> Values:
        if factor not in self._observed:
            self._observed[factor] = self.evaluate(factor, self.frame)
        return self._observed[factor]

    def evaluate(self, factor: Factor, frame: pd.DataFrame) -> Values:
        if factor.literal:  # A list may name a column by a number.
            frame = frame[[factor.name]].set_axis([factor.code], axis=1)
        return self.blueprint.evaluate(Table(frame), [factor])[factor]

    def read(self, factor: Factor, frame: pd.DataFrame) -> dict[Expression, pd.Series]:
        """The inner expressions that have a value on each row, as far as the code runs."""
        inner = [one for one in self.subject(factor).walk() if one.parts]
        found: dict[Expression, pd.Series] = {}

        def keep(k: int, value: Any) -> Any:
            rowwise = isinstance(value, pd.Series | np.ndarray | pd.Categorical)
            if rowwise and value.shape == (len(frame),):
                found.setdefault(inner[k], pd.Series(value))
            return value

        if inner:
            with suppress(DyadicError):
                self._tapped(factor, frame, inner, keep)
        return found

    def replaced(
        self, factor: Factor, frame: pd.DataFrame, values: Mapping[Expression, Array]
    ) -> Values:
        """The factor, were these expressions in it to have these values."""
        given = list(values.values())
        return self._tapped(factor, frame, list(values), lambda k, own: _like(own, given[k]))

    def _tapped(
        self, factor: Factor, frame: pd.DataFrame, inner: list[Expression], tap: Callable[..., Any]
    ) -> Values:
        """Every expression still runs, so each stateful transform meets its own state."""
        tapped = Factor(ast.unparse(_Tapped(inner).visit(ast.parse(factor.code, mode="eval"))))
        known, levels = self.blueprint.memory.get("the formula's functions"), self.blueprint.levels
        memory = {
            "objects": {**known["objects"], _TAP: tap},
            "transforms": {tapped.code: known["transforms"].get(factor.code, [])},
        }
        own = {tapped: levels[factor]} if factor in levels else {}
        blueprint = replace(self.blueprint, levels=own, memory=LazyPickle(memory))
        return blueprint.evaluate(Table(frame), [tapped])[tapped]
