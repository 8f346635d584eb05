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

#: Evaluates a term's code. It takes the code, and a dict of the names to replace or add.
Run = Callable[[Any, Mapping[str, Any]], Any]
#: Code that uses one of these deals with gaps itself.
_SEES_GAPS = {"fillna", "isna", "isnull", "isnan", "notna", "notnull", "nan_to_num", "isfinite"}
_SEES_GAPS |= {"nansum", "nanprod", "nanmean", "nanmedian", "nanmax", "nanmin"}
#: These give an answer for NaN, but pass pandas' NA on.
_GAP_UFUNCS = np.isnan, np.isfinite, np.fmax, np.fmin
_NULLABLE = {"floating": "Float64", "integer": "Int64", "boolean": "boolean", "string": "string"}


def _attempt(run: Run, code: Any, columns: Mapping[str, Any]) -> Any:
    """Evaluate a term's `code` with some `columns` replaced, or return None if it raises.

    These are trial runs, which look for integer overflow and for hidden missing values. `run`
    evaluates code, given a mapping from names to their replacements.
    """
    try:
        return run(code, columns)
    except Exception:  # The user's code need not work on the other types.
        return None


def _agree(first: Any, second: Any) -> bool:
    """Tell whether two results of a term's code are equal to nine digits, with NaN equal to NaN.

    Results that cannot be compared as numbers, or a None from a run that failed, count as equal. A
    term that gives one result on integers and another on floats may have overflowed.
    """
    try:
        a, b = (np.asarray(result, dtype=float) for result in (first, second))
        return first is None or second is None or np.allclose(a, b, 1e-9, 0, equal_nan=True)
    except (TypeError, ValueError):
        return True


def without_overflow(
    run: Run, code: str, columns: Mapping[str, pd.Series], result: Any
) -> dict[str, pd.Series]:
    """Return the integer `columns` as floats if they overflowed in making `result`, or else {}.

    `result` is what `run` gave for the term's `code`. Overflow is inferred when floats give another
    result, although floats and integers agree once the integers are made small.
    """
    whole = {name: column for name, column in columns.items() if column.dtype.kind == "i"}
    floats = {name: column.astype(float) for name, column in whole.items()}
    exact = all(column.abs().max() <= 2**53 for column in whole.values())
    comparable = whole and (exact or _mostly_arithmetic(code))
    if not comparable or _agree(result, _attempt(run, code, floats)):
        return {}
    small = {name: column % 3 + 1 for name, column in whole.items()}
    versions = ({k: v.astype(kind) for k, v in small.items()} for kind in (int, float))
    as_ints, as_floats = (_attempt(run, code, version) for version in versions)
    both_ran = as_ints is not None and as_floats is not None
    return floats if both_ran and _agree(as_ints, as_floats) else {}


def _mostly_arithmetic(code: str) -> bool:
    """Tell whether code has ``*`` or ``**`` but no ``%`` or ``//``.

    Such code may overflow, and does not need the last digits of a huge integer, which floats lose.
    So it can be checked for overflow against a run on floats, even where its integers are huge.
    """
    operators = {type(node.op) for node in ast.walk(ast.parse(code)) if isinstance(node, ast.BinOp)}
    return bool(operators & {ast.Mult, ast.Pow}) and not operators & {ast.Mod, ast.FloorDiv}


def nullable(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Convert the columns that have missing values to pandas' nullable types, and return those.

    A comparison with a missing value then gives NA, and not False.
    """
    kinds = {k: types.infer_dtype(v, skipna=True) for k, v in columns.items() if v.hasnans}
    return {k: columns[k].astype(_NULLABLE[kind]) for k, kind in kinds.items() if kind in _NULLABLE}


class _MarkComparisons(ast.NodeTransformer):
    """Rewrites a term's code so that comparisons report their missing operands to `_Gaps`.

    ``a < b`` becomes ``_mark(_note(a) < _note(b))``, and ``a.isin(b)`` likewise.
    """

    has_comparison = False

    def _call(self, name: str, node: ast.expr) -> ast.expr:
        """Wrap an expression in a call, ``name(node)``, and record that the code was rewritten.

        When the rewritten term runs, such calls watch its comparisons for missing operands, which
        ``x > 0`` would silently turn into False.
        """
        self.has_comparison = True
        return ast.Call(ast.Name(name, ast.Load()), [node], [])

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Rewrite ``a < b`` as ``_mark(_note(a) < _note(b))``, so that missing operands are seen.

        ``a != a`` is a user's test for missing values, so it is only made to see them as NaN.
        """
        if list(map(ast.dump, node.comparators)) == [ast.dump(node.left)]:
            node.left = node.comparators[0] = self._call("_with_nan", node.left)
            return node
        self.generic_visit(node)
        node.left = self._call("_note", node.left)
        node.comparators = [self._call("_note", operand) for operand in node.comparators]
        return self._call("_mark", node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Rewrite ``a.isin(b)`` as ``_mark(_note(a).isin(b))``, since it is a comparison too."""
        self.generic_visit(node)
        method = node.func
        is_numpy = ast.unparse(method) == "np.isin"
        if is_numpy or not (isinstance(method, ast.Attribute) and method.attr == "isin"):
            return node
        method.value = self._call("_note", method.value)
        return self._call("_mark", node)


class _Gaps:
    """Records, while a term's code runs, what becomes of the missing values (gaps) in its rows."""

    def __init__(self, n_rows: int) -> None:
        #: The rows with a missing operand: in any comparison so far, and in the one under way.
        self.seen, self._last = np.zeros((2, n_rows), dtype=bool)
        #: The rows on which ``np.where`` took a value in place of a gap.
        self.replaced = np.zeros(n_rows, dtype=bool)
        #: Whether the code looked for gaps, or filled them.
        self.handled = False

    def choose(self, condition: Any, first: Any, second: Any) -> None:
        """Record the rows on which ``np.where(condition, first, second)`` fills a missing value.

        On those rows the branch that it takes has a value, and the other branch has none.
        """
        if np.shape(condition) == self.seen.shape and not pd.isna(condition).any():
            gaps = pd.isna(first), pd.isna(second)
            self.replaced |= np.where(condition, *gaps[::-1]) & ~np.where(condition, *gaps)

    def note(self, operand: Any) -> Any:
        """Record the rows on which an operand of a comparison is missing, and return it."""
        if np.shape(operand) == self.seen.shape:
            self._last |= np.asarray(pd.isna(operand))
        return operand

    def mark(self, result: Any) -> Any:
        """Return a comparison's `result` with NA on the rows where `note` saw a missing operand."""
        gaps, self._last = self._last, np.zeros_like(self._last)
        self.seen |= gaps
        if not gaps.any() or np.shape(result) != gaps.shape:
            return result
        return pd.Series(result, dtype="boolean").mask(gaps)


def _floats(value: Any) -> Any:
    """Convert a Series to an array of floats with NaN for NA. Return anything else as it is.

    numpy's functions that look for NaN, such as ``np.isnan``, then see pandas' NA in a formula too.
    """
    return value.to_numpy(dtype=float, na_value=np.nan) if isinstance(value, pd.Series) else value


def _with_nan(value: Any) -> Any:
    """Convert a Series to objects with NaN for NA, so that ``a != a`` is True where it is missing.

    Anything else is returned as it is.
    """
    if not isinstance(value, pd.Series):
        return value
    return pd.Series(value.to_numpy(dtype=object, na_value=np.nan), value.index, dtype=object)


def _unwatched(value: Any) -> Any:
    """Turn subclasses of Series, also inside lists and tuples, back into plain Series.

    numpy's functions can then be called on them without coming back to ``__array_function__``. The
    subclass is the one that watches how a formula's term deals with missing values.
    """
    if isinstance(value, list | tuple):
        return type(value)(map(_unwatched, value))
    return pd.Series(value) if isinstance(value, pd.Series) else value


def _watching(gaps: _Gaps) -> type[pd.Series]:
    """Make a subclass of Series that tells `gaps` when a term's code deals with missing values.

    It sees ``fillna``, ``np.isnan``, ``np.where`` and the like, even inside a user's own function.
    This tells a term that fills its gaps on purpose from one that hides them, whose rows are then
    treated as missing.
    """

    class Watched(pd.Series):
        _constructor = property(type)

        def fillna(self, *args: Any, **kwargs: Any) -> Any:
            """Fill the missing values as pandas does, and record that the code handles them."""
            gaps.handled = True
            return super().fillna(*args, **kwargs)

        def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
            """Run a ufunc. One that looks for NaN, such as ``np.isnan``, is recorded."""
            if ufunc not in _GAP_UFUNCS or method != "__call__":
                return super().__array_ufunc__(ufunc, method, *args, **kwargs)
            gaps.handled = True
            return Watched(ufunc(*map(_floats, args), **kwargs), self.index)

        def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
            """Run a numpy function on plain Series, and record if it fills missing values."""
            args, kwargs = _unwatched(args), {k: _unwatched(v) for k, v in kwargs.items()}
            gaps.handled |= function is np.nan_to_num
            if function is np.where and len(args) == 3:
                gaps.choose(*args)
            result = function(*args, **kwargs)
            return Watched(result) if isinstance(result, pd.Series) else result

    return Watched


def swallowed_gaps(run: Run, code: str, columns: Mapping[str, pd.Series], missing: Array) -> Array:
    """Flag the rows on which a term's result hides a missing input, as ``x > 0`` does for NaN.

    `run` evaluates the term's `code`, which reads these `columns`. `missing` flags the rows whose
    result is missing already. The code is run again with comparisons that pass NA on. Rows whose
    missing value the code itself fills, as with ``fillna``, are not flagged.
    """
    marker, gaps = _MarkComparisons(), _Gaps(len(missing))
    tree = ast.fix_missing_locations(marker.visit(ast.parse(code, mode="eval")))
    gaps_by_column = [column.isna().to_numpy() for column in columns.values() if column.hasnans]
    if not marker.has_comparison and not gaps_by_column:
        return missing
    names: dict[str, Any] = {"_note": gaps.note, "_mark": gaps.mark, "_with_nan": _with_nan}
    if gaps_by_column:
        watched = _watching(gaps)
        names |= {k: watched(v) for k, v in {**columns, **nullable(columns)}.items()}
    result = _attempt(run, compile(tree, "<formula>", "eval"), names)
    if isinstance(result, pd.Series) and len(result) == len(missing):
        return result.isna().to_numpy()
    # The code has left pandas, as np.where does, so the gaps cannot be followed to the result.
    words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    if words & _SEES_GAPS or (gaps.handled and not gaps.seen.any()):
        return missing
    if gaps.seen.any() or missing.any() or not gaps_by_column:
        return gaps.seen
    return np.any(gaps_by_column, axis=0) & ~gaps.replaced
