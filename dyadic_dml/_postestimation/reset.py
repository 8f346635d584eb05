"""The RESET test: the fit again, with its squared linear predictor as one more column."""

from dataclasses import replace

import numpy as np

from .._data.prepared import Prepared
from .._design.dense import Dense
from .._design.design import DOUBLE, OUTCOME, exact_shift
from .._design.matrix import Matrix
from .._design.mixed import Mixed
from .._estimators.estimate import Estimate
from .._estimators.options import Options
from .._estimators.specification import Specification
from .._estimators.unpenalised import fit_all_columns, protected_columns, spans_constant
from .._formula.columns import Recipe
from .._linalg import Array
from .._regression.base import ordered
from ..exceptions import EstimationError
from .predictor import LinearPredictor

_SQUARE = "the squared linear predictor"


def why_no_reset(estimate: Estimate) -> str | None:
    """Say why the RESET test is not defined for this kind of `estimate`, or None if it is."""
    if estimate.estimand:
        return "their params are not a regression's coefficients. Call it on the fit() of one"
    if estimate.endogenous:
        return "the linear predictor of an IV model is endogenous, and so is its square"
    if estimate.regression.llf is None:
        return 'it adds a column to a plain regression. Fit one with method="mle"'
    if estimate.regression.bias_corrected:
        return "no bias correction is known for the square. Fit without bias_correction="
    return None


def reset_statistic(
    spec: Specification, estimate: Estimate, predictor: LinearPredictor
) -> tuple[float, int]:
    """Return Wald's statistic for the squared linear predictor, and its degrees of freedom.

    The larger model is fitted on the rows that `estimate` used, with the same covariance.
    """
    data, inference, columns = spec.data, estimate.inference, estimate.regression.columns
    assert columns is not None
    square = _square(data, columns, predictor(data.design))
    larger = replace(spec, data=_with_square(data, columns, square))
    options = Options(estimate.method, cov_type=inference.cov_type)
    options = replace(options, psd=inference.psd or options.psd)
    options = replace(options, cov_kwds={"exact": True} if inference.exact_jackknife else None)
    try:
        refit = fit_all_columns(larger, options)[0]
    except EstimationError as error:
        raise EstimationError(
            "The RESET test is not defined here, since the square of the linear predictor has no "
            "estimate. The model spans it, as one with a dummy for every cell does, or it predicts "
            "the outcome perfectly."
        ) from error
    place = refit.names.index(_SQUARE)
    variance = refit.inference.cov[place, place]
    wald = refit.params[place] ** 2 / variance if variance > 0 else np.nan
    return float(wald), refit.inference.df_inference


def _square(data: Prepared, columns: Array, linpred: Array) -> Array:
    """Return ``(linpred + offset)**2``, less a part that the fit's `columns` and effects span.

    With m the mean of ``linpred + offset``, that part is ``2 m linpred`` and a constant. Taking it
    out changes no test, and keeps the square's digits when the outcome is far from zero. The result
    is the regressor that the RESET test adds.
    """
    offset = np.zeros(len(linpred)) if data.offset is None else data.offset
    centre = np.mean(linpred + offset) if spans_constant(data, columns) else 0.0
    return (linpred + offset - centre) ** 2 + 2 * centre * (offset - offset.mean())


def _with_square(data: Prepared, columns: Array, square: Array) -> Prepared:
    """Return `data` with `square` as its only target, and the fit's `columns` as its controls.

    The RESET test fits this larger model, and tests the square's coefficient.
    """
    design, target = data.design, np.array([len(data.design.names)])
    in_order = ordered(design, protected_columns(data))
    shift = exact_shift(square.min(), square.max())
    design = replace(
        design,
        matrix=_appended(design.matrix, square - shift),
        shift=np.append(design.shift, shift),
        names=[*design.names, _SQUARE],
        precision=np.append(design.precision_of(design.everything), DOUBLE),
        targets=target,
        always=target[:0],
        controls=in_order[np.isin(in_order, columns) & (in_order > OUTCOME)],
    )
    blueprint = replace(data.blueprint, recipes=[*data.blueprint.recipes, Recipe(_SQUARE)])
    exog = np.append(data.exog[data.exog < OUTCOME], target)
    return replace(data, design=design, blueprint=blueprint, exog=exog)


def _appended(matrix: Matrix, column: Array) -> Matrix:
    """Return a copy of a `matrix` in memory with one more `column`. Sparse columns stay sparse.

    The RESET test adds the squared linear predictor to the design in this way.
    """
    if not isinstance(matrix, Mixed):
        return Dense(np.column_stack([matrix.read(np.arange(matrix.shape[1])), column]))
    parts = matrix.parts()
    dense, flags = np.column_stack([parts["dense"], column]), np.append(parts["flags"], False)
    return Mixed.from_parts(parts | {"dense": dense, "flags": flags})
