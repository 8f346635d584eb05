"""The saved form of results.

A pickle of results is one call, ``restore(format, state, wrapped)``. `state` holds builtins and
numpy arrays only, so it does not depend on the classes of this package, pandas or statsmodels.
The user's own functions and learners are nested as bytes, and unpacked only for ``predict``.

Saved files name `restore` by its path, so it must not move. To change what `state` holds, raise
`FORMAT`, have `restore` upgrade the older forms, and add a file to ``tests/fixtures``.
"""

from __future__ import annotations

import os
import pickle
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.design import Design
from .._core.network import Network
from .._data.columns import Recipe
from .._data.parse import Factor
from .._data.prepared import Blueprint, Frozen, Prepared
from .._files import replacing
from ..exceptions import DataError
from .estimate import Estimate
from .prediction import Index

if TYPE_CHECKING:
    from .results import DyadicResults, DyadicResultsWrapper

FORMAT = 1
#: After `remove_data`, a user's object is kept only up to this size: a closure can hold the data.
_SMALL = 2**15
_DESIGN = ("matrix", "shift", "names", "targets", "always", "controls", "instruments", "weights")
_PREPARED = (
    "node_labels", "exog", "used", "dropped", "node_dummies", "constant", "outcome_level",
    "formula", "labelled",
)  # fmt: skip


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        values: Any = range(index.start, index.stop, index.step)
    else:
        plain = isinstance(index.dtype, np.dtype) and index.dtype != object
        values = index.to_numpy() if plain else index.tolist()
    return {"values": values, "names": list(index.names)}


def state(results: DyadicResults) -> dict[str, Any]:
    model, index = results.model, results._known_index
    data, estimate = model._prepared, results._estimate
    design, blueprint = data.design, data.blueprint
    return {
        "model": next(
            c.__name__ for c in type(model).__mro__ if c.__module__.endswith("_models.models")
        ),
        "columns": model._columns,
        "estimate": {field.name: getattr(estimate, field.name) for field in fields(Estimate)},
        "design": {name: getattr(design, name) for name in _DESIGN},
        "network": (design.network.i, design.network.j, design.network.n_nodes),
        "data": {name: getattr(data, name) for name in _PREPARED},
        "rows": _pack_index(data.row_labels),
        "recipes": [
            (recipe.name, [(f.code, f.literal, pick) for f, pick in recipe.parts])
            for recipe in blueprint.recipes
        ],
        "levels": [(f.code, f.literal, levels) for f, levels in blueprint.levels.items()],
        "memory": blueprint.memory.pack(),
        "extras": results._extras.pack(),
        "score": model._own.pack() if hasattr(model, "_own") else None,
        "index": index.coef if index is not None and index.rest is None else None,
    }


def restore(version: int, saved: dict[str, Any], wrapped: bool) -> Any:
    from .models import MODELS
    from .results import DyadicResults, DyadicResultsWrapper

    if version > FORMAT:
        raise DataError(
            f"These results are in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade dyadic_dml."
        )
    recipes = [
        Recipe(name, tuple((Factor(code, literal), pick) for code, literal, pick in parts))
        for name, parts in saved["recipes"]
    ]
    levels = {Factor(code, literal): values for code, literal, values in saved["levels"]}
    data = Prepared(
        design=Design(network=Network(*saved["network"]), **saved["design"]),
        row_labels=pd.Index(saved["rows"]["values"]).set_names(saved["rows"]["names"]),
        blueprint=Blueprint(recipes, levels, Frozen(packed=saved["memory"])),
        **saved["data"],
    )
    estimate, kind = Estimate(**saved["estimate"]), MODELS[saved["model"]]
    model = kind.__new__(kind)
    if "score" in kind._extras:
        model._own = Frozen(packed=saved["score"])
    _show(model, data, saved["columns"], estimate.names)
    index = None if saved["index"] is None else Index(saved["index"])
    results = DyadicResults(model, estimate, Frozen(packed=saved["extras"]), index)
    return DyadicResultsWrapper(results) if wrapped else results


def _show(model: Any, data: Prepared, columns: Any, names: list[str]) -> None:
    model._show(data, columns, names)
    if not len(data.design):
        model.endog = model.exog = None


def _if_small(frozen: Frozen) -> Frozen:
    packed = frozen.pack()
    return Frozen(packed=packed if packed and len(packed) <= _SMALL else None)


def remove_data(results: DyadicResults) -> None:
    model, estimate = results.model, results._recorded
    data = model._prepared
    if not len(data.design):
        return
    # Predictions from a linear index outlive the data, so it is fitted now.
    linear = "score" not in model._extras and len(estimate.selected) == len(estimate.losses)
    results._known_index = results._index() if linear else None
    results._extras = Frozen()
    if hasattr(model, "_own"):
        model._own = Frozen()
    none, old = np.zeros(0, dtype=int), data.design
    data = replace(
        data,
        design=replace(old, matrix=old.matrix[none], network=old.network.take(none), weights=None),
        row_labels=pd.RangeIndex(0),
        used=none > 0,
        blueprint=replace(data.blueprint, memory=_if_small(data.blueprint.memory)),
    )
    _show(model, data, model._columns, estimate.names)


def save(results: DyadicResultsWrapper, target: Any) -> None:
    if not isinstance(target, str | os.PathLike):
        pickle.dump(results, target, protocol=4)
        return
    with replacing(target) as file:
        pickle.dump(results, file, protocol=4)


def load(source: Any) -> DyadicResultsWrapper:
    from statsmodels.iolib.smpickle import load_pickle

    try:
        results = load_pickle(source)
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"{source} is cut short, or is not a file that save() wrote.") from error
    if not hasattr(results, "_recorded"):
        raise DataError(f"{source} holds a {type(results).__name__}, not dyadic_dml results.")
    return results
