"""The one place where rows are dropped, values are checked and the design is built."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._losses.families import Family
from .._messages import listing, plural
from .._rows.dense import Dense
from .._rows.design import CONSTANT, OUTCOME, Design, exact_shift
from .._rows.network import Network
from .._rows.rank import node_dummies
from ..exceptions import DataError, DesignSizeError, SpecificationError
from .columns import INTERCEPT, Recipe, assemble, formula_columns, listed_columns
from .factors import Evaluator, Values
from .nodes import renumber
from .outcome import check_outcome, code_levels
from .parse import Factor, Side, Term
from .prepared import Blueprint, Frozen, Prepared
from .sieve import Sieve
from .table import Table

MAX_GB = 4.0
ROLES = ("targets", "instruments", "always", "controls")


@dataclass(frozen=True)
class Request:
    """What the user asked for. `sides` has the formula under "targets", and the other roles."""

    table: Table
    sides: Mapping[str, Side]
    nodes: Any
    family: Family
    weights: Any = None
    subset: Any = None
    missing: str = "drop"
    max_gb: float = MAX_GB


def _check_size(n_rows: int, n_columns: int, max_gb: float) -> None:
    if not (isinstance(max_gb, Real) and max_gb > 0):
        raise SpecificationError(f"max_gb={max_gb!r} must be a positive number of gigabytes.")
    size = 8 * n_rows * min(n_columns, 10**100) / 1e9
    if size > max_gb:
        raise DesignSizeError(
            f"The design would have {n_rows:,} rows and up to {n_columns:,} columns: {size:,.3g} "
            f"GB, over the limit of {max_gb:g} GB. Use fewer terms, or raise max_gb= if this "
            "machine has half as much memory again."
        )


def _identity(term: Term, values: Mapping[Factor, Values]) -> frozenset[tuple[str, bool]]:
    """What makes two terms the same, however they are spelt."""
    return frozenset((f.subject, values[f].levels is None or values[f].is_bool) for f in term)


def _recipes(
    request: Request,
    terms: Mapping[str, list[Term]],
    values: Mapping[Factor, Values],
    outcome: Factor,
) -> dict[str, list[Recipe]]:
    """Each role's columns. A term keeps only its first role, but a target may be an instrument."""
    owner: dict[frozenset[tuple[str, bool]], str] = {}
    out: dict[str, list[Recipe]] = {}
    for role in ROLES:
        side, own = request.sides[role], []
        for term in terms[role]:
            key = _identity(term, values)
            if len(term) == 1 and term[0].subject == outcome.subject:
                raise SpecificationError(
                    f"The outcome {outcome.name!r} is also in {side.where}. Remove it there."
                )
            if term and owner.get(key) == "instruments":
                raise SpecificationError(
                    f"{term[0].name!r} is both an instrument and in {side.where}. Controls are "
                    "their own instruments: remove it from one of the two."
                )
            if owner.setdefault(key, role) == role or (not term or role == "instruments"):
                own.append(term)
        # Without an intercept, the first categorical that is always there needs all its levels.
        if role == "always" and () not in terms["targets"]:
            own = [term for term in own if term]
        columns = (listed_columns if side.is_list else formula_columns)(own, values)
        out[role] = columns if role == "targets" else [c for c in columns if c is not INTERCEPT]
    return out


def prepare(request: Request, namespace: Mapping[str, Any], formula: str | None) -> Prepared:
    """Check the data and build the design."""
    sieve = Sieve(request.table, request.nodes, request.subset, request.missing)
    _check_size(len(sieve.keep), sum(side.size for side in request.sides.values()), request.max_gb)
    sieve.check_some_left()
    weights = sieve.weights(request.weights)
    parsed = {role: request.sides[role].terms() for role in ROLES}
    left, terms = parsed["targets"][0], {role: right for role, (_, right) in parsed.items()}
    if len(left) != 1 or len(left[0]) != 1:
        raise SpecificationError("The formula must have one outcome on the left of the ~.")
    outcome = left[0][0]

    evaluate = Evaluator(request.table, sieve.rows, namespace)
    places = {f: request.sides[r].where for r in ROLES[::-1] for term in terms[r] for f in term}
    places[outcome] = request.sides["targets"].where
    values: dict[Factor, Values] = {}
    for factor in sorted(places, key=evaluate.is_stateful):
        sieve.check_some_left()
        values[factor] = evaluate(factor, places[factor], sieve.keep, text_ok=factor == outcome)
        sieve.drop_missing(factor.name, values[factor].missing)
    sieve.check_some_left()
    for found in values.values():
        found.keep_levels_of(sieve.keep)
    widths = (math.prod(values[f].width for f in term) for role in ROLES for term in terms[role])
    n_rows = int(sieve.keep.sum())
    _check_size(n_rows, sum(widths), request.max_gb)

    pick, level = code_levels(outcome.name, values[outcome])
    by_role = _recipes(request, terms, values, outcome)
    recipes = [INTERCEPT, Recipe(outcome.name, ((outcome, pick),))]
    cols = _number_columns(recipes, by_role)
    kept = None if sieve.keep.all() else np.flatnonzero(sieve.keep)
    matrix, low, high = assemble(recipes, values, kept, n_rows)
    names = [recipe.name for recipe in recipes]
    _check_finite(matrix, names, low, high)
    check_outcome(outcome.name, matrix[:, OUTCOME], request.family)
    _check_targets(terms["targets"], values, names, cols, low == high)

    i, j, labels = renumber(sieve.i[sieve.keep], sieve.j[sieve.keep], sieve.labels)
    network = Network(i, j, len(labels))
    if len(labels) < 3:
        raise DataError(f"The rows used have only {len(labels)} nodes. Check nodes= and subset=.")
    exog, constant = cols["targets"], np.flatnonzero(low == high)
    stand_ins = constant[(constant != CONSTANT) & (low[constant] != 0)]
    if CONSTANT not in exog and len(stand_ins):
        # A constant among the controls is the model's intercept.
        exog, constant = np.append(exog, CONSTANT), constant[constant != stand_ins[0]]
        cols = {role: c[c != stand_ins[0]] for role, c in cols.items()}
    cols = {role: c[~np.isin(c, constant)] for role, c in cols.items()}
    regressors = np.concatenate([cols["targets"], cols["always"], cols["controls"]])
    zero_edged = regressors[(low[regressors] == 0) | (high[regressors] == 0)]
    by_id = {f for f, found in values.items() if found.levels and f.subject in sieve.id_names}
    coded = [col for col in regressors if any(f in by_id for f, _ in recipes[col].parts)]
    dummies = np.union1d(node_dummies(matrix, zero_edged, network), np.array(coded, dtype=int))
    shift = exact_shift(low, high)
    shift[CONSTANT] = 0
    if shift.any():
        matrix -= shift
    weights = None if weights is None else weights[sieve.keep] / weights[sieve.keep].mean()
    used = np.zeros(len(request.table), dtype=bool)
    used[slice(None) if sieve.rows is None else sieve.rows] = sieve.keep
    levels = {f: found.levels for f, found in values.items() if found.levels is not None}
    return Prepared(
        design=Design(
            Dense(matrix), shift, names, network=network, weights=weights, intercept=True, **cols
        ),
        node_labels=labels,
        row_labels=request.table.index if used.all() else request.table.index[used],
        exog=exog,
        used=used,
        dropped=sieve.dropped,
        blueprint=Blueprint(recipes, levels, Frozen(vars(evaluate.memory))),
        node_dummies=dummies,
        constant=[names[col] for col in constant if col != CONSTANT],
        outcome_level=level,
        formula=formula,
    )


def _number_columns(recipes: list[Recipe], by_role: Mapping[str, list[Recipe]]) -> dict[str, Array]:
    """Append each role's columns to `recipes`, once each, and return their numbers."""
    number = {recipe.name: k for k, recipe in enumerate(recipes)}
    out = {}
    for role, columns in by_role.items():
        cols = []
        for recipe in columns:
            if recipe.name == INTERCEPT.name and recipe is not INTERCEPT:
                recipe = replace(recipe, name=f'Q("{recipe.name}")')
            if recipe.name not in number:
                number[recipe.name] = len(recipes)
                recipes.append(recipe)
            elif role not in ("targets", "instruments"):
                continue
            cols.append(number[recipe.name])
        out[role] = np.array(cols, dtype=int)
    return out


def _check_finite(matrix: Array, names: list[str], low: Array, high: Array) -> None:
    for col in np.flatnonzero(~(np.isfinite(low) & np.isfinite(high))):
        count = np.count_nonzero(~np.isfinite(matrix[:, col]))
        raise DataError(
            f"{names[col]!r} is infinite in {plural(count, 'row')}, often from the log of 0. Drop "
            "those rows with subset=, or transform the variable another way. For trade flows "
            "with zeros, use dyadic_poisson on the levels."
        )
    for col in np.flatnonzero(np.maximum(high, -low) > 1e100):
        raise DataError(
            f"{names[col]!r} reaches {max(high[col], -low[col]):.3g}, which may be a code for "
            "missing values. Replace it with NaN, or rescale the column."
        )


def _check_targets(
    terms: list[Term],
    values: Mapping[Factor, Values],
    names: list[str],
    cols: Mapping[str, Array],
    constant: Array,
) -> None:
    flat = [f.name for term in terms for f in term if values[f].levels and values[f].width == 1]
    for role, noun in (("targets", "target"), ("instruments", "instrument")):
        flat += [names[col] for col in cols[role] if constant[col] and col != CONSTANT]
        if flat:
            raise DataError(
                f"The {noun} {listing(flat)} is constant on the rows used, so it has no "
                "coefficient. Remove it."
            )
    if not len(cols["targets"]):
        raise SpecificationError("The formula has nothing on the right of the ~. Add a target.")
