"""On the client: one coding of the formula for all batches, from what each says of its rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.absorb import AbsorbedTerm, Part, parse_absorb
from ..._data.columns import MemoryLimit
from ..._data.nodes import number_nodes
from ..._data.offsets import column_names, warn_if_in_levels
from ..._data.outcome import check_outcome
from ..._data.prepare import (
    Request,
    code_columns,
    offset_sources,
    places_of,
    read_terms,
    settle_roles,
)
from ..._data.prepared import Prepared
from ..._data.row_filter import check_enough_nodes, check_two_columns
from ..._design.dense import Dense
from ..._design.design import OUTCOME, Design
from ..._design.effects import Effects
from ..._design.matrix import needs_local_data
from ..._design.network import Network
from ..._fixef.blocks import Batch
from ..._formula.blueprint import Blueprint
from ..._formula.columns import Recipe, precision_of, warn_if_read_as_position
from ..._formula.factors import Evaluator, FormulaState
from ..._formula.locality import is_rowwise
from ..._formula.parse import Factor, Term
from ..._formula.roles import Terms, assign_roles, coded_from
from ..._formula.table import Table, refuse_numbers_as_text
from ..._formula.values import Values, levels_of
from ..._lazy_pickle import LazyPickle
from ..._linalg import Array
from ..._messages import listing
from ...exceptions import DataError, SpecificationError
from ..source import NO_CLIENT, check_frame, objects_named
from ..stamps import ModelFrame, only
from ..survey import Formula, merged
from ..table import empty_table
from .reading import Asked, Outline, Reading
from .remote import Remote
from .routing import Router, columns_beside, common_columns

_BATCH = "A batch of whole blocks", "Use fewer terms, or raise max_gb= if the workers have room."
_BESIDE = ("weights", "subset", "offset", "exposure")


@dataclass(frozen=True)
class BlockData:
    """A model's rows: the Dask DataFrame, and its `batches` on the workers."""

    source: ModelFrame
    router: Router
    batches: Remote[Batch]
    #: Each column's least and greatest value.
    ranges: tuple[Array, Array]

    def __reduce__(self) -> tuple[Any, ...]:
        raise needs_local_data("Pickling a model", "Save its results with remove_data=True")


def prepare_blocks(
    data: Any, request: Request, namespace: Mapping[str, Any], max_gb: float, text: str
) -> tuple[Prepared, BlockData]:
    """`prepare`, for a Dask DataFrame with absorbed effects. `text` is the formula."""
    check_frame(data)
    frame, asked = _ask(data, request, namespace)
    width = sum(side.size for side in request.sides.values())
    router = Router.of(frame, common_columns(asked.absorbed), width)
    source = ModelFrame.of(data, frame, _wanted(asked))
    readings = router.deliver(only(frame, source.stamped), source.stamped).derive(Reading, asked)
    outlines = readings.map(lambda own: own.outline)
    if not all(one.n_rows for one in outlines):
        readings = readings.derive(lambda own: own if own.outline.n_rows else None)
    dropped, outlines = _dropped(outlines), [one for one in outlines if one.n_rows]
    values, (outcome, terms) = _values(asked.formula, outlines), read_terms(request.sides)
    terms = assign_roles(terms, request.sides, values, outcome)
    recipes, cols, level = code_columns(
        terms, values, outcome, True, _spanned(readings, terms, values)
    )
    shell = _without_rows(request, asked, outlines, values, recipes, cols)
    shell = replace(shell, dropped=dropped, outcome_level=level, formula=text)
    if not router.scheduler.is_distributed:
        n_rows = sum(one.n_rows for one in outlines)
        MemoryLimit(max_gb, *NO_CLIENT).check(n_rows, len(recipes), len(recipes) - 2)
    batches = readings.derive(Reading.build, shell, MemoryLimit(max_gb, *_BATCH))
    names, ranges = shell.design.names, _checked_ranges(batches, shell, request)
    cols, exog, constant = settle_roles(terms, values, names, cols, ranges, True)
    by_id = {f for f in shell.blueprint.levels if f.subject in asked.ids}
    shell = replace(
        shell, design=replace(shell.design, **cols), constant=[names[col] for col in constant],
        exog=exog, node_dummies=np.unique(coded_from(recipes, cols, by_id)),
    )  # fmt: skip
    return shell, BlockData(source, router, batches, ranges)


def _without_rows(
    request: Request, asked: Asked, outlines: Sequence[Outline], values: Mapping[Factor, Values],
    recipes: list[Recipe], cols: dict[str, Any],
) -> Prepared:  # fmt: skip
    """What all batches have in common: the columns, the nodes and the absorbed terms."""
    nodes, none = _nodes(outlines, asked.ids), np.zeros(0, dtype=int)
    sources, reports = offset_sources(request), zip(values, outlines[0].reports, strict=True)
    offset = np.zeros(0) if sources else None
    design = Design(
        Dense(np.zeros((0, len(recipes)))), np.zeros(len(recipes)), [one.name for one in recipes],
        network=Network(none, none, len(nodes)), offset=None if request.family.linear else offset,
        weights=None if request.weights is None else np.zeros(0),
        effects=Effects.of([(none[:, None], 0) for _ in asked.absorbed]),
        precision=np.array([precision_of(recipe.parts, values) for recipe in recipes]), **cols,
    )  # fmt: skip
    reads = {factor: list(map(str, report.reads)) for factor, report in reports}
    blueprint = Blueprint(recipes, levels_of(values), LazyPickle(vars(asked.formula.memory)), reads)
    return Prepared(
        design, nodes, pd.RangeIndex(0), none, none > 0, {}, blueprint, none, offset=offset,
        absorbed=[_without_levels(term, asked.ids, nodes) for term in asked.absorbed],
        offset_sources=column_names(sources),
    )  # fmt: skip


def _ask(data: Any, request: Request, namespace: Mapping[str, Any]) -> tuple[Any, Asked]:
    """The frame with the Series given beside it, and a request that holds no data."""
    empty = empty_table(data)
    absorbed, (outcome, terms) = parse_absorb(request.absorb, empty), read_terms(request.sides)
    if terms["instruments"] or request.by is not None:
        what = "instruments=" if terms["instruments"] else "by="
        raise needs_local_data(f"{what} with absorb=", "Give a few effects as always=")
    check_two_columns(request.nodes)
    given = {f"nodes[{k}]": one for k, one in enumerate(request.nodes)}
    given |= {key: getattr(request, key) for key in _BESIDE}
    for key, name in given.items():
        if isinstance(name, str):
            empty.check_name(name, key.split("[")[0])
    for name in (column for term in absorbed for part in term for column in part.columns):
        empty.check_name(name, "absorb=")
    places = places_of(request.sides, outcome, terms)
    objects = objects_named(places, data, namespace)
    for factor in places:
        _check_rowwise(factor, empty, objects)
    frame, columns = columns_beside(data, given)
    names = column_names(given)
    nodes = names.pop("nodes[0]"), names.pop("nodes[1]")
    bare = replace(request, sides={}, nodes=nodes, **names)  # type: ignore[arg-type]
    return frame, Asked(bare, columns, absorbed, Formula(places, outcome, FormulaState(objects)))


def _check_rowwise(factor: Factor, empty: Table, objects: Mapping[str, Any]) -> None:
    is_stateful = Evaluator(empty, None, objects).is_stateful(factor)
    if factor.code not in empty.names and (
        is_stateful or not is_rowwise(factor, empty.names, objects)
    ):
        raise SpecificationError(
            f"{factor.code!r} may depend on other rows, and with absorb= on a Dask DataFrame no "
            "machine sees them all. Make it a column of the data. Arithmetic, C() and numpy's "
            "elementwise functions can stay in the formula."
        )


def _wanted(asked: Asked) -> set[Any]:
    """The names that may be columns that the model reads. An object may be one, for Q()."""
    factors, objects = asked.formula.places, asked.formula.memory.objects.values()
    words = {word for f in factors for word in ([f.code] if f.literal else f.contents)}
    absorbed = {column for term in asked.absorbed for part in term for column in part.columns}
    return {*words, *absorbed, *asked.columns.values(), *(v for v in objects if isinstance(v, str))}


def _dropped(outlines: Sequence[Outline]) -> dict[str, int]:
    dropped = dict(sum((Counter(one.dropped) for one in outlines), Counter()))
    if not any(one.n_rows for one in outlines):
        cause = f": {listing((f'{n:,} {why}' for why, n in dropped.items()))}" * bool(dropped)
        raise DataError(f"No rows are left to fit{cause}. Check the data and subset=.")
    return dropped


def _values(formula: Formula, outlines: Sequence[Outline]) -> dict[Factor, Values]:
    """Each factor's width, levels and contrast, with no data."""
    values = {}
    for k, factor in enumerate(formula.places):
        values[factor] = found = merged(formula, factor, [one.reports[k] for one in outlines])
        if found.is_text and factor != formula.outcome:
            refuse_numbers_as_text(factor.name, found.levels)
        if found.levels and not found.fixed:
            used = set().union(*(one.levels[k] for one in outlines))
            found.levels = [level for level in found.levels if level in used]
        warn_if_read_as_position(factor, found)
    return values


def _spanned(
    readings: Remote[Reading], terms: Terms, values: Mapping[Factor, Values]
) -> list[Term]:
    """The effects span a margin if they do in every batch."""
    if all(len(term) < 2 for own in terms.values() for term in own):
        return []
    first, *others = readings.map(Reading.spanned_margins, terms, levels_of(values))
    return [term for term in first if all(term in own for own in others)]


def _nodes(outlines: Sequence[Outline], ids: list[Any]) -> list[Any]:
    seen = pd.Series(list({label for one in outlines for label in one.nodes}), dtype=object)
    labels = number_nodes(seen, seen[:0], (ids[0], ids[1]))[2]
    check_enough_nodes(labels)
    return labels


def _without_levels(term: tuple[Part, ...], ids: list[Any], nodes: list[Any]) -> AbsorbedTerm:
    """Only the nodes' labels are kept, by which tables know a node's effects."""
    labels = [nodes if set(part.columns) <= set(ids) else [] for part in term]
    n_keys = sum(1 + (part.kind == "pair") for part in term)
    return AbsorbedTerm(term, labels, np.zeros((0, n_keys), dtype=np.int32))


def _ranges(batch: Batch) -> Array:
    """The least and the greatest of each column, and then of the offset."""
    design, offset = batch.rows.design, batch.origin.data.offset
    columns = [*design.raw(design.everything).T, np.zeros(1) if offset is None else offset]
    return np.array([(own.min(), own.max()) for own in columns]).T


def _checked_ranges(
    batches: Remote[Batch], shell: Prepared, request: Request
) -> tuple[Array, Array]:
    found = np.array(batches.map(_ranges))
    ends = np.array([found[:, 0].min(axis=0), found[:, 1].max(axis=0)])
    check_outcome(shell.design.names[OUTCOME], ends[:, OUTCOME], request.family)
    if request.family.log_link and "offset" in shell.offset_sources:
        warn_if_in_levels(ends[:, -1])
    return ends[0, :-1], ends[1, :-1]
