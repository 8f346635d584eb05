"""How the design's columns and the offset move with a variable, by running the formula again."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._data.prepared import Prepared, stored
from ..._formula.columns import assemble
from ..._formula.parse import Factor
from ..._formula.values import Values
from ..._glm.changes import Change
from ..._linalg import Array
from ..._messages import plural
from ...exceptions import EstimationError, SpecificationError
from .places import Variable, Variables
from .replay import Replay
from .slopes import Slopes, is_flat


class Counterfactual:
    """One variable's changes, on the columns `cols`: those of the `regressors` that hold it."""

    def __init__(
        self, data: Prepared, replay: Replay, variable: Variable, regressors: Array
    ) -> None:
        self._replay, self._variable, self._name = replay, variable, variable.name
        blueprint, self._rows = data.blueprint, np.arange(len(replay.frame))
        self._moving = [f for f in blueprint.factors(regressors) if self._stands_in(f)]
        holding = [not set(blueprint.factors([c])).isdisjoint(self._moving) for c in regressors]
        self.cols = regressors[np.array(holding, dtype=bool)]
        self._recipes = [blueprint.recipes[col] for col in self.cols]
        self._observed = {f: replay.observed(f) for f in blueprint.factors(self.cols)}
        sources = data.offset_sources if variable.origin is None else {}
        self._offsets = [kind for kind, column in sources.items() if column == self._name]
        self._check_rowwise(data.design.raw(self.cols))

    def _stands_in(self, factor: Factor) -> bool:
        if self._variable.origin is None:
            return self._name in self._replay.blueprint.reads[factor]
        return any(place.factor == factor for place in self._variable.places)

    def _is_replaced(self, factor: Factor) -> bool:
        """Whether the variable gives the factor's values, so that its code need not run."""
        origin = self._variable.origin
        return origin is self._replay.subject(factor) and factor.name == self._name

    def _check_rowwise(self, design: Array) -> None:
        """A row's value must come from that row, or it could not be changed alone."""
        good = _agree(self._columns({}, self._rows), design)
        for factor in self._moving:
            if self._replay.subject(factor).parts and not self._is_replaced(factor):
                for rows in self._halves(factor):
                    again = self._replay.evaluate(factor, self._replay.frame.iloc[rows])
                    good &= _agree(self._columns({factor: again}, rows), design[rows])
        if not good.all():
            raise SpecificationError(
                f"{self._recipes[int(good.argmin())].term!r} depends on other rows, as a lag or a "
                "mean does. Make it a column of the data, or use center() or standardize()."
            )

    def _halves(self, factor: Factor) -> Iterator[Array]:
        """Sets of rows that split each column's values: low, high, and alternate."""
        for name in self._replay.blueprint.reads[factor]:
            order = np.argsort(pd.factorize(self._replay.frame[name], sort=True)[0], kind="stable")
            yield from (*np.array_split(order, 2), order[::-2])

    def _columns(self, changed: Mapping[Factor, Values], rows: Array) -> Array:
        values = {
            f: changed[f] if f in changed else Values(own.data[rows], levels=own.levels)
            for f, own in self._observed.items()
        }
        out = assemble(self._recipes, values, None, len(rows))[0]
        for missing in (own.missing for own in changed.values() if own.missing is not None):
            out[missing] = np.nan
        return out

    def _factor_at(self, factor: Factor, rows: Array, values: Any) -> Values:
        variable, levels = self._variable, self._observed[factor].levels
        if self._is_replaced(factor):
            if levels is None:
                return Values(np.asarray(values, dtype=float)[:, None])
            return Values(np.full(len(rows), levels.index(values[0])), levels=levels)
        frame = self._replay.frame[self._replay.blueprint.reads[factor]].iloc[rows]
        if variable.origin is None:
            return self._replay.evaluate(factor, frame.assign(**{self._name: values}))
        numbers = np.asarray(values, dtype=float)
        inner = {e: form(numbers) for e, form in variable.places.items() if e.factor == factor}
        return self._replay.replaced(factor, frame, inner)

    def _at(self, factors: list[Factor], rows: Array, values: Any) -> Array:
        """The columns, then the variable's part of the offset, at these values."""
        changed = {f: self._factor_at(f, rows, values) for f in factors}
        offset = np.zeros(len(rows))
        for kind in self._offsets:
            offset += np.log(values) if kind == "exposure" else values
        return np.column_stack([self._columns(changed, rows), offset])

    def _values(self) -> pd.Series:
        origin = self._variable.origin
        if origin is None:
            return self._replay.frame[self._name]
        if not self._is_replaced(origin.factor):
            return pd.Series(self._variable.values)
        own = self._observed[origin.factor]
        if own.levels is not None:
            return pd.Series(own.levels).take(own.data)
        if own.width != 1:
            raise SpecificationError(
                f"{self._name!r} has several columns. Name the variable inside it."
            )
        return pd.Series(own.data[:, 0])

    def main_effects(self) -> Iterator[Array]:
        """The columns that it would have as a term of its own, and those of its transforms.

        Categories come as one random mixture of their dummies. If that is spanned, all are.
        """
        values = self._values()
        if types.is_numeric_dtype(values):
            yield values.to_numpy(float)
        else:
            codes, levels = pd.factorize(values)
            yield np.random.default_rng(0).random(len(levels))[codes]
        for observed in map(self._observed.__getitem__, self._moving):
            if observed.levels is None:
                yield from observed.data.T.astype(float)

    def changes(self, variables: Variables, logs: bool) -> list[Change]:
        values = self._values()
        levels = variables.levels(self._variable, values)
        observed = self._at([], self._rows, values)
        if levels is None:
            slopes = self._slopes(values.to_numpy(float), observed, logs)
            return [Change(self._name, self._name, slopes[:, :-1], None, logs, slopes[:, -1])]
        if len(levels) < 2:
            raise EstimationError("It has one value on the rows used. Remove it from the formula.")
        start, *ends = (self._at_level(level, values.dtype) - observed for level in levels)
        return [
            Change(label, self._name, end[:, :-1], start[:, :-1], logs, end[:, -1], start[:, -1])
            for label, end in zip(variables.labels(self._variable, levels), ends, strict=True)
        ]

    def _at_level(self, level: Any, dtype: Any) -> Array:
        one = pd.Series([level], dtype=dtype if isinstance(dtype, pd.CategoricalDtype) else None)
        found = self._at(self._moving, self._rows, stored(one.repeat(len(self._rows))))
        if bad := np.count_nonzero(~np.isfinite(found).all(axis=1)):
            raise EstimationError(
                f"With it set to {level!r}, a term has no value in {plural(bad, 'row')}. Make that "
                "term a column of the data."
            )
        return found

    def _slopes(self, values: Array, observed: Array, logs: bool) -> Array:
        """Steps stay where they are. A gap in the data has no slope, nor has zero in logs."""
        smooth = [f for f in self._moving if not self._is_step(f, values)]
        if not smooth and not self._offsets:
            raise EstimationError("It enters only through steps, so it has no slope. Name a step.")
        rows, out = np.flatnonzero(np.isfinite(values) & ~(logs & (values == 0))), 0 * observed
        finite = np.where(np.isfinite(values), values, np.nan)
        out[rows] = Slopes(partial(self._at, smooth), finite, observed).on(rows)
        if (bad := ~np.isfinite(out).all(axis=1)).any():
            raise EstimationError(
                f"A term has no finite slope in {plural(int(bad.sum()), 'row')}, as at "
                f"{values[bad].min():.6g}. Name the term, to move it as a whole, or use one that "
                "is smooth there, as np.log1p is at zero."
            )
        if logs:
            out[rows] *= values[rows, None]
        return out

    def _is_step(self, factor: Factor, values: Array) -> bool:
        if self._observed[factor].levels is not None:
            return True
        if self._is_replaced(factor) or not self._replay.subject(factor).parts:
            return False
        return is_flat(lambda moved: self._factor_at(factor, self._rows, moved).data, values)


def _agree(again: Array, design: Array) -> Array:
    """For each column."""
    slack = 1e-12 * np.abs(design).max(axis=0)
    return np.asarray(np.isclose(again, design, 1e-9, slack).all(axis=0))
