"""Runs a term's code, and catches two silent faults: overflow, and lost missing values.

Integers wrap around on overflow. A missing value (a *gap*) is lost when a comparison turns it into
False. Both are found by running the code again on other types of column, not by reading it.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._linalg import Array

#: From code, and names to replace or add, to its value.
Run = Callable[[Any, Mapping[str, Any]], Any]
#: Code that uses one of these deals with gaps itself.
_SEES_GAPS = frozenset((
    "fillna", "isna", "isnull", "isnan", "notna", "notnull", "nan_to_num", "isfinite",
    "nansum", "nanprod", "nanmean", "nanmedian", "nanmax", "nanmin",
))  # fmt: skip
#: These give an answer for NaN, but pass pandas' NA on.
_GAP_UFUNCS = np.isnan, np.isfinite, np.fmax, np.fmin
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
    comparable = whole and (exact or _mostly_arithmetic(code))
    if not comparable or _agree(result, _attempt(run, code, floats)):
        return {}
    small = {name: column % 3 + 1 for name, column in whole.items()}
    versions = ({k: v.astype(kind) for k, v in small.items()} for kind in (int, float))
    results = [_attempt(run, code, version) for version in versions]
    return floats if all(one is not None for one in results) and _agree(*results) else {}


def _mostly_arithmetic(code: str) -> bool:
    """Whether it multiplies, and does not ask for the last digits, which floats would lose."""
    operators = {type(node.op) for node in ast.walk(ast.parse(code)) if isinstance(node, ast.BinOp)}
    return bool(operators & {ast.Mult, ast.Pow}) and not operators & {ast.Mod, ast.FloorDiv}


def nullable(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns with missing values, in pandas' nullable types, whose comparisons give NA."""
    kinds = {k: types.infer_dtype(v, skipna=True) for k, v in columns.items() if v.hasnans}
    return {k: columns[k].astype(_NULLABLE[kind]) for k, kind in kinds.items() if kind in _NULLABLE}


def blank_as_text(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns that are wholly missing, as text, since no value shows their type."""
    return {k: v.astype("string") for k, v in columns.items() if v.isna().all()}


class _MarkComparisons(ast.NodeTransformer):
    """Turns ``a < b`` into ``_mark(_note(a) < _note(b))``, and ``a.isin(b)`` likewise."""

    found = False

    def _call(self, name: str, node: ast.expr) -> ast.expr:
        self.found = True
        return ast.Call(ast.Name(name, ast.Load()), [node], [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if list(map(ast.dump, node.comparators)) == [ast.dump(node.left)]:
            # ``a != a`` asks where the gaps are.
            node.left = node.comparators[0] = self._call("_with_nan", node.left)
            return node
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
        #: The rows on which ``np.where`` took a value in place of a gap.
        self.replaced = np.zeros(n_rows, dtype=bool)
        #: Whether the code looked for gaps, or filled them.
        self.handled = False

    def choose(self, condition: Any, first: Any, second: Any) -> None:
        if np.shape(condition) == self.seen.shape and not pd.isna(condition).any():
            gaps = pd.isna(first), pd.isna(second)
            self.replaced |= np.where(condition, *gaps[::-1]) & ~np.where(condition, *gaps)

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


def _floats(value: Any) -> Any:
    """A column with NaN for its gaps, and anything else as it is."""
    return value.to_numpy(dtype=float, na_value=np.nan) if isinstance(value, pd.Series) else value


def _with_nan(value: Any) -> Any:
    """The same for a column of any type, which stays a column."""
    if not isinstance(value, pd.Series):
        return value
    return pd.Series(value.to_numpy(dtype=object, na_value=np.nan), value.index, dtype=object)


def _unwatched(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unwatched, value))
    return pd.Series(value) if isinstance(value, pd.Series) else value


def _watching(gaps: _Gaps) -> type[pd.Series]:
    """A type of column that tells `gaps` what is done to it, under any name or in any function."""

    class Watched(pd.Series):
        _constructor = property(type)

        def fillna(self, *args: Any, **kwargs: Any) -> Any:
            gaps.handled = True
            return super().fillna(*args, **kwargs)

        def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
            if ufunc not in _GAP_UFUNCS or method != "__call__":
                return super().__array_ufunc__(ufunc, method, *args, **kwargs)
            gaps.handled = True
            return Watched(ufunc(*map(_floats, args), **kwargs), self.index)

        def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
            args, kwargs = _unwatched(args), {k: _unwatched(v) for k, v in kwargs.items()}
            gaps.handled |= function is np.nan_to_num
            if function is np.where and len(args) == 3:
                gaps.choose(*args)
            result = function(*args, **kwargs)
            return Watched(result) if isinstance(result, pd.Series) else result

    return Watched


def swallowed_gaps(run: Run, code: str, columns: Mapping[str, pd.Series], own: Array) -> Array:
    """The rows on which a missing value decided a comparison. `own` flags missing results."""
    marker, gaps = _MarkComparisons(), _Gaps(len(own))
    tree = ast.fix_missing_locations(marker.visit(ast.parse(code, mode="eval")))
    given = [column.isna().to_numpy() for column in columns.values() if column.hasnans]
    if not marker.found and not given:
        return own
    names: dict[str, Any] = {"_note": gaps.note, "_mark": gaps.mark, "_with_nan": _with_nan}
    if given:
        watched = _watching(gaps)
        names |= {k: watched(v) for k, v in {**columns, **nullable(columns)}.items()}
    result = _attempt(run, compile(tree, "<formula>", "eval"), names)
    if isinstance(result, pd.Series) and len(result) == len(own):
        return result.isna().to_numpy()
    # The code has left pandas, as np.where does, so the gaps cannot be followed to the result.
    words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    if words & _SEES_GAPS or (gaps.handled and not gaps.seen.any()):
        return own
    if gaps.seen.any() or own.any() or not given:
        return gaps.seen
    return np.any(given, axis=0) & ~gaps.replaced
