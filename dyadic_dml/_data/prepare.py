"""The one place where rows are dropped, values are checked and the design is built."""

import keyword
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._design.design import CONSTANT, OUTCOME, Design, exact_shift
from .._formula.blueprint import Blueprint
from .._formula.columns import INTERCEPT, Recipe, precision_of, warn_if_read_as_position
from .._formula.nonzeros import is_full
from .._formula.parse import Factor, Side, Term
from .._formula.roles import ROLES, Terms, assign_roles, code_roles, node_effects, number_columns
from .._formula.table import Table, plain, refuse_numbers_as_text
from .._formula.values import Values, levels_of
from .._glm.families import Family
from .._lazy_pickle import LazyPickle
from .._limits import check_limit
from .._linalg import Array
from .._messages import check_choice, listing
from ..exceptions import DataError, SpecificationError
from .absorb import Part, number_levels, parse_absorb, read_parts
from .columns import check_finite
from .margins import spanned_margins
from .offsets import column_names, total_offset, warn_if_in_levels
from .outcome import check_not_a_regressor, check_outcome, code_levels, warn_if_copied
from .prepared import Prepared, stored
from .row_filter import RowFilter
from .source import Source


@dataclass(frozen=True)
class Request:
    """What the user asked for. `sides` has the formula under "targets", and the other roles."""

    sides: Mapping[str, Side]
    nodes: Any
    family: Family
    weights: Any = None
    subset: Any = None
    missing: str = "drop"
    absorb: Any = None
    self_pairs: str | None = None
    offset: Any = None
    exposure: Any = None
    by: str | None = None


def prepare(request: Request, source: Source, formula: str | None) -> Prepared:
    """Check the data and build the design."""
    table, absorbed = source.table, parse_absorb(request.absorb, source.table)
    row_filter = filter_rows(request, table, bool(absorbed))
    size = sum(side.size for side in request.sides.values())
    n_dense = size - request.sides["controls"].size
    source.memory_limit.check(source.rows_at_once(len(row_filter.keep)), size, n_dense)
    weights, offsets, parts = read_beside(request, absorbed, row_filter)
    outcome, terms = read_terms(request.sides)
    groups = _add_groups(request.by, terms, row_filter)
    values = _evaluate(request.sides, terms, outcome, source, row_filter)
    terms = assign_roles(terms, request.sides, values, outcome)
    _check_widths(source, int(row_filter.keep.sum()), terms, values, bool(absorbed))

    network, labels = row_filter.network()
    effects, absorbed_terms = number_levels(absorbed, parts, row_filter.keep)
    spanned = spanned_margins(terms, values, row_filter.keep, effects, network) if effects else []
    # Arrays have no formula to remove the intercept, so their categories drop a level.
    recipes, cols, level = code_columns(
        terms, values, outcome, formula is None or bool(absorbed), spanned
    )
    candidates = cols["controls"][:0] if absorbed else np.setdiff1d(cols["controls"], CONSTANT)
    blueprint = Blueprint(recipes, levels_of(values), LazyPickle(vars(source.memory)), source.reads)
    places = places_of(request.sides, outcome, terms)
    check_not_a_regressor(blueprint, places)
    variables = source.variables(_moving(blueprint, cols["targets"]), row_filter)
    matrix = source.build(recipes, values, row_filter, candidates)
    low, high = matrix.ranges
    names, y = [recipe.name for recipe in recipes], matrix.column(OUTCOME)
    check_finite(matrix, names, low, high)
    check_outcome(outcome.name, y, request.family)
    warn_if_copied(outcome, values, places, row_filter.keep)
    offset = total_offset(offsets, row_filter.keep) if offsets else None
    if request.family.log_link and "offset" in offsets:
        warn_if_in_levels(offsets["offset"][row_filter.keep])
    if linear := offset is not None and request.family.linear:
        low[OUTCOME], high[OUTCOME] = (end(y - offset) for end in (np.min, np.max))
    cols, exog, constant = settle_roles(terms, values, names, cols, (low, high), bool(absorbed))

    by_id = {f for f, found in values.items() if found.levels and f.subject in row_filter.id_names}
    dummies = node_effects(matrix, recipes, cols, by_id, network, formula is not None)
    shift = exact_shift(low, high)
    shift[CONSTANT] = 0
    weights = (
        None if weights is None else weights[row_filter.keep] / weights[row_filter.keep].mean()
    )
    used, moving = row_filter.used(), _moving(blueprint, np.setdiff1d(cols["targets"], dummies))
    wanted = dict.fromkeys(name for f in moving for name in source.reads[f] if name in variables)
    return Prepared(
        design=Design(
            matrix.less(shift, offset if linear else None),
            shift,
            names,
            network=network,
            weights=weights,
            intercept=True,
            effects=effects,
            precision=np.array([precision_of(recipe.parts, values) for recipe in recipes]),
            offset=None if request.family.linear else offset,
            clusters={},
            **cols,
        ),
        node_labels=labels,
        row_labels=table.index if used.all() else table.index[used],
        exog=exog,
        used=used,
        dropped=row_filter.dropped,
        blueprint=blueprint,
        variables={name: stored(plain(variables[name]))[row_filter.keep] for name in wanted},
        groups=groups and _groups_kept(*groups, row_filter.keep),
        node_dummies=dummies,
        constant=[names[col] for col in constant],
        outcome_level=level,
        formula=formula,
        absorbed=absorbed_terms,
        offset=offset,
        offset_sources=column_names(offset_sources(request)),
        weights_source=request.weights if isinstance(request.weights, str) else None,
        check_order=table.order_check(),
    )


def filter_rows(request: Request, table: Table, absorbs: bool) -> RowFilter:
    if request.self_pairs is not None:
        check_choice("self_pairs", request.self_pairs, ("drop", "keep"))
    self_pairs = request.self_pairs or ("keep" if absorbs else None)
    return RowFilter(table, request.nodes, request.subset, request.missing, self_pairs)


def read_beside(
    request: Request, absorbed: list[tuple[Part, ...]], row_filter: RowFilter
) -> tuple[Array | None, dict[str, Array], dict[Part, Any]]:
    """What is not in the formula: the weights, the offsets, and the absorbed terms' parts."""
    row_filter.check_some_left()
    weights, sources = row_filter.weights(request.weights), offset_sources(request)
    offsets = {name: row_filter.numbers(given, name) for name, given in sources.items()}
    parts = read_parts(absorbed, row_filter)
    row_filter.check_some_left()
    return weights, offsets, parts


def code_columns(
    terms: Terms, values: Mapping[Factor, Values], outcome: Factor, intercept: bool,
    spanned: list[Term],
) -> tuple[list[Recipe], dict[str, Any], Any]:  # fmt: skip
    """Every column's recipe, each role's columns, and the outcome's level that counts as 1."""
    pick, level = code_levels(outcome.name, values[outcome])
    recipes = [INTERCEPT, Recipe(outcome.name, ((outcome, pick),))]
    return recipes, number_columns(recipes, code_roles(terms, values, intercept, spanned)), level


def settle_roles(
    terms: Terms, values: Mapping[Factor, Values], names: list[str], cols: Mapping[str, Array],
    ranges: tuple[Array, Array], absorbs: bool,
) -> tuple[dict[str, Any], Array, Array]:  # fmt: skip
    """Given the columns' `ranges`: each role's that vary, the formula's, and the constant ones."""
    low, high = ranges
    constant = np.setdiff1d(np.flatnonzero(low == high), [CONSTANT, OUTCOME])
    if absorbs:
        cols = {**cols, "targets": cols["targets"][cols["targets"] != CONSTANT]}
    else:
        cols, constant = _find_intercept(cols, names, low, constant)
    _check_targets(terms["targets"], values, names, cols, constant)
    if not len(cols["targets"]) and not absorbs:
        raise SpecificationError("The formula has nothing on the right of the ~. Add a target.")
    flat = [CONSTANT, *constant]
    varying = {role: np.setdiff1d(own, flat, assume_unique=True) for role, own in cols.items()}
    return varying, cols["targets"], constant


def _check_widths(
    source: Source, n_rows: int, terms: Terms, values: Mapping[Factor, Values], absorbs: bool
) -> None:
    """Candidates with zeros may turn out sparse, unless they are to be demeaned."""
    full = {factor for factor, found in values.items() if absorbs or is_full(found)}
    widths = [
        (math.prod(values[f].width for f in term), role != "controls" or full.issuperset(term))
        for role in ROLES
        for term in terms[role]
    ]
    # A term with a column for nearly every row is a slip, such as C() around a measurement.
    n_dense = sum(width for width, dense in widths if dense or 2 * width > n_rows)
    source.memory_limit.check(
        source.rows_at_once(n_rows), sum(width for width, _ in widths), n_dense
    )


def offset_sources(request: Request) -> dict[str, Any]:
    if request.exposure is not None and not request.family.log_link:
        raise SpecificationError("exposure= is for dyadic_poisson. Give this model offset=.")
    given = {"offset": request.offset, "exposure": request.exposure}
    return {name: value for name, value in given.items() if value is not None}


def _add_groups(
    by: Any, terms: dict[str, list[Term]], row_filter: RowFilter
) -> tuple[str, list[Any], Array] | None:
    """The column `by` as categories. It joins the controls, unless it is among them."""
    if by is None:
        return None
    if not isinstance(by, str):
        raise SpecificationError("by= must name one column of the data.")
    codes, labels = row_filter.factorised(by, "by=")
    row_filter.drop_missing(by, codes < 0)
    check_limit("cross-fitted targets", len(labels), "Give by= a column with few values.")
    if not any(by in f.contents for role in ("always", "controls") for t in terms[role] for f in t):
        terms["controls"].append((Factor(f"C({_quoted(by)})"),))
    return by, labels, codes


def _quoted(name: str) -> str:
    """A column's name as a formula takes it."""
    plain = name.isidentifier() and not keyword.iskeyword(name) and name not in ("C", "Q")
    return name if plain else f"Q({name!r})"


def _groups_kept(
    by: str, labels: list[Any], codes: Array, keep: Array
) -> tuple[str, list[Any], Array]:
    present, codes = np.unique(codes[keep], return_inverse=True)
    return by, [labels[k] for k in present], codes


def _moving(blueprint: Blueprint, targets: Array) -> list[Factor]:
    """The factors of the columns that share a variable with the targets."""
    return blueprint.factors(blueprint.columns_with(blueprint.variables(targets)))


def read_terms(sides: Mapping[str, Side]) -> tuple[Factor, dict[str, list[Term]]]:
    parsed = {role: sides[role].terms() for role in ROLES}
    left = parsed["targets"][0]
    if len(left) != 1 or len(left[0]) != 1:
        raise SpecificationError("The formula must have one outcome on the left of the ~.")
    return left[0][0], {role: right for role, (_, right) in parsed.items()}


def places_of(sides: Mapping[str, Side], outcome: Factor, terms: Terms) -> dict[Factor, str]:
    """Each factor, and the first argument that names it."""
    places = {f: sides[role].where for role in ROLES[::-1] for term in terms[role] for f in term}
    places.setdefault(outcome, sides["targets"].where)
    return places


def _evaluate(
    sides: Mapping[str, Side], terms: Terms, outcome: Factor, source: Source, row_filter: RowFilter
) -> dict[Factor, Values]:
    """Each factor's values. The rows on which one is missing leave the sieve."""
    values: dict[Factor, Values] = {}
    for factor, found in source.evaluate(places_of(sides, outcome, terms), outcome, row_filter):
        if found.is_text and factor != outcome:
            refuse_numbers_as_text(factor.name, found.levels)
        values[factor] = found
        row_filter.drop_missing(factor.name, found.missing)
        row_filter.check_some_left()
    source.keep_levels(values, row_filter)
    for factor, found in values.items():
        warn_if_read_as_position(factor, found)
    return values


def _find_intercept(
    cols: Mapping[str, Array], names: list[str], low: Array, constant: Array
) -> tuple[dict[str, Array], Array]:
    """The roles, and the constant columns. Without an intercept, a constant stands in for it."""
    cols, targets = dict(cols), np.isin(constant, cols["targets"])
    stand_ins = constant[np.where(targets, low[constant] == 1, low[constant] != 0)]
    stand_ins = stand_ins[~np.isin(stand_ins, cols["instruments"])]
    if CONSTANT in cols["targets"] or not len(stand_ins):
        return cols, constant
    if low[first := stand_ins[0]] == 1 and (first in cols["targets"] or names[first].endswith("]")):
        names[CONSTANT] = names[first]  # Such as patsy's [mean].
    if first in cols["targets"]:
        cols["targets"] = np.where(cols["targets"] == first, CONSTANT, cols["targets"])
    else:
        cols = {role: own[own != first] for role, own in cols.items()}
        cols["targets"] = np.append(cols["targets"], CONSTANT)
    return cols, constant[constant != first]


def _check_targets(
    terms: list[Term],
    values: Mapping[Factor, Values],
    names: list[str],
    cols: Mapping[str, Array],
    constant: Array,
) -> None:
    flat = [f.name for term in terms for f in term if values[f].levels and values[f].width == 1]
    for role, noun in (("targets", "target"), ("instruments", "instrument")):
        flat += [names[col] for col in cols[role] if col in constant]
        if flat:
            raise DataError(
                f"The {noun} {listing(flat)} is constant on the rows used, so it has no "
                "coefficient. Remove it."
            )
