"""Check the options, and send them to the right source of data."""

import os
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..._messages import check_choice, generator
from ...exceptions import DataError, SpecificationError
from .download import GRAVITY_URL, fetch
from .files import check_encoding_used
from .gravity import gravity_ingredients, read_capital, read_gravity
from .rebuilt import read_rebuilt
from .records import FTAData, Ingredients
from .sample import build
from .synthetic import generate


def load_fta(
    path: str | os.PathLike[str] | None = None,
    *,
    capital: str | os.PathLike[str] | None = None,
    baseline_year: int = 1960,
    year: int = 2000,
    size: str = "gdp",
    download: bool = False,
    url: str | None = None,
    cache: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    rng: int | np.random.Generator = 0,
) -> FTAData:
    """Build the sample for the free-trade-agreement table of Chiang, Ma, Rodrigue and Sasaki.

    Parameters
    ----------
    path : path-like, optional
        CEPII's Gravity database (CSV, gzip, zip or Stata), or a folder with ``pairs.csv.gz``
        and ``countries.csv``. Without it, and without `download`, a world with known
        coefficients is generated.
    capital : path-like, optional
        The IMF's Investment and Capital Stock Dataset (CSV or .xlsx), to go with the Gravity
        database. Without it the ``endowment`` target is left out.
    baseline_year : int, default 1960
        The year of GDP, population and capital.
    year : int, default 2000
        The year of the agreements and of the other variables of pairs.
    size : {"gdp", "gdpcap"}, default "gdp"
        Whether ``size`` and ``similarity`` use GDP or GDP per head. The paper names both.
    download : bool, default False
        Download the Gravity database (about 207 MB), unless it is in the cache.
    url : str, optional
        The address to download from, in place of CEPII's.
    cache : path-like, optional
        The folder for the download, in place of the user's cache folder.
    encoding : str, optional
        The encoding of CSV files that have no byte-order mark. It is seldom needed.
    rng : int or numpy.random.Generator, default 0
        The seed of the generated world.

    Returns
    -------
    FTAData
        The sample, the names of its targets and controls, and notes on what was left out.

    Raises
    ------
    DataError
        If a file cannot be fetched or read, or does not cover a year.
    SpecificationError
        If an option is invalid, or does not apply to the chosen source.

    Examples
    --------
    >>> data = load_fta()
    >>> data.targets
    ['dist', 'size', 'similarity', 'endowment']
    >>> len(data.frame), data.truth["dist"]
    (4005, -1.5)
    """
    check_choice("size", size, ("gdp", "gdpcap"))
    for name, value in (("baseline_year", baseline_year), ("year", year)):
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise SpecificationError(f"{name}={value!r} is not a year. Give an integer, like 1990.")
    if baseline_year > year:
        raise SpecificationError(
            f"The baseline year, {baseline_year}, is after the year of the agreements, {year}. "
            "Choose an earlier `baseline_year`."
        )
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"encoding={encoding!r} is not known. Give a name such as 'cp1252' or 'utf-16'."
        ) from error
    if not download:
        reason = "applies only to a download. Set `download`, or leave it out."
        _refuse(reason, url=url, cache=cache)
    elif path is not None:
        raise SpecificationError("Both `path` and `download` were given. Choose one.")

    if path is None and not download:
        reason = "does not apply to the generated world. Give a `path` too, or leave it out."
        _refuse(reason, capital=capital, encoding=encoding)
        return generate(baseline_year, year, size, generator(rng))
    if not isinstance(rng, Integral) or rng != 0:
        raise SpecificationError(
            "`rng` only seeds the generated world. Leave it out with real data."
        )

    location = _path("path", path)
    if location is not None and os.path.isdir(location):
        _refuse(
            "does not apply to a folder, whose countries.csv holds the capital stocks. "
            "Leave it out, or give the Gravity file itself as `path`.",
            capital=capital,
        )
        return _sample(read_rebuilt(location, baseline_year, year, size, encoding))

    # The small file goes first, so that a fault in it shows before the long read.
    capital_path = _path("capital", capital)
    stocks = None if capital_path is None else read_capital(capital_path, baseline_year, encoding)
    read = partial(read_gravity, baseline_year, year, size, encoding)
    if location is None:
        gravity = fetch(GRAVITY_URL if url is None else url, _path("cache", cache), read)
    else:
        gravity = read(location, location.name)
    check_encoding_used(encoding, [gravity] if stocks is None else [gravity, stocks])
    return _sample(gravity_ingredients(gravity, stocks, baseline_year, year, size))


def _refuse(reason: str, **options: Any) -> None:
    """Refuse the first of the `options` that was given, with a `reason` that follows its name.

    The `options` are those of `load_fta` that do not apply to the chosen source of data.
    """
    for name, value in options.items():
        if value is not None:
            raise SpecificationError(f"`{name}` {reason}")


def _path(option: str, value: str | os.PathLike[str] | None) -> Path | None:
    """Convert the value of `option` to a local path, with "~" expanded. None stays None."""
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        raise SpecificationError(f"`{option}` is a {type(value).__name__}. Give a path instead.")
    if isinstance(value, str) and value.lower().startswith(("http://", "https://")):
        raise SpecificationError(
            f"`{option}` must be a local path. To fetch the Gravity file, use `download` and `url`."
        )
    return Path(os.path.expanduser(value))


def _sample(raw: Ingredients) -> FTAData:
    """Build the sample from real data, and refuse one in which the outcome does not vary."""
    data = build(raw)
    outcome = data.frame["fta"]
    if outcome.nunique() == 1:
        raise DataError(
            f"{data.source} has {data.columns['fta_hmr']} = {outcome.iloc[0]:g} for every complete "
            "pair, so there is nothing to explain. Choose another `year`, or a fuller file."
        )
    return data
