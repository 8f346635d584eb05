"""Pull the wanted columns and years out of delimited text, a workbook or a Stata file."""

from __future__ import annotations

import codecs
import csv
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice, product
from typing import IO, Any

import pandas as pd

from ..._messages import listing, plural
from ...exceptions import DataError
from .cells import is_missing, read_year, refuse, tidy

_HEADER_WITHIN = 30
_HEAD_BYTES = 1 << 16
_SPREADSHEET_ROWS = 1 << 20
_STATA_CHUNK = 100_000
_DELIMITERS = ",;\t|"
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class ColumnRequest:
    """What to take from a file.

    Attributes
    ----------
    title : str
        What the file should be, for messages.
    required : sequence of str
        The columns by which the table is recognised.
    wanted : callable
        Whether to keep a column, given its lower-case name.
    codes : sequence of str
        The kept columns that hold country codes. The others hold numbers.
    years : collection of int, optional
        Keep only the rows whose ``year`` is one of these.
    witness : str, optional
        A column for which the years with values are recorded.
    """

    title: str
    required: Sequence[str]
    wanted: Callable[[str], object]
    codes: Sequence[str]
    years: Collection[int] | None = None
    witness: str | None = None

    def absent(self, header: Collection[str]) -> list[str]:
        """The required columns that `header` lacks."""
        return [column for column in self.required if column not in header]


@dataclass
class FileTable:
    """The rows taken from a file, indexed by their position in it.

    Attributes
    ----------
    name : str
        The file, with the archive member or sheet.
    frame : DataFrame
        The kept rows and columns.
    years : dict of int to bool
        Every year in the file, and whether the request's witness has a value in it.
    delimiter : str or None
        None unless the file is text.
    """

    name: str
    frame: pd.DataFrame
    years: dict[int, bool] = field(default_factory=dict)
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """A row's address, for messages."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {row}"


class OtherTable(DataError):
    """The file lacks the required columns, which is no fault in one of several candidates."""

    @classmethod
    def lacking(cls, name: str, request: ColumnRequest, header: Collection[str]) -> OtherTable:
        """The error for a file whose closest row to a header is `header`."""
        return cls(
            f"{name} has no column named {listing(request.absent(header))}. "
            f"Give {request.title}, with its header row and the original column names."
        )


def read_text(
    stream: IO[bytes], name: str, request: ColumnRequest, encoding: str | None
) -> FileTable:
    """Read delimited text, one row at a time."""
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    if not head.strip():
        raise OtherTable(f"{name} is empty. Give {request.title}.")
    codec, errors = _codec(head, encoding)
    lines = re.split(r"\r\n?|\n", head.decode(codec, "replace").replace("\0", ""))[:_HEADER_WITHIN]
    tries = product(lines, _DELIMITERS)
    headers = [(d, _names(next(csv.reader([line], delimiter=d)))) for line, d in tries]
    delimiter, header = min(headers, key=lambda found: len(request.absent(found[1])))
    if request.absent(header):
        hint = f" Check that encoding={encoding!r} is right." if encoding else ""
        raise OtherTable(f"{OtherTable.lacking(name, request, header)}{hint}")
    table = FileTable(name, pd.DataFrame(), delimiter=delimiter)
    with io.TextIOWrapper(stream, codec, errors, newline="") as text:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            return _collect(((reader.line_num, row) for row in reader), table, request)
        except csv.Error as error:
            raise DataError(
                f"{table.place(reader.line_num)} is not valid CSV ({error}). "
                "Look for an unclosed quotation mark above it, or save the file again."
            ) from error
        except UnicodeError as error:
            raise DataError(
                f"{name} is not valid {codec} text. Save it as UTF-8, or give the right `encoding`."
            ) from error


def read_workbook(stream: IO[bytes], name: str, request: ColumnRequest) -> FileTable:
    """Read the one sheet of an .xlsx workbook that has the required columns."""
    try:
        import openpyxl
    except ImportError as error:
        raise DataError(
            f"Reading the workbook {name} needs openpyxl. "
            "Run `pip install 'dyadic_dml[data]'`, or save the data sheet as CSV."
        ) from error

    def rows(sheet: Any) -> Iterator[tuple[int, Sequence[Any]]]:
        sheet.reset_dimensions()  # Some programs record a wrong extent.
        return enumerate(sheet.iter_rows(values_only=True), 1)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # On styles and extensions.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        headers = {sheet: _find_header(rows(sheet), request) for sheet in book.worksheets}
        sheets = [sheet for sheet, header in headers.items() if not request.absent(header)]
        if not sheets:
            closest = min(headers.values(), key=lambda header: len(request.absent(header)))
            raise OtherTable.lacking(name, request, closest)
        if len(sheets) > 1:
            raise DataError(
                f"{name} has the data's columns on several sheets, "
                f"{listing(sheet.title for sheet in sheets)}. Save the right one by itself."
            )
        table = FileTable(f"{name} (sheet {sheets[0].title})", pd.DataFrame())
        return _collect(rows(sheets[0]), table, request)


def read_stata(stream: IO[bytes], name: str, request: ColumnRequest) -> FileTable:
    """Read a Stata file in chunks: numbers as stored, and country codes by their labels."""
    with ExitStack() as stack:
        if not isinstance(stream, io.BufferedReader):
            # pandas seeks to the file's end for each chunk, which would unpack it every time.
            unpacked = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, unpacked)
            stream = unpacked
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        warnings.simplefilter("ignore", UnicodeWarning)

        def chunks(columns: list[str] | None, size: int, labels: bool) -> Iterator[pd.DataFrame]:
            stream.seek(0)
            options = {"convert_dates": False, "convert_categoricals": labels}
            with pd.read_stata(stream, columns=columns, chunksize=size, **options) as reader:
                # `yield from` would call the reader's deprecated `close`.
                for chunk in reader:  # noqa: UP028
                    yield chunk

        first = next(chunks(None, 1, labels=False), pd.DataFrame())
        header = _names(first.columns)
        if request.absent(header):
            raise OtherTable.lacking(name, request, header)
        positions = _positions(header, name, request)
        kept = {first.columns[at]: column for column, at in positions.items()}
        table = FileTable(name, pd.DataFrame())
        parts = [
            _in_years(chunk.rename(columns=kept), table, request)
            for chunk in chunks(list(kept), _STATA_CHUNK, labels=False)
        ]
        frame = pd.concat(parts)
        encoded = [c for c in kept if kept[c] in request.codes and first[c].dtype.kind in "iuf"]
        if encoded:
            labelled = pd.concat(
                chunk[chunk.index.isin(frame.index)].astype(object)
                for chunk in chunks(encoded, _STATA_CHUNK, labels=True)
            )
            frame = frame.assign(**labelled.rename(columns=kept))
    table.frame = frame.set_axis(frame.index + 1)
    return table


def _in_years(chunk: pd.DataFrame, table: FileTable, request: ColumnRequest) -> pd.DataFrame:
    if request.years is None:
        return chunk
    years = {}
    for row, cell in chunk["year"].drop_duplicates().items():
        years[cell] = _year(cell, table, row + 1)
    year = chunk["year"].map(years)
    filled = chunk.get(request.witness, year).notna().groupby(year).any()
    table.years |= {y: bool(seen) or table.years.get(y, False) for y, seen in filled.items()}
    return chunk.assign(year=year)[year.isin(request.years)]


def _codec(head: bytes, encoding: str | None) -> tuple[str, str]:
    """The encoding, and how to treat bytes that do not fit it."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return codec, "strict"
    if encoding is not None:
        return encoding, "strict"
    if head.count(0) > len(head) / 4:
        return ("utf-16-be" if head[0] == 0 else "utf-16-le"), "replace"
    # Codes and numbers are ASCII, so a legacy code page need not be guessed: a replaced
    # character is either in a column that is not read, or is reported with its cell.
    return "utf-8", "replace"


def _names(row: Iterable[Any]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", tidy(cell).strip('"')) for cell in row]


def _find_header(rows: Iterator[tuple[int, Sequence[Any]]], request: ColumnRequest) -> list[str]:
    """Advance past the header and return it, or else return the closest of the first rows."""
    closest: list[str] = []
    for _, row in islice(rows, _HEADER_WITHIN):
        closest = min(closest, _names(row), key=lambda header: len(request.absent(header)))
        if not request.absent(closest):
            break
    return closest


def _positions(header: list[str], name: str, request: ColumnRequest) -> dict[str, int]:
    kept = [column for column in header if column in request.required or request.wanted(column)]
    if repeated := sorted({column for column in kept if kept.count(column) > 1}):
        raise DataError(f"{name} has several columns named {listing(repeated)}. Keep one of each.")
    return {column: header.index(column) for column in kept}


def _year(cell: Any, table: FileTable, row: int) -> int:
    year = read_year(cell)
    if year is None:
        refuse(table.place(row), "year", cell, "a year such as 2000")
    return year


def _collect(
    rows: Iterator[tuple[int, Sequence[Any]]], table: FileTable, request: ColumnRequest
) -> FileTable:
    """Fill `table` from numbered rows of cells, holding only the wanted ones in memory."""
    header = _find_header(rows, request)
    if request.absent(header):
        raise OtherTable.lacking(table.name, request, header)
    positions = _positions(header, table.name, request)
    width = max(at for at, column in enumerate(header, 1) if column)
    key = positions[request.required[0] if request.years is None else "year"]
    witness = positions.get(request.witness or "", key)
    years: dict[Any, int] = {}
    kept = {}
    number = fields = 0
    for number, row in rows:
        # A full row of a year already met needs no closer look; that is nearly every row.
        if not row or len(row) != fields or row[key] not in years:
            if not any(map(tidy, row)) or _names(row[key : key + 1]) == [header[key]]:
                continue
            fields = fields or max(len(row), width)
            row = _fit(row, width, fields, table, number)
            if request.years is not None:
                years[row[key]] = _year(row[key], table, number)
        if request.years is not None:
            year = years[row[key]]
            if not table.years.get(year):
                table.years[year] = not is_missing(row[witness])
            if year not in request.years:
                continue
        kept[number] = [row[at] for at in positions.values()]
    if number == _SPREADSHEET_ROWS:
        raise DataError(
            f"{table.name} ends at row {number:,}, a spreadsheet's limit, so the rest was lost "
            "when it was saved. Use the file as published."
        )
    table.frame = pd.DataFrame(list(kept.values()), list(kept), list(positions), dtype=object)
    if request.years is not None:
        table.frame["year"] = table.frame["year"].map(years)
    return table


def _fit(
    row: Sequence[Any], width: int, fields: int, table: FileTable, number: int
) -> Sequence[Any]:
    """A row of at least `fields` cells, the first row's count, under a header of `width` names.

    In text, any other count means that cells have moved, even if the surplus ones are empty.
    """
    if table.delimiter and (len(row) != fields or any(map(tidy, row[width:]))):
        expected = f"the header has {width}"
        if len(row) != fields > width:
            expected = f"the first row has {fields} and {expected}"
        raise DataError(
            f"{table.place(number)} has {plural(len(row), 'field')} where {expected}. "
            "Mend or delete the faulty line; if the file was cut short, fetch it again."
        )
    return [*row, *[None] * (fields - len(row))]
