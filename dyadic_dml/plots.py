"""Diagnostic plots. Each draws on `ax` (a new figure if None) and returns it.

The numbers behind them are frames: :func:`coefficient_frame`, and the results' ``splits``,
``node_influence`` and ``selected``.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pandas.api import types

from ._estimators.event_window import in_window
from ._estimators.labels import label_text
from ._messages import check_choice, check_count, check_level, plural
from ._postestimation.equilibrium.economy import OUTCOMES
from ._results.counterfactual import Counterfactual
from ._results.fitted import fitted_of
from ._results.hypotheses import listed
from ._results.references import respell
from ._results.spelling import first_spellings, with_other_orders
from .exceptions import SpecificationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "coefficient_frame",
    "coefficients",
    "counterfactual",
    "event_study",
    "influence",
    "margins",
    "overlap",
    "selection",
    "sensitivity",
    "splits",
]

_MARKERS = "osD^vP"


def _axes(ax: Axes | None, n_rows: float = 12) -> Axes:
    """Return the user's axes, or else a new figure's, tall enough for `n_rows` labelled rows."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, min(1.4 + 0.24 * n_rows, 12)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: Any) -> str:
    """Convert a name to a plot's label, escaping the "$" that matplotlib reads as mathematics."""
    return label_text(name).replace("$", r"\$")


def _level(alpha: float) -> str:
    """Write the level of a plot's confidence intervals: an `alpha` of 0.05 gives "95%"."""
    return f"{100 * (1 - alpha):g}%"


def _name_rows(ax: Axes, names: Sequence[Any]) -> None:
    """Label the heights 0, 1, 2, ... of the y axis with `names`, the first at the top."""
    ax.set_yticks(range(len(names)), [_text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def _legend(ax: Axes, handles: list[Any], names: Sequence[Any], title: str | None = None) -> None:
    """Draw a legend, with one of the `names` for each of the `handles`.

    It is to the right of the axes if the figure's layout makes room there, and otherwise inside.
    """
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if ax.figure.get_layout_engine() is None:
        place = {"loc": "best"}
    legend = ax.legend(handles, ["-"] * len(names), title=title, frameon=False, **place)
    # Set afterwards, because matplotlib leaves out a label that starts with an underscore.
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(_text(name))


def _names(results: Any) -> tuple[list[str], list[str]]:
    """Return the labels of all of a result's parameters, and those of its targets.

    For a statsmodels result, every parameter but the intercept counts as a target. A plot shows
    targets when the user names no term.
    """
    labelled = isinstance(results.params, pd.Series)
    names = list(results.params.index if labelled else results.model.data.param_names)
    fitted = fitted_of(results)
    flags = fitted.estimate.primary if fitted else [n not in ("Intercept", "const") for n in names]
    return names, [name for name, flag in zip(names, flags, strict=True) if flag]


def _labels(results: Any) -> dict[Any, Any]:
    """Map each way to name a result's parameter to its label in ``params``.

    An event time has the label 4, for example, and may be named as 4 or as "4". A plot looks up the
    user's ``term`` or ``terms`` in this.
    """
    labels, fitted = _names(results)[0], fitted_of(results)
    names = fitted.estimate.names if fitted else labels
    return dict(zip([*names, *labels], 2 * labels, strict=True))


def _check_term(option: str, term: Any, labels: Mapping[Any, Any]) -> None:
    """Refuse a `term`, given for `option`, that is no key of `labels`, and suggest the nearest."""
    if not (types.is_hashable(term) and term in labels):
        check_choice(option, term, [name for name in labels if isinstance(name, str)])


def _find_term(results: Any, term: Any) -> tuple[Any, int]:
    """Return the label and the place in ``params`` of `term`, by default the first target."""
    (names, targets), labels = _names(results), with_other_orders(_labels(results), str(term))
    if not names:
        raise SpecificationError("This plot needs a coefficient, and the fit has only effects.")
    term = (targets or names)[0] if term is None else term
    _check_term("term", term, labels)
    return labels[term], names.index(labels[term])


def coefficient_frame(
    results: Any, terms: Sequence[str] | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Estimates and intervals across models, one row per model and term.

    Parameters
    ----------
    results : results, list of results, or dict of name to results
        This package's, or statsmodels' own.
    terms : list of str, optional
        By default the targets.
    alpha : float

    Returns
    -------
    DataFrame
        Columns ``model``, ``term``, ``estimate``, ``se``, ``lower`` and ``upper``. If a later
        model has another reference level, its ``g[T.b]`` is spelt ``C(g, Treatment('c'))[T.b]``.
    """
    return _by_model_and_term(results, terms, alpha).drop(columns="row")


def _by_model_and_term(results: Any, terms: Sequence[str] | None, alpha: float) -> pd.DataFrame:
    """Make `coefficient_frame`'s frame, and a column "row" with each term's first spelling."""
    check_level(alpha)
    if not isinstance(results, Mapping):
        fits = results if isinstance(results, list | tuple) else [results]
        results = {f"({k})": fit for k, fit in enumerate(fits, 1)}
    terms, rows = listed(terms), []
    fits = list(results.values())
    columns = [[name for name in _names(fit)[0] if isinstance(name, str)] for fit in fits]
    renamed, references = respell(fits, columns)
    row_of = first_spellings([list(spelt.values()) for spelt in renamed], references)
    known = []
    for fit, spelt in zip(fits, renamed, strict=True):
        by_row = {row_of[new]: name for name, new in spelt.items()}
        labels = {new: by_row[row] for new, row in row_of.items() if row in by_row} | _labels(fit)
        known.append(with_other_orders(labels, str(terms)))
    for term in terms:
        _check_term("terms", term, ChainMap(*known))
    for (model, fit), spelt, labels in zip(results.items(), renamed, known, strict=True):
        names, targets = _names(fit)
        values = np.column_stack([fit.params, fit.bse, fit.conf_int(alpha)])
        for name in (labels[term] for term in terms or targets if term in labels):
            term = spelt.get(name, name)
            rows.append((model, term, row_of.get(term, term), *values[names.index(name)]))
    return pd.DataFrame(rows, columns=["model", "term", "row", "estimate", "se", "lower", "upper"])


def coefficients(
    results: Any, terms: Sequence[str] | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Each term's estimate and interval in each model.

    Parameters
    ----------
    results, terms, alpha
        As in :func:`coefficient_frame`.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    frame = _by_model_and_term(results, terms, alpha)
    names, models = frame["row"].unique().tolist(), frame["model"].unique().tolist()
    ax, handles, crosses = _axes(ax, len(names) * (1 + 0.6 * len(models))), [], []
    for k, model in enumerate(models):
        rows = frame[frame["model"] == model]
        height = rows["row"].map(names.index) + 0.7 * (k + 0.5) / len(models) - 0.35
        reach = [rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]]
        marker = _MARKERS[k % len(_MARKERS)]
        handles.append(ax.errorbar(rows["estimate"], height, xerr=reach, fmt=marker, ms=5))
        if (bare := rows["lower"].isna()).any():
            crosses = ax.plot(rows["estimate"][bare], height[bare], "x", color="0.3", ms=9)
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    _name_rows(ax, names)
    ax.set_xlabel(f"Estimate and {_level(alpha)} interval")
    if len(models) > 1 or crosses:
        _legend(ax, handles + crosses, models + ["No standard error"] * len(crosses))
    return ax


def event_study(
    results: Any,
    *,
    window: tuple[float | None, float | None] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A staggered treatment's effects by time since it began, with two kinds of interval.

    A hollow point at zero marks each reference period, and a cross an effect with no standard
    error. If periods are uneven, other cohorts can have an effect at one cohort's reference.

    Parameters
    ----------
    results : DyadicResults
        Of ``fit_staggered``.
    window : pair of numbers, optional
        The first and last time to draw. The simultaneous intervals are for the effects drawn.
    alpha : float
        One minus the level of the pointwise intervals, and of those that hold all effects at once.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if (fitted := fitted_of(results)) is None or (study := fitted.estimate.staggered) is None:
        raise SpecificationError(
            "This plot needs the results of fit_staggered. Pass the study itself, not its by_event."
        )
    by_event = results.by_event
    events, level = by_event.params, _level(alpha)
    if (events := events[in_window(events.index.to_numpy(), window)]).empty:
        raise SpecificationError(f"window={window!r} has none of the times in by_event. Widen it.")
    times, pointwise = events.index.to_numpy(), by_event.conf_int(alpha).loc[events.index]
    known = pointwise[0].dropna().index
    bands = by_event.simultaneous_conf_int(alpha, terms=list(known)).loc[known]
    references = np.array(study.references)
    for limits in (window, fitted.estimate.window):
        references = references[in_window(references, limits)]
    ticks = np.union1d(times, references)
    ax, step = _axes(ax), np.diff(ticks).min(initial=np.abs(ticks).max() or 1)
    ax.use_sticky_edges = False
    wide = ax.bar(bands.index, bands[1] - bands[0], 0.5 * step, bands[0], color="C0", alpha=0.22)
    narrow = ax.vlines(times, pointwise[0], pointwise[1], color="C0", lw=1.8)
    (points,) = ax.plot(known, events.loc[known], "o", color="C0", ms=5)
    legend = {"Estimate": points, f"{level} pointwise": narrow, f"{level} simultaneous": wide}
    if len(bare := events.drop(known)):
        (legend["No standard error"],) = ax.plot(bare.index, bare, "x", color="0.4")
    if len(references):
        name = "Reference" if study.comparison == "never" else "Reference, with all before"
        name += " (of some cohorts)" * (len(study.references) > 1)
        (legend[name],) = ax.plot(references, 0 * references, "o", color="C0", mfc="white", ms=5)
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    if ticks.min() < 0:
        ax.axvline(-step / 2, color="0.6", lw=0.8, ls="--", zorder=0)
    if len(ticks) <= 16:
        ax.set_xticks(ticks)
    ax.set(xlabel="Time since treatment", ylabel=f"Effect against the {study.comparison} treated")
    _legend(ax, list(legend.values()), list(legend))
    return ax


def margins(results: Any, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """Average predictions or effects against the values of ``at``, with two kinds of interval.

    The horizontal axis has the column of ``at`` with the most values. Three or more numbers or
    dates give lines with bands, unless the model takes them as categories. Anything else gives
    points. Each group of ``by``, effect, and value of another column has its own colour. The
    simultaneous intervals hold all that is drawn at once. A prediction's intervals are cut off at
    the ends of the outcome's range.

    Parameters
    ----------
    results : DyadicResults
        Of ``average_predictions``, or of ``average_effects`` with ``at``.
    alpha : float
        One minus the level of the pointwise intervals, and of the simultaneous ones.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib import colormaps
    from matplotlib.colors import to_hex
    from matplotlib.patches import Patch

    if (fitted := fitted_of(results)) is None or fitted.estimate.grid is None:
        raise SpecificationError(
            "This plot needs what average_predictions() or average_effects(at=...) returned."
        )
    estimate, level = fitted.estimate, _level(alpha)
    x_name, frame = _grid_frame(fitted.estimate.grid)
    bands = results.simultaneous_conf_int(alpha).reindex(_names(results)[0])
    limits = np.hstack([results.conf_int(alpha), bands])
    if estimate.estimand == "average predictions":
        limits = limits.clip(*fitted.spec.family.support)
    frame[["lower", "upper", "low band", "high band"]] = limits
    frame["estimate"] = np.asarray(results.params)
    places, series = frame["x"].unique().tolist(), frame["series"].unique().tolist()
    is_category = any(factor.subject == x_name for factor in fitted.spec.data.blueprint.levels)
    is_line = frame["x"].dtype.kind in "iufM" and len(places) > 2 and not is_category
    ax, handles = _axes(ax), []
    for k, name in enumerate(series):
        rows = frame[frame["series"] == name]
        # matplotlib's own cycle repeats after ten colours.
        colour = f"C{k}" if len(series) <= 10 else to_hex(colormaps["turbo"](k / len(series)))
        if is_line:
            handles.append(_draw_curve(ax, rows.sort_values("x"), colour))
        else:
            x = rows["x"].map(places.index) + 0.6 * ((k + 0.5) / len(series) - 0.5)
            handles.append(_draw_points(ax, rows.assign(x=x), colour))
    if is_line and frame["x"].dtype.kind != "M" and not (frame["x"] % 1).any():
        ax.locator_params("x", integer=True)
    if not is_line:
        ticks = range(0, len(places), 1 + len(places) // 30)
        names = [_text(_short(places[k])) for k in ticks]
        # About 50 characters fit side by side.
        ax.set_xticks(ticks, names, rotation=90 * (len(names) * max(map(len, names)) > 50))
        ax.set_xlim(-0.5, len(places) - 0.5)
    what = {"elasticities": "Elasticity of", "average effects": "Average effect on"}
    if estimate.estimand in what:
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    outcome = f"{what.get(str(estimate.estimand), 'Predicted')} {estimate.sample.outcome}"
    ax.set(xlabel=_text(x_name), ylabel=_text(outcome))
    handles += [Patch(color="0.3", alpha=shade, lw=0) for shade in (0.4, 0.15)]
    names = [name or "Estimate" for name in series]
    _legend(ax, handles, [*names, f"{level} pointwise", f"{level} simultaneous"])
    return ax


def _short(value: Any) -> Any:
    """Return a float as text of six digits, and any other value as it is.

    This shortens the values of ``at=`` for the ticks and the legend of the `margins` plot.
    """
    return f"{value:g}" if isinstance(value, float) else value


def _grid_frame(grid: list[tuple[dict[str, Any], str]]) -> tuple[str, pd.DataFrame]:
    """Choose the horizontal axis for an `Estimate.grid`, and return its name and a frame.

    The frame has each parameter's place "x" on that axis, and the name of its "series". If no
    column of ``at`` varies, the axis lists the groups or effects. The plot is `margins`, and `grid`
    has each average's values of ``at`` and the rest of its name.
    """
    at, labels = pd.DataFrame([values for values, _ in grid]), [label for _, label in grid]
    counts = at.nunique()
    x_name = None if counts.empty or counts.max() < min(2, len(grid)) else counts.idxmax()
    series = [
        [f"{name}[{label_text(_short(value))}]" for name, value in values.items() if name != x_name]
        for values, _ in grid
    ]
    if x_name is None:
        places = [label or "All rows" for label in labels]
        return "", pd.DataFrame({"x": places, "series": list(map(":".join, series))})
    names = [":".join(filter(None, [a, *b])) for a, b in zip(labels, series, strict=True)]
    return str(x_name), pd.DataFrame({"x": at[x_name], "series": names})


def _draw_curve(ax: Axes, rows: pd.DataFrame, colour: str) -> Any:
    """Draw one series of `margins` as a line within two bands, and return the line.

    `rows` has the averages, with their pointwise intervals and their simultaneous band.
    """
    ax.fill_between(rows["x"], rows["low band"], rows["high band"], color=colour, alpha=0.12, lw=0)
    ax.fill_between(rows["x"], rows["lower"], rows["upper"], color=colour, alpha=0.25, lw=0)
    return ax.plot(rows["x"], rows["estimate"], color=colour)[0]


def _draw_points(ax: Axes, rows: pd.DataFrame, colour: str) -> Any:
    """Draw one series of `margins` as points within two intervals, and return the points.

    `rows` has the averages, with their pointwise intervals and their simultaneous band.
    """
    ax.vlines(rows["x"], rows["low band"], rows["high band"], color=colour, alpha=0.2, lw=7)
    ax.vlines(rows["x"], rows["lower"], rows["upper"], color=colour, alpha=0.4, lw=7)
    return ax.plot(rows["x"], rows["estimate"], "o", color=colour, ms=7)[0]


def splits(results: Any, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One target's estimate in each split, against the reported estimate.

    Parameters
    ----------
    results : DyadicResults
        Of a DML fit.
    term : str, optional
        By default the first target.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.ticker import MaxNLocator

    frame = _diagnostic_frame(results, "splits")
    term, place = _find_term(results, term)
    estimate, se = (np.asarray(values)[place] for values in (results.params, results.bse))
    ax = _axes(ax)
    band = ax.axhspan(estimate - se, estimate + se, color="C1", alpha=0.15, lw=0)
    line = ax.axhline(estimate, color="C1")
    estimates, errors = frame["estimate", term], frame["se", term]
    points = ax.errorbar(frame.index + 1, estimates, errors, fmt="o", ms=4, lw=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Split", ylabel=f"Coefficient of {_text(term)}", xlim=(0.5, len(frame) + 0.5))
    _legend(ax, [points, (band, line)], ["Each split", "Reported"], "\u00b1 one error")
    return ax


def counterfactual(
    world: Any,
    outcome: str = "welfare",
    *,
    alpha: float = 0.05,
    top: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """The countries, ranked by their percent change in a counterfactual, with intervals.

    Parameters
    ----------
    world : Counterfactual
        What ``counterfactual()`` returned.
    outcome : {"welfare", "real_wage", "price_index", "exports", "imports"}
    alpha : float
        One less the confidence level.
    top : int
        How many countries get a row of their own: those that move most. The others share one.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(world, Counterfactual):
        raise SpecificationError("This plot needs what counterfactual() returned.")
    check_choice("outcome", outcome, OUTCOMES)
    check_count("top", top, 1)
    frame = coefficient_frame(getattr(world, outcome), alpha=alpha)
    frame = frame.sort_values("estimate", key=np.abs, ascending=False, kind="stable")
    shown, others = frame.iloc[:top].sort_values("estimate", ascending=False), frame.iloc[top:]
    names = shown["term"].tolist() + [plural(len(others), "other")] * (not others.empty)
    ax = _axes(ax, len(names))
    ax.hlines(range(len(shown)), shown["lower"], shown["upper"], color="C0")
    ax.plot(shown["estimate"], range(len(shown)), "o", color="C0", ms=5)
    ax.plot(others["estimate"], [len(shown)] * len(others), "|", color="0.4")
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    _name_rows(ax, names)
    interval = f", and {_level(alpha)} interval" * bool(shown["lower"].notna().any())
    ax.set_xlabel(f"Percent change in {outcome.replace('_', ' ')}{interval}")
    return ax


def influence(
    results: Any, term: str | None = None, *, top: int = 15, ax: Axes | None = None
) -> Axes:
    """The `top` nodes whose removal would move one target most, in standard errors.

    Parameters
    ----------
    results : DyadicResults
    term : str, optional
        By default the first target.
    top : int
        How many nodes to show.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count("top", top, 1)
    term, place = _find_term(results, term)
    if np.isnan(se := np.asarray(results.bse)[place]):
        raise SpecificationError(
            f"{term!r} has no standard error to measure its changes in. Read node_influence."
        )
    change = -results.node_influence.iloc[:, place] / se
    change = change.iloc[np.argsort(-change.abs().to_numpy(), kind="stable")[:top]]
    ax = _axes(ax, len(change))
    ax.barh(range(len(change)), change, color=["C0" if v > 0 else "C1" for v in change])
    ax.axvline(0, color="0.3", lw=0.8)
    _name_rows(ax, change.index.tolist())
    ax.set_xlabel(f"Change in {_text(term)} without the node, in standard errors (first order)")
    return ax


def selection(results: Any, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """How often the `top` controls were selected, in each equation.

    Parameters
    ----------
    results : DyadicResults
        Of a fit that selected controls.
    top : int
        The most controls to show.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_count("top", top, 1)
    frame = _diagnostic_frame(results, "selected")
    if frame.columns.empty:
        raise SpecificationError("These learners do not select controls. Only PostLasso does.")
    frame = frame.iloc[np.argsort(-frame.sum(axis=1).to_numpy(), kind="stable")[:top]]
    frame = frame[frame.any(axis=1)]
    ax, width = _axes(ax, len(frame) * max(1, 0.35 * frame.shape[1])), 0.8 / frame.shape[1]
    bars = [
        ax.barh(np.arange(len(frame)) - 0.4 + width * (k + 0.5), frame[name], width)
        for k, name in enumerate(frame.columns)
    ]
    if frame.empty:
        ax.text(0.5, 0.5, "No control was ever selected", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    else:
        _name_rows(ax, frame.index.tolist())
        _legend(ax, bars, frame.columns.tolist(), "Equation")
    ax.set(xlabel="Share of fits that selected the control", xlim=(0, 1))
    return ax


def overlap(results: Any, *, ax: Axes | None = None) -> Axes:
    """For ``dyadic_ate``: the out-of-fold propensities of the treated, and below of the others.

    Parameters
    ----------
    results : DyadicResults
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if (fitted := fitted_of(results)) is None or (record := fitted.estimate.overlap) is None:
        raise SpecificationError("This plot needs the results of dyadic_ate.")
    shares = record.propensities / record.propensities.sum(axis=1, keepdims=True)
    ax, edges = _axes(ax), np.linspace(0, 1, shares.shape[1] + 1)
    treated = ax.stairs(shares[1], edges, fill=True, color="C0")
    untreated = ax.stairs(-shares[0], edges, fill=True, color="C1")
    for edge in (record.clip, 1 - record.clip):
        line = ax.axvline(edge, color="0.3", lw=0.8, ls="--")
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):g}%")
    ax.set(xlabel="Propensity", ylabel="Share of the group's rows", xlim=(-0.02, 1.02))
    _legend(ax, [treated, untreated, line], ["Treated", "Untreated", "Clipped here"])
    return ax


def sensitivity(found: Any, term: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Contours of the bound that is nearer zero, over the confounder's strength.

    Parameters
    ----------
    found : Sensitivity
        What ``sensitivity()`` returned. Its benchmarks are marked.
    term : str, optional
        By default the first target.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(found, "robustness_value"):
        raise SpecificationError("This plot needs what a fit's sensitivity() returns.")
    term, place = _find_term(found, term)
    estimate = np.asarray(found.params)[place]
    value, side = found.robustness_value[term], "lower" if estimate > 0 else "upper"
    marks = {"Given": (found.cf_d, found.cf_y), "Robustness value": (value, value)}
    for (name, target), row in found.benchmark.iterrows():
        if target == term:
            marks[name] = row["cf_d"], row["cf_y"]
    grid = np.linspace(0, min(1.3 * np.max(list(marks.values())) + 0.01, 0.98), 30)
    bounds = np.array([[found.bounds(y, d).loc[term, side] for d in grid] for y in grid])
    ax = _axes(ax, 14)
    grey = ax.contour(grid, grid, bounds, 8, colors="0.55", linewidths=0.8)
    ax.clabel(grey, [level for level in grey.levels if level != 0], fontsize=8)
    if bounds.min() < 0 < bounds.max():
        ax.clabel(ax.contour(grid, grid, bounds, [0], colors="C3"), fmt="%g")
    points = [
        ax.plot(*np.minimum(point, grid[-1]), _MARKERS[k % len(_MARKERS)], clip_on=False)[0]
        for k, point in enumerate(marks.values())
    ]
    ax.set_xlabel("Share of the target's residual variance (cf_d)")
    ax.set_ylabel("Share of the outcome's (cf_y)")
    ax.set_title(f"The {side} bound for {_text(term)}", loc="left")
    _legend(ax, points, list(marks))
    return ax


def _diagnostic_frame(results: Any, name: str) -> pd.DataFrame:
    """Return the result's frame `name`, such as ``splits``, and refuse a fit that has none.

    The frame holds what a plot of a DML fit's splits or selected controls draws.
    """
    if not hasattr(results, name):
        raise SpecificationError(
            'This plot needs a fit with method="dml". Give the model controls=.'
        )
    return getattr(results, name)
