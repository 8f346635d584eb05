"""Pull the wanted columns and years out of delimited text, a workbook or a Stata file."""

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

#: Titles and notes may precede the header, which is sought in this many rows, and bytes of text.
_HEADER_WITHIN, _HEAD_BYTES = 30, 1 << 16
#: Excel's limit. A table that ends exactly there was cut short.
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
        """List the required columns that `header` lacks."""
        return [column for column in self.required if column not in header]

    def check_header(self, header: Collection[str], name: str, hint: str = "") -> None:
        """Raise `OtherTable` if the file `name` lacks a required column, with `hint` at the end."""
        if absent := self.absent(header):
            raise OtherTable(
                f"{name} has no column named {listing(absent)}. "
                f"Give {self.title}, with its header row and the original column names.{hint}"
            )

    def positions(self, header: list[str], name: str) -> dict[str, int]:
        """Find the position in the `header` of the file `name` of each column that is to be kept.

        A header that lacks a required column, or repeats a kept one, is refused.
        """
        self.check_header(header, name)
        kept = [column for column in header if column in self.required or self.wanted(column)]
        if twice := sorted({column for column in kept if kept.count(column) > 1}):
            raise DataError(f"{name} has several columns named {listing(twice)}. Keep one of each.")
        return {column: header.index(column) for column in kept}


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
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    years: dict[int, bool] = field(default_factory=dict)
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """Write a row's address for messages, such as "pairs.csv, line 12"."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {row}"


class OtherTable(DataError):
    """The file lacks the required columns, which is no fault in one of several candidates."""


def read_text(
    stream: IO[bytes], name: str, request: ColumnRequest, encoding: str | None
) -> FileTable:
    """Read the requested cells of a CSV or other delimited text file, one row at a time.

    The delimiter is the one that splits an early line into the required columns. `name` is the
    file's name for messages, and `encoding` the user's choice, if any.
    """
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    if not head.strip():
        raise OtherTable(f"{name} is empty. Give {request.title}.")
    codec, errors = _codec(head, encoding)
    lines = re.split(r"\r\n?|\n", head.decode(codec, "replace").replace("\0", ""))[:_HEADER_WITHIN]
    tries = product(lines, _DELIMITERS)
    headers = [(d, _column_names(next(csv.reader([line], delimiter=d)))) for line, d in tries]
    delimiter, header = min(headers, key=lambda candidate: len(request.absent(candidate[1])))
    hint = f" Check that encoding={encoding!r} is right." if encoding else ""
    request.check_header(header, name, hint)
    table = FileTable(name, delimiter=delimiter)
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
        """Iterate over a sheet's rows of values, numbered from 1."""
        sheet.reset_dimensions()  # Some programs record a wrong extent.
        return enumerate(sheet.iter_rows(values_only=True), 1)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # On styles and extensions.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        headers = {sheet: _find_header(rows(sheet), request) for sheet in book.worksheets}
        closest = min(headers.values(), key=lambda header: len(request.absent(header)))
        request.check_header(closest, name)
        sheets = [sheet for sheet, header in headers.items() if not request.absent(header)]
        if len(sheets) > 1:
            raise DataError(
                f"{name} has the data's columns on several sheets, "
                f"{listing(sheet.title for sheet in sheets)}. Save the right one by itself."
            )
        return _collect(rows(sheets[0]), FileTable(f"{name} (sheet {sheets[0].title})"), request)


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
            """Read the Stata file's `columns` from its start, `size` rows at a time.

            With `labels`, a number that has a value label is replaced by that label.
            """
            stream.seek(0)
            options = {"convert_dates": False, "convert_categoricals": labels}
            with pd.read_stata(stream, columns=columns, chunksize=size, **options) as reader:
                # `yield from` would call the reader's deprecated `close`.
                for chunk in reader:  # noqa: UP028
                    yield chunk

        first = next(chunks(None, 1, labels=False), pd.DataFrame())
        positions = request.positions(_column_names(first.columns), name)
        kept = {first.columns[at]: column for column, at in positions.items()}
        table = FileTable(name)
        frame = pd.concat(
            _keep_years(chunk.rename(columns=kept), table, request)
            for chunk in chunks(list(kept), _STATA_CHUNK, labels=False)
        )
        encoded = [c for c in kept if kept[c] in request.codes and first[c].dtype.kind in "iuf"]
        if encoded:
            labelled = pd.concat(
                chunk[chunk.index.isin(frame.index)].astype(object)
                for chunk in chunks(encoded, _STATA_CHUNK, labels=True)
            )
            frame = frame.assign(**labelled.rename(columns=kept))
    table.frame = frame.set_axis(frame.index + 1)
    return table


def _keep_years(chunk: pd.DataFrame, table: FileTable, request: ColumnRequest) -> pd.DataFrame:
    """Return the rows of a chunk of a Stata file that are in the requested years.

    Every year met is also recorded in ``table.years``, with whether the request's witness column
    has a value in it, so that a message can list the years that the file covers.
    """
    if request.years is None:
        return chunk
    cells = chunk["year"].drop_duplicates().items()
    year = chunk["year"].map({cell: _checked_year(cell, table, row + 1) for row, cell in cells})
    filled = chunk.get(request.witness, year).notna().groupby(year).any()
    table.years |= {y: bool(seen) or table.years.get(y, False) for y, seen in filled.items()}
    return chunk.assign(year=year)[year.isin(request.years)]


def _codec(head: bytes, encoding: str | None) -> tuple[str, str]:
    """Choose a text file's encoding, and whether bad bytes are an error ("strict") or are replaced.

    A byte-order mark in its first bytes, `head`, decides; then the user's `encoding`; then many
    zero bytes, which mean UTF-16. The default is UTF-8.
    """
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


def _column_names(row: Iterable[Any]) -> list[str]:
    """Turn a row of cells into column names: lower case, unquoted, "_" for spaces and hyphens.

    A file's header is matched to the wanted columns in this form, however it spells them.
    """
    return [re.sub(r"[\s-]+", "_", tidy(cell).strip('"')) for cell in row]


def _find_header(rows: Iterator[tuple[int, Sequence[Any]]], request: ColumnRequest) -> list[str]:
    """Advance the numbered `rows` past the header, and return its column names.

    The header is the first row with all the required columns. If none of the first rows has them
    all, return the one that lacks fewest, for the caller's message.
    """
    closest: list[str] = []
    for _, row in islice(rows, _HEADER_WITHIN):
        closest = min(closest, _column_names(row), key=lambda header: len(request.absent(header)))
        if not request.absent(closest):
            break
    return closest


def _checked_year(cell: Any, table: FileTable, row: int) -> int:
    """Read the year in a `cell`, or refuse the cell, naming the `table` and its `row`."""
    year = read_year(cell)
    if year is None:
        refuse(table.place(row), "year", cell, "a year such as 2000")
    return year


def _collect(
    rows: Iterator[tuple[int, Sequence[Any]]], table: FileTable, request: ColumnRequest
) -> FileTable:
    """Fill `table` from a file's numbered rows of cells, holding only the requested ones in memory.

    Rows above the header, blank rows and repeats of the header are skipped. If the request has
    years, only their rows are kept, and ``table.years`` records for each year in the file whether
    the witness column has a value in it. The cells stay unparsed, but for the year.
    """
    header = _find_header(rows, request)
    positions = request.positions(header, table.name)
    width = max(at for at, column in enumerate(header, 1) if column)
    key = positions[request.required[0] if request.years is None else "year"]
    witness = positions.get(request.witness or "", key)
    years: dict[Any, int] = {}
    kept = {}
    number = n_fields = 0
    for number, row in rows:
        # A full row of a year already met needs no closer look; that is nearly every row.
        if not row or len(row) != n_fields or row[key] not in years:
            if not any(map(tidy, row)) or _column_names(row[key : key + 1]) == [header[key]]:
                continue
            n_fields = n_fields or max(len(row), width)
            row = _pad_row(row, width, n_fields, table, number)
            if request.years is not None:
                years[row[key]] = _checked_year(row[key], table, number)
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


def _pad_row(
    row: Sequence[Any], width: int, n_fields: int, table: FileTable, number: int
) -> Sequence[Any]:
    """Pad a workbook's short row to `n_fields` cells, or refuse a text row of any other length.

    `n_fields` is the length of the first data row, `width` that of the header, and `number` this
    row's place in the `table`. In text, another length means that cells have moved, as does a value
    beyond the header's last name.
    """
    if table.delimiter and (len(row) != n_fields or any(map(tidy, row[width:]))):
        expected = f"the header has {width}"
        if len(row) != n_fields > width:
            expected = f"the first row has {n_fields} and {expected}"
        raise DataError(
            f"{table.place(number)} has {plural(len(row), 'field')} where {expected}. "
            "Mend or delete the faulty line; if the file was cut short, fetch it again."
        )
    return [*row, *[None] * (n_fields - len(row))]
