"""What a summary says about a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable

from .._estimators.estimate import Estimate, Splits
from .._estimators.specification import Specification
from .._inference.splits import FEW_SPLITS
from .._linalg import solve_psd
from .._messages import listing, plural
from .drawn import too_curved
from .estimands import ESTIMANDS
from .fitted import Fitted
from .iv import first_stage, wald_distribution
from .printing import figure, text_table, version_notes

#: Below this many nodes, simulated intervals were too short.
_FEW_NODES = 30
#: A jackknife standard error this many times the sandwich's is worth a note.
_NOTABLE = 1.1


def _fit_name(fitted: Fitted) -> str:
    """Name the model and the method, as in "Logit DML", without any kind of effects.

    It is part of a summary's title, and of the estimator's name in a regression table.
    """
    model = "ATT" if fitted.estimate.estimand == "att" else fitted.spec.title
    return model + fitted.method.suffix


def estimator_name(fitted: Fitted) -> str:
    """Name the results for a table: "Logit", "OLS DML", "ATT DML" or "Poisson DS elasticities"."""
    return _fit_name(fitted) + ESTIMANDS[fitted.estimate.estimand].suffix


def title(fitted: Fitted) -> str:
    """Title the summary, as in "Dyadic Logit DML Results" or "Dyadic Logit Average Effects"."""
    splits, subject = fitted.estimate.splits, ESTIMANDS[fitted.estimate.estimand].title
    return f"{splits.scheme.adjective if splits else 'Dyadic'} {_fit_name(fitted)} {subject}"


def facts(fitted: Fitted, outcome: str | None) -> list[tuple[str, str]]:
    """List the (label, value) pairs at the head of a summary. `outcome` renames the outcome."""
    estimate = fitted.estimate
    sample, fit = estimate.sample, estimate.regression
    left = [
        ("Dep. Variable:", outcome or sample.outcome),
        ("Model:", fitted.spec.title),
        ("Method:", fitted.method.label(fitted.spec, estimate)),
        ("Covariance Type:", estimate.inference.cov_type),
    ]
    right = [
        ("No. Observations:", f"{sample.nobs:,}"),
        ("Nodes:", f"{len(sample.node_labels):,}"),
        ("Pairs:", f"{sample.n_pairs:,}"),
        ("Dropped rows:", f"{sum(sample.dropped.values()):,}"),
    ]
    if splits := estimate.splits:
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
    elif estimate.selection:
        kept = estimate.selection.ever_kept.sum()
        left.append(("Always included:", f"{sample.n_always:,}"))
        right.append(("Selected controls:", f"{kept:,} of {sample.n_controls:,}"))
    else:
        right.append(("Controls:", f"{sample.n_controls + sample.n_always:,}"))
        if fit.rsquared is not None:
            left.append(("R-squared:", f"{fit.rsquared:.3f}"))
        elif fit.llf is not None:
            left.append(("Log-Likelihood:", f"{fit.llf:.6g}"))
        elif estimate.endogenous:
            left.append(("Endogenous:", str(len(estimate.endogenous))))
    return left + right


def _centre(estimate: Estimate) -> str:
    """Return the word for the centre of DML's splits: "median", if that is what the values are.

    Joint fits and combinations report no median of each parameter, so their summary says
    "estimate".
    """
    is_joint = estimate.selection and estimate.selection.joint
    return "estimate" if is_joint or "combinations" in str(estimate.estimand) else "median"


def loss_table(splits: Splits) -> pd.DataFrame:
    """Tabulate each equation's metric, its out-of-fold loss, and that of a constant if known."""
    frame = pd.DataFrame.from_dict(splits.losses, orient="index", columns=["metric", "loss"])
    if splits.constant_losses:  # Older files lack them, and keep the columns that they had.
        frame["constant_loss"] = pd.Series(splits.constant_losses, frame.index, float)
    return frame.rename_axis("equation")


def diagnostic_tables(estimate: Estimate) -> list[SimpleTable]:
    """Make the tables under the estimates: splits, nuisance fits, event times and first stage."""
    tables, splits, selection = {}, estimate.splits, estimate.selection
    if splits and splits.n_rep > 1:
        solved, centre = splits.split_params[~splits.failed], _centre(estimate)
        spread = {"min": solved.min(axis=0), centre: estimate.params, "max": solved.max(axis=0)}
        spread["std dev"] = solved.std(axis=0, ddof=min(len(solved) - 1, 1))
        tables["Over splits"] = pd.DataFrame(spread, index=estimate.names).map(figure)
    if selection and splits and splits.losses:
        counts = {name: f"{shares.sum():.1f}" for name, shares in selection.selected.items()}
        losses = loss_table(splits)
        columns = {
            "selected controls": [counts.get(name, "-") for name in losses.index],
            # The leading spaces keep the heads from reading as one phrase.
            " out-of-fold loss": losses["loss"].map(figure),
        }
        if splits.constant_losses:
            columns[" of a constant"] = losses["constant_loss"].map(figure)
        columns["metric"] = [f" {metric}" for metric in losses["metric"]]
        tables["Equation"] = pd.DataFrame(columns, losses.index)
    if estimate.staggered:
        labels, params, cov, *_ = estimate.staggered.averages["event"]
        columns = {"effect": params, "std err": np.sqrt(cov.diagonal())}
        tables["Since treatment"] = pd.DataFrame(columns, index=list(map(str, labels))).map(figure)
    if estimate.endogenous:
        stage, formats = first_stage(estimate), {"F": "{:.2f}", "df": "{:d}", "pvalue": "{:.3f}"}
        tables["First stage"] = stage.apply(lambda column: column.map(formats[column.name].format))
    return [text_table(frame, title) for title, frame in tables.items()]


def how_covariance_was_made(e: Estimate) -> str:
    """Write the summary's note on what the standard errors allow for."""
    if e.is_assumed:
        return "No estimated coefficient enters the change, so it is taken as known and not tested."
    is_partly_assumed = bool(e.scenario and e.scenario["moves_offset"])
    return _source_of_errors(e) + " The offset's effect is taken as known." * is_partly_assumed


def _source_of_errors(e: Estimate) -> str:
    """Say how the standard errors of a fit, or of what is derived from it, were computed."""
    if e.inference.pooled:
        text = (
            "Standard errors come from a dyadic jackknife, averaged over splits, and include the "
            f"noise that the splits leave in the {_centre(e)}."
        )
        if e.splits and e.splits.n_rep < FEW_SPLITS:
            text += " So few splits measure it poorly, and errors can be too small: raise n_rep."
        return text
    if e.splits is None:
        ways = (f"{name} ({count:,} clusters)" for name, count in e.inference.clusters.items())
        by = f" by {' and '.join(ways)}" * bool(e.inference.clusters)
        text = f"Standard errors {e.inference.covariance.description}{by}."
        if not e.inference.exact_jackknife:
            return text
        if e.estimand and e.regression.bias_corrected:
            return f"{text} It is exact for the coefficients, and linear in them for these values."
        return f"{text} It is exact: the model was fitted again without every node."
    text = f"Standard errors {e.splits.scheme.description}."
    if e.splits.n_rep > 1:
        return f"{text} They include the variation over splits, by the median rule."
    return text + " With one split they can be too small." * (not e.splits.scheme.scores_every_row)


def _estimand_notes(estimate: Estimate) -> Iterator[str]:
    """Yield the summary's notes on what the parameters are, if they are not plain coefficients."""
    if note := ESTIMANDS[estimate.estimand].note:
        by_group = estimate.overlap is not None and len(estimate.params) > 1
        yield note.removesuffix(".") + " of each group" * by_group + "."
    if columns := estimate.set_columns:
        yield (
            f"Every row has {', '.join(columns)} set to the value in the name. Any group of by= "
            "follows that in the name, and is of the rows as observed."
        )
    if study := estimate.staggered:
        has_earlier = study.comparison == "never" or estimate.anticipation > 0
        cohorts = study.averages["cohort"].labels
        if estimate.window and study.cells:
            cohorts = study.cells.cohort.tolist()
        yield (
            f"There are {study.n_cells:,} effects by cohort and period"
            f"{', counting those before treatment' * has_earlier}, in "
            f"{plural(len(set(cohorts)), 'cohort')}, against pairs that are "
            f"{study.comparison} treated."
            + f" {study.n_lost_cells:,} more have no estimate, and are left out."
            * bool(study.n_lost_cells)
        )
        if len(study.references) > 1:
            yield (
                f"The cohorts' reference periods differ, and are at {listing(study.references)} "
                "since treatment. An average at one of those times is of the other cohorts alone."
            )
    if estimate.window:
        first, last = estimate.window
        count = f" ({len(study.averages['cohort'].labels):,} of them)" if study else ""
        balance = f", in the cohorts that are seen throughout{count}" * estimate.balanced
        yield f"Averages are over the times from {first:g} to {last:g} since treatment{balance}."
    if estimate.anticipation:
        periods = plural(estimate.anticipation, "period")
        yield f"Anticipation is allowed for in {periods} before treatment, outside the average."
    if overlap := estimate.overlap:
        yield (
            f"Propensities are clipped at {overlap.clip:g}, which touched {overlap.n_clipped:,} of "
            f"the {overlap.propensities.sum():,} rows scored over all splits."
        )
    if overlap and len(estimate.params) > 1:
        contrasts = np.eye(len(estimate.params))[1:] - np.eye(len(estimate.params))[0]
        gaps, cov = contrasts @ estimate.params, contrasts @ estimate.inference.cov @ contrasts.T
        pvalue = wald_distribution(estimate, len(gaps)).sf(gaps @ solve_psd(cov, gaps))
        yield f"The test that all groups have one effect has a p-value of {pvalue:.3f}."


def _inference_notes(estimate: Estimate) -> Iterator[str]:
    """Yield the summary's notes on the standard errors and tests, and on when to doubt them."""
    inference, n_nodes = estimate.inference, len(estimate.sample.node_labels)
    yield how_covariance_was_made(estimate)
    if estimate.is_assumed:
        return
    if inference.draws is not None and len(inference.draws) > 1:
        yield (
            "Standard errors use the delta method. Intervals and p-values come from draws of the "
            f"coefficients, which cannot show a p-value under {1 / len(inference.draws):.1g}."
        )
    if np.isnan(inference.cov).any():
        yield "An average that rests on one node, pair or cluster has no standard error."
    if (jackknife := inference.jackknife_bse) is not None:
        is_larger = estimate.primary & ~(jackknife**2 <= _NOTABLE**2 * inference.cov.diagonal())
        names = estimate.names
        larger = [f"{figure(jackknife[k])} for {names[k]}" for k in np.flatnonzero(is_larger)]
        if len(larger) > 8:
            larger[8:] = [f"and more for {len(larger) - 8:,} others"]
        if larger:
            text = f"They may be too small: the node jackknife gives {', '.join(larger)}."
            yield f'{text} To report it, use cov_type="jackknife".'
    if curved := too_curved(estimate):
        yield (
            f"The standard errors of {listing(curved)} are too small, since these values "
            "bend in the coefficients. Report their intervals."
        )
    if inference.repaired:
        yield f'The covariance was indefinite and was mended (psd="{inference.psd}").'
    if df := inference.t_df:
        yield f"Tests and intervals use Student's t with {df:,} degrees of freedom."
    if inference.clusters:
        if (least := min(inference.clusters.values())) < _FEW_NODES:
            yield f"With only {least} clusters, the intervals may be too short."
    elif n_nodes < _FEW_NODES and not (inference.pooled or inference.covariance.small_sample):
        yield f"With only {n_nodes} nodes, the intervals may be too short."


def _learning_notes(estimate: Estimate, spec: Specification) -> Iterator[str]:
    """Yield the summary's notes on the learners and the sample splits, if the fit had any."""
    if (selection := estimate.selection) is None:
        return
    splits, learner = estimate.splits, f"Learner: {selection.learner}."
    verb = "solved" if splits else "given to the lassos"
    if selection.after_false_roots:
        yield "The fit was made again with joint=True, as the score had false roots."
    elif selection.joint:
        reason = "they are nearly collinear" if selection.joint_asked is None else "was asked"
        yield f"The targets were {verb} together (joint=True), as {reason}."
    elif len(spec.data.design.targets) > 1:
        yield f"The targets were {verb} one at a time."
    if splits is None:
        yield learner
        return
    form = f" Score: {splits.score}." * (spec.family.linear and spec.has_coefficients)
    yield f"{learner}{form}{'' if splits.center else ' Targets are not centred.'}"
    if splits.losses and not splits.constant_losses:
        yield "An earlier release saved these results, without the losses of a constant."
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
            "perfectly, and a small ridge term kept the fit finite. Such a fit can miss a few "
            "held-out rows so badly that they decide its loss."
        )


def _sample_notes(estimate: Estimate, spec: Specification) -> Iterator[str]:
    """Yield the summary's notes on the rows and columns that were used, and on fixed effects."""
    sample, fit = estimate.sample, estimate.regression
    has_dummies = bool(fit.node_effects) and spec.data.has_node_intercepts
    if sample.outcome_level is not None:
        yield f"The outcome is 1 where {sample.outcome} is {sample.outcome_level!r}."
    if sample.weighted:
        yield "Rows have sampling weights."
    for kind, column in spec.data.offset_sources.items():
        yield f"The {kind} is {column!r}." if column else f"An {kind} was given as values."
    if sample.dropped:
        yield f"Dropped rows: {', '.join(f'{n:,} {why}' for why, n in sample.dropped.items())}."
    if omitted := estimate.omitted:
        kinds = " or ".join(dict.fromkeys(omitted.values()))
        yield f"Left out {plural(len(omitted), kinds + ' column')}: {listing(omitted, 3)}."
    if sample.absorbed:
        yield f"Absorbed effects: {', '.join(sample.absorbed)}."
    if fit.bias_corrected:
        yield "The estimates are corrected for the bias that the effects cause."
    elif spec.family.binary and (fit.correctable or has_dummies):
        how = "absorb= with " * (not sample.absorbed) + "fit(bias_correction=True)"
        yield f"Fixed effects bias the coefficients away from zero. {how} corrects that."
    elif spec.family.binary and estimate.staggered:
        yield "With few periods, pair effects bias the coefficients away from zero."
    if fit.node_effects:
        kind = "node dummies" if has_dummies else "slopes for single nodes or pairs"
        yield f"The model has {len(fit.node_effects):,} {kind}, which are in `params`."


def notes(fitted: Fitted) -> list[str]:
    """List the sentences under the summary."""
    estimate, spec = fitted.estimate, fitted.spec
    on_estimates = [*_estimand_notes(estimate), *_inference_notes(estimate)]
    on_fit = [*_learning_notes(estimate, spec), *_sample_notes(estimate, spec)]
    return [*on_estimates, *on_fit, *version_notes(estimate.version)]
