"""Sizes beyond which a request is surely a mistake. Each is checked before the work begins."""

from typing import Any

import numpy as np

from .exceptions import DesignSizeError, SpecificationError

#: The default limit on a design or a frame of pairs, in gigabytes.
MAX_GB = 4.0
LIMITS = {
    "terms or columns": 100_000,
    "categorical factors in one term": 10,
    "levels with a contrast of their own": 5_000,
    "columns without a penalty": 10_000,
    "absorbed terms": 100,
    "pairs times periods": 100_000_000,
    "operations for the bias correction": 100_000_000_000,
    "cross-fitted targets": 1_000,
    "nodes times parameters squared": 100_000_000,
    "rows times parameters": 25_000_000,
    "covariances and influences over all splits": 60_000_000,
    "ways of clustering": 6,
    "clusters times columns": 200_000_000,
    "rows refitted": 2_000_000_000,
    "effects by group": 1_000,
    "points in a grid": 1_000,
    "rows times points times columns": 100_000_000,
    "countries in equilibrium": 1_000,
    "folds": 1_000,
    "repetitions": 10_000,
    "nuisance fits": 1_000_000,
    "fold labels": 500_000_000,
    "workers": 1_024,
    "simulated networks": 1_000_000,
    "bootstrap statistics": 100_000_000,
    "simulated numbers": 2_000_000_000,
}


def check_limit(what: str, size: Any, remedy: str) -> None:
    """Refuse a `size` above ``LIMITS[what]``, with `remedy` in the message."""
    if size > LIMITS[what]:
        asked = f"{int(size):,}" if size < 10**15 else "over 1e15"
        raise DesignSizeError(
            f"This asks for {asked} {what}, over the limit of {LIMITS[what]:,}. {remedy}"
        )


def check_gigabytes(max_gb: Any) -> None:
    """Refuse a ``max_gb`` that is not a positive number."""
    if not (isinstance(max_gb, int | float | np.number) and max_gb > 0):
        raise SpecificationError(f"max_gb={max_gb!r} must be a positive number of gigabytes.")
