"""Two-stage least squares."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._design.batches import by_nodes
from .._design.design import CONSTANT, OUTCOME, Design, Rows
from .._design.matrix import Read
from .._design.rank import independent
from .._fixef.batches import Local
from .._fixef.blocks import whole
from .._fixef.demean import Demeaner
from .._fixef.leave_out import Demeaned, Downdates
from .._inference.jackknife import LeaveOut, solve_leave_out, steps_without
from .._inference.sandwich import Sandwich
from .._linalg import Array, inverse, outer_sum, whitener
from ..exceptions import EstimationError
from .absorbed.demeaned import demeaned_design, demeaner_of
from .absorbed.nearly_spanned import faint_in
from .base import ABSORBED, SPANNED, UnpenalisedFit, check_size, ordered, require, unshift
from .refits import under_effects
from .scores import Scores


def fit_2sls(design: Design, protected: Array) -> tuple[UnpenalisedFit, UnpenalisedFit]:
    """Two-stage least squares, and the excluded instruments' reduced-form coefficients.

    These run equation after equation: the outcome's, then each endogenous target's.
    """
    if design.effects is not None:
        return _fit_absorbed(design, protected)
    return _fit(design, protected, None, design)


def _fit_absorbed(design: Design, protected: Array) -> tuple[UnpenalisedFit, UnpenalisedFit]:
    demeaner = demeaner_of(design)
    main, reduced = _fit(demeaned_design(design, demeaner, design.y), protected, demeaner, design)
    effects = demeaner.demean((design.y - design.linpred(main.cols, main.coef))[None])[1][0]
    return replace(main, effects=effects), reduced


def _fit(
    design: Design, protected: Array, demeaner: Demeaner | None, given: Design
) -> tuple[UnpenalisedFit, UnpenalisedFit]:
    """`design` is the one `given`, or that after the `demeaner`."""
    spanned = SPANNED if demeaner is None else ABSORBED
    rows, everything = Rows(design), ordered(design, protected)
    inside, outside = design.endogenous, design.instruments[design.excluded]
    n_effects = 0 if demeaner is None else demeaner.layout.rank()
    check_size(len(rows), np.union1d(everything, outside), n_effects)
    cols, basis = independent(rows, everything)
    faint = faint_in(design, cols, basis, given)
    require(design, np.union1d(protected, inside), cols, spanned)
    z, basis = independent(rows, np.concatenate([cols[~np.isin(cols, inside)], outside]))
    require(design, outside, z, spanned.replace("target", "instrument"))
    stages = _Stages(rows, z, np.eye(len(z)) if basis is None else basis, demeaner, n_effects)
    faint |= {
        col: left for col, left in faint_in(design, z, basis, given).items() if col in outside
    }
    collinear = np.setdiff1d(everything, cols)
    main = replace(stages.structural(cols), collinear=collinear, faint=faint, n_effects=n_effects)
    return main, stages.reduced(np.array([OUTCOME, *inside]), outside)


@dataclass(frozen=True)
class _Refit:
    """Both stages again without each node, from rows of the instruments' and regressors' columns.

    `basis` makes the instruments and `white` whitens them. On ``X @ inverse_root`` the Hessian is
    I. `whole` has the instruments' products with those and with the residuals, on all rows.
    """

    basis: Array
    white: Array
    inverse_root: Array
    whole: Array
    outputs: Array
    watched: Array

    def values(self, x: Array, errors: Array) -> Array:
        z, regressors = np.split(x, [len(self.basis)], axis=1)
        return np.column_stack([z @ self.basis, regressors @ self.inverse_root, errors])

    def without(self, downdates: Iterable[Array]) -> LeaveOut:
        """From what each node takes with it of the Gram matrix of `values`."""
        return LeaveOut.of(map(self._step, downdates), self.outputs, self.watched)

    def _step(self, downdate: Array) -> tuple[Array, Array]:
        white, size = self.white, len(self.white)
        cross = white.T @ (self.whole - downdate[:size, size:])
        products = cross.T @ solve_leave_out(white.T @ downdate[:size, :size] @ white, cross)[0]
        leverage = np.eye(len(self.inverse_root)) - products[:-1, :-1]
        return solve_leave_out(
            leverage, np.hstack([-products[:-1, -1:], self.outputs[self.watched].T])
        )

    def __call__(self, read: Read, groups: list[Array], weights: Array, errors: Array) -> LeaveOut:
        return self.without(
            outer_sum(self.values(read(g), errors[g]).T, weights[g]) for g in groups
        )


class _Stages:
    """The instruments ``X[:, z] @ basis``, and their products with every column."""

    def __init__(
        self, rows: Rows, z: Array, basis: Array, effects: Demeaner | None, n_effects: int
    ) -> None:
        self._rows, self._z, self._basis = rows, z, basis
        self._effects, self._df = effects, len(rows) - n_effects

        def products(x: Array, weights: Array) -> tuple[Array, Array]:
            root = basis.T @ x[z]
            return outer_sum(root, weights), (root * weights) @ x.T

        self._zz, self._zx = rows.matrix.total(rows.design.everything, products, rows.weights)

    def _residual(self, left: int, right: Array, coef: Array) -> Array:
        full = np.zeros(self._zx.shape[1])
        full[right], full[left] = -coef, 1
        return self._rows.matrix.times(full)

    def _scores(self, errors: Array) -> Scores:
        return Scores(self._rows, self._z, self._basis, errors * self._rows.weights[:, None])

    def _errors(self, errors: Array, bread: Array, df: int) -> tuple[Array, Sandwich]:
        scores = self._scores(errors)
        variance = scores.residuals.T @ errors / (self._df - df)
        return np.kron(variance, bread @ self._zz @ bread.T), scores.sandwich(bread)

    def structural(self, cols: Array) -> UnpenalisedFit:
        """Least squares of the projected outcome on the projected regressors, by QR for digits."""
        rows, design = self._rows, self._rows.design
        white, scale = whitener(self._zz, 1e-15), np.sqrt(rows.matrix.squares(rows.weights, cols))
        q, r = np.linalg.qr(white.T @ self._zx[:, cols] / scale)
        if np.abs(r.diagonal()).min() < 1e-10:
            raise EstimationError(
                "The instruments do not move the endogenous targets independently of the other "
                "columns, so the model is not identified. Add a relevant instrument."
            )
        inverse_root = np.linalg.inv(r) / scale[:, None]
        bread, back = inverse_root @ q.T @ white.T, unshift(design, cols, None)
        shifted = bread @ self._zx[:, OUTCOME]
        errors = self._residual(OUTCOME, cols, shifted)
        scores = self._scores(errors[:, None])
        return UnpenalisedFit(
            cols,
            back @ shifted + design.shift[OUTCOME] * (cols == CONSTANT),
            *self._errors(errors[:, None], back @ bread, len(cols)),
            partial(self._refits, cols, errors, white, inverse_root),
            partial(scores.influence_by, back @ bread),
            partial(scores.information, back @ bread, rows.weights),
            rows.positions,
        )

    def _refits(
        self, cols: Array, errors: Array, white: Array, inverse_root: Array, printed: Array
    ) -> LeaveOut:
        rows, both = self._rows, np.concatenate([self._z, cols])
        moments = rows.matrix.cross(rows.weights * errors)[self._z] @ self._basis
        whole = np.column_stack([self._zx[:, cols] @ inverse_root, moments])
        watched = np.union1d(np.flatnonzero(np.isin(cols, rows.design.targets)), printed)
        outputs = unshift(rows.design, cols, inverse_root)
        refit = _Refit(self._basis, white, inverse_root, whole, outputs, watched)
        if self._effects is None:
            return LeaveOut.joined(by_nodes(rows, both, refit, rows.weights, errors))
        values = refit.values(rows.matrix.read(both), errors)
        return self._under_effects(values, refit.without)

    def _first_stage_refits(self, errors: Array, outputs: Array) -> LeaveOut:
        watched = np.arange(len(outputs))
        if self._effects is None:
            return self._scores(errors).leave_out(self._rows.weights, self._zz, outputs, watched)
        values = np.column_stack([self._rows.matrix.read(self._z) @ self._basis, errors])
        return self._under_effects(values, partial(steps_without, self._zz, outputs, watched))

    def _under_effects(self, values: Array, solve: Callable[[Array], LeaveOut]) -> LeaveOut:
        assert self._effects is not None
        design = self._rows.design
        own = Demeaned(whole(design), self._effects, values.T.copy())
        return under_effects(
            Downdates(Local([own]), lambda one: one, design.network.degrees), solve
        )

    def reduced(self, left: Array, outside: Array) -> UnpenalisedFit:
        rows, pick, zz_inverse = self._rows, self._basis[-len(outside) :], inverse(self._zz)
        first = zz_inverse @ self._zx[:, left]
        pairs = zip(left, (self._basis @ first).T, strict=True)
        errors = np.column_stack([self._residual(col, self._z, coef) for col, coef in pairs])
        scores = self._scores(errors)
        return UnpenalisedFit(
            outside,
            (pick @ first).T.ravel(),
            *self._errors(errors, pick @ zz_inverse, len(self._z)),
            lambda printed: self._first_stage_refits(errors, pick),
            partial(scores.influence_by, pick @ zz_inverse),
            partial(scores.information, pick @ zz_inverse, rows.weights),
            rows.positions,
        )
