"""Tests of several parameters at once: Wald's, and those from simulated t statistics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._estimators.estimate import Estimate, Inference
from .._inference.multiple import bootstrap_t, effective_df
from .._inference.sandwich import warn_if_few_clusters
from .._limits import check_limit
from .._linalg import Array, independent_columns, solve_psd, unit_diagonal
from .._messages import check_choice, generator
from .spelling import in_any_order


def inverse_for_wald(cov: Array, n_restrictions: int, most: float) -> Array | None:
    """Invert the covariance `cov` of some restrictions, in a way that ignores their units.

    The inverse is NaN if `cov` is not known, or if the clusters allow only `most` restrictions and
    more are tested. A singular `cov` gives None, and statsmodels then takes a pseudo-inverse.
    """
    warn_if_few_clusters(n_restrictions, most, "Wald's statistic")
    if np.isnan(cov).any() or n_restrictions > most:
        return np.full(cov.shape, np.nan)
    return solve_psd(cov, np.eye(len(cov))) if len(independent_columns(cov)) == len(cov) else None


def wald_result(wald: float, q: int, df: float | None) -> ContrastResults:
    """Refer Wald's statistic W for `q` restrictions to the chi-squared distribution, or to F.

    If tests use Student's t with `df` degrees of freedom, then ``W (df - q + 1) / (q df)`` is
    referred to the F distribution, as in Hotelling's test. Otherwise `df` is None.
    """
    if df is None:
        return ContrastResults(
            chi2=wald, df_denom=q, statistic=wald, distribution="chi2", dist_args=(q,)
        )
    return ContrastResults(F=wald * (df - q + 1) / (q * df), df_denom=df - q + 1, df_num=q)


def term_hypotheses(estimate: Estimate, skip_single: bool, parts: Sequence[str]) -> list[Any]:
    """List a (name, R) pair for each joint test ``R b = 0`` of ``wald_test_terms``.

    There is one for each term, or with `skip_single` each term of several columns; one for each of
    `parts`, on the terms whose names contain it; and one that a treatment's groups have one effect.
    """
    terms, identity = estimate.terms, np.eye(len(estimate.params))
    tests = [(k, identity[terms[k]]) for k in terms if len(terms[k]) > 1 or not skip_single]
    for part in parts:
        places = [place for name in terms if _holds(name, part) for place in terms[name]]
        if not places:
            check_choice("combine_terms", part, list(terms))
        tests.append((part, identity[places]))
    if estimate.estimand in ("ate", "att") and len(identity) > 1:
        tests.append(("equal across groups", identity[1:] - identity[0]))
    return tests


def _holds(term: str, part: str) -> bool:
    """Say whether a term's name contains the text `part`, or is that interaction reordered."""
    return part in term or part in in_any_order(term)


def wald_table(tests: dict[str, Any], use_f: bool) -> WaldTestResults:
    """Tabulate the results of Wald tests by name, as statsmodels' ``wald_test_terms`` does."""
    rows = {}
    for name, test in tests.items():
        # statsmodels keeps a chi-squared test's degrees of freedom as `df_denom`.
        df = [int(test.df_num), test.df_denom] if use_f else [int(test.df_denom)]
        rows[name] = [test.statistic, float(test.pvalue), *df]
    heads = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=heads)
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def simulate_t(inference: Inference, places: Array, n_boot: int, rng: Any) -> Array:
    """Draw the absolute t statistics of the parameters at `places` under the null, `n_boot` times.

    The result is draws by parameters. Where errors allow for nodes, each statistic has its own
    degrees of freedom, which fall as its influence concentrates in a few nodes.
    """
    if not len(places):
        return np.zeros((n_boot, 0))
    check_limit("bootstrap statistics", int(n_boot) * len(places), "Lower n_boot.")
    inference = inference.select(places)
    kind, influence, cov = inference.covariance, inference.influence, inference.cov
    if kind.sums_influence and not inference.pooled:
        cov = influence.T @ influence  # Only its correlations are used.
    most = inference.df_inference
    df = effective_df(influence, most) if kind.by_node else np.full(len(places), most)
    return bootstrap_t(unit_diagonal(cov)[0], df, n_boot, generator(rng))
