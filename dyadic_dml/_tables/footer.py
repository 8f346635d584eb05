"""The built-in rows under the coefficients."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from .._crossfit.schemes import SCHEMES
from .._estimators.estimate import Estimate
from .._estimators.options import Options
from .._inference.covariances import COVARIANCES
from .._messages import check_choice
from .._postestimation.reset import why_no_reset
from .._results.fitted import fitted_of
from ..exceptions import EstimationError, SpecificationError
from .effects import absorbed_groups, effects_of, has_node_dummies, has_node_effects, title_of
from .estimates import attribute
from .layout import Cell, Figure, Row, Text
from .rounding import to_scale
from .settings import Fingerprint, Phrase, Variable, settings_of
from .stock_statistics import stock_statistic
from .terms import label_of


class FooterRow(NamedTuple):
    """A built-in row: its title, where its values come from, and when it shows by default."""

    title: str
    #: "result" and "count" rows are read by `read`, which by default takes the result's attribute
    #: of the row's name. "setting" rows are entries of `settings_of`.
    source: Literal["result", "count", "setting"] = "result"
    #: "if used": some column has a value other than `usual`. "if mixed": columns differ in it.
    #: "if needed": it tells apart two columns whose footers are otherwise the same.
    shown: Literal["if used", "if mixed", "if needed", "on request"] = "if used"
    usual: Any = None


#: Every built-in row, by the name that ``footer=`` takes, in the default order.
ROWS = {
    "percent_change": FooterRow("Percent change in", "setting"),
    "changed": FooterRow("Changed", "setting"),
    "cross_section": FooterRow("Cross-section", "setting"),
    "elasticity": FooterRow("Trade elasticity", "setting"),
    "deficits": FooterRow("Deficits", "setting", usual="Additive"),
    "baseline": FooterRow("Baseline flows", "setting", usual="Observed"),
    "depvar": FooterRow("Dependent variable"),
    "estimator": FooterRow("Estimator"),
    "cov_type": FooterRow("Standard errors"),
    "crossfit": FooterRow("Cross-fitting"),
    "n_folds": FooterRow("Folds", "count"),
    "n_rep": FooterRow("Repetitions", "count"),
    "n_controls": FooterRow("Controls", "count", usual=0),
    "bias_correction": FooterRow("Bias correction", "setting", usual=False),
    "comparison": FooterRow("Comparison group", "setting"),
    "window": FooterRow("Event window", "setting"),
    "balanced": FooterRow("Balanced cohorts", "setting", usual=False),
    "anticipation": FooterRow("Periods of anticipation", "setting", usual=0),
    "instruments": FooterRow("Instruments", "setting"),
    "weights": FooterRow("Weights", "setting", usual=False),
    "offset": FooterRow("Offset", "setting", usual=False),
    "exposure": FooterRow("Exposure", "setting", usual=False),
    "n_always": FooterRow("Always included", "setting", usual=0),
    "learner": FooterRow("Learner", "setting", usual="PostLasso"),
    "score": FooterRow("Score", "setting", usual=Options.score),
    "center": FooterRow("Targets centred", "setting", usual=Options.center),
    "joint": FooterRow("Targets fitted jointly", "setting", usual=False),
    "clip": FooterRow("Propensities clipped at", "setting"),
    "psd": FooterRow("If indefinite", "setting", usual=Options.psd),
    "confounder": FooterRow("Confounder", "setting"),
    "node_effects": FooterRow("Node fixed effects"),
    "absorbed": FooterRow(""),  # This stands for one row for each set of absorbed effects.
    "nobs": FooterRow("Observations", "count"),
    "n_pairs": FooterRow("Pairs", "count", "on request"),
    "n_nodes": FooterRow("Nodes", "count"),
    "n_clusters": FooterRow("Clusters", shown="on request"),
    "rsquared": FooterRow("R²"),
    "rsquared_adj": FooterRow("Adjusted R²", shown="on request"),
    "rsquared_within": FooterRow("Within R²", shown="on request"),
    "prsquared": FooterRow("Pseudo R²", shown="on request"),
    "llf": FooterRow("Log-likelihood", shown="on request"),
    "deviance": FooterRow("Deviance", shown="on request"),
    "aic": FooterRow("AIC", shown="on request"),
    "bic": FooterRow("BIC", shown="on request"),
    "first_stage_f": FooterRow("First-stage F", shown="on request"),
    "reset": FooterRow("RESET p-value", shown="on request"),
    "estimand": FooterRow("Estimand", "setting", "if mixed"),
    "period_length": FooterRow("Event time per period", "setting", "if mixed"),
    "distribution": FooterRow("Tests", "setting", "if needed"),
    "seed": FooterRow("Seed", "setting", "if needed"),
    "tuning": FooterRow("Settings", "setting", "if needed"),
    "sample": FooterRow("Sample", "setting", "if needed"),
    "control_set": FooterRow("Set of controls", "setting", "if needed"),
    "instrument_set": FooterRow("Set of instruments", "setting", "if needed"),
    "weight_set": FooterRow("Set of weights", "setting", "if needed"),
    "offset_set": FooterRow("Set of offsets", "setting", "if needed"),
    "cluster_set": FooterRow("Set of clusters", "setting", "if needed"),
    "fold_set": FooterRow("Set of folds", "setting", "if needed"),
    "policy": FooterRow("Policy", "setting", "if needed"),
}
#: A GLM with one of these families and links is named by its family alone.
_USUAL_LINKS = {("Gaussian", "identity"), ("Binomial", "logit"), ("Poisson", "log")}


def builtin_rows(
    results: Sequence[Any],
    heads: Sequence[Any],
    names: Sequence[str] | None,
    labels: Mapping[str, Text],
    digits: int,
) -> list[Row]:
    """Lay out the footer rows in `names`, or with None those that these results call for.

    `heads` names the columns in messages. `labels` has the user's text for rows, outcomes and
    effects. A row that is asked for by name, and that no result has, is refused.
    """
    settings, rows = list(map(settings_of, results)), list[Row]()
    for name in [n for n in ROWS if ROWS[n].shown != "on request"] if names is None else names:
        check_choice("footer", name, list(ROWS))
        if name == "absorbed":
            rows += _absorbed_rows(results, labels, required=names is not None)
            continue
        if ROWS[name].source == "setting":
            values = [by_row.get(name) for by_row in settings]
        else:
            values = [_read_column(k, heads[k], result, name) for k, result in enumerate(results)]
        if names is None and not _is_shown(name, values, results, rows):
            continue
        if all(value is None for value in values):
            raise SpecificationError(f"footer: none of the results has {name!r}. Leave it out.")
        if name == "reset":  # A tiny p-value prints as 0.000, since its digits mean nothing.
            values = [value and round(value, digits) for value in values]
        # Distinct fingerprints print as A, B, ..., Z, AA, BB, and so on.
        distinct: Any = dict.fromkeys(value for value in values if isinstance(value, Fingerprint))
        letters = {key: chr(ord("A") + k % 26) * (1 + k // 26) for k, key in enumerate(distinct)}
        if name == "depvar":
            values = [value and Phrase([Variable(value)]) for value in values]
        cells = tuple(
            _labelled(v, labels) if isinstance(v, Phrase) else cell(letters.get(v, v), digits)
            for v in values
        )
        rows.append(Row(labels.get(name, Text.of(ROWS[name].title)), cells))
    return rows


def names_in_footer(result: Any, labels: Mapping[str, Text]) -> list[str]:
    """List a result's outcome, and those of its footer's other variables that have `labels`.

    The rest are left out, so that a spare label is not refused as a misspelling of an offset.
    """
    phrases = (value for value in settings_of(result).values() if isinstance(value, Phrase))
    names = [piece for phrase in phrases for piece in phrase if isinstance(piece, Variable)]
    return list(filter(None, [read(result, "depvar"), *(str(n) for n in names if n in labels)]))


def _labelled(phrase: Phrase, labels: Mapping[str, Text]) -> Text:
    """Print a phrase, with the user's `labels` for its variables."""
    pieces = (label_of(str(p), labels) if isinstance(p, Variable) else Text.of(p) for p in phrase)
    return sum(pieces, Text())


def _read_column(place: int, head: Any, result: Any, name: str) -> Any:
    """Read the footer row `name` for the column at `place`, and name that column in any refusal."""
    try:
        return read(result, name)
    except SpecificationError as error:
        raise SpecificationError(
            f"footer: {name!r} cannot be computed for column {place + 1}, {head!r}. {error}"
        ) from error


def _is_shown(name: str, values: list[Any], results: Sequence[Any], above: list[Row]) -> bool:
    """Decide whether the row `name` belongs in the default footer.

    `values` has its value for each result, or None, and `above` the footer's rows so far.
    """
    if name == "node_effects":
        return any(map(has_node_dummies, results))  # Absorbed effects have rows of their own.
    if ROWS[name].shown == "if mixed":
        return len(set(values) - {None}) > 1
    if ROWS[name].shown == "if needed":
        # The row is needed if two columns have the same footer so far, but different values.
        footers = [tuple(row.cells[k] for row in above) for k in range(len(values))]
        distinct = {(footers[k], value) for k, value in enumerate(values) if value is not None}
        return len(distinct) > len({footer for footer, _ in distinct})
    return any(value not in (None, ROWS[name].usual) for value in values)


def _absorbed_rows(results: Sequence[Any], labels: Mapping[str, Text], required: bool) -> list[Row]:
    """Make a row for each set of effects that some model absorbs, with Yes or No for every model.

    A cell is blank if it cannot be told whether the model holds the effects. If the rows are
    `required` and no model absorbs anything, that is an error.
    """
    groups = absorbed_groups(results, labels)
    if required and not groups:
        raise SpecificationError("footer: none of the results has 'absorbed'. Leave it out.")
    models, rows = list(map(effects_of, results)) if groups else [], []
    for group in groups:
        name = next((effects.name for effects in group if effects.name in labels), group[0].name)
        title = title_of(name, labels)
        # A Yes for any of the row's sets outweighs the rest, and a doubt outweighs a No.
        answers = [{model.spans(effects) for effects in group} for model in models]
        verdicts = (max(answer, key=[False, None, True].index) for answer in answers)
        rows.append(Row(title, tuple(cell(verdict, 0) for verdict in verdicts)))
    return rows


def cell(value: Any, digits: int, escape: bool = True) -> Cell:
    """Print a footer value: a blank if it is missing, Yes or No, a number, or else its text."""
    if _is_missing(value):
        return Text()
    if isinstance(value, bool | np.bool_):
        return Text.of("Yes" if value else "No")
    if isinstance(value, Integral):
        return Figure(f"{int(value):,}")
    if isinstance(value, Real):
        return Figure(to_scale(float(value), float(value), digits))
    return Text.of(value, escape)


def read(result: Any, name: str) -> Any:
    """Return a result's value for the footer row `name`, or None if it has none.

    Apart from the special cases here, that is the result's attribute of the same name. If a
    statsmodels result has none, the statistic is computed where it is defined.
    """
    model, fitted = attribute(result, "model"), fitted_of(result)
    if name == "depvar":
        endog = attribute(model, "endog_names")
        # A binomial model of a two-level outcome lists both columns, and explains the first.
        endog = endog[0] if isinstance(endog, list | tuple) else endog
        return None if endog is None else str(endog)
    if name == "estimator" and not isinstance(attribute(result, name), str):
        return None if model is None else _estimator_name(model)
    if name == "cov_type" and type(model).__name__ == "QuantReg":
        return "Kernel"  # It reports "nonrobust" even for its robust covariance.
    if name == "cov_type" and fitted and fitted.estimate.is_assumed:
        return "None: assumed"
    if name == "cov_type" and fitted and fitted.estimate.inference.clusters:
        return f"By {' and '.join(fitted.estimate.inference.clusters)}"
    if name == "cov_type" and fitted and _is_exact_by_choice(fitted.estimate):
        return "Exact jackknife"
    if name == "bic" and attribute(result, "bic_llf") is not None:
        return result.bic_llf  # A GLM's `bic` can be deviance-based, unlike other models'.
    if name == "first_stage_f":
        return result.first_stage["F"].min() if fitted and fitted.estimate.endogenous else None
    if name == "n_clusters":
        return _count_clusters(result)
    if name == "reset" and fitted:
        with suppress(EstimationError):  # A saturated model has no test either.
            return None if why_no_reset(fitted.estimate) else float(result.reset_test().pvalue)
        return None
    if name == "node_effects":
        return has_node_effects(result)
    if _is_missing(value := attribute(result, name)):
        return None if fitted else stock_statistic(result, name)
    if name == "cov_type" and value == "robust":  # Other packages have this value.
        return "Robust"
    if name in ("cov_type", "crossfit"):
        registry = COVARIANCES if name == "cov_type" else SCHEMES
        return registry[value].label if value in registry else value
    return int(value) if ROWS[name].source == "count" and float(value).is_integer() else value


def _is_exact_by_choice(estimate: Estimate) -> bool:
    """Tell whether a fit asked for the exact jackknife. An event study has no other."""
    return estimate.inference.exact_jackknife and estimate.compared_with is None


def _count_clusters(result: Any) -> int | str | None:
    """Count the clusters behind a result's errors, or return None if its rows count as independent.

    Dyadic errors have a cluster for each node. Several ways give text, such as "69 and 6". The
    count is printed in the table's footer.
    """
    if (fitted := fitted_of(result)) is None:
        groups = attribute(result, "n_groups")  # statsmodels has a tuple for two ways.
        model = attribute(result, "model")  # A mixed model and a GEE count their own groups.
        if groups is None:
            groups = attribute(model, "n_groups") or attribute(model, "num_group")
        if attribute(result, "cov_type") in COVARIANCES:  # As after `with_dyadic_cov`.
            groups = attribute(result, "n_nodes") or groups
        if groups is None and attribute(result, "cov_type") == "cluster":
            # `get_robustcov_results` keeps the groups, with a column for each way, and no count.
            ways = np.asarray((attribute(result, "cov_kwds") or {}).get("groups", [])).T
            groups = [len(pd.unique(way)) for way in np.atleast_2d(ways) if len(way)]
        counts = [] if groups is None else np.ravel(groups).tolist()
    elif (inference := fitted.estimate.inference).clusters:
        counts = list(inference.clusters.values())
    elif inference.covariance.by_node:
        counts = [result.n_nodes]
    else:
        by_pair = inference.covariance.clusters_of(fitted.spec.data.design)
        counts = [result.n_pairs] if by_pair else []
    return counts[0] if len(counts) == 1 else " and ".join(f"{n:,}" for n in counts) or None


def _estimator_name(model: Any) -> str:
    """Name another package's model by its class, and a GLM or GEE as in "Binomial GLM (probit)".

    The name is printed in the footer's row "Estimator".
    """
    name, family = type(model).__name__, attribute(model, "family")
    if name not in ("GLM", "GEE") or family is None:
        return name
    kind, link = type(family).__name__, type(family.link).__name__.lower()
    return f"{kind} {name}" if (kind, link) in _USUAL_LINKS else f"{kind} {name} ({link})"


def _is_missing(value: Any) -> bool:
    """Tell whether a value is None, NaN or another of pandas' missing scalars.

    Such a value leaves its cell of the table's footer blank.
    """
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))
