"""Recognises code whose value on a row surely comes from that row alone."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .parse import Factor

_OPERATIONS = ast.BinOp, ast.UnaryOp, ast.Compare
#: patsy's and Python's. A stateful transform has learnt from all rows, and then takes each alone.
_FUNCTIONS = frozenset(("I", "abs", "center", "standardize", "scale", "bs", "cr", "cc", "te"))
_METHODS = frozenset(("fillna", "isna", "notna", "abs", "clip", "between", "where", "mask"))


def is_rowwise(factor: Factor, columns: Collection[Any], objects: Mapping[str, Any]) -> bool:
    """Whether the code surely uses one row at a time. False if unsure, as for a user's function."""

    def is_number(node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and np.isscalar(objects.get(node.id))

    def is_fixed(node: ast.expr) -> bool:
        inner = list(ast.walk(node))
        names = {one.id for one in inner if isinstance(one, ast.Name)}
        return names.isdisjoint([*columns, "Q"])

    def is_safe(function: ast.expr) -> bool:
        if isinstance(function, ast.Name):
            return function.id in _FUNCTIONS and function.id not in objects
        if not isinstance(function, ast.Attribute):
            return False
        if isinstance(function.value, ast.Name) and function.value.id not in columns:
            found = getattr(objects.get(function.value.id, np), function.attr, None)
            return isinstance(found, np.ufunc) and found.signature is None
        return function.attr in _METHODS and check(function.value)

    def check(node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            return node.id in columns or is_number(node)
        if isinstance(node, _OPERATIONS):
            parts = list(ast.iter_child_nodes(node))
            across = any(isinstance(one, ast.MatMult | ast.In | ast.NotIn) for one in parts)
            return not across and all(check(one) for one in parts if isinstance(one, ast.expr))
        if not isinstance(node, ast.Call):
            return isinstance(node, ast.Constant)
        settings = [keyword.value for keyword in node.keywords]
        if isinstance(node.func, ast.Name) and node.func.id in ("C", "Q") and node.args:
            first, *rest = node.args
            return check(first) and all(map(is_fixed, [*rest, *settings]))
        # These fill a gap from other rows, or only the first few gaps.
        looks_around = any(keyword.arg in ("method", "limit") for keyword in node.keywords)
        arguments = all(map(check, node.args)) and all(map(is_fixed, settings))
        return is_safe(node.func) and arguments and not looks_around

    return factor.literal or check(ast.parse(factor.code, mode="eval").body)
