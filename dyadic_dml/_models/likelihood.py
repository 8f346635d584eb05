"""The methods that statsmodels expects of a model: its likelihood, derivatives and means.

No estimator calls them. They serve users, and statsmodels' own tools.
"""

from typing import Any, ClassVar

import numpy as np
from statsmodels.base.model import LikelihoodModel

from .._design.design import Design, Rows
from .._estimators.specification import Specification
from .._glm.families import GAUSSIAN, Family
from .._linalg import Array, outer_sum
from ..exceptions import SpecificationError


class PairLikelihood(LikelihoodModel):
    """A model's log-likelihood on its rows, as a function of the coefficients."""

    _family: ClassVar[Family] = GAUSSIAN
    #: For a model that has no likelihood, the message that says so.
    _no_likelihood: ClassVar[str | None] = None
    _spec: Specification
    #: The design's columns that statsmodels sees as `exog`.
    _columns: Array
    #: Whether this copy of the model belongs to results whose `params` lack the controls.
    _targets_only = False

    def _check_complete(self, params: Any) -> None:
        """Refuse `params` that lack the effects or controls which the linear predictor needs."""
        if self._spec.data.absorbed:
            raise SpecificationError(
                "params lacks the absorbed effects. Use the results' predict()."
            )
        if self._targets_only and len(params) == len(self._columns):
            raise SpecificationError(
                "After selection, params holds the targets alone, which do not make a linear "
                "predictor. Use the results' predict()."
            )

    def _evaluate(self, params: Any) -> tuple[Design, Array, Array, Array]:
        """Compute the linear predictor at the coefficients `params`, for each of the model's rows.

        Return the design, its columns that `params` multiply, the linear predictor, and the rows'
        weights. A linear model's offset is not added, since its outcome is stored net of it. The
        model's `loglike`, `score`, `hessian` and `predict` are computed from these.
        """
        if self._no_likelihood:
            raise NotImplementedError(self._no_likelihood)
        self._check_complete(params)
        data = self._spec.with_rows().data
        cols = self._columns if len(params) == len(self._columns) else data.all_columns
        if len(params) != len(cols):
            raise SpecificationError(f"params has {len(params)} entries for {len(cols)} columns.")
        design = data.design
        weights = np.ones(len(design)) if design.weights is None else design.weights
        linpred = design.linpred(cols, np.asarray(params, dtype=float)) + Rows(design).offset
        return design, cols, linpred, weights

    def loglike(self, params: Any) -> float:
        """The log-likelihood, summed over the rows with their weights.

        Parameters
        ----------
        params : array_like
            Coefficients on `exog`, or on `exog` and all controls.

        Returns
        -------
        float
        """
        design, _, linpred, weights = self._evaluate(params)
        return float(weights @ self._family.loglike(design.y, linpred, weights))

    def _precision(self, residual: Array, weights: Array) -> float:
        """Return 1 / sigma^2, which scales the score and the Hessian of a linear model, or else 1.

        sigma^2 is the weighted mean of the rows' squared residuals.
        """
        return 1 / float(np.average(residual**2, weights=weights)) if self._family.linear else 1

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            As in `loglike`.

        Returns
        -------
        ndarray
            One entry for each of `params`.
        """
        design, cols, linpred, weights = self._evaluate(params)
        residual = self._family.residual(design.y, linpred)
        terms = weights * residual * self._precision(residual, weights)
        return (Rows(design).matrix.cross(terms) + design.shift * terms.sum())[cols]

    def hessian(self, params: Any) -> Array:
        """The second derivative of `loglike`, with a linear model's variance held fixed.

        Parameters
        ----------
        params : array_like
            As in `loglike`.

        Returns
        -------
        ndarray
            Parameters by parameters.
        """
        design, cols, linpred, weights = self._evaluate(params)
        _, residual, curvature = self._family.loss_grad_hess(design.y, linpred)
        shift, terms = design.shift[cols, None], weights * curvature
        gram = design.matrix.total(cols, lambda x, w: (outer_sum(x + shift, w),), terms)[0]
        return -gram * self._precision(residual, weights)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The mean at the coefficients `params`.

        Parameters
        ----------
        params : array_like
            As in `loglike`.
        exog : array_like, optional
            Rows with a column for each of `params`. By default the model's own.

        Returns
        -------
        ndarray
            One mean for each row.
        """
        self._check_complete(params)
        offset = self._spec.data.offset
        if exog is None:
            linear = offset is not None and self._family.linear
            return self._family.mean(self._evaluate(params)[2] + (offset if linear else 0))
        if offset is not None:
            raise SpecificationError("The model has an offset. Use the results' predict().")
        return self._family.mean(np.asarray(exog) @ np.asarray(params))
