"""Dyadic errors for models fitted by statsmodels itself."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS, WLS

from .._data.nodes import number_nodes
from .._data.table import Table
from .._inference.sandwich import PSD_RULES, Sandwich
from .._linalg.matrices import Array, inverse
from .._messages import check_choice, plural
from .._rows.network import Network
from .._rows.rank import node_dummies
from ..exceptions import DataError, EstimationError, SpecificationError

_SUPPORTED = (OLS, WLS, GLM, Logit, Probit, Poisson)


def _ids(model: Any, ids: Any, where: str) -> pd.Series:
    """The ids of the rows that the model kept, in its order."""
    frame, labels, n_kept = (
        getattr(model.data, "frame", None),
        model.data.row_labels,
        len(model.endog),
    )
    if isinstance(ids, str):
        if frame is None:
            raise SpecificationError(
                f"{where}={ids!r} is a name, but the model has no formula data. Pass the column."
            )
        ids = Table(frame).column(ids, where)
    dropped = list(getattr(model.data, "missing_row_idx", []))
    if isinstance(ids, pd.Series) and labels is not None:
        if ids.index.equals(labels):
            return ids
        if len(ids) == n_kept + len(dropped):
            kept = ids.iloc[np.delete(np.arange(len(ids)), dropped)]
            if kept.index.equals(labels):
                return kept
        if ids.index.is_unique and labels.is_unique and labels.isin(ids.index).all():
            return ids.reindex(labels)
        raise DataError(
            f"The index of {where} does not identify the model's rows. Pass the column's name, or "
            "the column of the very frame that the model was fitted on."
        )
    if np.ndim(ids) != 1 or len(ids) not in (n_kept, n_kept + len(dropped)):
        raise DataError(
            f"{where} has shape {np.shape(ids)}, but the model kept {n_kept:,} of "
            f"{n_kept + len(dropped):,} rows. Pass the column's name, or the column as a Series."
        )
    ids = pd.Series(ids)
    return ids if len(ids) == n_kept else ids.iloc[np.delete(np.arange(len(ids)), dropped)]


def _network(model: Any, node_i: Any, node_j: Any) -> Network:
    names = "node_i", "node_j"
    i, j, labels = number_nodes(_ids(model, node_i, names[0]), _ids(model, node_j, names[1]), names)
    if absent := np.count_nonzero((i < 0) | (j < 0)):
        raise DataError(
            f"The model used {plural(absent, 'row')} with a missing id (pandas reads Namibia's NA "
            "as missing). Fill in the ids, or fit without those rows."
        )
    if (i == j).all():
        raise DataError("node_i and node_j are the same on every row. Give the pair's two ids.")
    return Network(i, j, len(labels))


def _scores_and_bread(results: Any) -> tuple[Array, Array]:
    model, params = results.model, np.asarray(results.params)
    if isinstance(model, WLS):
        scores = model.wexog * (model.wendog - model.wexog @ params)[:, None]
        hessian = -model.wexog.T @ model.wexog
    else:
        options = {"scale": 1.0} if isinstance(model, GLM) else {}
        scores, hessian = model.score_obs(params, **options), model.hessian(params, **options)
    try:
        return scores, inverse(-hessian)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The model's columns are collinear, or badly scaled, or predict the outcome perfectly. "
            "Remove those at fault, or fit with dyadic_dml's own model, which deals with them."
        ) from None


def _covariance(results: Any, node_i: Any, node_j: Any, psd: str) -> tuple[Array, Network]:
    check_choice("psd", psd, PSD_RULES)
    model = getattr(results, "model", None)
    if (
        type(model) not in _SUPPORTED
        or "Regularized" in type(results).__name__
        or "L1" in type(results).__name__
    ):
        raise SpecificationError(
            "Dyadic errors need the unpenalised results of statsmodels' OLS, WLS, GLM, Logit, "
            f"Probit or Poisson, not a {type(results).__name__}."
        )
    assert model is not None
    if model.exog is None:
        raise DataError("Dyadic errors need the data, which remove_data() has discarded.")
    network = _network(model, node_i, node_j)
    scores, bread = _scores_and_bread(results)
    primary = np.ptp(model.exog, axis=0) > 0
    primary[node_dummies(model.exog, np.flatnonzero(primary), network)] = False
    # A self-pair belongs to one node. With a stand-in for the other, the stand-in's sum cancels
    # the pair's term, and the row counts once.
    second = np.where(network.i == network.j, network.j + network.n_nodes, network.j)
    parts = Sandwich.from_scores(
        Network(network.i, second, 2 * network.n_nodes), scores.__getitem__, bread
    )
    return parts.covariance("dyadic", psd, primary)[0], network


def cov_dyadic(results: Any, node_i: Any, node_j: Any, psd: str = "repair") -> Any:
    r"""The dyadic-clustered covariance of a fitted statsmodels model.

    The meat is :math:`\sum_i T_i T_i' - \sum_{\{i,j\}} P_{ij} P_{ij}'`, where T sums the score
    over a node's rows and P over a pair's. There is no small-sample factor.

    Parameters
    ----------
    results
        A fitted OLS, WLS, GLM, Logit, Probit or Poisson.
    node_i, node_j : str, Series or array_like
        The ids: names of columns in the formula's data, Series (matched by index), or arrays
        with an entry for each row that the model was given or kept.
    psd : {"repair", "clip", "none"}
        If the matrix is indefinite, ``"repair"`` warns and gives each offending direction its
        pair-clustered variance, which does not depend on units. ``"clip"`` sets negative
        eigenvalues to zero, as other packages do, which does. ``"none"`` leaves it.

    Returns
    -------
    DataFrame or ndarray
        Labelled if the results are.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from dyadic_dml.datasets import make_linear
    >>> ols = smf.ols("y ~ d + x1", make_linear()).fit()
    >>> bool(cov_dyadic(ols, "node_i", "node_j").loc["d", "d"] > 10 * ols.bse["d"] ** 2)
    True
    """
    cov = _covariance(results, node_i, node_j, psd)[0]
    return results.model.data.wrap_output(cov, "cov")


def with_dyadic_cov(
    results: Any, node_i: Any, node_j: Any, psd: str = "repair", *, use_t: bool = False
) -> Any:
    """A copy of fitted statsmodels results whose errors, tests and summary are dyadic.

    The arguments are those of :func:`cov_dyadic`. With `use_t`, tests use Student's t with one
    degree of freedom fewer than there are nodes.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from dyadic_dml.datasets import make_linear
    >>> ols = smf.ols("y ~ d + x1", make_linear()).fit()
    >>> "dyadic" in str(with_dyadic_cov(ols, "node_i", "node_j").summary())
    True
    """
    cov, network = _covariance(results, node_i, node_j, psd)
    original = getattr(results, "_results", results)
    new = copy.copy(original)
    for name in ("_summary_statistics_cache", "diagn"):
        vars(new).pop(name, None)
    new._cache, new.cov_params_default, new.cov_type, new.use_t = {}, cov, "dyadic", use_t
    new.n_nodes, new.df_resid_inference = network.n_nodes, min(map(len, network.sides)) - 1
    new.cov_kwds = {
        "description": f"Standard errors are dyadic-clustered over {network.n_nodes:,} nodes."
    }
    return new if original is results else type(results)(new)
