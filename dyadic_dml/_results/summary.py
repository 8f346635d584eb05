"""What a summary says about a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._linalg import solve_psd
from .._messages import listing, plural
from .fitted import Fitted
from .iv import first_stage, wald_distribution
from .printing import figure, text_table

#: Below this many nodes, simulated intervals were too short.
_FEW_NODES = 30
#: A jackknife standard error this many times the sandwich's is worth a note.
_NOTABLE = 1.1
ESTIMANDS = {
    "average effects": "These are mean effects on the outcome's mean, in its own units.",
    "elasticities": "These are mean elasticities; for a discrete change, mean log ratios.",
    "ate": "The estimand is the treatment's mean effect on all pairs.",
    "att": "The estimand is the treatment's mean effect on the treated pairs.",
    "staggered": "The treatment's row is the treated rows' mean effect by cohort and period.",
    "by event": "These are means of the effects by cohort and period, by time since treatment.",
    "by cohort": "These are each cohort's mean effect over its treated periods.",
    "by time": "These are each period's mean effect over its treated cohorts.",
}
#: By estimand: what follows the estimator's name in a table, and in a summary's title.
_EFFECTS = {
    "average effects": (" effects", "Average Effects"),
    "elasticities": (" elasticities", "Elasticities"),
    "staggered": (" ETWFE", "Event Study"),
    "by event": (" ETWFE", "Effects by Time Since Treatment"),
    "by cohort": (" ETWFE", "Effects by Cohort"),
    "by time": (" ETWFE", "Effects by Period"),
}


def _fit_name(fitted: Fitted) -> str:
    return (
        "ATT" if fitted.estimate.estimand == "att" else fitted.spec.title
    ) + fitted.method.suffix


def estimator_name(fitted: Fitted) -> str:
    """Such as "Logit", "OLS DML", "ATT DML" or "Poisson DS elasticities"."""
    return _fit_name(fitted) + _EFFECTS.get(fitted.estimate.estimand or "", ("",))[0]


def title(fitted: Fitted) -> str:
    """Such as "Dyadic Logit DML Results" or "Dyadic Logit Average Effects"."""
    e = fitted.estimate
    subject = _EFFECTS.get(e.estimand or "", ("", "Results"))[1]
    return f"{e.splits.scheme.adjective if e.splits else 'Dyadic'} {_fit_name(fitted)} {subject}"


def facts(fitted: Fitted, outcome: str | None) -> list[tuple[str, str]]:
    """The head of the summary."""
    e, sample, fit = fitted.estimate, fitted.estimate.sample, fitted.estimate.regression
    left = [
        ("Dep. Variable:", outcome or sample.outcome),
        ("Model:", fitted.spec.title),
        ("Method:", fitted.method.label(fitted.spec, e)),
        ("Covariance Type:", e.inference.cov_type),
    ]
    right = [
        ("No. Observations:", f"{sample.nobs:,}"),
        ("Nodes:", f"{len(sample.node_labels):,}"),
        ("Pairs:", f"{sample.n_pairs:,}"),
        ("Dropped rows:", f"{sum(sample.dropped.values()):,}"),
    ]
    if splits := e.splits:
        left += [
            ("Cross-fitting:", splits.crossfit),
            ("Folds:", f"{splits.n_folds}{' (given)' * splits.own_folds}"),
            ("Repetitions:", str(splits.n_rep)),
        ]
        right += [
            ("Candidate controls:", f"{sample.n_controls:,}"),
            ("Unpenalised controls:", f"{sample.n_always:,}"),
            ("Seed:", splits.seed),
        ]
    elif e.selection:
        kept = e.selection.ever_kept.sum()
        left.append(("Always included:", f"{sample.n_always:,}"))
        right.append(("Selected controls:", f"{kept:,} of {sample.n_controls:,}"))
    else:
        right.append(("Controls:", f"{sample.n_controls + sample.n_always:,}"))
        if fit.rsquared is not None:
            left.append(("R-squared:", f"{fit.rsquared:.3f}"))
        elif fit.llf is not None:
            left.append(("Log-Likelihood:", f"{fit.llf:.6g}"))
        elif e.endogenous:
            left.append(("Endogenous:", str(len(e.endogenous))))
    return left + right


def _centre(e: Estimate) -> str:
    """What the estimate is of the splits' estimates."""
    return "estimate" if e.selection and e.selection.joint else "median"


def _diagnostics(e: Estimate) -> dict[str, pd.DataFrame]:
    """Further tables, as text, by title."""
    tables = {}
    if e.splits and e.splits.n_rep > 1:
        good = e.splits.split_params[~e.splits.failed]
        spread = {"min": good.min(axis=0), _centre(e): e.params, "max": good.max(axis=0)}
        spread["std dev"] = good.std(axis=0, ddof=min(len(good) - 1, 1))
        tables["Over splits"] = pd.DataFrame(spread, index=e.names).map(figure)
    if e.selection and e.splits and e.splits.losses:
        counts = {name: f"{shares.sum():.1f}" for name, shares in e.selection.selected.items()}
        rows = {
            name: [counts.get(name, "-"), figure(loss), kind]
            for name, (kind, loss) in e.splits.losses.items()
        }
        heads = ["selected controls", "out-of-fold loss", "metric"]
        tables["Equation"] = pd.DataFrame.from_dict(rows, orient="index", columns=heads)
    if e.staggered:
        labels, params, cov, _ = e.staggered.averages["event"]
        columns = {"effect": params, "std err": np.sqrt(cov.diagonal())}
        tables["Since treatment"] = pd.DataFrame(columns, index=list(map(str, labels))).map(figure)
    if e.endogenous:
        stage = first_stage(e)
        formats = {"F": "{:.2f}", "df": "{:d}", "pvalue": "{:.3f}"}
        tables["First stage"] = pd.DataFrame(
            {k: stage[k].map(f.format) for k, f in formats.items()}
        )
    return tables


def diagnostic_tables(estimate: Estimate) -> list[SimpleTable]:
    return [text_table(frame, title) for title, frame in _diagnostics(estimate).items()]


def _how_covariance_was_made(e: Estimate) -> str:
    if e.inference.pooled:
        return (
            "Standard errors come from a dyadic jackknife, averaged over splits, and include the "
            f"noise that the splits leave in the {_centre(e)}."
        )
    if e.splits is None:
        ways = (f"{name} ({count:,} clusters)" for name, count in e.inference.clusters.items())
        by = f" by {' and '.join(ways)}" * bool(e.inference.clusters)
        return f"Standard errors {e.inference.covariance.description}{by}."
    text = f"Standard errors {e.splits.scheme.description}."
    if e.splits.n_rep > 1:
        return f"{text} They include the variation over splits, by the median rule."
    return text + " With one split they can be too small." * (not e.splits.scheme.scores_every_row)


def _jackknife_note(e: Estimate) -> list[str]:
    if (bse := e.inference.jackknife_bse) is None:
        return []
    larger = e.primary & ~(bse**2 <= _NOTABLE**2 * e.inference.cov.diagonal())
    found = [f"{figure(bse[k])} for {e.names[k]}" for k in np.flatnonzero(larger)]
    if len(found) > 8:
        found[8:] = [f"and more for {len(found) - 8:,} others"]
    text = f"They may be too small: the node jackknife gives {', '.join(found)}."
    return [f'{text} To report it, use cov_type="jackknife".'] if found else []


def _estimand_notes(e: Estimate) -> Iterator[str]:
    if e.estimand is not None:
        by_group = e.overlap is not None and len(e.params) > 1
        yield ESTIMANDS[e.estimand].removesuffix(".") + " of each group" * by_group + "."
    if study := e.staggered:
        yield (
            f"There are {study.n_cells:,} effects by cohort and period"
            f"{', counting those before treatment' * (study.comparison == 'never')}, in "
            f"{plural(len(study.averages['cohort'].labels), 'cohort')}, against pairs that are "
            f"{study.comparison} treated."
            + f" {study.n_lost_cells:,} more have no estimate, and are left out."
            * bool(study.n_lost_cells)
        )
    if np.isnan(e.inference.cov).any():
        yield "An average that rests on one node, pair or cluster has no standard error."
    if overlap := e.overlap:
        yield (
            f"Propensities are clipped at {overlap.clip:g}, which touched {overlap.n_clipped:,} of "
            f"the {overlap.propensities.sum():,} rows scored over all splits."
        )
    if overlap and len(e.params) > 1:
        contrasts = np.eye(len(e.params))[1:] - np.eye(len(e.params))[0]
        gaps, cov = contrasts @ e.params, contrasts @ e.inference.cov @ contrasts.T
        pvalue = wald_distribution(e, len(gaps)).sf(gaps @ solve_psd(cov, gaps))
        yield f"The test that all groups have one effect has a p-value of {pvalue:.3f}."


def _inference_notes(e: Estimate) -> Iterator[str]:
    inference, n_nodes = e.inference, len(e.sample.node_labels)
    yield _how_covariance_was_made(e)
    yield from _jackknife_note(e)
    if inference.repaired:
        yield f'The covariance was indefinite and was mended (psd="{inference.psd}").'
    if df := inference.t_df:
        yield f"Tests and intervals use Student's t with {df:,} degrees of freedom."
    if inference.clusters:
        if (least := min(inference.clusters.values())) < _FEW_NODES:
            yield f"With only {least} clusters, the intervals may be too short."
    elif n_nodes < _FEW_NODES and not (inference.pooled or inference.covariance.small_sample):
        yield f"With only {n_nodes} nodes, the intervals may be too short."


def _joint_note(e: Estimate, spec: Specification) -> Iterator[str]:
    if e.selection is None:
        return
    verb = "solved" if e.splits else "given to the lassos"
    if e.selection.joint:
        reason = "they are nearly collinear" if e.selection.joint_asked is None else "was asked"
        yield f"The targets were {verb} together (joint=True), as {reason}."
    elif len(spec.data.design.targets) > 1:
        yield f"The targets were {verb} one at a time (joint=False)."


def _learning_notes(e: Estimate, spec: Specification) -> Iterator[str]:
    splits, learner = e.splits, f"Learner: {e.selection and e.selection.learner}."
    yield from _joint_note(e, spec)
    if splits is None:
        yield from [learner] * e.selects
        return
    form = f" Score: {splits.score}." * (spec.family.linear and spec.has_coefficients)
    yield f"{learner}{form}{'' if splits.center else ' Targets are not centred.'}"
    if splits.failed.any():
        yield f"{plural(int(splits.failed.sum()), 'split')} gave no estimate."
    for name, count in splits.no_root.items():
        yield (
            f"For {name}, the paper's score had no clear root in {plural(count, 'split')}, where "
            "its monotone form was solved."
        )
    if splits.n_stabilised:
        yield (
            f"In {plural(splits.n_stabilised, 'nuisance fit')} some training rows were predicted "
            "perfectly, and a small ridge term kept the fit finite."
        )


def _sample_notes(e: Estimate, spec: Specification) -> Iterator[str]:
    sample, fit = e.sample, e.regression
    has_dummies = bool(fit.node_effects) and spec.data.has_node_intercepts
    if sample.outcome_level is not None:
        yield f"The outcome is 1 where {sample.outcome} is {sample.outcome_level!r}."
    if sample.weighted:
        yield "Rows have sampling weights."
    if sample.dropped:
        yield f"Dropped rows: {', '.join(f'{n:,} {why}' for why, n in sample.dropped.items())}."
    if e.omitted:
        kinds = " or ".join(dict.fromkeys(e.omitted.values()))
        yield f"Left out {plural(len(e.omitted), kinds + ' column')}: {listing(e.omitted, 3)}."
    if sample.absorbed:
        yield f"Absorbed effects: {', '.join(sample.absorbed)}."
    if fit.bias_corrected:
        yield "The estimates are corrected for the bias that the effects cause."
    elif spec.family.binary and (fit.correctable or has_dummies):
        how = "absorb= with " * (not sample.absorbed) + "fit(bias_correction=True)"
        yield f"Fixed effects bias the coefficients away from zero. {how} corrects that."
    elif spec.family.binary and e.staggered:
        yield "With few periods, pair effects bias the coefficients away from zero."
    if fit.node_effects:
        kind = "node dummies" if has_dummies else "slopes for single nodes or pairs"
        yield f"The model has {len(fit.node_effects):,} {kind}, which are in `params`."


def notes(fitted: Fitted) -> list[str]:
    """The sentences under the summary."""
    e, spec = fitted.estimate, fitted.spec
    return [
        *_estimand_notes(e),
        *_inference_notes(e),
        *_learning_notes(e, spec),
        *_sample_notes(e, spec),
    ]
