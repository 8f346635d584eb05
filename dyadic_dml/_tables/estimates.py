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
from .._results.counterfactual import Counterfactual
from .._results.drawn import too_curved
from .._results.fitted import fitted_of
from ..exceptions import SpecificationError
from .options import Style


@dataclass(frozen=True)
class Coefficient:
    """One estimate, with its standard error and p-value.

    `statistic` is what is printed under it: the error, the t ratio, or the interval's two ends.
    """

    value: float
    error: float
    pvalue: float
    statistic: tuple[float, ...]
    #: Whether it bends too much in a fit's coefficients for its standard error to hold.
    is_curved: bool = False

    def exponentiated(self, stat: str) -> "Coefficient":
        """Return exp(b), an odds or rate ratio, with the delta-method error exp(b) * se(b).

        `stat` says what `statistic` holds. The t ratio and the p-value stay those of b, and the
        interval's ends are exponentiated.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            ratio = np.exp(self.value)
            error = ratio * self.error
            below = {"se": (error,), "t": self.statistic, "ci": tuple(np.exp(self.statistic))}
        return Coefficient(ratio, error, self.pvalue, below[stat])


def attribute(owner: Any, name: str) -> Any:
    """Return an attribute of a result or a model, or None if it is absent or not implemented.

    It is None too if statsmodels would compute it from data that ``remove_data`` has discarded.
    """
    try:
        return getattr(owner, name)
    except (AttributeError, NotImplementedError):
        return None
    except TypeError:
        if attribute(attribute(owner, "model"), "endog") is not None:
            raise
        return None


def read_estimates(result: Any, who: str, style: Style) -> dict[str, Coefficient]:
    """Read each coefficient of any result that has ``params`` and ``bse``, by its term's name.

    `style` says which statistic goes under the coefficients. `who` names the result in messages.
    """
    if isinstance(result, Model):
        raise SpecificationError(f"{who} is a model. Pass the results that its fit() returns.")
    if isinstance(result, Counterfactual):
        raise SpecificationError(f"{who} has five parts. Pass one, such as its .welfare.")
    if hasattr(result, "margeff_se"):
        raise SpecificationError(
            f"{who} is from get_margeff(). Pass the average_effects() of this package's fit, or "
            "types.SimpleNamespace(params=..., bse=...) with its margeff and margeff_se by term."
        )
    for needed in ("params", "bse"):
        if attribute(result, needed) is None or callable(getattr(result, needed)):
            raise SpecificationError(
                f"{who} has no {needed!r}. Give another package's estimates as "
                "types.SimpleNamespace(params=..., bse=..., pvalues=...), each a pandas Series by "
                "term. For pyfixest these are its coef(), se() and pvalue()."
            )
    terms = _term_names(result, who)

    def by_term(values: Any, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Convert the result's attribute `name` to floats, in the order of its ``params``.

        `shape` is that of each term's entry: () for a number, and (2,) for an interval.
        """
        if isinstance(values, pd.Series | pd.DataFrame) and isinstance(result.params, pd.Series):
            given, index = values.index, result.params.index
            if not given.equals(index) and (given.has_duplicates or not given.isin(index).all()):
                raise SpecificationError(
                    f"{who}: {name} is labelled {listing(given)}, but params {listing(index)}. "
                    "Use the same names in both."
                )
            values = values.reindex(index)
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
    if style.stat == "se":
        statistics = errors
    elif style.stat == "t":
        ratios = attribute(result, "tvalues")
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = params / errors if ratios is None else by_term(ratios, "tvalues")
    elif attribute(result, "conf_int") is not None:
        statistics = by_term(result.conf_int(style.alpha), "conf_int()", (2,))
    else:
        raise SpecificationError(
            f"{who} has no conf_int(), and its distribution is not known. Use stat='se' or 't'."
        )
    curved = set(too_curved(fitted.estimate) if (fitted := fitted_of(result)) else ())
    below = [tuple(np.atleast_1d(statistic)) for statistic in statistics]
    return {
        term: Coefficient(params[k], errors[k], pvalues[k], below[k], term in curved)
        for k, term in enumerate(terms)
    }


def read_test(test: ContrastResults, who: str, style: Style) -> Coefficient:
    """Read a ``t_test`` of one hypothesis R b = q as an estimate of R b - q.

    `style` says which statistic goes under the estimate. `who` names the test in messages.
    """
    if np.size(attribute(test, "sd")) != 1 or attribute(test, "effect") is None:
        raise SpecificationError(
            f"{who} takes a t_test of one hypothesis. Of another test, give its pvalue."
        )
    arrays = test.effect, test.sd, test.tvalue, test.pvalue
    value, error, ratio, pvalue = (float(np.ravel(array)[0]) for array in arrays)
    null = value - ratio * error if error > 0 else 0.0  # The test keeps q only in its t ratio.
    interval = tuple(test.conf_int(style.alpha).ravel() - null)
    below = {"se": (error,), "t": (ratio,), "ci": interval}
    return Coefficient(value - null, error, pvalue, below[style.stat])


def _term_names(result: Any, who: str) -> list[str]:
    """Return the names of a result's coefficients, from its ``params`` or else from its model.

    Names that are missing or repeated are refused, in a message that calls the result `who`.
    """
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
