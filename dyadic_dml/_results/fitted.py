"""Everything that results know, apart from their statsmodels face."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._design.dense import Dense
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._formula.table import ignore_order
from .._lazy_pickle import LazyPickle
from .._linalg import Array
from .._methods import METHODS, Method
from .._postestimation.predictor import LinearPredictor
from ..exceptions import SpecificationError

if TYPE_CHECKING:
    from .._dask.blocks.predict import BlockEffects

#: After `remove_data`, a user's object is kept only up to this size: a closure can hold the data.
_SMALL = 2**15


@dataclass
class Fitted:
    """A model on the rows that it used, its estimate, and the learners that it was given."""

    spec: Specification
    estimate: Estimate
    learners: LazyPickle
    known_predictor: LinearPredictor | None = None
    #: The absorbed effects, if they are on Dask's workers.
    on_workers: BlockEffects | None = None

    @property
    def method(self) -> Method:
        return METHODS[self.estimate.method]

    @property
    def columns(self) -> Array:
        """The design's columns that statsmodels sees as `exog`."""
        columns = self.estimate.regression.columns
        return self.spec.data.design.targets if columns is None else columns

    @property
    def has_coefficients(self) -> bool:
        return self.spec.has_coefficients and self.estimate.estimand is None

    @property
    def predicts(self) -> bool:
        return self.has_coefficients and self.method.predictor is not None

    def check_coefficients(self, what: str) -> None:
        """Refuse the method `what` unless the parameters are a regression's coefficients."""
        if not self.has_coefficients:
            held = "are averages of effects already" if self.estimate.estimand else "solve a Score"
            raise SpecificationError(
                f"These results have no linear predictor for {what}: their params {held}. Read "
                "them as they are, or call it on the fit() of a regression."
            )

    def learner(self, what: str = "predict()") -> Any:
        """As it was given to ``fit``, for a further fit on the rows, which `what` names."""
        self.spec.with_rows(what)
        return self.learners.get("the learners")["learner"] if self.method.selects else None

    def predictor(self) -> LinearPredictor:
        """The fitted linear predictor, which is made when first needed."""
        if self.method.predictor is None or not self.has_coefficients:
            raise NotImplementedError("Effects and moment conditions do not say how to predict.")
        if self.known_predictor is None:
            self.known_predictor = self.method.predictor(self.spec, self.estimate, self.learner)
        return self.known_predictor

    def derived(self, estimate: Estimate) -> Fitted:
        """Pair what `derive` returned with this model, less its rows and learners.

        An estimate with labels of its own is labelled even if the model was given arrays.
        """
        data = self.spec.data
        spec = replace(
            self.spec, data=replace(data, labelled=data.labelled or bool(estimate.labels))
        )
        return Fitted(spec, estimate, LazyPickle()).without_data()

    def without_data(self) -> Fitted:
        """A predictor that is linear in the columns outlives the data, so it is fitted now."""
        spec, data, e = self.spec, self.spec.data, self.estimate
        linear = (
            self.predicts and (e.selection is None or e.selection.linear) and not spec.in_blocks
        )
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
            check_order=ignore_order,
            blueprint=replace(data.blueprint, memory=memory),
        )
        spec = replace(spec, data=data, own_score=spec.own_score and LazyPickle(), in_blocks=False)
        e = replace(e, splits=e.splits and replace(e.splits, fold_labels=None))
        return Fitted(spec, e, LazyPickle(), self.predictor() if linear else None)


def fitted_of(results: Any) -> Fitted | None:
    """What is behind this package's results. None for anything else."""
    return getattr(results, "_fitted", None)
