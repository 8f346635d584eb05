"""One formula whose terms have roles: targets, instruments, `always` controls and candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._design.assembled import Assembled
from .._design.network import Network
from .._design.rank import dummy_sets, node_dummies
from .._linalg import Array
from ..exceptions import EstimationError, SpecificationError
from .columns import INTERCEPT, Recipe, code_terms, identity, patsy_order
from .parse import Factor, Side, Term
from .values import Values

ROLES = ("targets", "instruments", "always", "controls")
Terms = Mapping[str, list[Term]]


def _key(term: Term, values: Mapping[Factor, Values]) -> frozenset[tuple[str, bool]]:
    """What makes two terms the same."""
    return frozenset(identity(factor, values) for factor in term)


def assign_roles(
    terms: Terms, sides: Mapping[str, Side], values: Mapping[Factor, Values], outcome: Factor
) -> dict[str, list[Term]]:
    """A term keeps only its first role and spelling, but a target may be an instrument."""
    owner: dict[frozenset[tuple[str, bool]], tuple[str, Term]] = {}
    out: dict[str, list[Term]] = {role: [] for role in ROLES}
    for role, side in ((role, sides[role]) for role in ROLES):
        for term in terms[role] if side.is_list else patsy_order(terms[role], values):
            if len(term) == 1 and term[0].subject == outcome.subject:
                raise SpecificationError(
                    f"The outcome {outcome.name!r} is also in {side.where}. Remove it there."
                )
            if not term and role != "targets":
                continue
            first_role, first = owner.setdefault(_key(term, values), (role, term))
            if first_role == "instruments" != role:
                raise SpecificationError(
                    f"{term[0].name!r} is both an instrument and in {side.where}. Controls are "
                    "their own instruments: remove it from one of the two."
                )
            if first is term or (role, first_role) == ("instruments", "targets"):
                out[role].append(first)
            elif role == first_role == "targets":
                raise EstimationError(
                    f"The formula has the term {':'.join(f.name for f in term)!r} twice, in two "
                    "spellings. Remove one."
                )
    return out


def code_roles(
    terms: Terms, values: Mapping[Factor, Values], intercept: bool, absorbed: Sequence[Term]
) -> dict[str, list[Recipe]]:
    """Each role's columns, with contrasts chosen as if all roles were one formula.

    Instruments are coded as in the first stage's formula. The terms in `absorbed` get no column,
    but count as present when contrasts are chosen.
    """
    shared = [*terms["always"], *terms["controls"]]
    start: list[Term] = [()] if intercept and () not in terms["targets"] else []
    start += absorbed
    coded = code_terms([*start, *terms["targets"], *shared], values)
    if terms["instruments"]:
        own = [t for t in terms["targets"] if not t or t in terms["instruments"]]
        outside = [term for term in terms["instruments"] if term not in own]
        coded = code_terms([*start, *own, *shared, *outside], values) | coded
    return {role: [column for term in terms[role] for column in coded[term]] for role in ROLES}


def number_columns(recipes: list[Recipe], by_role: Mapping[str, list[Recipe]]) -> dict[str, Array]:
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


def _dummies_by_term(recipes: list[Recipe], cols: Mapping[str, Array]) -> dict[str, list[int]]:
    by_term: dict[str, list[int]] = {}
    for col in [*cols["targets"], *cols["always"], *cols["controls"]]:
        if recipes[col].parts and not any(isinstance(pick, int) for _, pick in recipes[col].parts):
            by_term.setdefault(recipes[col].term, []).append(col)
    return by_term


def coded_from(recipes: list[Recipe], cols: Mapping[str, Array], factors: set[Factor]) -> Array:
    """The controls and the dummies that have one of these factors."""
    dummies = (col for own in _dummies_by_term(recipes, cols).values() for col in own)
    coded = (*cols["always"], *cols["controls"], *dummies)
    return np.array([c for c in coded if any(f in factors for f, _ in recipes[c].parts)], int)


def node_effects(
    matrix: Assembled,
    recipes: list[Recipe],
    cols: Mapping[str, Array],
    by_id: set[Factor],
    network: Network,
    formula: bool,
) -> Array:
    """The columns that are node dummies. Among the targets, only whole sets of dummies count."""
    controls = np.concatenate([cols["always"], cols["controls"]])
    found = [node_dummies(matrix, controls, network), coded_from(recipes, cols, by_id)]
    sets = (np.array(own) for own in _dummies_by_term(recipes, cols).values() if len(own) > 2)
    found += [node_dummies(matrix, own, network) for own in sets]
    rest = np.setdiff1d(cols["targets"], np.concatenate(found))
    return np.unique(np.concatenate([*found, dummy_sets(matrix, rest, network, exact=formula)]))


def entangled(recipes: list[Recipe], targets: Array, candidates: Array) -> list[tuple[str, str]]:
    """The candidate controls that are functions of a target, as (control's term, target's term)."""
    wanted = {recipes[col].term: {f.subject for f, _ in recipes[col].parts} for col in targets}
    found: dict[str, str] = {}
    for recipe in (recipes[col] for col in candidates):
        inside = set().union(*(factor.contents for factor, _ in recipe.parts))
        found.update((recipe.term, term) for term, parts in wanted.items() if parts <= inside)
    return list(found.items())
