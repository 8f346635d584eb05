"""How the design's columns move with a variable, found by running the formula again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.prepared import Prepared
from .._formula.columns import assemble
from .._formula.parse import Factor
from .._formula.table import Table
from .._formula.values import Values
from .._linalg.matrices import Array
from .._losses.changes import Change
from .._messages import check_choice
from ..exceptions import SpecificationError

_STEP = 1e-5


class Counterfactuals:
    """The changes for some variables, all on the design's columns `cols`.

    A variable is a column of the data, or a factor of the formula, which then moves as a whole.
    """

    def __init__(self, data: Prepared, names: Sequence[str] | None, logs: bool) -> None:
        self._blueprint, self._frame, self._logs = (
            data.blueprint,
            pd.DataFrame(data.variables),
            logs,
        )
        targets = np.setdiff1d(data.design.targets, data.node_dummies)
        if not data.variables:
            data.design.matrix.check_local(
                "average_effects() with this many variables in the targets' terms",
                "Move those whose effects you do not need to always=",
            )
            raise SpecificationError(
                "These results hold no variables to change: the formula has none, or an earlier "
                "release saved them. Fit the model again."
            )
        factors = self._blueprint.factors(targets)
        self._whole = {f.name: f for f in factors if f.name not in self._frame}
        own = [f for f in self._whole.values() if self._is_step(f) or self._is_gap(f)]
        usual = [v for f in factors for v in ([f.name] if f in own else self._blueprint.reads[f])]
        names = list(dict.fromkeys(usual if names is None else names))
        for name in names:
            check_choice("variables", name, [*usual, *self._whole])
        inputs = [
            v
            for n in names
            for v in (self._blueprint.reads[self._whole[n]] if n in self._whole else [n])
        ]
        self.cols = self._blueprint.columns_with(inputs)
        self._values = self._evaluate(self._frame)
        self._observed = self._columns(self._values)
        self._check_rowwise(data.design.raw(self.cols))
        self.changes = [change for name in names for change in self._changes(name)]

    def _is_step(self, factor: Factor) -> bool:
        """Such as ``I(age > 40)`` or ``I(office_i == office_j)``: a variable of its own."""
        return factor in self._blueprint.levels and factor.subject not in self._frame

    def _is_gap(self, factor: Factor) -> bool:
        """Such as ``abs(age_i - age_j)``, whose effects through either age would cancel."""
        absolute = factor.subject.startswith(("abs(", "np.abs("))
        return absolute and len(self._blueprint.reads[factor]) > 1

    def _evaluate(
        self, frame: pd.DataFrame, factors: list[Factor] | None = None
    ) -> dict[Factor, Values]:
        factors = self._blueprint.factors(self.cols) if factors is None else factors
        return self._blueprint.evaluate(Table(frame), factors)

    def _columns(self, values: Mapping[Factor, Values]) -> Array:
        recipes = [self._blueprint.recipes[col] for col in self.cols]
        return assemble(recipes, values, None, len(next(iter(values.values())).data))[0]

    def _check_rowwise(self, design: Array) -> None:
        """A row's value must come from that row, or it could not be changed alone."""
        some = slice(None, len(design) // 3, -2)
        again = self._columns(self._evaluate(self._frame.iloc[some]))
        good = np.isclose(again, design[some], 1e-9, 1e-12 * np.abs(design).max(axis=0)).all(axis=0)
        if not good.all():
            term = self._blueprint.recipes[self.cols[~good][0]].term
            raise SpecificationError(
                f"{term!r} depends on other rows, as a lag or a mean does. Make it a column of the "
                "data, or use center() or standardize()."
            )

    def _at(self, name: str, values: Array, smooth: bool = False) -> Array:
        """The change in the columns at these values of the variable. If `smooth`, steps stay."""
        if name in self._whole:
            factor = self._whole[name]
            levels = self._values[factor].levels
            data = (
                values[:, None] if levels is None else np.full(len(values), levels.index(values[0]))
            )
            changed = {factor: Values(data, levels=levels)}
        else:
            moving = [f for f in self._values if name in self._blueprint.reads[f]]
            moving = [f for f in moving if not (smooth and self._is_step(f))]
            changed = self._evaluate(self._frame.assign(**{name: values}), moving)
        return self._columns(self._values | changed) - self._observed

    def _levels(self, name: str) -> list[Any] | None:
        """A discrete variable's values, the reference first."""
        coded = [
            f for f in self._values if f in self._blueprint.levels and name in (f.name, f.subject)
        ]
        if coded:
            levels = self._blueprint.levels[coded[0]]
            parts = (self._blueprint.recipes[col].parts for col in self.cols)
            picks = [
                p for own in parts for f, p in own if f == coded[0] and isinstance(p, np.ndarray)
            ]
            zero = np.flatnonzero(~np.any(picks, axis=0) if picks else [])
            first = zero[0] if len(zero) == 1 else 0
            return [levels[first], *levels[:first], *levels[first + 1 :]]
        values = self._numbers(name)
        if values.dtype.kind not in "if":
            return sorted(pd.unique(values).tolist())
        return [0, 1] if np.isin(values, (0, 1)).all() else None

    def _numbers(self, name: str) -> Array:
        if name not in self._whole:
            return self._frame[name].to_numpy()
        if self._values[self._whole[name]].width != 1:
            raise SpecificationError(f"{name!r} has several columns. Name the variable inside it.")
        return self._values[self._whole[name]].data[:, 0]

    def _changes(self, name: str) -> list[Change]:
        if (levels := self._levels(name)) is None:
            return [self._derivative(name)]
        start, *ends = (
            self._at(name, pd.Series([level]).to_numpy().repeat(len(self._frame)))
            for level in levels
        )
        plain = levels == [0, 1] and not any(f.name == f"C({name})" for f in self._values)
        labels = [name] if plain else [f"{name}[T.{level}]" for level in levels[1:]]
        return [
            Change(label, name, end, start, self._logs)
            for label, end in zip(labels, ends, strict=True)
        ]

    def _derivative(self, name: str) -> Change:
        """By central differences, which stay inside the observed range, where every term exists."""
        values = self._numbers(name).astype(float)
        step = _STEP * (np.minimum(values, values.std()) if values.min() > 0 else values.std())
        up, down = (np.clip(values + sign * step, values.min(), values.max()) for sign in (1, -1))
        slope = (self._at(name, up, smooth=True) - self._at(name, down, smooth=True)) / (up - down)[
            :, None
        ]
        return Change(
            name, name, slope * values[:, None] if self._logs else slope, None, self._logs
        )
