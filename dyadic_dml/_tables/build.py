"""`regression_table`, which lays fitted models out side by side."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._estimators.labels import label_text
from .._messages import check_choice, reject_keywords
from .._results.fitted import fitted_of
from ..exceptions import SpecificationError
from . import options
from .estimates import Coefficient, attribute, read_estimates, read_test
from .footer import TITLES, absorbed_terms, builtin_rows, cell, read
from .layout import Cell, Figure, Layout, Row, Span, Text
from .rounding import fixed, interval_end, to_scale
from .scales import log_ratios
from .spelling import first_spellings, in_order
from .table import RegressionTable
from .terms import Selector, match_labels, row_label, select


def regression_table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    groups: Sequence[str | None] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: Selector | Sequence[Selector] | None = None,
    drop: Selector | Sequence[Selector] | None = None,
    order: Selector | Sequence[Selector] | None = None,
    stat: Literal["se", "t", "ci"] = "se",
    alpha: float | None = None,
    stars: bool | float | Sequence[float] = options.DEFAULT_STARS,
    digits: int = 3,
    exponentiate: bool | Sequence[bool] = False,
    footer: str | Sequence[str] | None = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    notes: str | Sequence[str] | None = None,
    caption: str | None = None,
    label: str | None = None,
    escape: bool = True,
    **unknown: Any,
) -> RegressionTable:
    """Put fitted models side by side, for LaTeX, HTML, Markdown or text.

    Parameters
    ----------
    results : result or sequence of results
        One per column: results of this package or of statsmodels, or any object whose
        ``params`` and ``bse`` are pandas Series.
    names : sequence of str, optional
        Column heads. The default is (1), (2) and so on.
    groups : sequence of str or None, optional
        A head above each column's name. Neighbours with the same head share it.
    labels : mapping, optional
        Text to print for a term, a dependent variable or a built-in footer row. A factor's label
        carries over to its levels and interactions. Terms of different models that have the same
        label share a row, as do two spellings of one term, such as ``x:z`` and ``z:x``. Each key
        must match something.
    keep, drop, order : str, compiled regular expression or a sequence of them, optional
        The terms to show, to hide, and to put first. A string is a coefficient's name or a whole
        term such as ``"C(region)"``, and a number or a date names an event study's row. Each must
        match something, and sees names, not labels.
        The node dummies of this package's models show only if `keep` or `order` names them.
    stat : {"se", "t", "ci"}, default "se"
        What goes under a coefficient: its standard error, t ratio or confidence interval.
    alpha : float, optional
        With ``stat="ci"``, one minus the intervals' level. The default is 0.05.
    stars : sequence of float or False, default (0.1, 0.05, 0.01)
        A coefficient gets one star for each threshold that its p-value is below.
    digits : int, default 3
        Decimals. An estimate gets more if its standard error would otherwise print as zero.
    exponentiate : bool or sequence of bool, default False
        Print odds or rate ratios, in all columns or those flagged. Standard errors follow by the
        delta method, and intervals are exponentiated. Stars and t ratios stay as they are, and so
        do dispersions and thresholds. A result whose estimates are not log ratios is refused.
    footer : sequence of str, optional
        Built-in rows, in order. The default is those that some result has among ``depvar``,
        ``estimator``, ``cov_type``, ``crossfit``, ``n_folds``, ``n_rep``, ``n_controls``,
        ``node_effects``, ``absorbed`` (a row for each set of effects), ``nobs``, ``n_nodes`` and
        ``rsquared``. The others are ``n_pairs``, ``rsquared_adj``, ``prsquared``, ``llf``,
        ``aic``, ``bic`` and ``first_stage_f`` (the least, with several endogenous targets). Options
        such as ``weights`` get a row where they are used, or tell two columns apart: see
        :doc:`/tables`.
    extra_rows : mapping, optional
        Your own rows, above the built-in ones: a label and one value per column. A ``t_test`` of
        one hypothesis is printed as a coefficient is, and shows its left side less its right.
    notes : str or sequence of str, optional
        Paragraphs to follow the note that explains the parentheses and stars.
    caption : str, optional
        The title. With one, the LaTeX is a ``table`` float.
    label : str, optional
        The key for LaTeX's ``\\ref``, and the HTML ``id``. It needs a caption.
    escape : bool, default True
        False writes the text you pass as it is, so that it can hold LaTeX or HTML. Names taken
        from the models are always escaped.

    Returns
    -------
    RegressionTable

    Raises
    ------
    SpecificationError
        If a keyword, a value or a term is not known, or an option could have no effect.

    Examples
    --------
    >>> import pandas as pd
    >>> from types import SimpleNamespace
    >>> fit = SimpleNamespace(params=pd.Series({"x": -1.5}), bse=pd.Series({"x": 0.25}))
    >>> regression_table(fit, labels={"x": "Log distance"}, digits=2)
    =====================
                     (1)
    ---------------------
    Log distance   -1.50
                   (0.25)
    =====================
    Standard errors in
    parentheses.
    """
    keywords = inspect.signature(regression_table).parameters
    reject_keywords("regression_table", unknown, [k for k in keywords if k != "unknown"])
    results = options.as_list("results", results)
    if not results:
        raise SpecificationError("results is empty. Pass at least one fitted model.")
    check_choice("stat", stat, ("se", "t", "ci"))
    alpha = options.check_alpha(alpha, stat)
    levels = options.check_stars(stars)
    digits = options.check_digits(digits)
    options.check_label(label, caption)
    if not isinstance(escape, bool | np.bool_):
        raise SpecificationError(f"escape={escape!r} must be True or False.")

    n_columns = len(results)
    if names is None:
        names = [f"({k + 1})" for k in range(n_columns)]
    heads = [
        options.as_text("names", n, escape) for n in options.per_column("names", names, n_columns)
    ]
    titles = {
        label_text(name): options.as_text("labels", text, escape)
        for name, text in options.as_mapping("labels", labels).items()
    }

    ratios = options.check_exponentiate(exponentiate, n_columns)
    columns, unchanged = [], list[str]()
    for k, result in enumerate(results):
        who = f"Result {k + 1} ({type(result).__name__})"
        column = read_estimates(result, who, stat, alpha)
        if ratios[k]:
            logs = {t: column[t].exponentiated(stat) for t in log_ratios(result, list(column), who)}
            unchanged += [term for term in column if term not in logs]
            column |= logs
        columns.append(column)
    terms = in_order(first_spellings(columns), columns, list(map(_is_by_period, results)))
    others = [*filter(None, (read(r, "depvar") for r in results)), *TITLES]
    titles = match_labels(titles, terms, columns, others, absorbed_terms(results))
    shown = select(
        terms,
        None if keep is None else options.as_list("keep", keep),
        options.as_list("drop", drop),
        options.as_list("order", order),
        hidden={name for r in results for name in attribute(r, "node_effects") or []},
    )
    rows = {term: row_label(term, terms[term], titles) for term in shown}

    def test_cells(test: ContrastResults, where: str, column: int) -> tuple[Cell, Cell]:
        total = read_test(test, where, stat, alpha)
        above, below = _cells(
            total.exponentiated(stat) if ratios[column] else total, stat, levels, digits
        )
        return replace(above, aligned=False), replace(below, aligned=False)

    as_they_are = [rows[term] for term in dict.fromkeys(unchanged) if term in rows]
    wanted = None if footer is None else options.as_list("footer", footer)
    layout = Layout(
        spans=() if groups is None else _spans(groups, n_columns, escape),
        names=tuple(heads),
        body=_body(columns, rows, stat, levels, digits),
        footer=(
            *_extra_rows(extra_rows, n_columns, digits, escape, test_cells),
            *builtin_rows(results, wanted, titles, digits),
        ),
        notes=(
            _ratio_note(ratios, stat, heads, as_they_are)
            + _legend(results, stat, alpha, levels, heads),
            *(options.as_text("notes", note, escape) for note in options.as_list("notes", notes)),
        ),
        caption=None if caption is None else options.as_text("caption", caption, escape),
        label=label,
    )
    return RegressionTable(layout)


def _is_by_period(result: Any) -> bool:
    """Whether its parameters are an event study's averages, by time since treatment or by date."""
    fitted = fitted_of(result)
    return fitted is not None and (fitted.estimate.estimand or "").startswith("by ")


def _spans(groups: Any, n_columns: int, escape: bool) -> tuple[Span, ...]:
    heads = [
        None if group is None or group == "" else options.as_text("groups", group, escape)
        for group in options.per_column("groups", groups, n_columns)
    ]
    spans = []
    for head, run in itertools.groupby(range(n_columns), key=heads.__getitem__):
        columns = list(run)
        if head is None:
            spans += [Span(None, column, 1) for column in columns]
        else:
            spans.append(Span(head, columns[0], len(columns)))
    return tuple(spans) if any(heads) else ()


def _body(
    columns: list[dict[str, Coefficient]],
    labels: Mapping[str, Text],
    stat: str,
    levels: list[float],
    digits: int,
) -> tuple[Row, ...]:
    by_label: dict[Text, list[str]] = {}
    for term, label in labels.items():
        by_label.setdefault(label, []).append(term)
    rows = []
    for label, terms in by_label.items():
        pairs: list[tuple[Cell, Cell]] = []
        for number, column in enumerate(columns, start=1):
            own = [term for term in terms if term in column]
            if len(own) > 1:
                raise SpecificationError(
                    f"labels: {own[0]!r} and {own[1]!r} of result {number} would both be "
                    f"{str(label)!r}. Give them different labels."
                )
            pairs.append(_cells(column[own[0]], stat, levels, digits) if own else (Text(), Text()))
        above, below = zip(*pairs, strict=True)
        rows += [Row(label, above), Row(Text(), below)]
    return tuple(rows)


def _cells(
    estimate: Coefficient, stat: str, levels: list[float], digits: int
) -> tuple[Figure, Figure]:
    """A coefficient, and what goes under it."""
    scale = estimate.error if estimate.error > 0 else estimate.value
    stars = sum(bool(estimate.pvalue < level) for level in levels)
    above = Figure(to_scale(estimate.value, scale, digits), stars, math.isfinite(estimate.value))
    if stat == "ci":
        ends = ", ".join(interval_end(end, scale, digits) for end in estimate.statistic)
        return above, Figure(f"[{ends}]")
    (value,) = estimate.statistic
    text = fixed(value, digits) if stat == "t" else to_scale(value, scale, digits)
    return above, Figure(f"({text})", aligned=math.isfinite(value))


def _extra_rows(
    extra_rows: Any,
    n_columns: int,
    digits: int,
    escape: bool,
    test_cells: Callable[[ContrastResults, str, int], tuple[Cell, Cell]],
) -> list[Row]:
    """A row that holds a ``t_test`` has a second line, as a coefficient has."""
    rows = []
    for title, values in options.as_mapping("extra_rows", extra_rows).items():
        where = f"extra_rows[{title!r}]"
        pairs = [
            test_cells(value, where, column)
            if isinstance(value, ContrastResults)
            else (cell(options.one_value(where, value), digits, escape), Text())
            for column, value in enumerate(options.per_column(where, values, n_columns))
        ]
        above, below = zip(*pairs, strict=True)
        rows.append(Row(options.as_text("extra_rows", title, escape), above))
        if any(isinstance(one, Figure) for one in below):
            rows.append(Row(Text(), below))
    return rows


def _ratio_note(ratios: list[bool], stat: str, heads: list[Text], unchanged: list[Text]) -> Text:
    if not any(ratios):
        return Text()
    note = Text.of("Exponentiated coefficients")
    for k, head in enumerate([] if all(ratios) else itertools.compress(heads, ratios)):
        note += Text.of(", " if k else " in ") + head
    errors = ", with delta-method standard errors" * (stat == "se")
    note += Text.of(f"{errors}. Tests are of a ratio of 1. ")
    for k, name in enumerate(dict.fromkeys(unchanged)):
        note += Text.of(", " if k else "Not exponentiated: ") + name
    return note + Text.of(". " * bool(unchanged))


def _legend(
    results: list[Any], stat: str, alpha: float, levels: list[float], heads: list[Text]
) -> Text:
    """The note that explains the parentheses and the stars."""
    if stat == "se":
        legend = Text.of("Standard errors in parentheses.")
    elif stat == "t":
        letters = {"t" if getattr(result, "use_t", True) else "z" for result in results}
        legend = Text.of(f"{' or '.join(sorted(letters))} statistics in parentheses.")
    else:
        legend = Text.of(f"{100 * (1 - alpha):.10g}% confidence intervals in brackets.")
    untested = [h for h, r in zip(heads, results, strict=True) if attribute(r, "pvalues") is None]
    if not levels or len(untested) == len(results):
        return legend
    keys = (f"{'*' * k} p < {level:g}" for k, level in enumerate(levels, start=1))
    legend += Text.of(" " + ", ".join(key.replace(" ", "\N{NO-BREAK SPACE}") for key in keys) + ".")
    # Without this, a column that has no p-values would read as insignificant.
    for k, head in enumerate(dict.fromkeys(untested)):
        legend += Text.of(", " if k else " Stars are not computed for ") + head
    return legend + Text.of("." if untested else "")
