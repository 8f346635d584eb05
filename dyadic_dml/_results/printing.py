"""statsmodels' summary objects, with the user's names kept as text in LaTeX and HTML."""

import html
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from .._latex_text import escape

WIDTH = 78
Grid = list[list[str]]


def figure(value: float, digits: int = 4) -> str:
    """Fixed point where that shows the number, else scientific."""
    readable = value == 0 or 10 ** (2 - digits) / 10 <= abs(value) < 1e6
    return f"{value:.{digits}f}" if readable else f"{value:.3e}"


def facts_table(title: str, facts: Sequence[tuple[str, str]]) -> SimpleTable:
    """Labels and values, down the left and then down the right."""
    half = (len(facts) + 1) // 2
    pairs = list(zip_longest(facts[:half], facts[half:], fillvalue=("", "")))
    rows = [[left[1], f"  {right[0]}", right[1]] for left, right in pairs]
    style = fmt_2cols | {
        "data_aligns": ["r", "l", "r"],
        "data_fmts": ["%s"] * 3,
        "colwidths": [18, 18, 23, 16],
        "colsep": " ",
    }
    return SimpleTable(rows, stubs=[left[0] for left, _ in pairs], title=title, txt_fmt=style)


def inference_heads(use_t: bool, alpha: float) -> list[str]:
    letter = "t" if use_t else "z"
    return [letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(frame: pd.DataFrame, head: str, use_t: bool, alpha: float) -> SimpleTable:
    """`frame` has the estimate, its error, the statistic, the p-value and the two limits."""
    heads = [head, "std err", *inference_heads(use_t, alpha)]
    rows = [
        [figure(b), figure(se), f"{t:.3f}", f"{p:.3f}", figure(low), figure(high)]
        for b, se, t, p, low, high in frame.to_numpy()
    ]
    return SimpleTable(rows, heads, [str(name) for name in frame.index], txt_fmt=fmt_params)


def _latex(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    lines = [r"\begin{center}", rf"\textbf{{{escape(title)}}}", ""]
    for grid in grids:
        lines += [r"\medskip", rf"\begin{{tabular}}{{l{'r' * (len(grid[0]) - 1)}}}", r"\toprule"]
        lines += ["{}" + " & ".join(escape(cell) for cell in row) + r" \\" for row in grid]
        lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join([*lines, r"\end{center}", *(rf"\noindent {escape(n)}\par" for n in notes)])


def _html(title: str, grids: Sequence[Grid], notes: Sequence[str]) -> str:
    lines = []
    for k, grid in enumerate(grids):
        lines.append('<table class="simpletable">')
        if not k:
            lines.append(f"<caption>{html.escape(title)}</caption>")
        for stub, *cells in grid:
            body = "".join(f"<td>{html.escape(cell)}</td>" for cell in cells)
            lines.append(f"<tr><th>{html.escape(stub)}</th>{body}</tr>")
        lines.append("</table>")
    return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in notes)])


def _grid(table: SimpleTable) -> Grid:
    return [[str(cell.data).strip() for cell in row] for row in table]


class PlainSummary(summary.Summary):
    """statsmodels' ``Summary``, whose own LaTeX and HTML would take names for markup."""

    def __init__(self, tables: list[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables, self._notes = tables, notes
        if notes:
            self.add_extra_txt([textwrap.fill(note, WIDTH) for note in notes])

    def as_latex(self) -> str:
        return _latex(self.tables[0].title, [_grid(t) for t in self.tables], self._notes)

    def as_html(self) -> str:
        return _html(self.tables[0].title, [_grid(t) for t in self.tables], self._notes)


class PlainSummary2(summary2.Summary):
    """The same for ``summary2``. Its tables are frames."""

    def _grids(self) -> list[Grid]:
        grids = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            grid = [
                [str(settings["float_format"] % v if isinstance(v, float) else v) for v in row]
                for row in frame.to_numpy(dtype=object)
            ]
            if settings["index"]:
                grid = [[str(stub), *row] for stub, row in zip(frame.index, grid, strict=True)]
                grid.insert(0, ["", *map(str, frame.columns)])
            grids.append(grid)
        return grids

    def as_latex(self, label: str = "") -> str:
        text = _latex(self.title, self._grids(), self.extra_txt)
        if not label:
            return text
        return "\n".join(
            [r"\begin{table}", rf"\refstepcounter{{table}}\label{{{label}}}", text, r"\end{table}"]
        )

    def as_html(self) -> str:
        return _html(self.title, self._grids(), self.extra_txt)
