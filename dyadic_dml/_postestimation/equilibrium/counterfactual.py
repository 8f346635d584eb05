"""Solves a gravity fit's counterfactual at the estimate, near it, and at draws of it."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._data.kept_frame import KeptFrame
from ..._data.nodes import are_reversed
from ..._design.design import OUTCOME
from ..._estimators.estimate import Estimate, Inference, ScenarioFacts
from ..._estimators.labels import label_text
from ..._estimators.specification import Specification
from ..._formula.table import Table, plain
from ..._limits import check_limit
from ..._linalg import Array, submatrix, unit_diagonal
from ..._messages import check_choice, listing, nearest, plural, warn
from ...exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    SpecificationError,
)
from ..derived import derive
from .cross_section import CrossSection, read_cross_section, read_flows
from .economy import OUTCOMES, Economy
from .scenario import Scenario, read_scenario

#: So many quasi-random draws put a 95% limit within about 1% of the interval's width.
N_DRAWS = 1024
#: A draw's equilibrium may miss by this share of its distance from the estimate's.
_DRAW_LEEWAY = 1e-3
#: The step of a central difference, in the linear predictor. Its error is of the order of its
#: square, and that of the solver's tolerance over it.
_STEP = 1e-4
#: Natural logs with this range would make one flow over 1e43 times another.
_WIDEST_LOGS = 100


@dataclass(frozen=True)
class Assumptions:
    """The keywords of ``counterfactual``, which are checked when this is made."""

    elasticity: float
    at: Mapping[str, Any]
    deficits: str
    baseline: str

    def __post_init__(self) -> None:
        if not (isinstance(self.elasticity, Real) and 0 < self.elasticity < np.inf):
            raise SpecificationError(
                f"elasticity={self.elasticity!r} must be a positive number: the percent fall in "
                "trade when its cost rises by 1%, which is sigma - 1. A common value is 4."
            )
        if not isinstance(self.at, Mapping):
            raise SpecificationError('at= takes columns and values, as in at={"year": 2006}.')
        check_choice("deficits", self.deficits, ("additive", "multiplicative"))
        check_choice("baseline", self.baseline, ("observed", "fitted"))


@dataclass(frozen=True)
class NewEquilibrium:
    """What a counterfactual found, and the facts that its summary reports."""

    #: For each of `OUTCOMES`, the countries' percent changes.
    outcomes: dict[str, Estimate]
    flows: pd.DataFrame
    assumptions: Assumptions
    changed_variables: list[str]
    n_changed_pairs: int
    n_absent_pairs: int
    n_blocs: int


def solve_counterfactual(
    spec: Specification,
    estimate: Estimate,
    frame: KeptFrame,
    changed: Table,
    assumptions: Assumptions,
    fitted_values: Callable[[], Array],
) -> NewEquilibrium:
    """Find the equilibrium in which the regressors of the model's `frame` are those of `changed`.

    `fitted_values` gives the outcome's fitted mean on the rows that the fit used.
    """
    _check_gravity(spec)
    data = spec.data
    section = read_cross_section(spec, frame, changed, assumptions.at)
    countries, pairs = section.countries, (section.exporter, section.importer)
    check_limit("countries in equilibrium", len(countries), "Merge the smallest ones.")
    flows = read_flows(spec, section.before)
    _check_outcome(spec, section.before, flows)
    n_absent = len(countries) ** 2 - int(pd.notna(flows).sum())
    is_fitted = assumptions.baseline == "fitted"
    flows = _baseline(spec, section, flows, fitted_values if is_fitted else None)
    scenario = read_scenario(spec, estimate, frame, section, flows)
    _warn_of_names(data.node_columns, frame, changed)
    if n_absent and not spec.family.linear:
        warn(
            f"{plural(n_absent, 'pair')} of the {len(countries) ** 2:,} have no flow in the data, "
            "and count as not trading. If that is right, give them zeros with make_pairs.",
            DataWarning,
        )

    def as_matrix(values: Array) -> Array:
        """Arrange the rows' values as exporters by importers, with zeros for absent pairs."""
        matrix = np.zeros((len(countries), len(countries)))
        matrix[pairs] = values
        return matrix

    multiplicative = assumptions.deficits == "multiplicative"
    economy = Economy(as_matrix(flows), countries, assumptions.elasticity, multiplicative)
    coef = estimate.params[scenario.places]
    at_estimate = economy.solve(as_matrix(scenario.change(coef)), economy.baseline)

    def outcomes_at(other_coef: Array, leeway: float = 0.0) -> Array:
        """Solve again at other coefficients, and return the outcomes by countries."""
        change = as_matrix(scenario.change(other_coef))
        return economy.outcomes(economy.solve(change, at_estimate, leeway))

    values = economy.outcomes(at_estimate)
    slopes = _slopes(outcomes_at, coef, scenario).reshape(len(coef), *values.shape)
    coef_draws = coef + _sampling_errors(estimate.inference, scenario.places)
    draws = _outcomes_at_draws(outcomes_at, coef_draws, values) if len(coef) else values[None]
    outcomes = {}
    for k, outcome in enumerate(OUTCOMES):
        defined = np.flatnonzero(~np.isnan(values[k]))
        labels = [countries[place] for place in defined]
        jacobian = np.zeros((len(defined), len(estimate.params)))
        jacobian[:, scenario.places] = slopes[:, k, defined].T
        name = outcome.replace("_", " ")
        outcomes[outcome] = derive(
            replace(estimate, scenario=_facts(name, scenario, assumptions)),
            name,
            [label_text(label) for label in labels],
            values[k, defined],
            jacobian,
            labels=None if isinstance(countries[0], str) else labels,
            draws=draws[:, k, defined],
        )
    if not len(coef) and scenario.offset.any():
        outcomes = {name: _without_errors(outcome) for name, outcome in outcomes.items()}
    axes = (pd.Index(countries, name=name) for name in data.node_columns)
    new_flows = pd.DataFrame(economy.flows(at_estimate), *axes)
    counts = int(scenario.rows.sum()), n_absent, economy.n_blocs
    return NewEquilibrium(outcomes, new_flows, assumptions, scenario.variables, *counts)


def _without_errors(outcome: Estimate) -> Estimate:
    """Mark the errors of an assumed change as unknown, since zeros would read as certainty."""
    unknown = np.full(outcome.inference.cov.shape, np.nan)
    return replace(outcome, inference=replace(outcome.inference, cov=unknown, draws=None))


def _facts(outcome: str, scenario: Scenario, assumptions: Assumptions) -> ScenarioFacts:
    """Collect what an outcome's estimate keeps of the counterfactual that it comes from."""
    changes = np.column_stack([scenario.regressors, scenario.offset])
    return ScenarioFacts(
        outcome=outcome,
        changed_variables=scenario.variables,
        n_changed_pairs=int(scenario.rows.sum()),
        moves_offset=bool(scenario.offset.any()),
        digest=hashlib.sha256(changes.tobytes()).hexdigest(),
        at={str(name): label_text(value) for name, value in assumptions.at.items()},
        elasticity=float(assumptions.elasticity),
        deficits=assumptions.deficits,
        baseline=assumptions.baseline,
    )


def _warn_of_names(nodes: tuple[Any, Any], frame: KeptFrame, changed: Table) -> None:
    """Warn if the `nodes` seem reversed, or if `changed` has a new column, perhaps mistyped."""
    if are_reversed(*nodes):
        warn(
            f"{nodes[0]!r} is taken as the exporter, since it is the first of nodes. If it is the "
            f"importer, every flow is reversed: fit again with nodes={(nodes[1], nodes[0])!r}.",
            DataWarning,
        )
    known = frame([]).names
    # reset_index() leaves a column "index" behind.
    if new := [name for name in changed.names if name not in known and name != "index"]:
        warn(
            f"The model's frame has no column {listing(new)}, so it does nothing. An assumed "
            f"effect must be the model's offset=. {nearest(new[0], known)}",
            DataWarning,
        )


def _check_gravity(spec: Specification) -> None:
    """Refuse a model that is not Poisson or linear, with exporter and importer effects."""
    data, design = spec.data, spec.data.design
    if not (spec.family.log_link or spec.family.linear):
        raise SpecificationError(
            "A counterfactual needs flows: fit them by dyadic_poisson, or their logs by dyadic_ols."
        )
    ends = design.network.i, design.network.j
    has_effects = [data.has_node_intercepts] * 2
    for term in design.effects.intercepts.terms if design.effects else []:
        # An effect of one side has one node on that side in each level, and several on the other.
        settles = [term.lies_within(end) for end in ends]
        for side in (0, 1):
            has_effects[side] |= term.width == 2 or (settles[side] and not settles[1 - side])
    if not all(has_effects):
        exporter, importer = data.node_columns
        raise SpecificationError(
            "The equilibrium is that of a model with exporter and importer effects, which hold the "
            f'prices. Fit with absorb="{exporter} + {importer}", each times the year in a panel.'
        )


def _check_outcome(spec: Specification, rows: pd.DataFrame, flows: Array) -> None:
    """Refuse an outcome that is no flow, or after a linear model no flow's natural log.

    `flows` is what `read_flows` makes of it on `rows`. An expression passes if doubling its columns
    doubles the flows. A plain column is trusted, unless it is far too wide to hold logs.
    """
    data, in_logs = spec.data, spec.family.linear
    outcome, names = data.blueprint.factors([OUTCOME])[0], data.blueprint.variables([OUTCOME])
    is_flow = not in_logs or np.ptp(data.design.y) < _WIDEST_LOGS
    if is_flow and outcome.subject not in names:
        doubled = rows[names].apply(lambda column: 2 * plain(column))
        is_flow = np.allclose(read_flows(spec, doubled), 2 * flows, atol=0, equal_nan=True)
    if not is_flow:
        raise SpecificationError(
            f"The outcome must be the {'natural log of the ' * in_logs}flow, and {outcome.name!r} "
            "is not. Fit dyadic_poisson to the flow, or dyadic_ols to np.log(flow)."
        )


def _baseline(
    spec: Specification, section: CrossSection, flows: Array, fitted: Callable[[], Array] | None
) -> Array:
    """Return each row's baseline flow: the observed one in `flows`, or else the `fitted` one.

    A missing flow counts as zero, and so does a zero that the fit dropped. These are the trade
    flows from which the counterfactual's changes are measured.
    """
    if (invalid := (flows < 0) | (flows == np.inf)).any():
        raise DataError(f"The flow is negative or infinite for {section.name_pairs(invalid)}.")
    flows, used = np.nan_to_num(flows), section.used
    at_home = section.exporter[(section.exporter == section.importer) & (flows > 0)]
    if lacking := np.setdiff1d(range(len(section.countries)), at_home).tolist():
        raise DataError(
            f"No positive domestic flow is given for "
            f"{listing(section.countries[k] for k in lacking)}. Output and spending need one. "
            "Add those rows, as gross output less exports, or leave the countries out of the data."
        )
    if fitted is None:
        return flows
    if (unfitted := ~used & (flows > 0)).any():
        raise DataError(
            f"The fit left out {section.name_pairs(unfitted)}, which trade but have no fitted "
            'flow. Use baseline="observed".'
        )
    means = np.asarray(fitted())[section.rows_in_fit]
    flows[used] = np.exp(means) if spec.family.linear else means
    return flows


def _slopes(outcomes_at: Callable[[Array], Array], coef: Array, scenario: Scenario) -> Array:
    """Differentiate the outcomes in each of the coefficients `coef`, by central differences.

    The result is the Jacobian for the counterfactual's delta-method standard errors. `outcomes_at`
    solves the equilibrium at given coefficients, and `scenario` sets the steps' sizes.
    """
    steps = np.diag(_STEP / np.abs(scenario.regressors).max(axis=0))
    return np.array(
        [(outcomes_at(coef + h) - outcomes_at(coef - h)) / (2 * h.max()) for h in steps]
    )


def _sampling_errors(inference: Inference, places: Array) -> Array:
    """Draw the errors of the parameters at `places`, as `N_DRAWS` by parameters.

    They are normal with the fit's covariance, or multivariate t if its tests use Student's t. The
    points are Sobol's with a seeded shift, whose percentiles are far less noisy than random ones.
    The equilibrium is solved again at the estimates plus each draw, for the counterfactual's
    intervals.
    """
    correlation, scale = unit_diagonal(submatrix(inference.cov, places))
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(correlation, nan=-1))
    if eigenvalues.min(initial=0) < -1e-8:
        raise EstimationError(
            "The covariance of the changed regressors' coefficients is indefinite or unknown, so "
            'they cannot be drawn. Fit with psd="repair", or another cov_type.'
        )
    root = vectors * np.sqrt(eigenvalues.clip(0)) @ vectors.T
    points = stats.qmc.Sobol(len(places) + 1, scramble=False).random(N_DRAWS)
    points = (points + np.random.default_rng(0).random(len(places) + 1)) % 1
    errors = stats.norm.ppf(points[:, :-1]) @ root * scale
    if df := inference.t_df:
        errors /= np.sqrt(stats.chi2.ppf(points[:, -1:], df) / df)
    return errors


def _outcomes_at_draws(
    outcomes_at: Callable[[Array, float], Array], coef_draws: Array, at_estimate: Array
) -> Array:
    """Solve for each draw of the coefficients. One with no equilibrium gives NaN, and a warning.

    The results give the counterfactual's percentile intervals. `at_estimate` supplies only the
    shape of one draw's outcomes.
    """
    draws, failures = np.full((len(coef_draws), *at_estimate.shape), np.nan), 0
    for k, coef in enumerate(coef_draws):
        try:
            draws[k] = outcomes_at(coef, _DRAW_LEEWAY)
        except EstimationError:
            failures += 1
    if failures:
        warn(
            f"No equilibrium was found at {failures:,} of the coefficients' {len(draws):,} draws. "
            "They count as beyond both limits of every interval, which may then be infinite. Try a "
            "smaller change, or the other treatment of deficits.",
            ConvergenceWarning,
        )
    return draws
