"""Reads ``absorb=`` and numbers the levels of its terms."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._design.effects import Effects
from .._design.network import one_of_each, renumbered
from .._formula.table import Table
from .._limits import check_limit
from .._linalg import Array
from ..exceptions import SpecificationError
from .row_filter import RowFilter

_CALL = re.compile(r"(node|pair|C|Q)\((.*)\)", re.DOTALL)


@dataclass(frozen=True)
class Part:
    """A factor of a term: a "column", or the "node" or "pair" of two columns."""

    kind: str
    columns: tuple[str, ...]
    #: Whether C() says that the column's numbers are categories.
    declared: bool = field(default=False, compare=False)

    @property
    def name(self) -> str:
        columns = ", ".join(self.columns)
        return columns if self.kind == "column" else f"{self.kind}({columns})"


@dataclass(frozen=True, eq=False)
class AbsorbedTerm:
    """A product of parts. A level has one key for each part, and two for a pair."""

    parts: tuple[Part, ...]
    #: For each part, its values.
    labels: list[list[Any]]
    #: Levels by keys: positions in `labels`.
    keys: Array

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)

    def index(self) -> pd.Index:
        """The levels' labels."""
        levels, names = list[pd.Index](), list[str]()
        for part, labels in zip(self.parts, self.labels, strict=True):
            own = ("node",) if part.kind == "node" else part.columns
            levels += [pd.Index(labels, tupleize_cols=False)] * len(own)
            names += own
        index = pd.MultiIndex(levels, list(self.keys.T), names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def codes(self, table: Table) -> Array:
        """The levels of new rows; -1 for one that the fit never saw."""
        found = []
        for part, labels in zip(self.parts, self.labels, strict=True):
            values = pd.Index(labels, tupleize_cols=False)
            found.append([values.get_indexer(table.column(c, "absorb=")) for c in part.columns])
        known = pd.MultiIndex.from_arrays(list(self.keys.T))
        ends = map(pd.MultiIndex.from_arrays, _keys(self.parts, found))
        return np.column_stack([known.get_indexer(keys) for keys in ends])


def split_outside(text: str, marks: str) -> list[str]:
    """Split at the marks that are in no bracket and no quotes."""
    pieces, depth = [""], 0
    for token in re.findall(r"""\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token in marks and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def split_formula(formula: Any, absorb: Any) -> tuple[Any, Any]:
    """fixest's ``y ~ x | effects`` as a formula and `absorb`."""
    if not isinstance(formula, str) or len(pieces := split_outside(formula, "|")) == 1:
        return formula, absorb
    if len(pieces) > 2 or "~" in pieces[1] or "~" not in pieces[0]:
        raise SpecificationError(
            'A formula has the form "y ~ targets | effects". Give controls as controls=..., and '
            "instruments as instruments=.... For an OR, write I(a | b)."
        )
    if absorb is not None:
        raise SpecificationError("Effects are given both after | and in absorb=. Use one place.")
    return pieces[0], None if pieces[1] == "0" else pieces[1]


def _column(text: str, table: Table) -> str:
    if text not in table.names and (call := _CALL.fullmatch(text)) and call[1] in "CQ":
        return call[2].strip()[1:-1] if call[1] == "Q" else _column(call[2].strip(), table)
    return text


def _part(text: str, table: Table) -> Part:
    call = None if text in table.names else _CALL.fullmatch(text)
    if call and call[1] in ("node", "pair"):
        columns = tuple(_column(name, table) for name in split_outside(call[2], ","))
        if len(columns) != 2 or columns[0] == columns[1]:
            raise SpecificationError(f"{text!r} in absorb= must name two columns of node ids.")
        return Part(call[1], columns)
    if (name := _column(text, table)) not in table.names and not name.isidentifier():
        raise SpecificationError(
            f"{text!r} in absorb= is not a column, node(i, j) or pair(i, j). Join these with : and "
            "+, and give other terms as always= or controls=."
        )
    return Part("column", (name,), declared=bool(call and call[1] == "C"))


def parse_absorb(absorb: Any, table: Table) -> list[tuple[Part, ...]]:
    """The distinct terms."""
    if absorb is None:
        return []
    items = [absorb] if isinstance(absorb, str) else absorb
    is_list = isinstance(items, list | tuple | pd.Index)
    if not is_list or not all(isinstance(item, str) for item in items):
        raise SpecificationError(
            'absorb= must be a sum of terms, as in "i:year + j:year", or a list of them.'
        )
    terms: dict[frozenset[Part], tuple[Part, ...]] = {}
    sums = ([item] if item in table.names else split_outside(item, "+") for item in items)
    for text in (text for own in sums for text in own):
        pieces = [text] if text in table.names else split_outside(text, ":^")
        parts = tuple(dict.fromkeys(_part(piece, table) for piece in pieces))
        if sum(part.kind == "node" for part in parts) > 1:
            raise SpecificationError(f"{text!r} in absorb= has node() twice. Use pair(i, j).")
        terms.setdefault(frozenset(parts), parts)
    check_limit("absorbed terms", len(terms), "Absorb fewer.")
    return list(terms.values())


def read_parts(
    terms: list[tuple[Part, ...]], row_filter: RowFilter
) -> dict[Part, tuple[list[Array], list[Any]]]:
    """Each part's columns as positions in its labels. Rows with a missing value are dropped."""
    out, declared = {}, {part for term in terms for part in term if part.declared}
    for part in dict.fromkeys(part for term in terms for part in term):
        if part.kind == "column":
            codes, labels = row_filter.factorised(part.name, "absorb=")
            odd = [v for v in labels if isinstance(v, float) and not v.is_integer()]
            if odd and not (part in declared or row_filter.is_categorical(part.name, "absorb=")):
                raise SpecificationError(
                    f"{part.name!r} is absorbed, so it counts as categories, but it holds numbers "
                    f"such as {odd[0]:.6g}. Give it in controls= or always=, or write "
                    f"C({part.name}) if they are categories."
                )
            out[part] = [codes], labels
        else:
            *ends, labels = row_filter.nodes_of(part.columns[0], part.columns[1])
            out[part] = ends, labels
        row_filter.drop_missing(part.name, np.minimum.reduce(out[part][0]) < 0)
    return out


def _keys(parts: tuple[Part, ...], found: list[list[Array]]) -> list[list[Array]]:
    """The rows' keys: once, or for each of its two nodes if the term has ``node()``."""

    def own(part: Part, codes: list[Array], end: int) -> list[Array]:
        if part.kind == "pair":
            return [np.minimum(*codes), np.maximum(*codes)]
        return [codes[end if part.kind == "node" else 0]]

    ends = range(1 + any(part.kind == "node" for part in parts))
    pairs = list(zip(parts, found, strict=True))
    return [[key for part, codes in pairs for key in own(part, codes, end)] for end in ends]


def _combinations(keys: list[Array]) -> Array:
    """Number the keys' combinations from 0, in sorted order."""
    level = keys[0].astype(np.int64)
    for key in keys[1:]:
        size = int(key.max()) + 1
        # `renumbered` must sort once the range is wide, and the numbers must not overflow.
        if int(level.max()) * size > len(level):
            level = renumbered(level)
        level *= size
        level += key
    return renumbered(level)


def number_levels(
    terms: list[tuple[Part, ...]], read: Mapping[Part, tuple[list[Array], list[Any]]], keep: Array
) -> tuple[Effects | None, list[AbsorbedTerm]]:
    """The rows' levels, numbered in the order of their keys, and the terms."""
    codes, out = [], []
    for parts in terms:
        ends = _keys(parts, [[column[keep] for column in read[part][0]] for part in parts])
        keys = [np.concatenate(key) for key in zip(*ends, strict=True)]
        level = _combinations(keys)
        one = one_of_each(level)
        table = np.column_stack([key[one] for key in keys]).astype(np.int32)
        codes.append(level.reshape(len(ends), -1).T)
        out.append(AbsorbedTerm(parts, [read[part][1] for part in parts], table))
    return Effects(codes, [len(term.keys) for term in out]) if terms else None, out
