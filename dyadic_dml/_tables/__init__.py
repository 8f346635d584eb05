"""Regression tables: several fitted models side by side, in four formats.

``build`` checks the options and turns the results into a ``layout.Layout``, which knows no
format. Each ``to_*`` module writes a layout in one format. A new kind of estimate becomes a
``Coefficient``, which ``body.estimate_rows`` lays out. A new footer row is an entry in
``footer.ROWS``.

The writers are the package's own because no library keeps arbitrary text intact in all four
formats. maketables does not escape LaTeX. stargazer writes neither text nor Markdown.
statsmodels' ``summary_col`` has no grouped heads or intervals, and its ``SimpleTable`` writes no
Markdown. tabulate cannot span columns. pandas' ``Styler`` needs Jinja2, and its LaTeX escaping
passes ``<``, ``>``, ``|`` and Greek letters through, which pdflatex misprints or refuses.
"""

from .build import regression_table
from .table import RegressionTable

__all__ = ["RegressionTable", "regression_table"]
