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
_MAX_KEPT_BYTES = 2**15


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
        """Look up the method that made the estimate."""
        return METHODS[self.estimate.method]

    @property
    def columns(self) -> Array:
        """List the design's columns that statsmodels sees as `exog`: the fit's, or the targets."""
        columns = self.estimate.regression.columns
        return self.spec.data.design.targets if columns is None else columns

    @property
    def has_coefficients(self) -> bool:
        """Say whether the parameters are a regression's coefficients, not effects or the like."""
        return self.spec.has_coefficients and self.estimate.estimand is None

    @property
    def predicts(self) -> bool:
        """Say whether these results have a linear predictor."""
        return self.has_coefficients and self.method.predictor is not None

    def check_coefficients(self, what: str) -> None:
        """Refuse the method `what` unless the parameters are a regression's coefficients."""
        if not self.has_coefficients:
            held = "are not coefficients" if self.estimate.estimand else "solve a Score"
            raise SpecificationError(
                f"These results have no linear predictor for {what}: their params {held}. Read "
                "them as they are, or call it on the fit() of a regression."
            )

    def learner(self, what: str = "predict()") -> Any:
        """Load the learner that was given to ``fit``, for a further fit; None if there is none.

        That fit needs the rows. Without them this raises an error that names the caller, `what`.
        """
        self.spec.with_rows(what)
        return self.learners.get("the learners")["learner"] if self.method.selects else None

    def predictor(self) -> LinearPredictor:
        """Return the fitted linear predictor, which is made when it is first needed."""
        if self.method.predictor is None or not self.has_coefficients:
            raise NotImplementedError("Effects and moment conditions do not say how to predict.")
        if self.known_predictor is None:
            self.known_predictor = self.method.predictor(self.spec, self.estimate, self.learner)
        return self.known_predictor

    def derived(self, estimate: Estimate) -> Fitted:
        """Pair what `derive` returned with this model, less its rows and learners.

        An estimate with labels of its own is labelled even if the model was given arrays.
        """
        labelled = self.spec.data.labelled or bool(estimate.labels)
        spec = replace(self.spec, data=replace(self.spec.data, labelled=labelled))
        return Fitted(spec, estimate, LazyPickle()).without_data()

    def without_data(self) -> Fitted:
        """Return a copy without anything that grows with the rows, and without the learners.

        A predictor that is linear in the columns can outlive the data, so it is fitted now.
        """
        spec, data, estimate = self.spec, self.spec.data, self.estimate
        is_linear = estimate.selection is None or estimate.selection.linear
        predictor = self.predictor() if self.predicts and is_linear and not spec.in_blocks else None
        no_rows, functions = np.zeros(0, dtype=int), data.blueprint.memory.pack()
        design = data.design.take(no_rows, data.design.network.take(no_rows))
        kept = functions if functions and len(functions[1]) <= _MAX_KEPT_BYTES else None
        data = replace(
            data,
            design=replace(design, matrix=Dense(np.zeros((0, len(design.names))))),
            offset=None if data.offset is None else data.offset[no_rows],
            row_labels=pd.RangeIndex(0),
            used=no_rows > 0,
            variables={},
            groups=None,
            check_order=ignore_order,
            blueprint=replace(data.blueprint, memory=LazyPickle(packed=kept)),
        )
        spec = replace(spec, data=data, own_score=spec.own_score and LazyPickle(), in_blocks=False)
        splits = estimate.splits and replace(estimate.splits, fold_labels=None)
        return Fitted(spec, replace(estimate, splits=splits), LazyPickle(), predictor)


def fitted_of(results: Any) -> Fitted | None:
    """Return the `Fitted` behind this package's results, or None for any other object."""
    return getattr(results, "_fitted", None)
