"""The model classes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._core.arrays import Array
from .._core.design import Design
from .._core.families import LOGIT, POISSON, PROBIT
from .._core.linear_score import IVType, PartiallingOut, endogenous, excluded
from .._core.postlasso import PostLasso
from .._core.score import Score
from .._data.prepared import Frozen, Prepared
from .._messages import plural
from ..exceptions import SpecificationError
from .base import PairModel
from .options import Options

_ARRAYS = """

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The targets. As in statsmodels, ``method="mle"`` adds no constant. Under DML the
        nuisance equations always have one.
    nodes : array_like
        The two ids of each row: an n-by-2 array or frame, or a pair of arrays.
    controls, always : array_like, optional
        The candidates for selection, and the controls that are never penalised.
    weights, missing, max_gb
        As in `from_formula`.
    """


class DyadicLogit(PairModel):
    __doc__ = (
        r"The link formation model :math:`E[Y \mid D, X] = \Lambda(D'\theta + X'\beta)`." + _ARRAYS
    )
    _family, _title = LOGIT, "Logit"


class DyadicProbit(PairModel):
    __doc__ = (
        r"The link formation model :math:`E[Y \mid D, X] = \Phi(D'\theta + X'\beta)`." + _ARRAYS
    )
    _family, _title = PROBIT, "Probit"


class DyadicPoisson(PairModel):
    __doc__ = (
        r"PPML, the gravity model :math:`E[Y \mid D, X] = \exp(D'\theta + X'\beta)`." + _ARRAYS
    )
    _family, _title = POISSON, "Poisson"


class _Linear(PairModel):
    def _moment(self, design: Design, options: Options) -> Score:
        iv, conventional = bool(len(design.instruments)), options.crossfit == "iid"
        learners = (
            options.learner.values() if isinstance(options.learner, Mapping) else [options.learner]
        )
        if any(isinstance(one, PostLasso) and one.penalize_targets for one in learners):
            raise SpecificationError(
                "penalize_targets=True does not apply to the linear models, whose nuisance "
                "equations hold no target. Leave it out."
            )
        if options.score == "partialling-out":
            return PartiallingOut(iv, conventional)
        second = IVType(iv, conventional, centre=self._centre(design, options))
        return PartiallingOut(iv, conventional, then=second) if conventional else second


class DyadicOLS(_Linear):
    __doc__ = r"The linear model :math:`E[Y \mid D, X] = D'\theta + X'\beta`." + _ARRAYS
    _title = "OLS"


class DyadicIV(_Linear):
    __doc__ = (
        r"The model :math:`Y = D'\theta + X'\beta + U` with :math:`E[U \mid Z, X] = 0`."
        + _ARRAYS
        + """instruments : array_like
        A target is endogenous unless it is also among the instruments.
    """
    )
    _title = "IV"
    _extras = ("instruments",)

    def _setup(self, data: Prepared, extras: Mapping[str, Any]) -> None:
        inside, outside = len(endogenous(data.design)), len(excluded(data.design))
        if not inside:
            raise SpecificationError("Every target is its own instrument. Use dyadic_ols.")
        if outside < inside:
            raise SpecificationError(
                f"The model has {plural(inside, 'endogenous target')} but "
                f"{plural(outside, 'excluded instrument')}. Give more in instruments=. List an "
                "exogenous target there too, or move it to always=."
            )
        super()._setup(data, extras)

    def _at(self, params: Any) -> tuple[Design, Array, Array, Array]:
        raise NotImplementedError("The IV model has moment conditions, but no likelihood.")


class DyadicModel(PairModel):
    __doc__ = (
        "Dyadic DML for your own moment condition."
        + _ARRAYS
        + """score : Score
        The moment condition. It sees the targets as they are, uncentred.
    instruments : array_like, optional
        Further columns for the score, which it finds in ``rows.z``.
    """
    )
    _title = "Moment"
    _extras = ("score", "instruments")

    def _setup(self, data: Prepared, extras: Mapping[str, Any]) -> None:
        if not isinstance(extras.get("score"), Score):
            raise SpecificationError(
                "score= must be an instance of a subclass of dyadic_dml.Score."
            )
        self._own = Frozen(extras["score"])
        super()._setup(data, extras)

    def _check_likelihood(self) -> None:
        raise SpecificationError('DyadicModel has only method="dml".')

    def _moment(self, design: Design, options: Options) -> Score:
        if options.changed("score"):
            raise SpecificationError("Give DyadicModel its score when you build it, not in fit().")
        return self._own.get("the score's functions")

    def _at(self, params: Any) -> tuple[Design, Array, Array, Array]:
        raise NotImplementedError("DyadicModel has a moment condition, but no likelihood.")


MODELS = {
    model.__name__: model
    for model in (DyadicLogit, DyadicProbit, DyadicPoisson, DyadicOLS, DyadicIV, DyadicModel)
}
