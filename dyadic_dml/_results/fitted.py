"""Everything that results know, apart from their statsmodels face."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._frozen import Frozen
from .._linalg.matrices import Array
from .._rows.dense import Dense
from .index import Index, absorbed_index, refit_controls, unpenalised_index

#: After `remove_data`, a user's object is kept only up to this size: a closure can hold the data.
_SMALL = 2**15


@dataclass
class Fitted:
    """A model on the rows that it used, its estimate, and the learners that it was given."""

    spec: Specification
    estimate: Estimate
    learners: Frozen
    known_index: Index | None = None

    @property
    def columns(self) -> Array:
        """The design's columns that statsmodels sees as `exog`."""
        columns = self.estimate.columns
        return self.spec.data.design.targets if columns is None else columns

    def index(self) -> Index:
        """The fitted index. Under DML it is made when first needed."""
        spec, e = self.spec, self.estimate
        if spec.own_score is not None:
            raise NotImplementedError("A moment condition does not say how to predict.")
        if self.known_index is None and e.method != "dml":
            width = len(spec.data.design.names)
            coef = np.bincount(self.columns, e.params, width) if e.refit is None else e.refit
            design = spec.design(e.method)
            if e.effects is None:
                self.known_index = unpenalised_index(design, coef, e.omitted)
            else:
                self.known_index = absorbed_index(design, coef, e.effects, e.omitted)
        elif self.known_index is None:
            design, learner = spec.design("dml"), self.learners.get("the learners")["learner"]
            self.known_index = refit_controls(design, spec.family, e, learner)
        return self.known_index

    def without_data(self) -> Fitted:
        """Predictions from a linear index outlive the data, so it is fitted now."""
        spec, data, e = self.spec, self.spec.data, self.estimate
        linear = spec.own_score is None and len(e.selected) >= len(e.losses)
        none, packed = np.zeros(0, dtype=int), data.blueprint.memory.pack()
        empty = Dense(np.zeros((0, len(data.design.names))))
        memory = Frozen(packed=packed if packed and len(packed[1]) <= _SMALL else None)
        data = replace(
            data,
            design=replace(data.design.take(none, data.design.network.take(none)), matrix=empty),
            offset=None if data.offset is None else data.offset[none],
            row_labels=pd.RangeIndex(0),
            used=none > 0,
            blueprint=replace(data.blueprint, memory=memory),
        )
        spec = replace(spec, data=data, own_score=spec.own_score and Frozen())
        return Fitted(spec, e, Frozen(), self.index() if linear else None)
