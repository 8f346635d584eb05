"""The one constructor of estimates that are derived from a fit, such as average effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._estimators.estimate import MAX_SPLIT_COV_ENTRIES, Estimate, Regression, Splits
from .._estimators.labels import by_term
from .._inference.covariances import Linearisation, Variance
from .._linalg import Array


def derive(
    parent: Estimate,
    estimand: str,
    names: Sequence[str],
    values: Array,
    uncertainty: Array | Linearisation | Variance,
    *,
    terms: Sequence[str] | None = None,
    labels: list[Any] | None = None,
    split_values: Array | None = None,
    draws: Array | None = None,
) -> Estimate:
    """Return an estimate of `values` with the sample, ``cov_type`` and tests of the fit `parent`.

    `estimand` says what the values are, and is a key of the results' `ESTIMANDS`. `uncertainty`
    takes one of three forms:

    - A Jacobian J, values by the parent's parameters, if the values depend on the data only through
      those. The covariance is ``J V J'``, where V is the parent's. This needs no rows.
    - A `Linearisation`, if the values have an influence function of their own, as a mean over the
      rows does. The parent's ``cov_type`` is applied to it. It holds the nodes' jackknife changes
      and the pairs' covariance apart, so that the formula can count each pair once.
    - A `Variance`, if that formula has been applied already, as for an event study's averages.

    No form rebuilds a covariance from ``parent.inference.influence``. Each pair is in the sums of
    both its nodes there, so their squares would count it twice.

    After DML, only a Jacobian will do. `split_values`, splits by values, are then the values at
    each split's parameters. By default they are taken to be linear in the parameters.

    `terms` has each value's term, which groups values for joint tests; by default each stands
    alone. `labels` index ``params`` in place of `names`, if they are numbers or dates. With `draws`
    of the values, intervals and p-values come from their percentiles.
    """
    inference, splits = parent.inference, parent.splits
    if isinstance(uncertainty, np.ndarray):
        jacobian, cov = uncertainty, delta_method(uncertainty, inference.cov)
        variance = Variance(cov, inference.influence @ jacobian.T)
        if splits is not None:
            if split_values is None:
                split_values = values + (splits.split_params - parent.params) @ jacobian.T
            splits = _derived_splits(splits, split_values, jacobian)
    elif isinstance(uncertainty, Linearisation):
        variance = inference.covariance.estimate(uncertainty, inference.psd)
    else:
        variance = uncertainty
    assert splits is None or splits is not parent.splits, "After DML, give a Jacobian."
    inference = replace(inference, cov=variance.cov, influence=variance.influence)
    fit = parent.regression
    return replace(
        parent,
        estimand=estimand,
        names=list(names),
        labels=labels,
        params=values,
        primary=~np.isnan(variance.cov.diagonal()),
        terms=by_term(terms or names),
        inference=replace(inference, jackknife_bse=None, draws=draws),
        splits=splits,
        # The rest describes the parent's own parameters.
        regression=Regression(n_effects=fit.n_effects, bias_corrected=fit.bias_corrected),
        overlap=None,
        first_stage=None,
        staggered=None,
        grid=None,
    )


def delta_method(jacobian: Array, cov: Array) -> Array:
    """Return ``jacobian @ cov @ jacobian.T``.

    An unknown (NaN) entry of `cov` makes NaN only the entries that depend on it. A variance that
    only rounding makes negative, as it can with a singular `cov`, is set to zero.
    """
    unknown, weights = np.isnan(cov), np.abs(jacobian)
    known = np.where(unknown, 0, cov)
    derived = jacobian @ known @ jacobian.T
    rounding = 1e-12 * (weights @ np.abs(known) @ weights.T)
    derived[np.eye(len(jacobian), dtype=bool) & (-rounding <= derived) & (derived < 0)] = 0
    return np.where(weights @ unknown @ weights.T > 0, np.nan, derived)


def _derived_splits(splits: Splits, split_values: Array, jacobian: Array) -> Splits:
    """Return `splits` with derived values, and their standard errors by the delta method.

    If the splits' covariances were not kept, a value that depends on several parameters has no
    standard error in a split. `split_values` is splits by derived values, and `jacobian` is those
    values by the fit's parameters.
    """
    covs = None
    if splits.split_covs is None:
        has_one_parameter = np.count_nonzero(jacobian, axis=1) <= 1
        bse = np.where(has_one_parameter, splits.split_bse @ np.abs(jacobian).T, np.nan)
    else:
        bse = np.array([delta_method(jacobian, cov).diagonal() ** 0.5 for cov in splits.split_covs])
        if bse.size * len(jacobian) <= MAX_SPLIT_COV_ENTRIES:
            covs = np.array([delta_method(jacobian, cov) for cov in splits.split_covs])
    return replace(splits, split_params=split_values, split_bse=bse, split_covs=covs)
