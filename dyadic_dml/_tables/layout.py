"""The content of a table, before any format is chosen."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass


class Markup(str):
    """Text that the user asked to have written without escaping."""


@dataclass(frozen=True)
class Text:
    """Words, in pieces, because a label can join `Markup` to a name taken from a model."""

    pieces: tuple[str, ...] = ()

    @classmethod
    def of(cls, value: object, escape: bool = True) -> Text:
        """One piece, with plain line ends and no other control characters."""
        lines = (re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in str(value).splitlines())
        text = "\n".join(lines)
        return cls((text if escape else Markup(text),))

    @property
    def has_markup(self) -> bool:
        """Whether any piece is `Markup`."""
        return any(isinstance(piece, Markup) for piece in self.pieces)

    def write(self, escape: Callable[[str], str]) -> str:
        """Join the pieces, escaping all but `Markup`."""
        return "".join(p if isinstance(p, Markup) else escape(p) for p in self.pieces)

    def __add__(self, other: Text) -> Text:
        return Text(self.pieces + other.pieces)

    def __str__(self) -> str:
        return "".join(self.pieces)


@dataclass(frozen=True)
class Figure:
    """A number in ASCII, such as ``(-1.250)``. `aligned` ones share a column's decimal point."""

    text: str
    stars: int = 0
    aligned: bool = False

    def halves(self) -> tuple[str, str]:
        """The text before the decimal point, or where it would be, and the rest."""
        left = re.split(r"[.)e]", self.text)[0]
        return left, self.text[len(left) :]


Cell = Text | Figure


@dataclass(frozen=True)
class Row:
    """A label and one cell per model."""

    label: Text
    cells: tuple[Cell, ...]


@dataclass(frozen=True)
class Span:
    """Neighbouring columns under one head, or one column under none. `start` counts from 0."""

    label: Text | None
    start: int
    size: int


@dataclass(frozen=True)
class Layout:
    """Everything a writer needs. `body` has two rows per term; `spans` may be empty."""

    spans: tuple[Span, ...]
    names: tuple[Text, ...]
    body: tuple[Row, ...]
    footer: tuple[Row, ...]
    notes: tuple[Text, ...]
    caption: Text | None
    label: str | None

    def body_columns(self) -> list[list[Cell]]:
        """Each model's cells. Models that hold only effects leave the body empty."""
        return [[row.cells[k] for row in self.body] for k in range(len(self.names))]

    def margins(self) -> list[tuple[int, int]]:
        """Per column, the most characters left of the decimal point and from it onwards."""
        margins = []
        for column in self.body_columns():
            figures = [c for c in column if isinstance(c, Figure) and c.aligned]
            left = max((len(f.halves()[0]) for f in figures), default=0)
            right = max((len(f.halves()[1]) + f.stars for f in figures), default=0)
            margins.append((left, right))
        return margins
