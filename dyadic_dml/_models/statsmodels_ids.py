"""Finds the nodes of the rows that a statsmodels model kept."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.nodes import number_nodes, renumber
from .._design.network import Network
from .._formula.table import Table
from .._linalg import Array
from .._messages import plural
from ..exceptions import DataError, SpecificationError


def _ids(model: Any, ids: Any, where: str) -> pd.Series:
    """The ids of the rows that the model kept, in its order."""
    frame = getattr(model.data, "frame", None)
    labels = model.data.row_labels
    n_kept = len(model.endog)
    remedy = "Pass the column of the very frame that the model was fitted on."
    if isinstance(ids, str):
        remedy = "Fit the model again, on the frame as it is now and with a unique index."
        if frame is None:
            raise SpecificationError(
                f"{where}={ids!r} is a name, but the model has no formula data. Pass the column."
            )
        ids = Table(frame).column(ids, where)
    dropped = list(getattr(model.data, "missing_row_idx", []))
    if isinstance(ids, pd.Series) and labels is not None:
        if ids.index.equals(labels):
            return ids
        if len(ids) == n_kept + len(dropped):
            kept = ids.iloc[np.delete(np.arange(len(ids)), dropped)]
            if kept.index.equals(labels):
                return kept
        if ids.index.is_unique and labels.is_unique and labels.isin(ids.index).all():
            return ids.reindex(labels)
        raise DataError(f"The index of {where} does not identify the model's rows. {remedy}")
    if np.ndim(ids) != 1 or len(ids) not in (n_kept, n_kept + len(dropped)):
        raise DataError(
            f"{where} has shape {np.shape(ids)}, but the model kept {n_kept:,} of "
            f"{n_kept + len(dropped):,} rows. {remedy}"
        )
    ids = pd.Series(ids)
    return ids if len(ids) == n_kept else ids.iloc[np.delete(np.arange(len(ids)), dropped)]


def network_of(model: Any, node_i: Any, node_j: Any, used: Array) -> tuple[Network, list[Any]]:
    """The network of the model's rows `used`, and its nodes' labels."""
    names = "node_i", "node_j"
    if any(_is_from_frame(model, ids) for ids in (node_i, node_j)):
        _check_order(model)
    i, j, labels = number_nodes(_ids(model, node_i, names[0]), _ids(model, node_j, names[1]), names)
    i, j = i[used], j[used]
    if absent := np.count_nonzero((i < 0) | (j < 0)):
        raise DataError(
            f"The model used {plural(absent, 'row')} with a missing id (pandas reads Namibia's NA "
            "as missing). Fill in the ids, or fit without those rows."
        )
    if (i == j).all():
        raise DataError("node_i and node_j are the same on every row. Give the pair's two ids.")
    i, j, labels = renumber(i, j, labels)
    return Network(i, j, len(labels)), labels


def _is_from_frame(model: Any, ids: Any) -> bool:
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return False
    name = ids if isinstance(ids, str) else getattr(ids, "name", None)
    return name in frame and (isinstance(ids, str) or ids.equals(frame[name]))


def _rebuilt(model: Any) -> pd.DataFrame:
    """The outcome and the regressors, made again from the frame as it is now."""
    sides, frame = (model.data.orig_endog, model.data.orig_exog), model.data.frame
    if all(hasattr(side, "design_info") for side in sides):
        infos = [side.design_info for side in sides]
        parts = patsy.build_design_matrices(infos, frame, return_type="dataframe")
    else:
        parts = [side.model_spec.get_model_matrix(frame) for side in sides]
    return pd.concat([pd.DataFrame(part) for part in parts], axis=1, join="inner")


def _check_order(model: Any) -> None:
    """statsmodels keeps the live frame. A column with the same values in other rows has moved."""
    try:
        now = _rebuilt(model)
    except Exception:  # The formula's functions may be gone. Its plain columns still tell.
        now = model.data.frame
    for side in (model.data.orig_endog, model.data.orig_exog):
        for name, then in pd.DataFrame(side).items():
            if name in now and _has_moved(model, now[name], then.to_numpy(dtype=float)):
                raise DataError(
                    f"The frame's rows have been reordered since the fit: {name!r} no longer "
                    "matches the model's. Fit the model again, on the frame as it is now."
                )


def _has_moved(model: Any, now: pd.Series, then: Array) -> bool:
    try:
        values = _ids(model, now, "the frame").to_numpy(dtype=float)
    except (TypeError, ValueError):
        return False
    same = partial(np.allclose, rtol=1e-9, atol=0)
    return not same(values, then) and same(np.sort(values), np.sort(then))
