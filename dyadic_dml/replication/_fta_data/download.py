"""Download CEPII's Gravity release once, and keep it only if it can be read."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...exceptions import DataError, SpecificationError
from .files import one_line
from .formats import FileTable

GRAVITY_URL = "https://www.cepii.fr/DATA_DOWNLOAD/gravity/data/Gravity_csv_V202211.zip"
_TIMEOUT = 60  # Seconds.
_BY_HAND = "Try again, or download the file in a browser and give its path."


def fetch(url: str, cache: Path | None, read: Callable[[Path, str], FileTable]) -> FileTable:
    """Read the file at `url`, from the cache if it is there.

    Parameters
    ----------
    url : str
        An HTTP or HTTPS address.
    cache : Path or None
        The folder for the file; by default the user's cache folder.
    read : callable
        Takes the local path and the name to use in messages. A new download is read while it
        is still a temporary file, so one that fails never enters the cache.
    """
    if not isinstance(url, str) or not url.lower().startswith(("http://", "https://")):
        raise SpecificationError(
            f"url={url!r} is not an http:// or https:// address. Give a local file as `path`."
        )
    try:
        import pooch
    except ImportError as error:
        raise DataError(
            "Downloading needs pooch. Run `pip install 'dyadic_dml[data]'`, "
            "or download the file in a browser and give its path."
        ) from error

    name = re.sub(r"[^\w.-]", "_", url.partition("?")[0].rpartition("/")[2])[-80:] or "gravity"
    folder = Path(pooch.os_cache("dyadic_dml")) if cache is None else cache
    target = folder / f"{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name}"
    if os.path.isfile(target):
        try:
            return read(target, name)
        except DataError as error:
            raise DataError(f"{error} To download it again, delete {str(target)!r}.") from error

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, name)
            _download(pooch, url, draft)
            try:
                table = read(draft, name)
            except DataError as error:
                raise DataError(f"The download from {url} was discarded: {error}") from error
            draft.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write to the cache folder {str(folder)!r}: {error.strerror}. "
            "Choose another with `cache`."
        ) from error
    return table


def _download(pooch: Any, url: str, path: Path) -> None:
    """Save the file at `url` to `path` with the module `pooch`. A terminal gets a progress bar."""
    has_tty = sys.stderr is not None and sys.stderr.isatty()
    downloader = pooch.HTTPDownloader(progressbar=has_tty, chunk_size=2**20, timeout=_TIMEOUT)
    try:
        downloader(url, str(path), None)
    except (OSError, ValueError) as error:  # The errors of requests derive from these.
        raise DataError(f"Cannot download {url} ({one_line(error)}). {_BY_HAND}") from error
