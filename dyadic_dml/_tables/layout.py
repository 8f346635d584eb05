"""The content of a table, before any format is chosen."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass


class Markup(str):
    """Text that the user asked to have written without escaping."""


@dataclass(frozen=True)
class Text:
    """Text kept in pieces, since a label can join `Markup` to a name that needs escaping."""

    pieces: tuple[str, ...] = ()

    @classmethod
    def of(cls, value: object, escape: bool = True) -> Text:
        """Make a text of one piece, with plain line ends and spaces for other control characters.

        With `escape` False the piece is `Markup`, which every format writes as it is.
        """
        lines = (re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in str(value).splitlines())
        text = "\n".join(lines)
        return cls((text if escape else Markup(text),))

    @classmethod
    def listing(cls, opening: str, items: Iterable[Text], closing: str = "") -> Text:
        """Join the `items` by commas, and put `opening` before them and `closing` after.

        With no items the text is empty, and has no opening or closing either.
        """
        text = cls()
        for item in items:
            text += cls.of(", " if text.pieces else opening) + item
        return text + cls.of(closing) if text.pieces else text

    def write(self, escape: Callable[[str], str]) -> str:
        """Join the pieces into a string, passing all but `Markup` through a format's `escape`."""
        return "".join(p if isinstance(p, Markup) else escape(p) for p in self.pieces)

    def __add__(self, other: Text) -> Text:
        return Text(self.pieces + other.pieces)

    def __str__(self) -> str:
        return "".join(self.pieces)


@dataclass(frozen=True)
class Figure:
    """A printed number in ASCII, such as ``(-1.250)``, and how many stars follow it.

    The `aligned` figures of a column are set so that their decimal points line up.
    """

    text: str
    stars: int = 0
    aligned: bool = False

    def halves(self) -> tuple[str, str]:
        """Split the text where its decimal point is or would be: "(-1.25)" gives "(-1", ".25)"."""
        left = re.split(r"[.)e]", self.text)[0]
        return left, self.text[len(left) :]


Cell = Text | Figure


@dataclass(frozen=True)
class Row:
    """A label and one cell per model."""

    label: Text
    cells: tuple[Cell, ...]


@dataclass(frozen=True)
class ColumnSpan:
    """Neighbouring columns under one head, or one column under none. `start` counts from 0."""

    label: Text | None
    start: int
    size: int


@dataclass(frozen=True)
class Layout:
    """Everything a writer needs. `body` has two rows per term; `spans` may be empty."""

    spans: tuple[ColumnSpan, ...]
    names: tuple[Text, ...]
    body: tuple[Row, ...]
    footer: tuple[Row, ...]
    notes: tuple[Text, ...]
    caption: Text | None
    label: str | None

    def body_columns(self) -> list[list[Cell]]:
        """Return the body's cells, one list for each model. The lists may be empty."""
        return [[row.cells[k] for row in self.body] for k in range(len(self.names))]

    def margins(self) -> list[tuple[int, int]]:
        """Measure the room that each column needs to line up the decimal points of its figures.

        Each pair has the most characters left of the point, and the most from the point onwards,
        stars included.
        """
        margins = []
        for column in self.body_columns():
            figures = [c for c in column if isinstance(c, Figure) and c.aligned]
            left = max((len(f.halves()[0]) for f in figures), default=0)
            right = max((len(f.halves()[1]) + f.stars for f in figures), default=0)
            margins.append((left, right))
        return margins
