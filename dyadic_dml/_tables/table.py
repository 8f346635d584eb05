"""The object that `regression_table` returns."""

from ..exceptions import SpecificationError
from .layout import Layout
from .to_html import to_html
from .to_latex import to_latex
from .to_markdown import to_markdown
from .to_text import to_text


class RegressionTable:
    """Fitted models side by side. Make one with :func:`regression_table`.

    It prints as text and shows as HTML in a notebook. It holds no reference to the models.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def as_latex(self) -> str:
        """The table in LaTeX. The document needs ``\\usepackage{booktabs}`` and nothing else.

        Returns
        -------
        str
            A ``table`` float if there is a caption, and otherwise a box to place yourself.

        Raises
        ------
        SpecificationError
            If the text has a character that pdflatex cannot print without further packages.
        """
        return to_latex(self._layout)

    def as_html(self) -> str:
        """The table in HTML.

        Returns
        -------
        str
            One ``<table>`` element that needs no style sheet.
        """
        return to_html(self._layout)

    def as_markdown(self) -> str:
        """The table in Markdown.

        Returns
        -------
        str
            A pipe table. Markdown cannot span columns, so each head repeats its group.
        """
        return to_markdown(self._layout)

    def as_text(self) -> str:
        """The table in plain text.

        Returns
        -------
        str
            Lines for a fixed-width font.
        """
        return to_text(self._layout)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        """Give a notebook the table as HTML."""
        return self.as_html()

    def _repr_latex_(self) -> str | None:
        """Give a notebook the LaTeX, or None if there can be none: it asks for every format."""
        try:
            return self.as_latex()
        except SpecificationError:
            return None
