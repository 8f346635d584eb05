"""Runs a term's Python code, and catches two silent faults: overflow, and swallowed gaps.

Both are found by running the code again on other types of column, not by reading it.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._linalg.matrices import Array

#: From code, and names to replace or add, to its value.
Run = Callable[[Any, Mapping[str, Any]], Any]
#: Code that uses one of these deals with gaps itself.
_SEES_GAPS = frozenset(
    ("fillna", "isna", "isnull", "isnan", "notna", "notnull", "nan_to_num", "isfinite")
)
_NULLABLE = {"floating": "Float64", "integer": "Int64", "boolean": "boolean", "string": "string"}


def _attempt(run: Run, code: Any, columns: Mapping[str, Any]) -> Any:
    try:
        return run(code, columns)
    except Exception:  # The user's code need not work on the other types.
        return None


def _agree(first: Any, second: Any) -> bool:
    """True also where two results cannot be compared as numbers."""
    try:
        a, b = (np.asarray(one, dtype=float) for one in (first, second))
        return first is None or second is None or np.allclose(a, b, 1e-9, 0, equal_nan=True)
    except (TypeError, ValueError):
        return True


def without_overflow(
    run: Run, code: str, columns: Mapping[str, pd.Series], result: Any
) -> dict[str, pd.Series]:
    """The integer columns as floats, if they wrapped around in making `result`; else nothing.

    They did if floats give another result, though not when the integers are small.
    """
    whole = {name: column for name, column in columns.items() if column.dtype.kind == "i"}
    floats = {name: column.astype(float) for name, column in whole.items()}
    exact = all(column.abs().max() <= 2**53 for column in whole.values())
    if (
        not whole
        or not (exact or _mostly_arithmetic(code))
        or _agree(result, _attempt(run, code, floats))
    ):
        return {}
    small = {name: column % 3 + 1 for name, column in whole.items()}
    results = [
        _attempt(run, code, {k: v.astype(t) for k, v in small.items()}) for t in (int, float)
    ]
    return floats if all(one is not None for one in results) and _agree(*results) else {}


def _mostly_arithmetic(code: str) -> bool:
    """Whether it multiplies, and does not ask for the last digits, which floats would lose."""
    operators = {type(node.op) for node in ast.walk(ast.parse(code)) if isinstance(node, ast.BinOp)}
    return bool(operators & {ast.Mult, ast.Pow}) and not operators & {ast.Mod, ast.FloorDiv}


def nullable(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns that have gaps, in pandas' types whose comparisons keep a gap a gap."""
    kinds = {k: types.infer_dtype(v, skipna=True) for k, v in columns.items() if v.hasnans}
    return {k: columns[k].astype(_NULLABLE[kind]) for k, kind in kinds.items() if kind in _NULLABLE}


class _MarkComparisons(ast.NodeTransformer):
    """Turns ``a < b`` into ``_mark(_note(a) < _note(b))``, and ``a.isin(b)`` likewise."""

    found = False

    def _call(self, name: str, node: ast.expr) -> ast.expr:
        self.found = True
        return ast.Call(ast.Name(name, ast.Load()), [node], [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left = self._call("_note", node.left)
        node.comparators = [self._call("_note", one) for one in node.comparators]
        return self._call("_mark", node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not (isinstance(node.func, ast.Attribute) and node.func.attr == "isin"):
            return node
        if isinstance(node.func.value, ast.Name) and node.func.value.id == "np":
            return node
        node.func.value = self._call("_note", node.func.value)
        return self._call("_mark", node)


class _Gaps:
    """The rows on which the operands of a comparison are missing."""

    def __init__(self, n_rows: int) -> None:
        self.seen, self._last = np.zeros((2, n_rows), dtype=bool)

    def note(self, operand: Any) -> Any:
        if np.shape(operand) == self.seen.shape:
            self._last |= np.asarray(pd.isna(operand))
        return operand

    def mark(self, result: Any) -> Any:
        gaps, self._last = self._last, np.zeros_like(self._last)
        self.seen |= gaps
        if not gaps.any() or np.shape(result) != gaps.shape:
            return result
        return pd.Series(result, dtype="boolean").mask(gaps)


def swallowed_gaps(run: Run, code: str, columns: Mapping[str, pd.Series], own: Array) -> Array:
    """The rows on which a gap decided a comparison. `own` flags where the result is missing."""
    marker, gaps = _MarkComparisons(), _Gaps(len(own))
    tree = ast.fix_missing_locations(marker.visit(ast.parse(code, mode="eval")))
    given = [column.isna().to_numpy() for column in columns.values() if column.hasnans]
    if not marker.found and not given:
        return own
    names = {**nullable(columns), "_note": gaps.note, "_mark": gaps.mark}
    result = _attempt(run, compile(tree, "<formula>", "eval"), names)
    if isinstance(result, pd.Series) and len(result) == len(own):
        return result.isna().to_numpy()
    # The code has left pandas, as np.where does, so the gaps cannot be followed to the result.
    words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    if words & _SEES_GAPS:
        return own
    return gaps.seen if gaps.seen.any() or own.any() or not given else np.any(given, axis=0)
