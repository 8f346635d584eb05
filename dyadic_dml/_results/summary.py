"""What a summary says about a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from .._estimators.estimate import Estimate
from .._linalg import solve_psd
from .._messages import listing, plural
from .iv import first_stage, wald_distribution
from .printing import figure, text_table

#: Below this many nodes, simulated intervals were too short.
_FEW_NODES = 30
#: A jackknife error this many times the sandwich's is worth a note.
_NOTABLE = 1.1
_ERRORS = {
    "dyadic": "allow for dependence between all rows that share a node (dyadic clustering)",
    "jackknife": "come from leaving out each node in turn (a dyadic jackknife)",
    "node": "are clustered by node, which counts each pair twice and is conservative",
    "pair": "are clustered by pair. They ignore dependence between pairs that share a node",
    "HC0": "treat rows as independent. They ignore dependence between pairs that share a node",
    "nonrobust": "treat rows as independent and the model's variance as correct",
}
_ESTIMANDS = {
    "average effects": "These are mean effects on the outcome's mean, in its own units.",
    "elasticities": "These are mean elasticities; for a discrete change, mean log ratios.",
    "ate": "The estimand is the treatment's mean effect on all pairs.",
    "att": "The estimand is the treatment's mean effect on the treated pairs.",
}
_EFFECTS = {"average effects": " effects", "elasticities": " elasticities"}
_SCHEMES = {
    "within": "are the dyadic errors of Chiang, Ma, Rodrigue and Sasaki",
    "all": "come from a leave-one-node-out jackknife, with every pair scored",
    "iid": _ERRORS["HC0"],
}


def estimator_name(estimate: Estimate, model: str) -> str:
    """Such as "Logit", "OLS DML", "ATT DML" or "Poisson DS elasticities"."""
    name = "ATT" if estimate.estimand == "att" else model
    method = {"dml": " DML", "double-selection": " DS"}.get(estimate.method, "")
    return name + method + _EFFECTS.get(estimate.estimand or "", "")


def subject(estimate: Estimate, model: str) -> str:
    """Such as "Logit DML Results" or "Logit Average Effects"."""
    if estimate.estimand in _EFFECTS:
        fit = estimator_name(replace(estimate, estimand=None), model)
        return f"{fit} {str(estimate.estimand).title()}"
    return f"{estimator_name(estimate, model)} Results"


def facts(estimate: Estimate, model: str) -> list[tuple[str, str]]:
    """The head of the summary."""
    e = estimate
    if e.method == "dml":
        method = "conventional DML" if e.crossfit == "iid" else "dyadic DML"
    elif e.method == "double-selection":
        method = "double selection"
    else:
        method = {"OLS": "OLS", "IV": "2SLS", "Poisson": "PPML"}.get(model, "MLE")
    left = [
        ("Dep. Variable:", e.outcome),
        ("Model:", model),
        ("Method:", method),
        ("Covariance Type:", e.cov_type),
    ]
    right = [
        ("No. Observations:", f"{e.nobs:,}"),
        ("Nodes:", f"{len(e.node_labels):,}"),
        ("Pairs:", f"{e.n_pairs:,}"),
        ("Dropped rows:", f"{sum(e.dropped.values()):,}"),
    ]
    if e.method == "dml":
        left += [
            ("Cross-fitting:", str(e.crossfit)),
            ("Folds:", f"{e.n_folds}{' (given)' * e.own_folds}"),
            ("Repetitions:", str(e.n_rep)),
        ]
        right += [
            ("Candidate controls:", f"{e.n_controls:,}"),
            ("Unpenalised controls:", f"{e.n_always:,}"),
            ("Seed:", str(e.seed)),
        ]
    elif e.method == "double-selection":
        kept = np.any(list(e.selected.values()), axis=0).sum()
        left.append(("Always included:", f"{e.n_always:,}"))
        right.append(("Selected controls:", f"{kept:,} of {e.n_controls:,}"))
    else:
        right.append(("Controls:", f"{e.n_controls + e.n_always:,}"))
        if e.rsquared is not None:
            left.append(("R-squared:", f"{e.rsquared:.3f}"))
        elif e.llf is not None:
            left.append(("Log-Likelihood:", f"{e.llf:.6g}"))
        elif e.endogenous:
            left.append(("Endogenous:", str(len(e.endogenous))))
    return left + right


def _diagnostics(estimate: Estimate) -> dict[str, pd.DataFrame]:
    """Further tables, as text, by title."""
    e, tables = estimate, {}
    if e.split_params is not None and len(e.split_params) > 1:
        good = e.split_params[~np.isnan(e.split_params[:, 0])]
        spread = {"min": good.min(axis=0), "median": e.params, "max": good.max(axis=0)}
        spread["std dev"] = good.std(axis=0, ddof=min(len(good) - 1, 1))
        tables["Over splits"] = pd.DataFrame(spread, index=e.names).map(figure)
    if e.losses:
        rows = {
            name: [
                f"{e.selected[name].sum():.1f}" if name in e.selected else "-",
                figure(loss),
                kind,
            ]
            for name, (kind, loss) in e.losses.items()
        }
        heads = ["selected controls", "out-of-fold loss", "metric"]
        tables["Equation"] = pd.DataFrame.from_dict(rows, orient="index", columns=heads)
    if e.endogenous:
        stage = first_stage(e)
        formats = {"F": "{:.2f}", "df": "{:d}", "pvalue": "{:.3f}"}
        tables["First stage"] = pd.DataFrame(
            {k: stage[k].map(f.format) for k, f in formats.items()}
        )
    return tables


def diagnostic_tables(estimate: Estimate) -> list[SimpleTable]:
    return [text_table(frame, title) for title, frame in _diagnostics(estimate).items()]


def _how_errors_were_made(e: Estimate) -> str:
    if e.pooled:
        return (
            "Standard errors come from a dyadic jackknife, averaged over splits, and include the "
            "noise that the splits leave in the median."
        )
    text = f"Standard errors {_ERRORS[e.cov_type] if e.crossfit is None else _SCHEMES[e.crossfit]}."
    if e.n_rep and e.n_rep > 1:
        return f"{text} They include the variation over splits, by the median rule."
    return text + " With one split they can be too small." * (e.crossfit == "within")


def _jackknife_note(e: Estimate) -> list[str]:
    if e.jackknife_bse is None:
        return []
    larger = e.primary & ~(e.jackknife_bse**2 <= _NOTABLE**2 * e.cov.diagonal())
    found = [f"{figure(e.jackknife_bse[k])} for {e.names[k]}" for k in np.flatnonzero(larger)]
    if len(found) > 8:
        found[8:] = [f"and more for {len(found) - 8:,} others"]
    text = f"They may be too small: the node jackknife gives {', '.join(found)}."
    return [f'{text} To report it, use cov_type="jackknife".'] if found else []


def _estimand_notes(e: Estimate) -> list[str]:
    if e.estimand is None:
        return []
    out = [_ESTIMANDS[e.estimand]]
    if e.propensities is not None:
        out.append(
            f"Propensities are clipped at {e.clip:g}, which touched {e.n_clipped:,} of the "
            f"{e.propensities.sum():,} rows scored over all splits."
        )
        if len(e.params) > 1:
            contrasts = np.eye(len(e.params))[1:] - np.eye(len(e.params))[0]
            gaps, df = contrasts @ e.params, len(contrasts)
            pvalue = wald_distribution(e, df).sf(
                gaps @ solve_psd(contrasts @ e.cov @ contrasts.T, gaps)
            )
            out.append(f"The test that all groups have one effect has a p-value of {pvalue:.3f}.")
    return out


def notes(estimate: Estimate, model: str) -> list[str]:
    """The sentences under the summary."""
    e, n_nodes = estimate, len(estimate.node_labels)
    out = [*_estimand_notes(e), _how_errors_were_made(e), *_jackknife_note(e)]
    if e.repaired:
        out.append(f'The covariance was indefinite and was mended (psd="{e.psd}").')
    if e.use_t:
        out.append(
            f"Tests and intervals use Student's t with {e.df_inference:,} degrees of freedom."
        )
    if n_nodes < _FEW_NODES and not (e.pooled or e.cov_type == "jackknife"):
        out.append(f"With only {n_nodes} nodes, the intervals may be too short.")
    if e.method == "double-selection":
        out.append(f"Learner: {e.learner}.")
    if e.method == "dml":
        form = f" Score: {e.score}." if model in ("OLS", "IV") else ""
        out.append(f"Learner: {e.learner}.{form}{'' if e.center else ' Targets are not centred.'}")
    if e.split_params is not None and (failed := int(np.isnan(e.split_params[:, 0]).sum())):
        out.append(f"{plural(failed, 'split')} gave no estimate.")
    for name, count in e.no_root.items():
        out.append(
            f"For {name}, the paper's score had no clear root in {plural(count, 'split')}, where "
            "its monotone form was solved."
        )
    if e.n_stabilised:
        out.append(
            f"In {plural(e.n_stabilised, 'nuisance fit')} some training rows were predicted "
            "perfectly, and a small ridge term kept the fit finite."
        )
    if e.outcome_level is not None:
        out.append(f"The outcome is 1 where {e.outcome} is {e.outcome_level!r}.")
    if e.weighted:
        out.append("Rows have sampling weights.")
    if e.dropped:
        out.append(f"Dropped rows: {', '.join(f'{n:,} {why}' for why, n in e.dropped.items())}.")
    if e.omitted:
        kinds = " or ".join(dict.fromkeys(e.omitted.values()))
        out.append(
            f"Left out {plural(len(e.omitted), kinds + ' column')}: {listing(e.omitted, 3)}."
        )
    if e.absorbed:
        out.append(f"Absorbed effects: {', '.join(e.absorbed)}.")
    if e.bias_corrected:
        out.append("The estimates are corrected for the bias that the effects cause.")
    elif model in ("Logit", "Probit") and (e.correctable or e.node_effects):
        how = (
            "fit(bias_correction=True)" if e.absorbed else "absorb= with fit(bias_correction=True)"
        )
        out.append(f"Fixed effects bias the coefficients away from zero. {how} corrects that.")
    if e.node_effects:
        out.append(f"The model has {len(e.node_effects):,} node dummies, which are in `params`.")
    return out
