"""Evaluates a formula's factors on a table."""

import ast
import builtins
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api import types

from .._linalg.matrices import Array
from .._messages import listing, nearest
from ..exceptions import DataError, DyadicError, SpecificationError
from .parse import Factor, called
from .table import Table, plain, refuse_numbers_as_text

#: Code that uses one of these deals with missing values itself.
_HANDLES_MISSING = frozenset(
    ("fillna", "isna", "isnull", "isnan", "notna", "notnull", "nan_to_num", "isfinite")
)
_STANDARD = {"np": np} | {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


@dataclass
class Values:
    """A factor on the rows: numbers (rows by columns), or codes for `levels` (-1 if missing)."""

    data: Array
    missing: Array | None = None
    levels: list[Any] | None = None
    contrast: Any = None
    #: Whether the levels are to be kept even if no row has them.
    fixed: bool = False

    @property
    def is_bool(self) -> bool:
        return self.levels is not None and all(isinstance(v, bool) for v in self.levels)

    @property
    def width(self) -> int:
        return self.data.shape[1] if self.levels is None else len(self.levels)

    def keep_levels_of(self, keep: Array) -> None:
        """Forget the levels that occur only in dropped rows."""
        if self.levels is not None and not self.fixed:
            used = np.unique(self.data[keep])
            self.recode([self.levels[k] for k in used])

    def recode(self, levels: list[Any]) -> None:
        """Number the levels as in `levels`; others get -1."""
        place = {level: k for k, level in enumerate(levels)}
        self.data = np.array([*(place.get(v, -1) for v in self.levels or []), -1])[self.data]
        self.levels = levels


@dataclass
class _Categorical:
    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass
class Memory:
    """What evaluating the factors again needs: the caller's objects, and fitted transforms."""

    objects: dict[str, Any] = field(default_factory=dict)
    transforms: dict[str, list[Any]] = field(default_factory=dict)


def _is_stateful(value: Any) -> bool:
    return hasattr(value, "__patsy_stateful_transform__")


class Evaluator:
    """Evaluates factors on the rows `rows` of a table (None for all).

    Names are looked up in the table, then in the caller's `namespace`, then among patsy's
    functions. With `replay`, transforms such as ``center`` reuse what `memory` holds.
    """

    def __init__(
        self,
        table: Table,
        rows: Array | None,
        namespace: Mapping[str, Any],
        memory: Memory | None = None,
    ) -> None:
        self._table, self._rows, self._namespace = table, rows, namespace
        self._replay, self.memory = memory is not None, memory or Memory()
        self.n_rows = len(table) if rows is None else len(rows)

    def _take(self, column: pd.Series) -> pd.Series:
        return plain(column if self._rows is None else column.iloc[self._rows])

    def _outside(self, name: str) -> Any:
        for source in (self._namespace, _STANDARD, vars(builtins)):
            if name in source:
                return source[name]
        return None

    def is_stateful(self, factor: Factor) -> bool:
        """Whether the factor learns from the rows, and so must wait until bad rows are known."""
        if factor.literal or "(" not in factor.code:
            return False
        calls = {called(node) for node in ast.walk(ast.parse(factor.code))}
        return any(name and _is_stateful(self._outside(name)) for name in calls)

    def __call__(
        self, factor: Factor, where: str, keep: Array | None = None, text_ok: bool = False
    ) -> Values:
        """The factor's values. Stateful transforms learn from the rows flagged in `keep`."""
        if factor.literal or (factor.code.isidentifier() and factor.code in self._table.names):
            column = self._take(self._table.column(factor.code, where))
            return _classify(factor.name, column, text_ok or self._replay)
        scope, missing = self._scope(factor, where, keep)
        try:
            with np.errstate(all="ignore"):
                result = eval(factor.code, scope)
        except DyadicError:
            raise
        except Exception as error:
            for name, value in scope.items():
                if isinstance(value, pd.Series) and value.dtype == object:
                    refuse_numbers_as_text(name, value.dropna().unique())
            raise SpecificationError(self._failure(factor, where, error)) from error
        if isinstance(result, _Categorical):
            column = self._rowwise(result.data, factor)
            values = _levels(factor.name, column, result.levels)
            values.contrast = result.contrast
        else:
            values = _classify(factor.name, self._rowwise(result, factor), text_ok or self._replay)
        if missing.any():
            values.missing = missing if values.missing is None else missing | values.missing
        return values

    def _failure(self, factor: Factor, where: str, error: Exception) -> str:
        dotted = factor.code in self._table.names
        hint = f' Write this name as Q("{factor.code}").' if dotted else ""
        return f"{factor.code!r} in {where} failed with {type(error).__name__}: {error}.{hint}"

    def _scope(
        self, factor: Factor, where: str, keep: Array | None
    ) -> tuple[dict[str, Any], Array]:
        """The names that the code uses, and the rows on which one of its columns is missing."""
        nodes = list(ast.walk(ast.parse(factor.code)))
        functions = {called(node) for node in nodes}
        bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        names = {n.id for n in nodes if isinstance(n, ast.Name)} - bound
        words = names | {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        missing = np.zeros(self.n_rows, dtype=bool)

        def column(name: str) -> pd.Series:
            values = self._take(self._table.column(name, where))
            if not words & _HANDLES_MISSING:
                missing[values.isna().to_numpy()] = True
            return values

        scope: dict[str, Any] = {}
        states = self.memory.transforms.setdefault(factor.code, [])
        replayed = iter(states)
        for name in sorted(names):
            if name in functions and name in ("C", "Q"):
                scope[name] = _Categorical if name == "C" else column
            elif name in self._table.names and name not in functions:
                scope[name] = column(name)
            elif (value := self._outside(name)) is None and name not in self._namespace:
                dotted = f' Write this name as Q("{factor.code}").'
                hint = (
                    dotted if factor.code in self._table.names else nearest(name, self._table.names)
                )
                raise SpecificationError(f"{name!r} in {where} is not a column of the data. {hint}")
            elif isinstance(value, pd.Series | np.ndarray) and value.shape == (len(self._table),):
                scope[name] = self._take(self._table.aligned(value, name))
            else:
                stateful = _is_stateful(value)
                scope[name] = self._stateful(value, keep, states, replayed) if stateful else value
                # Data held outside the table belong to these rows, not to a later prediction's.
                if name in self._namespace and not self._is_data(value):
                    self.memory.objects[name] = value
        return scope, missing

    def _is_data(self, value: Any) -> bool:
        return isinstance(value, pd.DataFrame | np.ndarray) and value.shape[:1] == (
            len(self._table),
        )

    def _stateful(
        self, function: Any, keep: Array | None, states: list[Any], replayed: Iterator[Any]
    ) -> Callable[..., Array]:
        def transform(x: Any, *args: Any, **kwargs: Any) -> Array:
            x = np.asarray(x, dtype=float)
            use = np.isfinite(x).reshape(len(x), -1).all(axis=1)
            if self._replay:
                kind, learnt = next(replayed)
                state = kind.__new__(kind)
                vars(state).update(learnt)
            else:
                use &= True if keep is None else keep
                state = function.__patsy_stateful_transform__()
                state.memorize_chunk(x[use], *args, **kwargs)
                state.memorize_finish()
                # patsy's transforms refuse to be pickled, but what they have learnt does not.
                states.append((type(state), vars(state)))
            part = np.asarray(state.transform(x[use], *args, **kwargs))
            out = np.full((len(x), *part.shape[1:]), np.nan)
            out[use] = part
            out[np.isinf(x).reshape(len(x), -1).any(axis=1)] = np.inf
            return out

        return transform

    def _rowwise(self, result: Any, factor: Factor) -> Any:
        """A result with one entry per evaluated row."""
        shape = np.shape(result)
        if len(shape) not in (1, 2) or shape[0] not in (self.n_rows, len(self._table)):
            hint = "It must give one value per row."
            if factor.code.isidentifier():
                hint = f"It is not a column of the data. {nearest(factor.code, self._table.names)}"
            raise SpecificationError(f"{factor.code!r} has shape {shape}. {hint}")
        index = self._table.index if self._rows is None else self._table.index[self._rows]
        if len(shape) == 2:
            result = np.asarray(result, dtype=float)
            return result if len(result) == self.n_rows else result[self._rows]
        if isinstance(result, pd.Series) and result.index.equals(index):
            return plain(result)
        if shape[0] == len(self._table):
            return self._take(self._table.aligned(result, factor.code))
        return plain(pd.Series(result))


def _classify(name: str, column: Any, text_ok: bool) -> Values:
    if isinstance(column, pd.Series):
        if column.dtype.kind in "mMc":
            raise DataError(f"{name!r} has the type {column.dtype}. Convert it to numbers.")
        if column.dtype.kind not in "if":
            values = _levels(name, column)
            if column.dtype == object and not values.is_bool and not text_ok:
                refuse_numbers_as_text(name, values.levels)
            return values
        column = column.to_numpy()[:, None]
    return numbers(column)


def numbers(data: Array) -> Values:
    """Numeric values, rows by columns."""
    suspect = data.dtype.kind == "f" and np.isnan(data.min(initial=0))
    return Values(data, np.asarray(np.isnan(data).any(axis=1)) if suspect else None)


def _levels(name: str, column: pd.Series, levels: Any = None) -> Values:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, found = column.cat.codes.to_numpy(), column.cat.categories.tolist()
    else:
        codes, uniques = pd.factorize(column)
        found = [v.item() if isinstance(v, np.generic) else v for v in uniques.tolist()]
    values = Values(codes, codes < 0 if codes.min(initial=0) < 0 else None, found)
    if levels is not None:
        unknown = [found[k] for k in np.unique(codes[codes >= 0]) if found[k] not in set(levels)]
        if unknown:
            raise DataError(f"{name} has values outside its levels: {listing(unknown)}. Add them.")
        values.recode(list(levels))
        values.fixed = True
    elif values.is_bool and types.infer_dtype(found) == "boolean":
        values.recode([False, True])
        values.fixed = True
    elif not isinstance(column.dtype, pd.CategoricalDtype):
        values.recode(sorted(found, key=lambda v: (isinstance(v, str), v)))
    return values
