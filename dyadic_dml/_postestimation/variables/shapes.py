"""Which expressions in a formula are steps or gaps, found from their values.

A step is flat but for jumps, as ``x > 0`` and ``np.floor(x)`` are. A gap is the absolute value of a
difference between columns, as ``abs(age_i - age_j)`` is.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from ..._formula.parse import Factor
from ..._linalg import Array
from .replay import Expression, Replay
from .slopes import is_flat


@dataclass(frozen=True)
class Form:
    """An expression as a function of a variable: ``shift + scale * variable ** power``."""

    scale: float = 1.0
    power: int = 1
    shift: float = 0.0

    def __call__(self, values: Array) -> Array:
        """Compute the expression from the variable's `values`."""
        return values if self == Form() else self.shift + self.scale * values**self.power


def as_numbers(column: pd.Series | None) -> Array | None:
    """Convert a column of numbers or flags to floats. Return None for anything else."""
    if column is None or column.dtype.kind not in "biuf":
        return None
    return column.to_numpy(dtype=float, na_value=np.nan)


def same(first: Array, second: Array) -> bool:
    """Say whether two vectors are equal but for rounding, and have NaN on the same rows."""
    slack = 1e-13 * np.nanmax(np.abs(second), initial=0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=slack, equal_nan=True))


def multiple(values: Array, base: Array) -> Form | None:
    """Return the `Form` that makes `values` a non-zero multiple of `base` or of its square, if any.

    The multiple is read from the row where `base` is largest, and then checked on all rows.
    """
    top = np.argmax(np.nan_to_num(np.abs(base)))
    with np.errstate(all="ignore"):
        forms = [Form(), *(Form(values[top] / base[top] ** power, power) for power in (1, 2))]
        return next((f for f in forms if 0 < abs(f.scale) < np.inf and same(f(base), values)), None)


class Shapes:
    """Reads the values of the expressions inside factors, and tells steps and gaps by them."""

    def __init__(self, replay: Replay) -> None:
        self._replay = replay
        #: From a factor to the value of each compound expression in it, on the fitted rows.
        self._values_in = cache(lambda factor: replay.read(factor, replay.frame))
        self._sloped = cache(self._find_sloped)

    def numbers(self, expression: Expression) -> Array | None:
        """Return a compound expression's value on each row, or None unless it has numbers there."""
        return as_numbers(self._values_in(expression.factor).get(expression))

    def is_step(self, expression: Expression) -> bool:
        """Say whether an expression has no slope in any column, like a comparison or a rounding."""
        return expression in self._values_in(expression.factor) and not any(
            expression in self._sloped(expression.factor, name) for name in expression.columns
        )

    def _find_sloped(self, factor: Factor, name: str) -> set[Expression]:
        """Find the numeric expressions in `factor` that have a slope in the data's column `name`.

        The factor is run with that column nudged up and down. A column that is not numeric, or is
        missing throughout, gives no expression a slope. An expression with no slope in any column
        is a step, whose effect is a discrete change.
        """
        frame, runs = self._replay.frame, dict[bytes, dict[Expression, pd.Series]]()
        if frame[name].dtype.kind not in "if" or frame[name].isna().all():
            return set()

        def curve(expression: Expression, values: Array) -> Array:
            """Compute an expression with the column set to `values`. Expressions share each run."""
            if (key := values.tobytes()) not in runs:
                runs[key] = self._replay.read(factor, frame.assign(**{name: values}))
            numbers = as_numbers(runs[key].get(expression))
            return np.full(len(values), np.nan) if numbers is None else numbers

        inside, observed = self._values_in(factor), frame[name].to_numpy(float)
        numeric = (e for e in inside if name in e.columns and inside[e].dtype.kind in "iuf")
        return {e for e in numeric if not is_flat(partial(curve, e), observed)}

    def compares_columns(self, expression: Expression) -> bool:
        """Say whether an expression compares columns, as ``office_i == office_j`` does.

        Other code counts too if its values flag the rows where two columns are equal, or differ.
        """
        values = self.numbers(expression)
        if len(expression.columns) < 2 or values is None:
            return False
        if isinstance(expression.node, ast.Compare):
            return True
        first, second, *more = (self._replay.frame[c].to_numpy(object) for c in expression.columns)
        equal = 1.0 * (first == second)
        return not more and (same(values, equal) or same(values, 1 - equal))

    def gap(self, expression: Expression) -> tuple[str, Array] | None:
        """If an expression is a multiple of a gap or of its square, give the gap's name and values.

        Both ``abs(a - b)`` and ``(a - b) ** 2`` give "abs(a - b)". Any call of ``abs`` on several
        columns is a gap. For any other expression the result is None.
        """
        values, call = self.numbers(expression), getattr(expression.node, "func", None)
        if len(expression.columns) < 2 or values is None:
            return None
        if (getattr(call, "id", None) or getattr(call, "attr", None)) in (
            "abs",
            "absolute",
            "fabs",
        ):
            return expression.text, values
        for text, difference in self._differences(expression):
            form = multiple(values, np.abs(difference))
            # A difference that has one sign on all rows equals its gap, but is still a difference.
            if form and (form.power == 2 or ((difference < 0).any() and (difference > 0).any())):
                return expression.text if form == Form() else f"abs({text})", np.abs(difference)
        return None

    def _differences(self, expression: Expression) -> Iterator[tuple[str, Array]]:
        """Yield the text and values of each difference that `expression` might be the gap of.

        They are the subtractions inside it that use all its columns, and then ``a - b`` if it reads
        just two numeric columns, a and b. A gap is an absolute difference, such as ``abs(age_i -
        age_j)``, which gets an average effect of its own.
        """
        for inner in expression.walk():
            subtracts = isinstance(getattr(inner.node, "op", None), ast.Sub)
            uses_all = inner.columns == expression.columns
            if subtracts and uses_all and (values := self.numbers(inner)) is not None:
                yield inner.text, values
        names = sorted(expression.columns)
        first, second, *more = (as_numbers(self._replay.frame[name]) for name in names)
        if not more and first is not None and second is not None:
            yield " - ".join(names), first - second
