"""The changes whose effects a fit identifies. The others are left out, or refused."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..._data.prepared import Prepared
from ..._design.dense import Dense
from ..._design.design import Design, Rows
from ..._estimators.estimate import Estimate
from ..._estimators.specification import Specification
from ..._glm.changes import Change
from ..._linalg import Array, solve_psd, submatrix
from ..._messages import listing, warn
from ..._regression.absorbed.demeaned import demeaner_of
from ..._regression.absorbed.nearly_spanned import ROUNDING
from ...exceptions import DataWarning, DyadicError, EstimationError, SpecificationError
from .changes import MovedVariable
from .places import Variable, Variables
from .redundant import Redundant
from .replay import Replay


class IdentifiedChanges:
    """Finds the `changes` in the design for the variables `names`, or by default the targets'.

    All the changes are on the design's columns `cols`. `redundant` are further columns that hold
    the variables, and that the others span. With `logs` the changes are for elasticities.
    """

    def __init__(
        self, spec: Specification, estimate: Estimate, names: Sequence[str] | None, logs: bool
    ) -> None:
        data = spec.data
        if not data.variables:
            data.design.matrix.check_local(
                "average_effects() with this many variables in the targets' terms",
                "Move those whose effects you do not need to always=",
            )
            raise SpecificationError(
                "These results hold no variables to change: the formula has none, or an earlier "
                "release saved them. Fit the model again."
            )
        design, blueprint = spec.design(estimate.selects), data.blueprint

        def regressors_reading(columns: list[str]) -> Array:
            """List the design's columns, but for instruments, that read any of the data's."""
            return np.setdiff1d(
                blueprint.columns_with(columns), design.instruments[design.excluded]
            )

        replay = Replay(blueprint, data.variables)
        targets = np.setdiff1d(data.design.targets, data.node_dummies)
        regressors = regressors_reading(blueprint.variables(targets))
        variables = Variables(replay, blueprint.factors(targets), blueprint.factors(regressors))
        wanted = variables.defaults if names is None else map(variables.named, dict.fromkeys(names))
        # Each candidate is a variable, the design's columns that hold it, and a change in those.
        candidates: list[tuple[Variable, Array, Change]] = []
        span, spanned, refusals = Span(design, estimate.selects), set(), dict[str, DyadicError]()
        for variable in wanted:
            try:
                _check_can_change(data, variables, variable)
                moved = MovedVariable(data, replay, variable, regressors)
                candidates += [(variable, moved.cols, c) for c in moved.changes(variables, logs)]
                if span.holds(moved.cols, moved.main_effects()):
                    spanned.add(variable.name)
            except DyadicError as error:
                refusals[variable.name] = error

        read = [name for variable, *_ in candidates for name in variable.columns]
        redundant, kept = Redundant(design, estimate, regressors_reading(read)), []
        for variable, cols, change in candidates:
            if lost := [design.names[col] for col in redundant.needed(cols, change)]:
                refusals[change.name] = EstimationError(
                    f"It needs a coefficient on {listing(lost)}, which the fit left out or the "
                    "other terms span. Remove those terms, or name other variables."
                )
            elif variable.name in spanned:
                refusals[change.name] = EstimationError(
                    "The absorbed effects or the other terms span it, so its own slope is not "
                    "identified. Read its interactions in `params`, or give it as by=."
                )
            else:
                kept.append((variable, cols, change))
        _report(refusals, is_fatal=not kept or (names is not None and bool(refusals)))

        moving = regressors_reading([name for variable, *_ in kept for name in variable.columns])
        self.redundant = np.intersect1d(moving, redundant.lost)
        self.cols = np.setdiff1d(moving, self.redundant)
        self.changes = [change.onto(1.0 * (cols[:, None] == self.cols)) for _, cols, change in kept]


def _report(refusals: dict[str, DyadicError], is_fatal: bool) -> None:
    """Tell the user which average effects were left out and why, once for each reason.

    `refusals` has the error for each effect's name. They become warnings or, if `is_fatal`, one
    exception of the first error's class.
    """
    by_reason: dict[str, list[str]] = {}
    for name, error in refusals.items():
        by_reason.setdefault(str(error), []).append(name)
    lines = [f"No average effect for {listing(names)}. {why}" for why, names in by_reason.items()]
    if is_fatal:
        first = next(iter(refusals.values()), SpecificationError())
        raise type(first)(" ".join(lines) or "variables= is empty. Name one, or leave it out.")
    for line in lines:
        warn(line, DataWarning)


class Span:
    """The span of the absorbed effects and of the columns that every fit of the model has.

    If the method `selects`, the candidate controls are not among those columns.
    """

    def __init__(self, design: Design, selects: bool) -> None:
        rows, controls = Rows(design), design.controls[:0] if selects else design.controls
        self._cols = np.concatenate([design.constant, design.targets, design.always, controls])
        # `_places` has each of those columns' position in `_matrix`.
        self._weights, self._matrix, self._places = rows.weights, rows.matrix, self._cols
        self._demeaner = None if design.effects is None else demeaner_of(design)
        if self._demeaner is not None:
            self._matrix = Dense(self._demeaner.demean(rows.raw(self._cols).T)[0].T)
            self._places = np.arange(len(self._cols))
        self._gram = self._matrix.sub_gram(self._weights, self._places)

    def holds(self, moving: Array, main_effects: Iterable[Array]) -> bool:
        """Say whether a variable's main effect is spanned by the terms that do not move with it.

        `moving` has the design's columns that move, and `main_effects` the variable's values.
        Those terms' coefficients then contain the variable's own slope, which is not identified.
        """
        staying, weights = np.flatnonzero(~np.isin(self._cols, moving)), self._weights
        return any(
            weights @ self._residual(column, staying) ** 2
            < ROUNDING**2 * weights @ (column - weights @ column) ** 2
            for column in main_effects
            if np.isfinite(column).all() and np.ptp(column)
        )

    def _residual(self, column: Array, regressors: Array) -> Array:
        """Return the residual of `column` in a weighted regression with the absorbed effects.

        `regressors` picks the regression's other columns, by position among the span's.
        """
        if self._demeaner is not None:
            column = self._demeaner.demean(column[None])[0][0]
        matrix, places = self._matrix, self._places[regressors]
        products = matrix.cross(self._weights * column)[places]
        coef = solve_psd(submatrix(self._gram, regressors), products)
        return column - matrix.times(np.bincount(places, coef, matrix.shape[1]))


def _check_can_change(data: Prepared, variables: Variables, variable: Variable) -> None:
    """Refuse a variable that cannot change while the absorbed levels and other categories stay."""
    if not variable.columns:
        raise SpecificationError("It reads no column of the data. Make it one.")
    for term in data.absorbed:
        # A node's level is that of either end, so it does not settle an expression in both.
        parts = [p for p in term.parts if p.kind != "node" or len(variable.columns) == 1]
        moves_slope = term.slope is not None and term.slope.variable in variable.columns
        if moves_slope or variable.columns <= {c for part in parts for c in part.columns}:
            raise EstimationError(
                f"It cannot change without the absorbed term {term.name!r}, whose effects are not "
                "estimated with standard errors. Give that term as dummies, in always=."
            )
    if (column := variables.held_by(variable)) is not None:
        raise EstimationError(
            f"It cannot change while {column!r} stays, which has a term of its own. Ask for the "
            f"effect of {column!r}."
        )
