"""A model's data once checked, and what is needed to build the same columns for new rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._frozen import Frozen
from .._linalg.matrices import Array
from .._messages import listing
from .._rows.design import OUTCOME, Design
from .._rows.network import Network
from ..exceptions import DataError
from .absorb import AbsorbedTerm
from .columns import INTERCEPT, Recipe, assemble
from .factors import Evaluator, Memory
from .nodes import renumber
from .parse import Factor
from .table import Table


@dataclass(frozen=True, eq=False)
class Blueprint:
    """Each design column's recipe, each categorical factor's levels, and the formula's memory."""

    recipes: list[Recipe]
    levels: dict[Factor, list[Any]]
    memory: Frozen

    def available(self, table: Table) -> Array:
        """For each column, whether these new rows have its variables."""
        given = {str(name) for name in table.names}
        return np.array([all(f.contents & given for f, _ in r.parts) for r in self.recipes])

    def build(self, table: Table, cols: Array) -> tuple[Array, Array]:
        """New rows with the columns `cols` filled in, and which of them are complete."""
        wanted = set(cols.tolist())
        recipes = [r if k in wanted else INTERCEPT for k, r in enumerate(self.recipes)]
        factors = dict.fromkeys(factor for recipe in recipes for factor, _ in recipe.parts)
        simple = all(f.literal or f.code in table.names for f in factors)
        memory = Memory() if simple else Memory(**self.memory.get("the formula's functions"))
        evaluate = Evaluator(table, None, memory.objects, memory)
        values, complete = {}, np.ones(len(table), dtype=bool)
        for factor in factors:
            found = values[factor] = evaluate(factor, "the model")
            present = np.ones(len(table), dtype=bool) if found.missing is None else ~found.missing
            complete &= present
            known = self.levels.get(factor)
            if known is not None and found.levels is None:
                codes, uniques = pd.factorize(found.data[:, 0])
                found.data, found.levels = codes, uniques.tolist()
            if found.levels is not None:
                new = {found.levels[k] for k in np.unique(found.data[present])} - set(known or [])
                if new:
                    raise DataError(
                        f"{factor.name!r} has values that the fit never saw: "
                        f"{listing(sorted(new, key=str))}. Leave those rows out."
                    )
                found.recode(known or [])
        return assemble(recipes, values, None, len(table))[0], complete


@dataclass(frozen=True, eq=False)
class Prepared:
    """A design with its labels."""

    design: Design
    node_labels: list[Any]
    row_labels: pd.Index
    #: The design's columns for the formula's right-hand side (or `exog`), in order.
    exog: Array
    #: For each row given, whether it is used.
    used: Array
    #: Rows dropped, by reason.
    dropped: dict[str, int]
    blueprint: Blueprint
    #: Columns that make up node effects.
    node_dummies: Array
    #: Controls that do not vary. They are in no role.
    constant: list[str] = field(default_factory=list)
    outcome_level: Any = None
    formula: str | None = None
    #: Whether results are pandas objects, as they are unless the model was given bare arrays.
    labelled: bool = True
    absorbed: list[AbsorbedTerm] = field(default_factory=list)
    #: The offset plus the log of the exposure; and of each that was given, its column's name.
    offset: Array | None = None
    offset_sources: dict[str, str | None] = field(default_factory=dict)

    @property
    def has_intercept(self) -> bool:
        return bool((self.exog < OUTCOME).any())

    @property
    def all_columns(self) -> Array:
        """The columns of an unpenalised fit, in the order in which they are reported."""
        return np.concatenate([self.exog, self.design.always, self.design.controls])

    def take(self, rows: Array, dropped: Mapping[str, int]) -> Prepared:
        """Only these rows. `dropped` counts the others, by reason."""
        if len(rows) == len(self.design):
            return self
        old = self.design
        i, j, labels = renumber(old.network.i[rows], old.network.j[rows], self.node_labels)
        used = np.zeros_like(self.used)
        used[np.flatnonzero(self.used)[rows]] = True
        return replace(
            self,
            design=old.take(rows, Network(i, j, len(labels))),
            node_labels=labels,
            row_labels=self.row_labels[rows],
            used=used,
            dropped={**self.dropped, **dropped},
            offset=None if self.offset is None else self.offset[rows],
        )
