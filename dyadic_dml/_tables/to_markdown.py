"""Write a table as a Markdown pipe table."""

import html
import re

from .layout import Cell, Figure, Layout, Text
from .to_html import figure_html
from .to_text import width


def to_markdown(layout: Layout) -> str:
    """Write the caption, the pipe table and the notes, with blank lines between them.

    Markdown cannot span columns, so each column's head repeats its group.
    """
    heads = list(layout.names)
    for span in layout.spans:
        if span.label:
            for k in range(span.start, span.start + span.size):
                heads[k] = span.label + Text(("\n",)) + heads[k]
    rows = [["", *map(_cell, heads)]]
    rows += [[_cell(row.label), *map(_cell, row.cells)] for row in layout.body + layout.footer]
    widths = [max(3, *map(width, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(widths[0], "-"), *(f":{'-' * (w - 2)}:" for w in widths[1:])])
    padded = ([c + " " * (w - width(c)) for c, w in zip(row, widths, strict=True)] for row in rows)
    lines = [f"| {' | '.join(row)} |" for row in padded]
    caption = _text(layout.caption).strip() if layout.caption else ""
    # The notes share one line, so that none of them can begin a list or a heading.
    notes = "<br>".join(map(_text, layout.notes))
    return "\n\n".join(filter(None, [caption and f"**{caption}**", "\n".join(lines), notes])) + "\n"


def _cell(cell: Cell) -> str:
    """Write a cell for a Markdown pipe table. Figures get real minus signs and powers of ten."""
    if isinstance(cell, Figure):
        return html.unescape(figure_html(_escape(cell.text + "*" * cell.stars)))
    # A bare pipe would end the cell even inside the user's own markup.
    return re.sub(r"(?<!\\)\|", r"\\|", _text(cell))


def _text(text: Text) -> str:
    """Write text on one line of Markdown, escaping all but the user's own markup."""
    return text.write(_escape).replace("\n", "<br>")


def _escape(text: str) -> str:
    """Escape the characters that Markdown, or the HTML inside it, would read as markup."""
    return re.sub(r"[\\`*_{}\[\]|#$^~@]", r"\\\g<0>", html.escape(text, quote=False))
