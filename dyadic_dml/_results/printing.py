"""statsmodels' summary objects, with the user's names kept as text in LaTeX and HTML."""

import copy
import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from .._latex_text import escape
from .._version import __version__
from ..exceptions import SpecificationError

#: A summary's width in characters, and the part of it that a table's values share.
WIDTH, _VALUES_WIDTH = 78, 54
Grid = list[list[str]]
#: How a spreadsheet's formula starts. A number with a sign, and a lone dash, are none.
_FORMULA = re.compile(r"\s*(?!-$|[-+](inf|[\d,]*\.?\d+([eE][-+]?\d+)?)$)[-+=@]")


class _PlainText(ABC):
    """Writes a summary as LaTeX, HTML or CSV. statsmodels' writers would take names for markup."""

    @abstractmethod
    def _content(self) -> tuple[str, list[Grid], Sequence[str]]:
        """Return the summary's title, its tables as rows of text, and its notes.

        The summary's LaTeX, HTML and CSV are written from these. statsmodels writes its plain text.
        """

    def as_latex(self) -> str:
        """Write the title, the tables and the notes as LaTeX, with all text escaped."""
        title, grids, notes = self._content()
        lines = [r"\begin{center}", rf"\textbf{{{escape(title)}}}", ""]
        for grid in grids:
            alignment = "l" + "r" * (len(grid[0]) - 1)
            lines += [r"\medskip", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
            lines += ["{}" + " & ".join(escape(cell) for cell in row) + r" \\" for row in grid]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*lines, r"\end{center}", *(rf"\noindent {escape(n)}\par" for n in notes)])

    def as_html(self) -> str:
        """Write the tables and the notes as HTML, with the title as the first table's caption."""
        (title, grids, notes), lines = self._content(), []
        for k, grid in enumerate(grids):
            lines.append('<table class="simpletable">')
            if title and not k:
                lines.append(f"<caption>{html.escape(title)}</caption>")
            for stub, *cells in grid:
                body = "".join(f"<td>{html.escape(cell)}</td>" for cell in cells)
                lines.append(f"<tr><th>{html.escape(stub)}</th>{body}</tr>")
            lines.append("</table>")
        return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in notes)])

    def as_csv(self) -> str:
        """Write the title, the tables' rows and the notes as CSV, one under another."""
        title, grids, notes = self._content()
        return _csv([[title], *(row for grid in grids for row in grid), *([n] for n in notes)])

    def _repr_html_(self) -> str:
        """Give a notebook the summary as HTML."""
        return self.as_html()

    def _repr_latex_(self) -> str | None:
        """Give a notebook the LaTeX, or None if a name cannot be written in it."""
        with suppress(SpecificationError):
            return self.as_latex()
        return None


class PlainTable(SimpleTable):
    """One table of a summary, which hands statsmodels' writers text that is already escaped."""

    def _escaped(self, escape_text: Callable[[str], str]) -> SimpleTable:
        """Copy this table into a plain statsmodels one, with `escape_text` applied to its text.

        statsmodels then writes the copy as HTML or LaTeX, without taking a user's names for markup.
        """
        table = copy.deepcopy(self)
        table.__class__, table.title = SimpleTable, self.title and escape_text(self.title)
        for cell in (cell for row in table for cell in row):
            cell.data = escape_text(str(cell.data).strip())
        return table

    def as_html(self, **formats: Any) -> str:
        """Write the table as HTML by statsmodels' writer, with its text escaped."""
        return self._escaped(html.escape).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        """Write the table as LaTeX by statsmodels' writer, with our escapes in place of its own."""
        table = self._escaped(lambda text: "{}" + escape(text))
        return table.as_latex_tabular(center, **formats | {"replacements": {}})

    def as_csv(self, **formats: Any) -> str:
        """Write the table as CSV. statsmodels' padding would put spaces before an opening quote."""
        rows = [[self.title], *_grid(self)] if self.title else _grid(self)
        return _csv(rows, formats.get("colsep", ",")).removesuffix("\n")

    def _repr_latex_(self, center: bool = True, **formats: Any) -> str | None:
        """Give a notebook the LaTeX, or None if a name cannot be written in it."""
        with suppress(SpecificationError):
            return self.as_latex_tabular(center, **formats)
        return None


def _csv(rows: Grid, separator: str = ",") -> str:
    """Write rows of text as CSV, with a newline after each."""
    return "".join(separator.join(_field(cell, separator) for cell in row) + "\n" for row in rows)


def _field(text: str | None, separator: str) -> str:
    """Write one cell of a CSV file, in quotes if it holds a separator, a quote or a line break.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    text = text or ""
    text = f"'{text}" if _FORMULA.match(text) else text
    needs_quotes = separator in text or re.search(r'[,;"\t\r\n]', text)
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def version_notes(version: str) -> list[str]:
    """List the summary's note on the `version` that made a fit, if another one is installed."""
    note = (
        f"The fit was made by dyadic_dml {version}, and this is {__version__}. The manual's page "
        '"Upgrading" lists the numbers that differ between versions.'
    )
    return [] if version == __version__ else [note]


def figure(value: float, digits: int = 4) -> str:
    """Format a number to `digits` decimals, or in scientific notation if it is tiny or huge."""
    readable = value == 0 or 10 ** (2 - digits) / 10 <= abs(value) < 1e6
    return f"{value:.{digits}f}" if readable else f"{value:.3e}"


def facts_table(title: str, facts: Sequence[tuple[str, str]]) -> SimpleTable:
    """Lay out a summary's head: (label, value) pairs down the left, and then down the right."""
    half = (len(facts) + 1) // 2
    pairs = list(zip_longest(facts[:half], facts[half:], fillvalue=("", "")))
    rows = [[left[1], f"  {right[0]}", right[1]] for left, right in pairs]
    columns = {"data_aligns": "rlr", "data_fmts": ["%s"] * 3, "colwidths": [18, 18, 23, 16]}
    style = fmt_2cols | columns | {"colsep": " "}
    return PlainTable(rows, stubs=[left[0] for left, _ in pairs], title=title, txt_fmt=style)


def inference_heads(use_t: bool, alpha: float) -> list[str]:
    """Return statsmodels' headings for the statistic, the p-value and the interval's two limits."""
    letter = "t" if use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(frame: pd.DataFrame, head: str, use_t: bool, alpha: float) -> SimpleTable:
    """Lay out a summary's table of estimates, whose first column is headed `head`.

    The columns of `frame` are the estimate, standard error, statistic, p-value and two limits.
    """
    if frame.empty:
        return text_table(pd.DataFrame({"": [""]}, ["None"]), "Coefficients")
    heads = [head, "std err", *inference_heads(use_t, alpha)]
    rows = [
        [figure(b), figure(se), f"{t:.3f}", f"{p:.3f}", figure(low), figure(high)]
        for b, se, t, p, low, high in frame.to_numpy()
    ]
    return PlainTable(rows, heads, [str(name) for name in frame.index], txt_fmt=fmt_params)


def text_table(frame: pd.DataFrame, corner: str) -> SimpleTable:
    """Lay out a frame of text as wide as a summary, with `corner` above the rows' names."""
    rows = [[str(name), *row] for name, row in zip(frame.index, frame.to_numpy(), strict=True)]
    narrowest = max(_VALUES_WIDTH // frame.shape[1] - 1, 8)
    widths = [max(narrowest, len(head), *map(len, cells)) for head, cells in frame.items()]
    names_width = max(WIDTH - sum(widths) - len(widths), *(len(row[0]) for row in rows))
    layout = {"data_aligns": "l" + "r" * len(widths), "colwidths": [names_width, *widths]}
    style = fmt_params | layout | {"data_fmts": ["%s"]}
    return PlainTable(rows, [corner.ljust(names_width), *frame.columns], txt_fmt=style)


def _grid(table: SimpleTable) -> Grid:
    """Return a statsmodels table's cells as rows of text, without their padding.

    A summary's LaTeX, HTML and CSV are written from these rows.
    """
    return [[str(cell.data).strip() for cell in row] for row in table]


class PlainSummary(_PlainText, summary.Summary):
    """statsmodels' ``Summary``, with names written as text in LaTeX, HTML and CSV."""

    def __init__(self, tables: list[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, notes
        if notes:
            self.add_extra_txt([textwrap.fill(note, WIDTH) for note in notes])

    def _content(self) -> tuple[str, list[Grid], Sequence[str]]:
        """Return the summary's title, its tables as rows of text, and its notes.

        The summary's LaTeX, HTML and CSV are written from these. statsmodels writes its plain text.
        """
        return self.tables[0].title, [_grid(table) for table in self.tables], self._notes


class PlainSummary2(_PlainText, summary2.Summary):
    """statsmodels' ``summary2.Summary``, whose tables are frames, with names written as text."""

    def _content(self) -> tuple[str, list[Grid], Sequence[str]]:
        """Return the title, each frame as rows of formatted text with its labels, and the notes.

        The summary's LaTeX, HTML and CSV are written from these. statsmodels writes its plain text.
        """
        grids = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            form, rows = settings["float_format"], frame.to_numpy(dtype=object)
            grid = [[str(form % v if isinstance(v, float) else v) for v in row] for row in rows]
            if settings["index"]:
                grid = [[str(stub), *row] for stub, row in zip(frame.index, grid, strict=True)]
                grid.insert(0, ["", *map(str, frame.columns)])
            grids.append(grid)
        return self.title, grids, self.extra_txt

    def as_latex(self, label: str = "") -> str:
        """Write the summary as LaTeX. With a `label`, it is a table that can be referred to."""
        text = super().as_latex()
        anchor = rf"\refstepcounter{{table}}\label{{{label}}}"
        return "\n".join([r"\begin{table}", anchor, text, r"\end{table}"]) if label else text
