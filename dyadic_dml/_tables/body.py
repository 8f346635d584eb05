"""The rows of estimates, and the note that explains how they are printed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .._messages import listing, warn
from .._results.fitted import fitted_of
from ..exceptions import CovarianceWarning, SpecificationError
from .estimates import Coefficient, attribute
from .layout import Cell, Figure, Row, Text
from .options import Style
from .rounding import fixed, interval_end, to_scale


def coefficient_rows(
    columns: Sequence[Mapping[str, Coefficient]], labels: Mapping[str, Text], style: Style
) -> list[Row]:
    """Lay out the models' coefficients. Terms that have the same label share their two rows.

    `columns` has each model's coefficients by term, and `labels` the terms to show, in order.
    """
    terms_by_label: dict[Text, list[str]] = {}
    for term, label in labels.items():
        terms_by_label.setdefault(label, []).append(term)
    rows = []
    for label, terms in terms_by_label.items():
        estimates = []
        for number, column in enumerate(columns, start=1):
            present = [term for term in terms if term in column]
            if len(present) > 1:
                raise SpecificationError(
                    f"labels: {present[0]!r} and {present[1]!r} of result {number} would both be "
                    f"{str(label)!r}. Give them different labels."
                )
            estimates.append(column[present[0]] if present else None)
        rows += estimate_rows(label, estimates, style)
    return rows


def estimate_rows(label: Text, estimates: Sequence[Coefficient | None], style: Style) -> list[Row]:
    """Make a row with one estimate for each model, and a row of their statistics to go under it.

    A model whose estimate is None has blank cells.
    """
    curved = [number for number, e in enumerate(estimates, start=1) if e and e.is_curved]
    if curved and style.stat != "ci":
        warn(
            f"The standard error of {str(label)!r} in column {listing(curved)} is too small, "
            'since it bends in the coefficients. Pass stat="ci".',
            CovarianceWarning,
        )
    pairs = [estimate_cells(e, style) if e else (Text(), Text()) for e in estimates]
    above, below = zip(*pairs, strict=True)
    return [Row(label, above), Row(Text(), below)]


def estimate_cells(estimate: Coefficient, style: Style, align: bool = True) -> tuple[Cell, Cell]:
    """Print an estimate with its stars, and the error, t ratio or interval that goes under it.

    With `align`, finite numbers line up on the decimal point of their column.
    """
    value, digits = estimate.value, style.digits
    scale = estimate.error if estimate.error > 0 else value  # This must not print as zero.
    stars = sum(bool(estimate.pvalue < level) for level in style.stars)
    above = Figure(to_scale(value, scale, digits), stars, align and math.isfinite(value))
    if style.stat == "ci":
        ends = ", ".join(interval_end(end, scale, digits) for end in estimate.statistic)
        return above, Figure(f"[{ends}]")
    (statistic,) = estimate.statistic
    text = fixed(statistic, digits) if style.stat == "t" else to_scale(statistic, scale, digits)
    return above, Figure(f"({text})", aligned=align and math.isfinite(statistic))


def legend(results: Sequence[Any], heads: Sequence[Text], style: Style) -> Text:
    """Write the note that explains the parentheses and the stars. `heads` names each result."""
    if style.stat == "se":
        note = Text.of("Standard errors in parentheses.")
    elif style.stat == "t":
        letters = {"t" if getattr(result, "use_t", True) else "z" for result in results}
        note = Text.of(f"{' or '.join(sorted(letters))} statistics in parentheses.")
    else:
        note = Text.of(f"{100 * (1 - style.alpha):.10g}% confidence intervals in brackets.")
    estimates = [fitted.estimate for fitted in map(fitted_of, results) if fitted]
    if any(e.scenario and e.scenario["moves_offset"] for e in estimates):
        note += Text.of(" An offset's effect is taken as known.")
    untested = [h for h, r in zip(heads, results, strict=True) if attribute(r, "pvalues") is None]
    if not style.stars or len(untested) == len(results):
        return note
    keys = (f"{'*' * k} p < {level:g}" for k, level in enumerate(style.stars, start=1))
    note += Text.of(" " + ", ".join(key.replace(" ", "\N{NO-BREAK SPACE}") for key in keys) + ".")
    if any(e.inference.draws is not None for e in estimates):
        note += Text.of(" A counterfactual's tests and intervals come from simulated draws.")
    # Without this, a column that has no p-values would read as insignificant.
    return note + Text.listing(" Stars are not computed for ", dict.fromkeys(untested), ".")
