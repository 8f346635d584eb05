"""Write a table as LaTeX that needs only booktabs."""

import re
from collections.abc import Iterable

from .._latex_text import escape
from .layout import Cell, Figure, Layout, Markup, Row, Text

# Rough widths in em, used only to share a long group head among its columns.
_LETTER, _COLUMN_GAP, _NARROW_COLUMN = 0.5, 1.2, 4.5
_FIXED = re.compile(r"(?P<open>\(?-?)(?P<whole>\d+)(?P<fraction>\.\d+|)(?P<close>\)?)")


def to_latex(layout: Layout) -> str:
    """Write the table in LaTeX, as a ``table`` float if it has a caption.

    The tabular is set in a box first, so that the notes can take its width.
    """
    notes = [note.write(lambda t: escape(t).replace("\n", "\\par\n")) for note in layout.notes]
    lines = [
        r"\begingroup",
        r"\sbox0{%",
        *_tabular(layout),
        r"\parbox{\wd0}{\usebox0\par\smallskip\footnotesize\raggedright",
        *(note + r"\par" for note in notes),
        r"}%",
        r"\endgroup",
    ]
    if layout.caption:
        caption = layout.caption.write(lambda t: escape(t.replace("\n", " ")))
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{caption}}}",
            *([rf"\label{{{layout.label}}}"] if layout.label else []),
            r"\smallskip",
            # A table wider than the text then spreads into both margins, not off the page.
            r"\makebox[\linewidth]{%",
            *lines,
            r"}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _tabular(layout: Layout) -> list[str]:
    """Write the ``tabular``'s lines, with a little space before each coefficient but the first."""
    lines = [rf"\begin{{tabular}}{{l{'c' * len(layout.names)}}}", r"\toprule", *_head(layout)]
    places = list(map(_most_digits, layout.body_columns()))
    lines += [r"\midrule"] if layout.body else []
    for k, row in enumerate(layout.body):
        if k and k % 2 == 0:
            lines.append(r"\addlinespace")
        lines.append(_row(row, places))
    if layout.footer:
        lines += [r"\midrule", *(_row(row, places) for row in layout.footer)]
    return [*lines, r"\bottomrule", r"\end{tabular}}%"]


def _head(layout: Layout) -> list[str]:
    """Write the tabular's lines of heads: the groups with their rules, if any, then the names."""
    names = [_text(name, "c", "b") for name in layout.names]
    groups, rules = [], []
    for span in layout.spans:
        if span.label is None:
            groups.append("")
            continue
        groups.append(rf"\multicolumn{{{span.size}}}{{c}}{{{_text(span.label, 'c', 'b')}}}")
        rules.append(rf"\cmidrule(lr){{{span.start + 2}-{span.start + span.size + 1}}}")
        # TeX would give all the excess width of a long head to the last of its columns.
        share = (_width_in_em(span.label) + _COLUMN_GAP) / span.size - _COLUMN_GAP
        has_markup = any(isinstance(piece, Markup) for piece in span.label.pieces)
        if span.size > 1 and share > _NARROW_COLUMN and not has_markup:
            for k in range(span.start, span.start + span.size):
                if share > _width_in_em(layout.names[k]):
                    names[k] = rf"\makebox[{share:.1f}em]{{{names[k]}}}"
    above = [_line(["", *groups]), " ".join(rules)] if groups else []
    return [*above, _line(["", *names])]


def _width_in_em(text: Text) -> float:
    """Estimate the printed width of a text's longest line.

    It tells whether LaTeX's columns must be widened evenly to fit under their group's head.
    """
    return _LETTER * max(map(len, str(text).split("\n")))


def _row(row: Row, places: list[tuple[int, int]]) -> str:
    """Write a row of the tabular. `places` has each column's widths before and from the point."""
    return _line([_text(row.label, "l", "t"), *map(_cell, row.cells, places)])


def _line(cells: Iterable[str]) -> str:
    """Join cells that are already in LaTeX into one line of a tabular."""
    return _guard(" & ".join(cells).strip()) + r" \\"


def _guard(line: str) -> str:
    """Keep the preceding ``\\\\`` or rule from reading a bracket or a star as its option.

    A `line` of a LaTeX tabular that starts with either gets an empty ``{}`` in front.
    """
    return "{}" + line if line.lstrip().startswith(("[", "*")) else line


def _text(text: Text, align: str, anchor: str) -> str:
    """Write text for a LaTeX cell. Several lines go in a nested tabular.

    `align` ("l" or "c") aligns those lines, and `anchor` ("t" or "b") says whether the top or the
    bottom one is level with the rest of the row.
    """
    if not any("\n" in piece for piece in text.pieces if not isinstance(piece, Markup)):
        return text.write(escape)
    lines = r" \\ ".join(map(_guard, text.write(escape).split("\n")))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{lines}\end{{tabular}}"


def _fixed_point(cell: Cell) -> re.Match[str] | None:
    """Split an aligned figure such as "(-1.25)" into the groups open, whole, fraction and close.

    Return None for any other cell, and for a power of ten, which is centred instead. The groups are
    measured and padded so that a LaTeX column lines up on the decimal point.
    """
    return _FIXED.fullmatch(cell.text) if isinstance(cell, Figure) and cell.aligned else None


def _most_digits(column: Iterable[Cell]) -> tuple[int, int]:
    """Measure a column's aligned figures: the longest whole part, and fraction with its point.

    Each figure in the LaTeX column is padded to these lengths, so that the decimal points line up.
    """
    figures = list(filter(None, map(_fixed_point, column)))
    whole = max((len(parts["whole"]) for parts in figures), default=0)
    return whole, max((len(parts["fraction"]) for parts in figures), default=0)


def _cell(cell: Cell, places: tuple[int, int]) -> str:
    """Write a cell in LaTeX, so that a centred column lines up on the decimal point.

    `places` has the characters of the column's longest whole part, and of its longest fraction.
    """
    if not isinstance(cell, Figure):
        return _text(cell, "c", "t")
    stars = f"$^{{{'*' * cell.stars}}}$" if cell.stars else ""
    parts = _fixed_point(cell)
    if parts is None:
        return _signs(cell.text) + stars
    # Digits are padded to one width and the marks hang outside it, so centring aligns the points.
    text = (
        _command("phantom", "0" * (places[0] - len(parts["whole"])))
        + _command("llap", _signs(parts["open"]))
        + parts["whole"]
        + parts["fraction"]
        + _command("rlap", parts["close"] + stars)
        + _command("phantom", ".".ljust(places[1], "0")[len(parts["fraction"]) : places[1]])
    )
    # The quads make room for the marks; without \null, the tabular would strip the second one.
    return rf"\quad{{}}{text}\quad\null" if stars or "-" in parts["open"] else text


def _command(name: str, argument: str) -> str:
    """Write the LaTeX command `name` with its argument, or nothing if the argument is empty.

    It writes the padding and the overhanging marks that align a figure on its decimal point.
    """
    return rf"\{name}{{{argument}}}" if argument else ""


def _signs(figure: str) -> str:
    """Write a printed number in LaTeX, with real minus signs and powers of ten."""
    figure = re.sub(r"(?<!e)-", "$-$", figure)
    return re.sub(r"e(-?\d+)", r"${}\\times10^{\1}$", figure)
