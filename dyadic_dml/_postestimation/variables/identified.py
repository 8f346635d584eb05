"""The changes that a fit says something about. The others are left out, or refused."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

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
from .changes import Counterfactual
from .places import Variable, Variables
from .redundant import Redundant
from .replay import Replay

#: A change, with its variable and the columns that it is on.
_Found = tuple[Variable, Array, Change]


class Counterfactuals:
    """The `changes` for some variables, all on the design's columns `cols`.

    `redundant` are further columns that hold the variables, and that the others span.
    """

    def __init__(
        self, spec: Specification, estimate: Estimate, names: Sequence[str] | None, logs: bool
    ) -> None:
        data = self._data = _with_variables(spec.data)
        self._design, self._estimate = spec.design(estimate.selects), estimate
        self._asked, self._refusals = names is not None, dict[str, DyadicError]()
        blueprint, replay = data.blueprint, Replay(data.blueprint, data.variables)
        targets = np.setdiff1d(data.design.targets, data.node_dummies)
        regressors = self._holding(blueprint.variables(targets))
        known = Variables(replay, blueprint.factors(targets), blueprint.factors(regressors))
        found: list[_Found] = []
        spans, self._spanned = _Spans(self._design, estimate.selects), set[str]()
        for variable in known.usual if names is None else map(known.named, dict.fromkeys(names)):
            with self._unless_refused(variable.name):
                _check_free(data, known, variable)
                own = Counterfactual(data, replay, variable, regressors)
                found += [(variable, own.cols, change) for change in own.changes(known, logs)]
                if spans.holds(own):
                    self._spanned.add(variable.name)
        redundant = Redundant(self._design, estimate, self._holding(_columns_of(found)))
        found = list(self._estimable(found, redundant))
        self._report(bool(found))
        cols = self._holding(_columns_of(found))
        self.redundant = np.intersect1d(cols, redundant.lost)
        self.cols = np.setdiff1d(cols, self.redundant)
        self.changes = [change.onto(1.0 * (own[:, None] == self.cols)) for _, own, change in found]

    def _holding(self, columns: list[str]) -> Array:
        """The regressors that read any of these."""
        design = self._design
        outside = design.instruments[design.excluded]
        return np.setdiff1d(self._data.blueprint.columns_with(columns), outside)

    def _estimable(self, found: list[_Found], redundant: Redundant) -> Iterator[_Found]:
        for variable, cols, change in found:
            with self._unless_refused(change.name):
                if lost := [self._design.names[col] for col in redundant.needed(cols, change)]:
                    raise EstimationError(
                        f"It needs a coefficient on {listing(lost)}, which the fit left out or the "
                        "other terms span. Remove those terms, or name other variables."
                    )
                if variable.name in self._spanned:
                    raise EstimationError(
                        "The absorbed effects or the other terms span it, so its own slope is not "
                        "identified. Read its interactions in `params`, or give it as by=."
                    )
                yield variable, cols, change

    @contextmanager
    def _unless_refused(self, name: str) -> Iterator[None]:
        try:
            yield
        except DyadicError as error:
            self._refusals[name] = error

    def _report(self, some_left: bool) -> None:
        reasons: dict[str, list[str]] = {}
        for name, error in self._refusals.items():
            reasons.setdefault(str(error), []).append(name)
        lines = [f"No average effect for {listing(own)}. {why}" for why, own in reasons.items()]
        if not some_left or (self._asked and lines):
            first = next(iter(self._refusals.values()), SpecificationError())
            raise type(first)(" ".join(lines) or "variables= is empty. Name one, or leave it out.")
        for line in lines:
            warn(line, DataWarning)


class _Spans:
    """What the absorbed effects span, together with the columns that are in every fit."""

    def __init__(self, design: Design, selects: bool) -> None:
        rows, controls = Rows(design), design.controls[:0] if selects else design.controls
        self._cols = np.concatenate([design.constant, design.targets, design.always, controls])
        self._weights, self._matrix, self._places = rows.weights, rows.matrix, self._cols
        self._demeaner = None if design.effects is None else demeaner_of(design)
        if self._demeaner is not None:
            self._matrix = Dense(self._demeaner.demean(rows.raw(self._cols).T)[0].T)
            self._places = np.arange(len(self._cols))
        self._gram = self._matrix.sub_gram(self._weights, self._places)

    def holds(self, moved: Counterfactual) -> bool:
        """Whether the columns that stay span a variable's main effect, and so hold its slope."""
        others, weights = np.flatnonzero(~np.isin(self._cols, moved.cols)), self._weights
        return any(
            weights @ self._residual(column, others) ** 2
            < ROUNDING**2 * weights @ (column - weights @ column) ** 2
            for column in moved.main_effects()
            if np.isfinite(column).all() and np.ptp(column)
        )

    def _residual(self, column: Array, others: Array) -> Array:
        if self._demeaner is not None:
            column = self._demeaner.demean(column[None])[0][0]
        matrix, places = self._matrix, self._places[others]
        products = matrix.cross(self._weights * column)[places]
        coef = solve_psd(submatrix(self._gram, others), products)
        return column - matrix.times(np.bincount(places, coef, matrix.shape[1]))


def _columns_of(found: list[_Found]) -> list[str]:
    return [name for variable, *_ in found for name in variable.columns]


def _with_variables(data: Prepared) -> Prepared:
    if not data.variables:
        data.design.matrix.check_local(
            "average_effects() with this many variables in the targets' terms",
            "Move those whose effects you do not need to always=",
        )
        raise SpecificationError(
            "These results hold no variables to change: the formula has none, or an earlier "
            "release saved them. Fit the model again."
        )
    return data


def _check_free(data: Prepared, known: Variables, variable: Variable) -> None:
    """Refuse a variable that cannot change while an absorbed level, or a category, stays."""
    if not variable.columns:
        raise SpecificationError("It reads no column of the data. Make it one.")
    for term in data.absorbed:
        # A node's level is that of either end, so it does not settle an expression in both.
        parts = [p for p in term.parts if p.kind != "node" or len(variable.columns) == 1]
        if variable.columns <= {c for part in parts for c in part.columns}:
            raise EstimationError(
                f"It cannot change without the absorbed term {term.name!r}, whose effects are not "
                "estimated with standard errors. Give that term as dummies, in always=."
            )
    if (column := known.held_by(variable)) is not None:
        raise EstimationError(
            f"It cannot change while {column!r} stays, which has a term of its own. Ask for the "
            f"effect of {column!r}."
        )
