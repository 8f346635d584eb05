"""What the results of ``fit_staggered`` add."""

from dataclasses import replace

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._estimators.estimate import Inference, Staggered
from .._estimators.labels import by_term
from .._lazy_pickle import LazyPickle
from .._linalg import independent_columns, solve_psd, submatrix
from ..exceptions import EstimationError, SpecificationError
from .fitted import Fitted


def averages_by(fitted: Fitted, study: Staggered, kind: str) -> Fitted:
    """One set of averages, as a fit of its own without the data."""
    e, (labels, params, cov, influence) = fitted.estimate, study.averages[kind]
    names = [str(label).removesuffix(" 00:00:00") for label in labels]
    estimate = replace(
        e, names=names, labels=labels, params=params, primary=~np.isnan(cov.diagonal()),
        terms=by_term(names), inference=replace(e.inference, cov=cov, influence=influence),
        staggered=None, estimand=f"by {kind}",
    )  # fmt: skip
    spec = replace(fitted.spec, data=replace(fitted.spec.data, labelled=True))
    return Fitted(spec, estimate, LazyPickle()).without_data()


def pretrend_test(study: Staggered, inference: Inference) -> ContrastResults:
    """Wald's test that the averages before treatment are zero; under Student's t, Hotelling's."""
    labels, params, cov, _ = study.averages["event"]
    earlier = np.flatnonzero((np.array(labels) < 0) & ~np.isnan(cov.diagonal()))
    if not len(earlier):
        raise SpecificationError(
            'There is no period before treatment to test. That needs comparison="never", and '
            "cohorts with two untreated periods or more."
        )
    cov, q, df = submatrix(cov, earlier), len(earlier), inference.t_df
    if len(independent_columns(cov)) < q or q > inference.df_inference:
        raise EstimationError(
            f"There are too few nodes or clusters to test {q} periods at once. Read "
            "by_event.simultaneous_conf_int()."
        )
    wald = float(params[earlier] @ solve_psd(cov, params[earlier]))
    if df is None:
        return ContrastResults(
            chi2=wald, df_denom=q, statistic=wald, distribution="chi2", dist_args=(q,)
        )
    return ContrastResults(F=wald * (df - q + 1) / (q * df), df_denom=df - q + 1, df_num=q)
