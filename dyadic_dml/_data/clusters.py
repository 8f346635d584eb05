"""The ``groups`` of ``cov_type="cluster"``, as a number for each row that a model uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._formula.table import Table
from .._limits import check_limit
from .._linalg import Array
from ..exceptions import SpecificationError
from .later import read_categories
from .prepared import Prepared

_USAGE = 'cov_kwds={"groups": "pair_id"}, with a column, an array, or a list of them'


def ways_of(cov_kwds: Any) -> list[Any]:
    """Check ``cov_kwds``, and list its ways of clustering: each a name or the rows' values."""
    if not isinstance(cov_kwds, Mapping) or cov_kwds.get("groups") is None:
        raise SpecificationError(f'cov_type="cluster" needs {_USAGE}.')
    if others := [key for key in cov_kwds if key != "groups"]:
        raise SpecificationError(f"cov_kwds has no option {others[0]!r}. Give only {_USAGE}.")
    groups = cov_kwds["groups"]
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and _lists_ways(groups):
        ways = list(groups)
    else:
        ways = [groups]
    if not ways:
        raise SpecificationError(f'cov_type="cluster" needs {_USAGE}.')
    check_limit("ways of clustering", len(ways), "Give fewer groups.")
    return ways


def _lists_ways(groups: list[Any] | tuple[Any, ...]) -> bool:
    """Say whether a list given as ``groups`` has several ways of clustering, or one label per row.

    Strings are columns' names if none repeats, or if they are too few to be the labels of rows. Any
    other list has ways if it holds an array, a Series or a list. A tuple may be a row's label.
    """
    if all(isinstance(item, str) for item in groups):
        return len(set(groups)) == len(groups) or len(groups) < 4
    return any(types.is_list_like(item) and not isinstance(item, tuple) for item in groups)


def read_clusters(ways: list[Any], data: Prepared, table: Table | None) -> dict[str, Array]:
    """Number the clusters of the rows that a model uses, for each way of clustering, by its name.

    `table` is what the model was built from, or None if that is no longer at hand.
    """
    clusters = [read_categories(way, "groups", data, table) for way in ways]
    names = name_ways([way.name for way in clusters])
    return {name: way.codes for name, way in zip(names, clusters, strict=True)}


def name_ways(names: list[str]) -> list[str]:
    """Make the ways' names distinct by adding its place to a repeat: a second "id" is "id 2"."""
    return [f"{name} {k + 1}" if name in names[:k] else name for k, name in enumerate(names)]
