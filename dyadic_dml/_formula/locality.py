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
    """Tell whether a factor's value on a row surely depends on that row alone.

    `columns` are the data's names, and `objects` the caller's objects that the code uses. Only
    known operations pass, so the answer is False for a lag, a mean, or a user's own function.
    """

    def is_fixed(node: ast.expr) -> bool:
        """Tell whether an expression reads no column of the data, and so is a mere setting."""
        names = {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}
        return names.isdisjoint([*columns, "Q"])

    def is_elementwise(function: ast.expr) -> bool:
        """Tell whether the function in a call is known to take each row alone.

        That holds for the listed functions, numpy's ufuncs, and listed methods of a rowwise value.
        """
        if isinstance(function, ast.Name):
            return function.id in _FUNCTIONS and function.id not in objects
        if not isinstance(function, ast.Attribute):
            return False
        if isinstance(function.value, ast.Name) and function.value.id not in columns:
            attribute = getattr(objects.get(function.value.id, np), function.attr, None)
            return isinstance(attribute, np.ufunc) and attribute.signature is None
        return function.attr in _METHODS and reads_one_row(function.value)

    def reads_one_row(node: ast.expr) -> bool:
        """Tell whether this expression, and everything inside it, takes each row alone."""
        if isinstance(node, ast.Name):
            return node.id in columns or np.isscalar(objects.get(node.id))
        if isinstance(node, _OPERATIONS):
            parts = list(ast.iter_child_nodes(node))
            across = any(isinstance(part, ast.MatMult | ast.In | ast.NotIn) for part in parts)
            operands = (part for part in parts if isinstance(part, ast.expr))
            return not across and all(map(reads_one_row, operands))
        if not isinstance(node, ast.Call):
            return isinstance(node, ast.Constant)
        settings = [keyword.value for keyword in node.keywords]
        if isinstance(node.func, ast.Name) and node.func.id in ("C", "Q") and node.args:
            first, *others = node.args
            return reads_one_row(first) and all(map(is_fixed, [*others, *settings]))
        # These fill a gap from other rows, or only the first few gaps.
        looks_around = any(keyword.arg in ("method", "limit") for keyword in node.keywords)
        arguments = all(map(reads_one_row, node.args)) and all(map(is_fixed, settings))
        return is_elementwise(node.func) and arguments and not looks_around

    return factor.literal or reads_one_row(ast.parse(factor.code, mode="eval").body)
