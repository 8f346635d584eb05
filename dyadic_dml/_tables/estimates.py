"""Read the estimates of a fitted model, whatever its class."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from .._estimators.labels import label_text
from .._messages import listing
from ..exceptions import SpecificationError


@dataclass(frozen=True)
class Coefficient:
    """One coefficient. `statistic` is its error, its t ratio or the two ends of its interval."""

    value: float
    error: float
    pvalue: float
    statistic: tuple[float, ...]

    def exponentiated(self, stat: str) -> "Coefficient":
        """The ratio, with its error by the delta method. Its tests are the coefficient's."""
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(self.value)
            error = ratio * self.error
            below = {"se": (error,), "t": self.statistic, "ci": tuple(np.exp(self.statistic))}
        return Coefficient(ratio, error, self.pvalue, below[stat])


def attribute(owner: Any, name: str) -> Any:
    """The attribute, or None where the model does not define it."""
    try:
        return getattr(owner, name)
    except (AttributeError, NotImplementedError):
        return None


def read_estimates(result: Any, who: str, stat: str, alpha: float) -> dict[str, Coefficient]:
    """The estimates by term. `who` names the result in messages."""
    if isinstance(result, Model):
        raise SpecificationError(f"{who} is a model. Pass the results that its fit() returns.")
    for needed in ("params", "bse"):
        if attribute(result, needed) is None or callable(getattr(result, needed)):
            raise SpecificationError(
                f"{who} has no {needed!r}. Give another package's estimates as "
                "types.SimpleNamespace(params=..., bse=..., pvalues=...), each a pandas Series by "
                "term. For pyfixest these are its coef(), se() and pvalue()."
            )
    terms = _term_names(result, who)

    def by_term(values: Any, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        if isinstance(values, pd.Series | pd.DataFrame) and isinstance(result.params, pd.Series):
            values = _align(values, result.params.index, f"{who}: {name}")
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise SpecificationError(f"{who}: {name} must hold numbers only.") from error
        if array.shape != (len(terms), *shape):
            raise SpecificationError(f"{who}: {name} must have one entry per coefficient.")
        return array

    params, errors = by_term(result.params, "params"), by_term(result.bse, "bse")
    pvalues = attribute(result, "pvalues")
    pvalues = np.full(len(terms), np.nan) if pvalues is None else by_term(pvalues, "pvalues")
    if stat == "se":
        statistics = errors
    elif stat == "t" and attribute(result, "tvalues") is not None:
        statistics = by_term(result.tvalues, "tvalues")
    elif stat == "t":
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = params / errors
    elif attribute(result, "conf_int") is not None:
        statistics = by_term(result.conf_int(alpha), "conf_int()", (2,))
    else:
        raise SpecificationError(
            f"{who} has no conf_int(), and its distribution is not known. Use stat='se' or 't'."
        )
    return {
        term: Coefficient(params[k], errors[k], pvalues[k], tuple(np.atleast_1d(statistics[k])))
        for k, term in enumerate(terms)
    }


def read_test(test: ContrastResults, who: str, stat: str, alpha: float) -> Coefficient:
    """The one combination of coefficients that a ``t_test`` is of, less its null value."""
    if np.size(attribute(test, "sd")) != 1 or attribute(test, "effect") is None:
        raise SpecificationError(
            f"{who} takes a t_test of one hypothesis. Of another test, give its pvalue."
        )
    value, error, ratio, pvalue = (
        float(np.ravel(one)[0]) for one in (test.effect, test.sd, test.tvalue, test.pvalue)
    )
    null = value - ratio * error if error > 0 else 0.0  # The test keeps it only in its t ratio.
    below = {"se": (error,), "t": (ratio,), "ci": tuple(test.conf_int(alpha).ravel() - null)}
    return Coefficient(value - null, error, pvalue, below[stat])


def _term_names(result: Any, who: str) -> list[str]:
    params = result.params
    if np.ndim(params) != 1:
        raise SpecificationError(
            f"{who} does not have one vector of coefficients. Pass each equation as an object "
            "whose `params` and `bse` are pandas Series."
        )
    if isinstance(params, pd.Series):
        names = params.index
    else:
        model = attribute(result, "model")
        # `param_names` includes parameters with no column, such as a variance.
        known = attribute(attribute(model, "data"), "param_names"), attribute(model, "exog_names")
        names = next((n for n in known if n is not None and len(n) == len(params)), None)
        if names is None:
            raise SpecificationError(f"{who} has no term names. Make `params` a pandas Series.")
    terms = list(map(label_text, names))
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise SpecificationError(f"{who} repeats {listing(repeated)}. Give each term its own name.")
    return terms


def _align(values: Any, index: pd.Index, what: str) -> Any:
    if values.index.equals(index):
        return values
    if values.index.has_duplicates or not values.index.isin(index).all():
        raise SpecificationError(
            f"{what} is labelled {listing(values.index)}, but params {listing(index)}. "
            "Use the same names in both."
        )
    return values.reindex(index)
