"""The saved form of results.

A pickle of results is one call, ``dyadic_dml.restore(format, state, wrapped)``. `state` holds
builtins only (see `plain`). The user's own functions and learners are nested as bytes, and
unpacked only when needed.

Format 1 names `restore` by this module's path, so it must stay here. To change what `state` means,
raise `FORMAT`, have `restore` upgrade the older forms, and add a file to ``tests/fixtures``.
"""

import copyreg
from dataclasses import fields
from typing import Any, cast

import numpy as np
import pandas as pd

from .._data.absorb import AbsorbedTerm, Part
from .._data.prepared import Prepared
from .._design.dense import Dense
from .._design.design import Design
from .._design.effects import Effects
from .._design.matrix import needs_local_data
from .._design.mixed import Mixed
from .._design.network import Network
from .._estimators.estimate import (
    Estimate,
    FirstStage,
    Inference,
    Overlap,
    Regression,
    SampleSummary,
    Selection,
    Splits,
    Staggered,
)
from .._estimators.specification import Specification
from .._formula.blueprint import Blueprint
from .._formula.columns import Recipe
from .._formula.parse import Factor
from .._lazy_pickle import LazyPickle
from .._postestimation.confounding import Confounded
from .._postestimation.predictor import LinearPredictor
from .._results.fitted import Fitted, fitted_of
from .._results.results import DyadicResults, DyadicResultsWrapper
from .._results.sensitivity import Sensitivity
from ..exceptions import DataError
from .base import MODELS
from .plain import from_plain, to_plain

FORMAT = 3
_WITH_DATA = "Saving results with their data", "Use save(path, remove_data=True)"
_RECORDS: dict[str, Any] = {
    "sample": SampleSummary, "inference": Inference, "regression": Regression, "splits": Splits,
    "selection": Selection, "overlap": Overlap, "first_stage": FirstStage, "staggered": Staggered,
}  # fmt: skip
_DESIGN = (
    "shift", "names", "targets", "always", "controls", "instruments", "weights", "offset",
    "precision", "clusters",
)  # fmt: skip
_PREPARED = (
    "node_labels", "exog", "used", "dropped", "node_dummies", "constant", "outcome_level",
    "formula", "labelled", "offset", "offset_sources", "variables", "groups", "weights_source",
)  # fmt: skip


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        values: Any = range(index.start, index.stop, index.step)
    else:
        plain = isinstance(index.dtype, np.dtype) and index.dtype != object
        values = index.to_numpy() if plain else index.tolist()
    return {"values": values, "names": list(index.names)}


def _unpack_index(values: Any, names: list[Any]) -> pd.Index:
    return pd.Index(values, tupleize_cols=len(names) > 1).set_names(names)


def _pack_matrix(design: Design) -> Any:
    matrix = design.matrix
    matrix.check_local(*_WITH_DATA)
    return matrix.parts() if isinstance(matrix, Mixed) else matrix.read(design.everything)


def _unpack_matrix(saved: Any) -> Dense | Mixed:
    return Mixed.from_parts(saved) if isinstance(saved, dict) else Dense(saved)


def _pack_estimate(estimate: Estimate) -> dict[str, Any]:
    """The fields of all its records, side by side."""
    flat = {name: value for name, value in vars(estimate).items() if name not in _RECORDS}
    for record in filter(None, (getattr(estimate, name) for name in _RECORDS)):
        flat |= vars(record)
    return flat


def _unpack_estimate(flat: dict[str, Any]) -> Estimate:
    """An optional record is there if its first field has a value."""

    def of(kind: Any) -> dict[str, Any]:
        return {field.name: flat[field.name] for field in fields(kind) if field.name in flat}

    # Older files do not say whether all learners were lassos, but only those select.
    flat = {"linear": len(flat.get("selected", ())) >= len(flat.get("losses", ()))} | flat
    there = {k: v for k, v in _RECORDS.items() if flat.get(fields(v)[0].name) is not None}
    records: dict[str, Any] = {
        name: kind(**of(kind)) for name, kind in (there | {"regression": Regression}).items()
    }
    return Estimate(**of(Estimate), **records)


def state(results: Any) -> dict[str, Any]:
    fitted = cast(Fitted, fitted_of(results))
    if fitted.spec.in_blocks:
        raise needs_local_data(*_WITH_DATA)
    data, known, own = fitted.spec.data, fitted.known_predictor, fitted.spec.own_score
    design, blueprint = data.design, data.blueprint
    return {
        "model": next(k.__name__ for k in type(results.model).__mro__ if k in MODELS.values()),
        "estimate": _pack_estimate(fitted.estimate),
        "design": {name: getattr(design, name) for name in _DESIGN}
        | {"matrix": _pack_matrix(design)},
        "network": (design.network.i, design.network.j, design.network.n_nodes),
        "effects": design.effects and (design.effects.codes, design.effects.sizes),
        "absorbed": [
            ([(p.kind, p.columns) for p in t.parts], t.labels, t.keys) for t in data.absorbed
        ],
        "data": {name: getattr(data, name) for name in _PREPARED},
        "rows": _pack_index(data.row_labels),
        "recipes": [
            (recipe.name, [(f.code, f.literal, pick) for f, pick in recipe.parts])
            for recipe in blueprint.recipes
        ],
        "levels": [(f.code, f.literal, levels) for f, levels in blueprint.levels.items()],
        "reads": [(f.code, f.literal, names) for f, names in blueprint.reads.items()],
        "treatment": fitted.spec.treatment,
        "memory": blueprint.memory.pack(),
        "extras": fitted.learners.pack(),
        "score": own and own.pack(),
        "index": None
        if known is None or known.rest
        else (known.coef, known.aliases, known.effects),
    }


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It has numpy arrays, bytecode with no version, and no record of what cannot be predicted."""
    packed = {k: saved[k] and (None, saved[k]) for k in ("memory", "extras", "score")}
    lean = saved["index"] is not None and not len(saved["design"]["matrix"])
    return saved | packed | {"index": (saved["index"], None) if lean else None}


def restore(version: int, saved: dict[str, Any], wrapped: bool) -> Any:
    """Rebuild saved results. `pickle` calls this; to open a file, use `DyadicResults.load`.

    Parameters
    ----------
    version : int
        The format in which they were saved.
    saved : dict
        Their contents in that format.
    wrapped : bool
        Whether to add statsmodels' wrapper, which labels the arrays.

    Returns
    -------
    DyadicResults or Sensitivity
        Whichever was saved.
    """
    if version > FORMAT:
        raise DataError(
            f"These results are in format {version}, and this release reads up to {FORMAT}. "
            "Upgrade dyadic_dml."
        )
    saved = _from_format_1(saved) if version == 1 else from_plain(saved)
    if "strength" in saved:
        cf_y, cf_d, rho = saved["strength"]
        return Sensitivity(Confounded(**saved["found"]), cf_y, cf_d, rho, saved["gains"])
    recipes = [
        Recipe(name, tuple((Factor(code, literal), pick) for code, literal, pick in parts))
        for name, parts in saved["recipes"]
    ]
    levels = {Factor(code, literal): values for code, literal, values in saved["levels"]}
    reads = {Factor(code, literal): names for code, literal, names in saved.get("reads", [])}
    data = Prepared(
        design=Design(
            effects=Effects(*saved["effects"]) if saved.get("effects") else None,
            network=Network(*saved["network"]),
            **saved["design"] | {"matrix": _unpack_matrix(saved["design"]["matrix"])},
        ),
        row_labels=_unpack_index(**saved["rows"]),
        blueprint=Blueprint(recipes, levels, LazyPickle(packed=saved["memory"]), reads),
        absorbed=[
            AbsorbedTerm(tuple(Part(*part) for part in parts), labels, keys)
            for parts, labels, keys in saved.get("absorbed", [])
        ],
        **saved["data"],
    )
    estimate, kind = _unpack_estimate(saved["estimate"]), MODELS[saved["model"]]
    own = LazyPickle(packed=saved["score"]) if saved["model"] == "DyadicModel" else None
    spec = Specification(kind._title, kind._family, data, own, saved.get("treatment"))
    known = None if saved["index"] is None else LinearPredictor(*saved["index"])
    results = kind.__new__(kind)._results(
        Fitted(spec, estimate, LazyPickle(packed=saved["extras"]), known)
    )
    return DyadicResultsWrapper(results) if wrapped else results


restore.__module__ = "dyadic_dml"
# Registered here, so that results need not know of the models that `restore` builds.
copyreg.pickle(DyadicResults, lambda bare: (restore, (FORMAT, to_plain(state(bare)), False)))
copyreg.pickle(
    DyadicResultsWrapper, lambda wrapped: (restore, (FORMAT, to_plain(state(wrapped)), True))
)
copyreg.pickle(Sensitivity, lambda one: (restore, (FORMAT, to_plain(one.__getstate__()), False)))
