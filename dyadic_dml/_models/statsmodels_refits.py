"""A statsmodels fit as one of this package's, so that the jackknife can refit it."""

from typing import Any

import numpy as np

from .._design.dense import Dense
from .._design.design import OUTCOME, Design, Rows
from .._design.network import Network
from .._glm.families import LOGIT, POISSON, PROBIT
from .._linalg import Array, independent_columns
from .._regression.likelihood import coefficients
from .._regression.refits import PlainMaximum

#: By statsmodels' name for a model, or for a GLM's family and link.
_FAMILIES = {
    "Logit": LOGIT, "Binomial Logit": LOGIT, "Probit": PROBIT, "Binomial Probit": PROBIT,
    "Poisson": POISSON, "Poisson Log": POISSON,
}  # fmt: skip


def maximum_of(
    results: Any, used: Array, network: Network, watched: Array, bread: Array
) -> PlainMaximum | None:
    """None for least squares, which needs none, and for a GLM that the package does not have.

    None for redundant columns too, whose coefficients only statsmodels' pseudo-inverse defines.
    """
    model = results.model
    kinds = (model.family, model.family.link) if hasattr(model, "iweights") else (model,)
    if (family := _FAMILIES.get(" ".join(type(one).__name__ for one in kinds))) is None:
        return None
    x, ones = model.exog[used], np.ones(len(model.endog))
    if len(independent_columns(x.T @ x)) < x.shape[1]:
        return None
    weights = ones * getattr(model, "iweights", 1) * getattr(model, "n_trials", 1)
    values = np.column_stack([ones[used], model.endog[used], x])
    cols, names = OUTCOME + 1 + np.arange(x.shape[1]), ["", model.endog_names, *model.exog_names]
    design = Design(
        Dense(values), np.zeros(len(names)), names, cols, cols[:0], cols[:0], cols[:0], network,
        weights[used], intercept=False,
    )  # fmt: skip
    linpred = np.asarray(model.predict(results.params, which="linear"))[used]
    same, bread = np.eye(len(cols)), bread * weights[used].sum()
    return PlainMaximum(
        family, cols, watched, Rows(design), linpred, same, same, bread, coefficients
    )
