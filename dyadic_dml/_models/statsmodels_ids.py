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


def _on_model_rows(model: Any, ids: Any, where: str) -> pd.Series:
    """Return the values of a column for the rows that a statsmodels model kept, in its order.

    `ids` is the name of a column in the formula's data, a Series, which is matched by index, or an
    array with an entry for each row that the model was given or kept. `where` names it in messages.
    This lines the node ids up with the model's rows, for dyadic standard errors.
    """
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
    n_given = n_kept + len(dropped)
    kept = np.delete(np.arange(n_given), dropped)
    if isinstance(ids, pd.Series) and labels is not None:
        if ids.index.equals(labels):
            return ids
        if len(ids) == n_given and ids.index[kept].equals(labels):
            return ids.iloc[kept]
        if ids.index.is_unique and labels.is_unique and labels.isin(ids.index).all():
            return ids.reindex(labels)
        raise DataError(f"The index of {where} does not identify the model's rows. {remedy}")
    if np.ndim(ids) != 1 or len(ids) not in (n_kept, n_given):
        raise DataError(
            f"{where} has shape {np.shape(ids)}, but the model kept {n_kept:,} of "
            f"{n_given:,} rows. {remedy}"
        )
    return pd.Series(ids) if len(ids) == n_kept else pd.Series(ids).iloc[kept]


def network_of(model: Any, node_i: Any, node_j: Any, used: Array) -> tuple[Network, list[Any]]:
    """Build the network of a statsmodels model's rows `used`, and return it with its nodes' labels.

    `node_i` and `node_j` are the ids as the user gave them. `used` has positions among the rows
    that the model kept.
    """
    if any(_is_from_frame(model, ids) for ids in (node_i, node_j)):
        _check_order(model)
    columns = _on_model_rows(model, node_i, "node_i"), _on_model_rows(model, node_j, "node_j")
    i, j, labels = number_nodes(*columns, ("node_i", "node_j"))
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
    """Tell whether `ids`, a name or a Series, is a column of the frame that the model was built on.

    Such ids follow the frame if the user has sorted it in place since the fit. So the caller then
    checks that the frame's rows are still in the model's order.
    """
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        return False
    name = ids if isinstance(ids, str) else getattr(ids, "name", None)
    return name in frame and (isinstance(ids, str) or ids.equals(frame[name]))


def _rebuild_columns(model: Any) -> pd.DataFrame:
    """Evaluate a statsmodels model's outcome and regressors again, on its frame as that is now.

    They are compared with the fit's, to detect a frame that was sorted in place after the fit.
    """
    sides, frame = (model.data.orig_endog, model.data.orig_exog), model.data.frame
    if all(hasattr(side, "design_info") for side in sides):
        infos = [side.design_info for side in sides]
        parts = patsy.build_design_matrices(infos, frame, return_type="dataframe")
    else:
        parts = [side.model_spec.get_model_matrix(frame) for side in sides]
    return pd.concat([pd.DataFrame(part) for part in parts], axis=1, join="inner")


def _check_order(model: Any) -> None:
    """Refuse a statsmodels model whose frame has been reordered in place since the fit.

    statsmodels keeps the live frame, so ids read from it would then belong to other rows. The sign
    is a column of the model that now has the same values in other rows.
    """
    try:
        current = _rebuild_columns(model)
    except Exception:  # The formula's functions may be gone. Its plain columns still tell.
        current = model.data.frame
    for side in (model.data.orig_endog, model.data.orig_exog):
        for name, at_fit in pd.DataFrame(side).items():
            if name in current and _has_moved(model, current[name], at_fit.to_numpy(dtype=float)):
                raise DataError(
                    f"The frame's rows have been reordered since the fit: {name!r} no longer "
                    "matches the model's. Fit the model again, on the frame as it is now."
                )


def _has_moved(model: Any, current: pd.Series, at_fit: Array) -> bool:
    """Tell whether the frame's `current` column holds the model's values `at_fit` in another order.

    A column whose values have changed, or that cannot be matched to the model's rows, has not
    moved. A move shows that the frame was sorted after the fit, so its node ids would be on the
    wrong rows.
    """
    try:
        values = _on_model_rows(model, current, "the frame").to_numpy(dtype=float)
    except (TypeError, ValueError):
        return False
    same = partial(np.allclose, rtol=1e-9, atol=0)
    return not same(values, at_fit) and same(np.sort(values), np.sort(at_fit))
