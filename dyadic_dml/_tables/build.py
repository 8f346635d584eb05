"""`regression_table`, which lays fitted models out side by side."""

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from statsmodels.stats.contrast import ContrastResults

from .._estimators.labels import label_text
from .._messages import check_flag, reject_keywords
from .._results.combinations import by_label
from .._results.fitted import fitted_of
from .._results.references import respell
from .._results.spelling import first_spellings, in_order
from ..exceptions import SpecificationError
from . import options
from .body import coefficient_rows, estimate_cells, estimate_rows, legend
from .combined import TableFit, combined_row
from .effects import labelled_names
from .estimates import attribute, read_estimates, read_test
from .footer import ROWS, builtin_rows, cell, names_in_footer
from .layout import ColumnSpan, Figure, Layout, Row, Text
from .scales import log_ratios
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
    combine: Mapping[str, str | Callable[[Any], float]] | None = None,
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
        Text to print for a term, a built-in footer row or a variable in one. A factor's label
        carries over to its levels and interactions. Terms of different models that have the same
        label share a row, as do two spellings of one term, such as ``x:z`` and ``z:x``. Each key
        must match something.
    keep, drop, order : str, compiled regular expression or a sequence of them, optional
        The terms to show, to hide, and to put first. A string is a coefficient's name or a whole
        term such as ``"C(region)"``, and a number or a date names an event study's row. Each must
        match something, and sees names, not labels.
        The node dummies of this package's models show only if `keep` or `order` names them.
    combine : mapping, optional
        Rows to go under the coefficients: a label, and a text or a function as in
        :meth:`DyadicResults.combine`. A model that lacks one of its terms has a blank cell. It may
        use terms that are not shown. `exponentiate` applies to a linear text, and to no other.
        Under it, ``exp()`` of a linear text is the same ratio, and is tested against 1 too.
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
        ``rsquared``. The others are ``n_pairs``, ``n_clusters``, ``rsquared_adj``,
        ``rsquared_within``, ``prsquared``, ``llf``, ``deviance``, ``reset`` (its p-value),
        ``first_stage_f`` (the least, with several endogenous targets) and, for statsmodels' own
        fits only, ``aic`` and ``bic``. Options such as ``weights`` get a row where they are used,
        or tell two columns apart: see :doc:`/tables`.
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
    style = options.check_style(stat, alpha, stars, digits)
    options.check_label(label, caption)
    check_flag("escape", escape)

    n_columns = len(results)
    if names is None:
        names = [f"({k + 1})" for k in range(n_columns)]
    names = options.per_column("names", names, n_columns)
    heads = [options.as_text("names", name, escape) for name in names]
    titles = {
        label_text(name): options.as_text("labels", text, escape)
        for name, text in options.as_mapping("labels", labels).items()
    }

    # Read each model's coefficients, and exponentiate those that are to be ratios.
    ratios = options.check_exponentiate(exponentiate, n_columns)
    whos = [f"Result {k + 1} ({type(result).__name__})" for k, result in enumerate(results)]
    columns = [read_estimates(*pair, style) for pair in zip(results, whos, strict=True)]
    renamed, references = respell(results, columns)
    models, unchanged = [], list[str]()
    for k, (result, who, spelt) in enumerate(zip(results, whos, renamed, strict=True)):
        column, logs = {spelt[term]: estimate for term, estimate in columns[k].items()}, {}
        if ratios[k]:
            log_terms = (spelt[term] for term in log_ratios(result, list(spelt), who))
            logs = {term: column[term].exponentiated(stat) for term in log_terms}
            unchanged += [term for term in column if term not in logs]
        columns[k] = column | logs
        models.append(TableFit(result, who, list(column), logs.keys()))

    # Match the terms across models, then choose and label the rows.
    own = {term: name for spelt in renamed for name, term in spelt.items()}
    spellings = first_spellings(columns, references)
    terms = in_order(spellings, columns, list(map(_is_by_period, results)))
    in_footer = [name for result in results for name in names_in_footer(result, titles)]
    absorbed = [term for result in results for term in attribute(result, "absorbed") or []]
    absorbed = [name for term in absorbed for name in labelled_names(term)]
    titles = match_labels(titles, terms, columns, [*in_footer, *ROWS], absorbed, references)
    node_dummies = {name for result in results for name in attribute(result, "node_effects") or []}
    hidden = {term for term in terms if own[term] in node_dummies}
    shown = select(terms, own, keep, drop, order, hidden)
    in_fits = {
        terms[t] for r, c in zip(results, columns, strict=True) if not _are_averages(r) for t in c
    }
    row_labels = {t: row_label(t, terms[t], titles, terms[t] not in in_fits) for t in shown}

    not_ratios = [row_labels[term] for term in unchanged if term in row_labels]
    body = coefficient_rows(columns, row_labels, style)
    for name, given in ({} if combine is None else by_label(combine)).items():
        title = options.as_text("combine", name, escape)
        estimates, is_unchanged = combined_row(str(name), given, models, terms, style)
        body += estimate_rows(title, estimates, style)
        not_ratios += [title] * is_unchanged

    footer = None if footer is None else options.as_list("footer", footer)
    layout = Layout(
        spans=() if groups is None else _spans(groups, n_columns, escape),
        names=tuple(heads),
        body=tuple(body),
        footer=(
            *_extra_rows(extra_rows, ratios, style, escape),
            *builtin_rows(results, names, footer, titles, style.digits),
        ),
        notes=(
            _ratio_note(ratios, stat, heads, not_ratios) + legend(results, heads, style),
            *(options.as_text("notes", note, escape) for note in options.as_list("notes", notes)),
        ),
        caption=None if caption is None else options.as_text("caption", caption, escape),
        label=label,
    )
    return RegressionTable(layout)


def _is_by_period(result: Any) -> bool:
    """Tell whether a result's parameters are an event study's averages by event time or by date.

    The table orders such a result's rows as the levels of one term, so that a period which only a
    later model has takes its place among the others.
    """
    fitted = fitted_of(result)
    return fitted is not None and (fitted.estimate.estimand or "").startswith("by ")


def _are_averages(result: Any) -> bool:
    """Tell whether a result's parameters are average effects, predictions or elasticities."""
    fitted = fitted_of(result)
    averages = ("average effects", "average predictions", "elasticities")
    return fitted is not None and fitted.estimate.estimand in averages


def _spans(groups: Any, n_columns: int, escape: bool) -> tuple[ColumnSpan, ...]:
    """Merge neighbouring columns that have the same head in `groups` into one span each.

    A column whose head is None or "" is a span by itself. If no column has a head there are none. A
    span is printed as one head over its columns, above the models' names.
    """
    heads = [
        None if group is None or group == "" else options.as_text("groups", group, escape)
        for group in options.per_column("groups", groups, n_columns)
    ]
    runs = [list(run) for _, run in itertools.groupby(range(n_columns), lambda k: heads[k] or k)]
    return tuple(ColumnSpan(heads[run[0]], run[0], len(run)) for run in runs) if any(heads) else ()


def _extra_rows(given: Any, ratios: list[bool], style: options.Style, escape: bool) -> list[Row]:
    """Lay out the user's own footer rows, `given` as a label and one value for each column.

    A ``t_test`` prints as a coefficient does, so its row has a second line. It is exponentiated in
    the columns that `ratios` flags.
    """
    rows = []
    for title, values in options.as_mapping("extra_rows", given).items():
        where, pairs = f"extra_rows[{title!r}]", []
        for k, value in enumerate(options.per_column(where, values, len(ratios))):
            if isinstance(value, ContrastResults):
                estimate = read_test(value, where, style)
                estimate = estimate.exponentiated(style.stat) if ratios[k] else estimate
                pairs.append(estimate_cells(estimate, style, align=False))
            else:
                pairs.append((cell(options.one_value(where, value), style.digits, escape), Text()))
        above, below = zip(*pairs, strict=True)
        rows.append(Row(options.as_text("extra_rows", title, escape), above))
        if any(isinstance(statistic, Figure) for statistic in below):
            rows.append(Row(Text(), below))
    return rows


def _ratio_note(ratios: list[bool], stat: str, heads: list[Text], unchanged: list[Text]) -> Text:
    """Write the note that says which columns are exponentiated, or nothing if none is.

    `ratios` flags those columns, `heads` names all columns, and `unchanged` has the labels of the
    rows that were left as they are, such as a dispersion.
    """
    if not any(ratios):
        return Text()
    note = Text.of("Exponentiated coefficients")
    note += Text.listing(" in ", [] if all(ratios) else itertools.compress(heads, ratios))
    errors = ", with delta-method standard errors" if stat == "se" else ""
    note += Text.of(f"{errors}. Tests are of a ratio of 1. ")
    return note + Text.listing(
        "Not exponentiated: ", dict.fromkeys(unchanged), ". Their tests are of zero. "
    )
