"""Which expressions in a formula are steps or gaps, found from their values."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..._formula.parse import Factor
from ..._linalg import Array
from .replay import Expression, Replay
from .slopes import is_flat

_ABSOLUTE = ("abs", "absolute", "fabs")


@dataclass(frozen=True)
class Form:
    """An expression as a function of a variable: ``shift + scale * variable ** power``."""

    scale: float = 1.0
    power: int = 1
    shift: float = 0.0

    def __call__(self, values: Array) -> Array:
        return values if self == Form() else self.shift + self.scale * values**self.power


def as_numbers(column: pd.Series | None) -> Array | None:
    """Numbers or flags as floats; None for anything else."""
    if column is None or column.dtype.kind not in "biuf":
        return None
    return column.to_numpy(dtype=float, na_value=np.nan)


def same(first: Array, second: Array) -> bool:
    slack = 1e-13 * np.nanmax(np.abs(second), initial=0)
    return bool(np.allclose(first, second, 1e-9, slack, equal_nan=True))


def multiple(values: Array, of: Array) -> Form | None:
    """How `values` is a multiple of `of` or of its square, if it is one."""
    top = np.argmax(np.nan_to_num(np.abs(of)))
    with np.errstate(all="ignore"):
        forms = [Form(), *(Form(values[top] / of[top] ** power, power) for power in (1, 2))]
        return next((f for f in forms if 0 < abs(f.scale) < np.inf and same(f(of), values)), None)


class Shapes:
    """The values of the expressions inside factors, and what they show."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        self._seen: dict[Factor, dict[Expression, pd.Series]] = {}
        self._moved: dict[tuple[Factor, str], set[Expression]] = {}

    def values(self, expression: Expression) -> pd.Series | None:
        factor = expression.factor
        if factor not in self._seen:
            self._seen[factor] = self._replay.read(factor, self._replay.frame)
        return self._seen[factor].get(expression)

    def numbers(self, expression: Expression) -> Array | None:
        return as_numbers(self.values(expression))

    def is_step(self, expression: Expression) -> bool:
        """Whether it has no slope in any column, as a comparison or a rounding has none."""
        return self.values(expression) is not None and not any(
            expression in self._moved_by(expression.factor, name) for name in expression.columns
        )

    def _moved_by(self, factor: Factor, name: str) -> set[Expression]:
        if (factor, name) not in self._moved:
            self._moved[factor, name] = set(self._with_slope(factor, name))
        return self._moved[factor, name]

    def _with_slope(self, factor: Factor, name: str) -> Iterator[Expression]:
        frame, runs = self._replay.frame, dict[bytes, dict[Expression, pd.Series]]()

        def curve(expression: Expression, values: Array) -> Array:
            if (key := values.tobytes()) not in runs:
                runs[key] = self._replay.read(factor, frame.assign(**{name: values}))
            found = as_numbers(runs[key].get(expression))
            return np.full(len(values), np.nan) if found is None else found

        if frame[name].dtype.kind in "if" and frame[name].notna().any():
            for one, own in self._seen[factor].items():
                numeric = name in one.columns and own.dtype.kind in "iuf"
                if numeric and not is_flat(partial(curve, one), frame[name].to_numpy(float)):
                    yield one

    def compares_columns(self, expression: Expression) -> bool:
        """Whether it is a comparison that takes two columns, such as ``office_i == office_j``."""
        values = self.numbers(expression)
        if len(expression.columns) < 2 or values is None:
            return False
        if isinstance(expression.node, ast.Compare):
            return True
        first, second, *more = (self._replay.frame[c].to_numpy(object) for c in expression.columns)
        equal = 1.0 * (first == second)
        return not more and (same(values, equal) or same(values, 1 - equal))

    def gap(self, expression: Expression) -> tuple[str, Array] | None:
        """The name and values of the gap between columns that it is, or is a square of."""
        values, call = self.numbers(expression), getattr(expression.node, "func", None)
        if len(expression.columns) < 2 or values is None:
            return None
        if (getattr(call, "id", None) or getattr(call, "attr", None)) in _ABSOLUTE:
            return expression.text, values
        for text, difference in self._differences(expression):
            form = multiple(values, np.abs(difference))
            # A difference that has one sign on all rows is still a difference.
            if form and (form.power == 2 or ((difference < 0).any() and (difference > 0).any())):
                return expression.text if form == Form() else f"abs({text})", np.abs(difference)
        return None

    def _differences(self, expression: Expression) -> Iterator[tuple[str, Array]]:
        """Those that it holds, and that of its columns if it has two."""
        for one in expression.walk():
            minus = isinstance(getattr(one.node, "op", None), ast.Sub)
            whole = one.columns == expression.columns
            if minus and whole and (own := self.numbers(one)) is not None:
                yield one.text, own
        names = sorted(expression.columns)
        first, second, *more = (as_numbers(self._replay.frame[name]) for name in names)
        if not more and first is not None and second is not None:
            yield " - ".join(names), first - second
