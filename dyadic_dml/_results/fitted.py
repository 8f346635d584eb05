"""Everything that results know, apart from their statsmodels face."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.dense import Dense
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._lazy_pickle import LazyPickle
from .._linalg import Array
from .._postestimation.predictor import (
    LinearPredictor,
    absorbed_predictor,
    refit_controls,
    unpenalised_predictor,
)

#: After `remove_data`, a user's object is kept only up to this size: a closure can hold the data.
_SMALL = 2**15


@dataclass
class Fitted:
    """A model on the rows that it used, its estimate, and the learners that it was given."""

    spec: Specification
    estimate: Estimate
    learners: LazyPickle
    known_predictor: LinearPredictor | None = None

    @property
    def columns(self) -> Array:
        """The design's columns that statsmodels sees as `exog`."""
        columns = self.estimate.columns
        return self.spec.data.design.targets if columns is None else columns

    @property
    def predicts(self) -> bool:
        return self.spec.own_score is None and self.estimate.estimand is None

    @property
    def learner(self) -> Any:
        """As it was given to ``fit``, for a further fit on the rows."""
        self.spec.with_rows()
        return (
            None if self.estimate.method == "mle" else self.learners.get("the learners")["learner"]
        )

    def predictor(self) -> LinearPredictor:
        """The fitted index. Under DML it is made when first needed."""
        spec, e = self.spec, self.estimate
        if not self.predicts:
            raise NotImplementedError("Effects and moment conditions do not say how to predict.")
        if self.known_predictor is None and e.method != "dml":
            width = len(spec.data.design.names)
            coef = np.bincount(self.columns, e.params, width) if e.refit is None else e.refit
            design = spec.design(e.method)
            if e.effects is None:
                self.known_predictor = unpenalised_predictor(design, coef, e.omitted)
            else:
                self.known_predictor = absorbed_predictor(design, coef, e.effects, e.omitted)
        elif self.known_predictor is None:
            design, learner = spec.design("dml"), self.learner
            self.known_predictor = refit_controls(design, spec.family, e, learner)
        return self.known_predictor

    def without_data(self) -> Fitted:
        """Predictions from a linear index outlive the data, so it is fitted now."""
        spec, data, e = self.spec, self.spec.data, self.estimate
        linear = self.predicts and len(e.selected) >= len(e.losses)
        none, packed = np.zeros(0, dtype=int), data.blueprint.memory.pack()
        empty = Dense(np.zeros((0, len(data.design.names))))
        memory = LazyPickle(packed=packed if packed and len(packed[1]) <= _SMALL else None)
        data = replace(
            data,
            design=replace(data.design.take(none, data.design.network.take(none)), matrix=empty),
            offset=None if data.offset is None else data.offset[none],
            row_labels=pd.RangeIndex(0),
            used=none > 0,
            variables={},
            groups=None,
            blueprint=replace(data.blueprint, memory=memory),
        )
        spec = replace(spec, data=data, own_score=spec.own_score and LazyPickle())
        return Fitted(
            spec, replace(e, fold_labels=None), LazyPickle(), self.predictor() if linear else None
        )
