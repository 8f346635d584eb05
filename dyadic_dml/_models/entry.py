"""The formula functions. Each builds its class's model, and shows only the keywords that it takes.

Signatures and docstrings are written out, because editors read them without running the code.
"""

from typing import Any

from .._limits import MAX_GB
from .base import _Model
from .models import DyadicATE, DyadicIV, DyadicLogit, DyadicOLS, DyadicPoisson, DyadicProbit


def _build(model: type[_Model], unknown: dict[str, Any], **arguments: Any) -> _Model:
    """Build a `model` from a formula function's ``locals()``, by passing them to `from_formula`.

    `unknown` has the keywords that the function does not declare, for `from_formula` to check.
    """
    return model.from_formula(**arguments, **unknown)


def dyadic_logit(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    absorb: Any = None,
    self_pairs: str | None = None,
    offset: Any = None,
    **unknown: Any,
) -> DyadicLogit:
    r"""Logit for links between pairs of nodes.

    .. math:: E[Y_{ij} \mid D_{ij}, X_{ij}] = \Lambda(D_{ij}'\theta + X_{ij}'\beta)

    :math:`\Lambda` is the logistic distribution function, :math:`D` the targets and
    :math:`X` the controls. The outcome is binary, or a share. Rows that share a node may be
    correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ d1 + d2"``, in patsy's language. Its terms are the targets: each gets a coefficient
        and a standard error. Fixed effects to absorb may follow a ``|``, as in fixest.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    absorb : str or list of str, optional
        Fixed effects, as in ``"exporter:year + importer:year + pair(exporter, importer)"``.
        ``node(i, j)`` is one effect for each node, whichever column it is in.
        ``pair_id[year]`` is an effect and a slope for each level, and ``[[year]]`` the slope alone.
    self_pairs : {"drop", "keep"}, optional
        By default they are kept with `absorb`, and otherwise dropped with a warning.
    offset : str or array_like, optional
        Added to the linear predictor, with a coefficient of 1.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicLogit
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Fernández-Val, I. and Weidner, M. (2016). "Individual and time effects in nonlinear panel models
    with large N, T." *Journal of Econometrics* 192.

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_logit
    >>> data = datasets.make_logit(n_nodes=100, n_controls=3, theta=1.0)
    >>> fit = dyadic_logit("y ~ d", data, controls="x1 + x2 + x3").fit()
    >>> print(f"{fit.params['d']:.2f} ({fit.bse['d']:.2f})")
    1.17 (0.22)
    """
    return _build(DyadicLogit, **locals())


def dyadic_probit(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    absorb: Any = None,
    self_pairs: str | None = None,
    offset: Any = None,
    **unknown: Any,
) -> DyadicProbit:
    r"""Probit for links between pairs of nodes.

    .. math:: E[Y_{ij} \mid D_{ij}, X_{ij}] = \Phi(D_{ij}'\theta + X_{ij}'\beta)

    :math:`\Phi` is the standard normal distribution function, :math:`D` the targets and
    :math:`X` the controls. The outcome is binary, or a share. Rows that share a node may be
    correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ d1 + d2"``, in patsy's language. Its terms are the targets: each gets a coefficient
        and a standard error. Fixed effects to absorb may follow a ``|``, as in fixest.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    absorb : str or list of str, optional
        Fixed effects, as in ``"exporter:year + importer:year + pair(exporter, importer)"``.
        ``node(i, j)`` is one effect for each node, whichever column it is in.
        ``pair_id[year]`` is an effect and a slope for each level, and ``[[year]]`` the slope alone.
    self_pairs : {"drop", "keep"}, optional
        By default they are kept with `absorb`, and otherwise dropped with a warning.
    offset : str or array_like, optional
        Added to the linear predictor, with a coefficient of 1.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicProbit
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Fernández-Val, I. and Weidner, M. (2016). "Individual and time effects in nonlinear panel models
    with large N, T." *Journal of Econometrics* 192.

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_probit
    >>> data = datasets.make_probit(n_nodes=100, n_controls=3, theta=1.0)
    >>> fit = dyadic_probit("y ~ d", data, controls="x1 + x2 + x3").fit()
    >>> print(f"{fit.params['d']:.2f} ({fit.bse['d']:.2f})")
    1.17 (0.14)
    """
    return _build(DyadicProbit, **locals())


def dyadic_poisson(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    absorb: Any = None,
    self_pairs: str | None = None,
    offset: Any = None,
    exposure: Any = None,
    **unknown: Any,
) -> DyadicPoisson:
    r"""Poisson pseudo-maximum likelihood (PPML) for flows between pairs: the gravity model.

    .. math:: E[Y_{ij} \mid D_{ij}, X_{ij}] = \exp(D_{ij}'\theta + X_{ij}'\beta)

    :math:`D` are the targets and :math:`X` the controls. The outcome may be zero, and need not be
    a count. Rows that share a node may be correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ d1 + d2"``, in patsy's language. Its terms are the targets: each gets a coefficient
        and a standard error. Fixed effects to absorb may follow a ``|``, as in fixest.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    absorb : str or list of str, optional
        Fixed effects, as in ``"exporter:year + importer:year + pair(exporter, importer)"``.
        ``node(i, j)`` is one effect for each node, whichever column it is in.
        ``pair_id[year]`` is an effect and a slope for each level, and ``[[year]]`` the slope alone.
    self_pairs : {"drop", "keep"}, optional
        By default they are kept with `absorb`, and otherwise dropped with a warning.
    offset : str or array_like, optional
        Added to the linear predictor, with a coefficient of 1.
    exposure : str or array_like, optional
        A positive size. Its log is added to the linear predictor, with a coefficient of 1.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicPoisson
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Santos Silva, J. M. C. and Tenreyro, S. (2006). "The log of gravity." *Review of Economics and
    Statistics* 88.

    Weidner, M. and Zylkin, T. (2021). "Bias and consistency in three-way gravity models." *Journal
    of International Economics* 132.

    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_poisson
    >>> data = datasets.make_gravity(n_nodes=40, theta=0.5)
    >>> formula = "trade ~ rta | exporter^year + importer^year + exporter^importer"
    >>> fit = dyadic_poisson(formula, data, nodes=("exporter", "importer")).fit()
    >>> print(f"{fit.params['rta']:.2f} ({fit.bse['rta']:.2f})")
    0.51 (0.15)
    """
    return _build(DyadicPoisson, **locals())


def dyadic_ols(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    absorb: Any = None,
    self_pairs: str | None = None,
    offset: Any = None,
    **unknown: Any,
) -> DyadicOLS:
    r"""Linear regression for data on pairs of nodes.

    .. math:: E[Y_{ij} \mid D_{ij}, X_{ij}] = D_{ij}'\theta + X_{ij}'\beta

    :math:`D` are the targets and :math:`X` the controls. Rows that share a node may be correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ d1 + d2"``, in patsy's language. Its terms are the targets: each gets a coefficient
        and a standard error. Fixed effects to absorb may follow a ``|``, as in fixest.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    absorb : str or list of str, optional
        Fixed effects, as in ``"exporter:year + importer:year + pair(exporter, importer)"``.
        ``node(i, j)`` is one effect for each node, whichever column it is in.
        ``pair_id[year]`` is an effect and a slope for each level, and ``[[year]]`` the slope alone.
    self_pairs : {"drop", "keep"}, optional
        By default they are kept with `absorb`, and otherwise dropped with a warning.
    offset : str or array_like, optional
        Added to the linear predictor, with a coefficient of 1.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicOLS
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). "Double/debiased machine learning for treatment and structural parameters." *The
    Econometrics Journal* 21.

    Belloni, A., Chernozhukov, V. and Hansen, C. (2014). "Inference on treatment effects after
    selection among high-dimensional controls." *Review of Economic Studies* 81.

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_ols
    >>> data = datasets.make_linear(n_nodes=100, n_controls=3, theta=1.0)
    >>> fit = dyadic_ols("y ~ d", data, controls="x1 + x2 + x3").fit()
    >>> print(f"{fit.params['d']:.2f} ({fit.bse['d']:.2f})")
    0.81 (0.14)
    """
    return _build(DyadicOLS, **locals())


def dyadic_iv(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    instruments: Any = None,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    absorb: Any = None,
    self_pairs: str | None = None,
    offset: Any = None,
    **unknown: Any,
) -> DyadicIV:
    r"""Linear instrumental variables for data on pairs of nodes.

    .. math::

        Y_{ij} = D_{ij}'\theta + X_{ij}'\beta + U_{ij}, \quad E[U_{ij} \mid Z_{ij}, X_{ij}] = 0

    :math:`D` are the targets, :math:`Z` the instruments and :math:`X` the controls, which are
    exogenous. Rows that share a node may be correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ d1 + d2"``, in patsy's language. Its terms are the targets: each gets a coefficient
        and a standard error. Fixed effects to absorb may follow a ``|``, as in fixest.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    instruments : str or list of str
        Required: a formula's right-hand side, or column names. A target is endogenous unless it
        is listed here too. There must be an excluded instrument for each endogenous target.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    absorb : str or list of str, optional
        Fixed effects, as in ``"exporter:year + importer:year + pair(exporter, importer)"``.
        ``node(i, j)`` is one effect for each node, whichever column it is in.
        ``pair_id[year]`` is an effect and a slope for each level, and ``[[year]]`` the slope alone.
    self_pairs : {"drop", "keep"}, optional
        By default they are kept with `absorb`, and otherwise dropped with a warning.
    offset : str or array_like, optional
        Added to the linear predictor, with a coefficient of 1.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicIV
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). "Double/debiased machine learning for treatment and structural parameters." *The
    Econometrics Journal* 21.

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_iv
    >>> data = datasets.make_iv(n_nodes=100, n_controls=3, theta=1.0)
    >>> fit = dyadic_iv("y ~ d", data, instruments="z1", controls="x1 + x2 + x3").fit()
    >>> print(f"{fit.params['d']:.2f} ({fit.bse['d']:.2f})")
    1.02 (0.07)
    """
    return _build(DyadicIV, **locals())


def dyadic_ate(
    formula: str,
    data: Any,
    nodes: Any = ("node_i", "node_j"),
    *,
    estimand: str = "ate",
    clip: float = 0.01,
    by: str | None = None,
    controls: Any = None,
    always: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    max_gb: float = MAX_GB,
    self_pairs: str | None = None,
    **unknown: Any,
) -> DyadicATE:
    r"""The average effect of a binary treatment on pairs, by doubly robust (AIPW) DML.

    .. math::

        \theta = E\Big[g_1(X) - g_0(X) + \frac{D (Y - g_1(X))}{m(X)}
        - \frac{(1 - D) (Y - g_0(X))}{1 - m(X)}\Big]

    Here :math:`g_d(X) = E[Y \mid D = d, X]`, and :math:`m(X) = P(D = 1 \mid X)` is the propensity
    score. :math:`\theta` is the average treatment effect if the treatment :math:`D` is as good as
    random given the controls :math:`X`. Rows that share a node may be correlated.

    Parameters
    ----------
    formula : str
        ``"y ~ treaty"``, in patsy's language. Its one term is the treatment: 0s and 1s, or text
        with two levels, of which the second is the treated one.
    data : pandas, polars or Dask DataFrame, or dict of arrays
        One row per pair, or several (both directions, a panel). It is never changed.
    nodes : pair of str
        The columns that hold the ids of each row's two nodes.
    estimand : {"ate", "att"}
        The average effect on all pairs, or on the treated.
    clip : float
        Propensity scores are kept this far from 0 and 1.
    by : str, optional
        A column whose groups each get their own effect.
    controls : str or list of str, optional
        The candidates for selection: a formula's right-hand side, or column names.
    always : str or list of str, optional
        Controls that are never penalised.
    weights : str or array_like, optional
        Sampling weights.
    subset : array_like, optional
        The rows to use: a flag for each, or labels from the data's index.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    max_gb : float
        Refuse a design matrix of more gigabytes than this; on Dask's workers, a partition of one.
    self_pairs : {"drop", "keep"}, optional
        By default they are dropped, with a warning.
    **unknown
        A misspelt or misplaced keyword is refused, with a message that says where it belongs.

    Returns
    -------
    DyadicATE
        The model. Its ``fit()`` takes the method and the kind of standard error.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). "Estimation of regression coefficients when
    some regressors are not always observed." *Journal of the American Statistical Association* 89.

    Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and Robins, J.
    (2018). "Double/debiased machine learning for treatment and structural parameters." *The
    Econometrics Journal* 21.

    Chiang, H. D., Ma, Y., Rodrigue, J. B. and Sasaki, Y. "Dyadic Double/Debiased Machine Learning
    for Analyzing Determinants of Free Trade Agreements."

    Examples
    --------
    >>> from dyadic_dml import datasets, dyadic_ate
    >>> data = datasets.make_linear(n_nodes=100, n_controls=3, theta=0.0)
    >>> data["treaty"] = 1 * (data["d"] > 0)
    >>> data["y"] += data["treaty"]  # An effect of 1.
    >>> fit = dyadic_ate("y ~ treaty", data, controls="x1 + x2 + x3").fit()
    >>> print(f"{fit.params['treaty']:.2f} ({fit.bse['treaty']:.2f})")
    0.85 (0.10)
    """
    return _build(DyadicATE, **locals())
