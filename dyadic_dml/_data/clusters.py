"""The ``groups`` of ``cov_type="cluster"``, as a number for each row that a model uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._formula.table import Table, is_dask, plain
from .._limits import check_limit
from .._linalg import Array
from .._messages import plural
from ..exceptions import DataError, SpecificationError
from .nodes import number_categories
from .prepared import Prepared

_USAGE = 'cov_kwds={"groups": "pair_id"}, with a column, an array, or a list of them'


def ways_of(cov_kwds: Any) -> list[Any]:
    """A column's name, or the rows' values, for each way of clustering."""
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
    return ways


def _lists_ways(groups: list[Any] | tuple[Any, ...]) -> bool:
    """As against one label for each row, of which some must repeat to make a cluster."""
    if all(isinstance(one, str) for one in groups):
        return len(set(groups)) == len(groups) or len(groups) < 4
    return any(types.is_list_like(one) and not isinstance(one, tuple) for one in groups)


def read_clusters(ways: list[Any], data: Prepared, table: Table | None) -> dict[str, Array]:
    """By name. `table` is what the model was built from, if it is still at hand."""
    check_limit("ways of clustering", len(ways), "Give fewer groups.")
    out = {}
    for place, way in enumerate(ways, 1):
        name = way if isinstance(way, str) else getattr(way, "name", None)
        name = (
            name if isinstance(name, str) and name else f"groups {place}" if ways[1:] else "groups"
        )
        name += f" {place}" * (name in out)
        codes = number_categories(plain(_on_rows_used(way, data, table)), name)[0]
        if n_missing := int((codes < 0).sum()):
            raise DataError(
                f"The cluster {name!r} is missing in {plural(n_missing, 'row')} of the model. Fill "
                "it in, or leave those rows out with subset=."
            )
        out[name] = codes
    return out


def _on_rows_used(way: Any, data: Prepared, table: Table | None) -> pd.Series:
    by_name = isinstance(way, str) or is_dask(way)
    if table is not None and (by_name or np.shape(way) != data.row_labels.shape):
        if by_name or not isinstance(way, pd.Series) or len(way) == len(table):
            return table.aligned(way, "groups")[data.used]
    elif by_name:
        raise SpecificationError(
            "This model was restored without its frame, so groups cannot be a name. Give the "
            "column."
        )
    return Table(pd.DataFrame(index=data.row_labels)).aligned(way, "groups")
