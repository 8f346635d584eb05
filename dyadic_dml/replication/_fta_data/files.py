"""Open a file, see through its packaging, and return one table of codes and numbers."""

import gzip
import os
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import IO, cast

import pandas as pd

from ..._messages import listing, plural
from ...exceptions import DataError, DyadicError, SpecificationError
from .cells import read_codes, read_numbers
from .formats import ColumnRequest, FileTable, OtherTable, read_stata, read_text, read_workbook

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dta", ".gz", ".xlsx")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\xfd7zXZ": "an xz archive",
    b"BZh": "a bzip2 archive",
    b"<!doctype html": "a web page",
    b"<html": "a web page",
    b"version https://git-lfs": "a Git LFS pointer",
}


def read_table(
    path: Path, request: ColumnRequest, encoding: str | None, name: str | None = None
) -> FileTable:
    """Read the requested part of a file, whose format is told by its content.

    Messages call the file `name`, by default its own.

    Raises
    ------
    DataError
        For any fault in the file, with a message of one line.
    """
    name = name or path.name
    if os.path.isdir(path):
        raise DataError(f"{str(path)!r} is a folder. Give {request.title}.")
    try:
        stream = path.open("rb")
    except OSError as error:
        raise DataError(
            f"Cannot open {str(path)!r}: {error.strerror}. Check the path and its permissions."
        ) from error
    try:
        with stream:
            table = _read(stream, name, request, encoding)
    except (DyadicError, MemoryError):
        raise
    except Exception as error:  # The zip, gzip, XML and Stata parsers share no base error.
        raise DataError(
            f"Cannot read {name} ({one_line(error)}). "
            "It seems damaged or cut short: fetch or save it again."
        ) from error
    cells = table.frame
    codes = {name: read_codes(cells[name], table.place) for name in request.codes if name in cells}
    usual_mark = "." if table.delimiter == "," else None
    numbers = read_numbers(cells.drop(columns=list(codes)), table.place, usual_mark)
    table.frame = pd.concat([pd.DataFrame(codes), numbers], axis="columns")
    return table


def one_line(error: BaseException) -> str:
    """Shorten another library's error to the start of its message, on one line."""
    return " ".join(str(error).split())[:160] or type(error).__name__


def check_year(option: str, year: int, available: Iterable[int], name: str, what: str) -> None:
    """Refuse a `year` that is not among those `available` in the file `name`, and list those.

    `option` is the keyword that gave the year, and `what` the data that the file lacks for it.
    """
    years = sorted(available)
    if year in years:
        return
    if not years:
        raise DataError(f"{name} has no {what} for any year. Give a complete copy of the file.")
    # Consecutive years differ from their positions by the same amount, so they group together.
    runs = [[y for _, y in run] for _, run in groupby(enumerate(years), lambda p: p[1] - p[0])]
    spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    raise DataError(f"{name} has no {what} for {year}. Choose `{option}` from {spans}.")


def check_encoding_used(encoding: str | None, tables: Iterable[FileTable]) -> None:
    """Refuse an encoding when none of the files is text."""
    if encoding is not None and not any(table.delimiter for table in tables):
        raise SpecificationError(
            "`encoding` applies to CSV files, and none was read. Leave it out."
        )


def with_codes(table: FileTable, codes: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """Return the table's rows that have a country code in each of the columns `codes`.

    A sentence that counts the other rows is appended to `notes`.
    """
    rows = table.frame.dropna(subset=list(codes))
    if rows.empty:
        raise DataError(
            f"{table.name} has no rows with a country code in {listing(codes)}. "
            "Give a complete copy of the file."
        )
    if lost := len(table.frame) - len(rows):
        notes.append(f"Dropped {plural(lost, 'row')} of {table.name} with no country code.")
    return rows


def _read(stream: IO[bytes], name: str, request: ColumnRequest, encoding: str | None) -> FileTable:
    """Tell a file's format from its first bytes, and read the requested cells with that reader.

    A gzip or zip file is unpacked first. `name` is the file's name for messages, and `encoding` the
    user's choice for text, if any.
    """
    start = stream.read(32)
    stream.seek(0)
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(stream) as unpacked:
            return _read(cast(IO[bytes], unpacked), name, request, encoding)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(stream) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return read_workbook(stream, name, request)
            return _read_archive(archive, name, request, encoding)
    # Before Stata 13, a file began with its format's number, its byte order and a 1.
    old_stata = start[1:3] in (b"\x01\x01", b"\x02\x01") and 102 <= start[0] <= 115
    if old_stata or start.startswith(b"<stata_dta>"):
        return read_stata(stream, name, request)
    for signature, kind in _UNSUPPORTED.items():
        if start.lstrip().lower().startswith(signature.lower()):
            raise OtherTable(f"{name} is {kind}. Give {request.title} as CSV, .xlsx, .dta or .zip.")
    return read_text(stream, name, request, encoding)


def _read_archive(
    archive: zipfile.ZipFile, name: str, request: ColumnRequest, encoding: str | None
) -> FileTable:
    """Read the one member of a zip archive that has the columns that `request` requires.

    Hidden files and other tables are passed over. No such member, or several, is an error.
    """
    tables = []
    for member in archive.infolist():
        path = PurePosixPath(member.filename)
        if path.suffix.lower() not in _TABLE_SUFFIXES or path.name.startswith((".", "~$")):
            continue
        if member.flag_bits & 1:
            raise DataError(f"{name} is protected by a password. Unpack it, and give the file.")
        with archive.open(member) as stream, suppress(OtherTable):
            tables.append(_read(stream, f"{path} in {name}", request, encoding))
    if not tables:
        raise OtherTable(
            f"{name} holds no CSV, Stata or .xlsx file with the columns "
            f"{listing(request.required)}. Give {request.title}."
        )
    if len(tables) > 1:
        raise DataError(
            f"Several files could be the data: {listing(table.name for table in tables)}. "
            "Unpack the archive, and give the right one."
        )
    return tables[0]
