"""Write a table as HTML. Styles are inline, because notebooks and editors drop style sheets."""

import html
import re

from .layout import Cell, Figure, Layout, Row, Text

_CELL = "padding:0.1em 0.6em;white-space:nowrap;"
_CENTRE = _CELL + "text-align:center;"
_LEFT = _CELL + "text-align:left;font-weight:normal;"
_THIN, _THICK = "border-top:1px solid;", "border-top:2px solid;"
_ROW = '<tr style="background:none">{}</tr>'


def to_html(layout: Layout) -> str:
    """Write the table as one ``<table>`` element."""
    key = f' id="{layout.label}"' if layout.label else ""
    style = "border-collapse:collapse;font-variant-numeric:tabular-nums;"
    lines = [f'<table{key} class="regression-table" style="{style}">']
    if layout.caption:
        lines.append(f'<caption style="caption-side:top">{_text(layout.caption)}</caption>')

    lines.append(f'<thead style="{_THICK}">')
    if layout.spans:
        cells = [
            f'<th colspan="{span.size}" style="{_CENTRE}">'
            f'<div style="border-bottom:1px solid">{_text(span.label)}</div></th>'
            if span.label
            else "<td></td>"
            for span in layout.spans
        ]
        lines.append(_ROW.format("<td></td>" + "".join(cells)))
    cells = [f'<th scope="col" style="{_CENTRE}">{_text(name)}</th>' for name in layout.names]
    lines += [_ROW.format("<td></td>" + "".join(cells)), "</thead>"]

    margins = layout.margins()
    for rows in filter(None, (layout.body, layout.footer)):
        lines += [f'<tbody style="{_THIN}">', *(_row(row, margins) for row in rows), "</tbody>"]

    # With no width of their own, the notes wrap to the table instead of stretching it.
    notes = "<br>".join(map(_text, layout.notes))
    cell = (
        f'<td colspan="{len(layout.names) + 1}" style="text-align:left;font-size:smaller">'
        f'<div style="width:0;min-width:100%">{notes}</div></td>'
    )
    lines += [f'<tfoot style="{_THICK}">', _ROW.format(cell), "</tfoot>", "</table>"]
    return "\n".join(lines) + "\n"


def figure_html(text: str) -> str:
    """Write a printed number in HTML, with real minus signs and powers of ten."""
    return re.sub(r"e(-?\d+)", r"&times;10<sup>\1</sup>", text).replace("-", "&minus;")


def _row(row: Row, margins: list[tuple[int, int]]) -> str:
    """Write a row of the table as one ``<tr>``.

    `margins` has each column's characters before and after the decimal point, to align its figures.
    """
    cells = (f'<td style="{_CENTRE}">{cell}</td>' for cell in map(_cell, row.cells, margins))
    return _ROW.format(f'<th scope="row" style="{_LEFT}">{_text(row.label)}</th>{"".join(cells)}')


def _cell(cell: Cell, margin: tuple[int, int]) -> str:
    """Write a cell's content in HTML.

    An aligned figure is two boxes that meet at the decimal point. `margin` has their widths in
    characters, which are the same all down the column.
    """
    if not isinstance(cell, Figure):
        return _text(cell)
    stars = "*" * cell.stars
    if not cell.aligned:
        return figure_html(cell.text) + stars
    left, right = map(figure_html, cell.halves())
    half = '<span style="display:inline-block;min-width:{:g}ch;text-align:{}">{}</span>'
    # A minus sign, or the times sign of a power of ten, is wider than a digit.
    before, after = margin[0] + 0.5, margin[1] + 0.5
    return half.format(before, "right", left) + half.format(after, "left", right + stars)


def _text(text: Text) -> str:
    """Write text in HTML, escaping all but the user's own markup."""
    return text.write(_escape)


def _escape(text: str) -> str:
    """Escape text for HTML, keep its line breaks, and stop a notebook from reading it as maths."""
    escaped = html.escape(text).replace("\n", "<br>")
    if "$" in text or "\\" in text:
        # Notebooks run MathJax over their output.
        return f'<span class="tex2jax_ignore mathjax_ignore">{escaped}</span>'
    return escaped
