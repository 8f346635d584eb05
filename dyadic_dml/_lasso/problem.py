"""One lasso, checked against its KKT conditions, and the unpenalised refit after it."""

from dataclasses import dataclass, field

import numpy as np

from .._design.design import CONSTANT
from .._design.matrix import Gram
from .._glm.newton import LossGradHess, minimise, with_ridge
from .._glm.objectives import Objective
from .._linalg import RANK_TOL, Array, descending, solve_psd, submatrix
from .engines import Engine
from .quadratic import solve_quadratic

#: The largest KKT violation accepted, for standardised columns and a standardised outcome.
KKT_TOL = 1e-6
#: Newton's last step is taken, so a gain of 1e-9 leaves an error of about that size.
_STEP_TOL, _ROUGH_TOL = 1e-9, 1e-3
#: Under separation: the prior standard deviation of a standardised column's coefficient.
_PRIOR_SD = 2.5
#: A column joins the working set when its score reaches this share of its penalty, since it may
#: well enter. A round adds at most `_GROWTH` columns, or doubles the set if that is more.
_NEAR_ENTRY, _GROWTH = 0.8, 25


def partial_out(gram: Gram, free: Array) -> tuple[Array, Array]:
    """Regress every column of a design on its columns `free`, using only the Gram matrix.

    Return the coefficients (`free` by all columns) and each column's residual variance. The
    variance of a column that `free` spans is rounding error, and may be negative.
    """
    cross = gram.columns(free)
    projection = solve_psd(cross[free], cross.T)
    return projection, gram.diagonal - np.einsum("lf,fl->l", cross, projection)


@dataclass
class Problem:
    """A lasso problem: a loss, the columns `free` of any penalty, and the penalised `candidates`.

    It also records whether its fits failed to converge or met separation.
    """

    objective: Objective
    free: Array
    candidates: Array
    engine: Engine
    #: False once any solver has stopped short.
    converged: bool = True
    #: Whether some columns predicted the outcome perfectly, so that refits are stabilised.
    separated: bool = False
    #: The columns whose coefficients ran off in the last separated refit.
    runaway: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    def __post_init__(self) -> None:
        """Drop the candidates that the unpenalised columns span, and measure every column."""
        gram, family, scale = self.objective.gram, self.objective.family, self.objective.scale
        self.linear = family.linear
        #: The outcome's unit: its standard deviation, or 1 if binary, or its mean if Poisson.
        self.outcome_scale = np.sqrt(scale) if self.linear else 1.0 if family.binary else scale
        #: Each column's regression on the unpenalised columns, and its residual variance.
        self.projection, self.partial_variance = partial_out(gram, self.free)
        usable = self.partial_variance > RANK_TOL * gram.diagonal
        self.candidates = self.candidates[usable[self.candidates]]
        # The first unpenalised column is the constant, so its cross products are the means.
        mean = gram.columns(self.free[:1])[:, 0] if self.objective.rows.design.intercept else 0.0
        self.sd = np.sqrt(np.maximum(gram.diagonal - mean**2, 0))
        self.sd[CONSTANT] = 0

    def support(self, coef: Array) -> Array:
        """Return the numbers of the candidate columns whose coefficient in `coef` is not zero."""
        return self.candidates[coef[self.candidates] != 0]

    def refit(self, support: Array, start: Array, rough: bool = False) -> Array:
        """Fit the free columns and `support` without a penalty, and return all coefficients.

        Newton's method begins at `start`, and has a loose tolerance if `rough`, for a fit that is
        only a stepping stone. A separated likelihood has no maximum. It then gets a ridge term
        about as strong as one pair's information, which keeps the linear predictor finite and
        hardly moves anything else. `separated`, `runaway` and `converged` record what happened.
        """
        objective = self.objective
        cols = np.concatenate([self.free, support])
        expansion, coef = objective.on(cols), np.zeros(objective.width)
        if self.linear:
            _, score, hessian = expansion(coef[cols])
            coef[cols] = solve_psd(hessian, score)
            return coef
        tol = (_ROUGH_TOL if rough else _STEP_TOL) * objective.scale
        one_pair = self.outcome_scale / objective.rows.n_pairs
        fit = minimise(expansion, start[cols], tol, flat=1e-3 * one_pair)
        covariance, is_joint = self._covariance(cols)
        # `speed` is how far each column's last Newton step moved the linear predictor.
        speed, joint_step = np.abs(fit.step) * self.sd[cols], fit.step * is_joint
        speed[is_joint] = np.sqrt(abs(joint_step @ covariance @ joint_step))
        self.separated = fit.flat or not fit.converged
        if not rough and not self.separated and speed.max(initial=0) > 1e-4:
            # A start far out along a separating column gains nothing, yet its steps stay long.
            coef[cols] = fit.step
            self.separated = np.abs(objective.rows.matrix.times(coef)).max() > 0.05
        self.runaway = cols[:0]
        if self.separated:
            self.runaway = cols[speed > 0.05 * speed.max()]
            ridge = one_pair * covariance / _PRIOR_SD**2
            fit = minimise(with_ridge(expansion, ridge), start[cols], tol)
        self.converged &= fit.converged
        coef[cols] = fit.coef
        return coef

    def _covariance(self, cols: Array) -> tuple[Array, Array]:
        """Return the covariance matrix by which coefficients on `cols` are measured, and flags.

        ``b' C b`` is the size of coefficients b in the ridge term under separation. C is diagonal,
        with each column's variance, except among a joint fit's targets, which the flags mark. There
        it has their covariances given the constant and the `always` controls, so that the size does
        not depend on how the targets are coded.
        """
        design, covariance = self.objective.rows.design, np.diag(self.sd[cols] ** 2)
        is_joint = np.zeros(len(cols), dtype=bool)
        if design.joint:
            is_joint = np.isin(cols, design.targets)
            targets = np.flatnonzero(is_joint)
            others = np.flatnonzero(np.isin(cols, np.append(design.constant, design.always)))
            gram = self.objective.gram.submatrix(cols)
            cross = gram[np.ix_(others, targets)]
            explained = cross.T @ solve_psd(submatrix(gram, others), cross)
            covariance[np.ix_(targets, targets)] = submatrix(gram, targets) - explained
        return covariance, is_joint

    def lasso(self, l1: Array, l2: Array, start: Array, score: Array) -> Array:
        """Minimise the loss plus ``l1' |b| + l2' b^2 / 2`` over the candidates' coefficients.

        `score` is the score at `start`. The steps run on a working set, which grows until the
        KKT conditions hold for every column.
        """
        objective, coef = self.objective, start.copy()
        limit = KKT_TOL * np.sqrt(objective.gram.diagonal)
        limit *= objective.scale if objective.family.binary else self.outcome_scale
        working, tol = self.support(coef), 100 * _STEP_TOL * objective.scale
        everything = np.concatenate([self.free, self.candidates])
        for _ in range(50):
            is_outside = np.ones(objective.width, dtype=bool)
            is_outside[working] = False
            outside = self.candidates[is_outside[self.candidates]]
            pressure = np.abs(score[outside]) / l1[outside]
            n_new = min(max(_GROWTH, len(working)), np.count_nonzero(pressure > _NEAR_ENTRY))
            working = np.sort(np.concatenate([working, outside[descending(pressure)[:n_new]]]))
            cols = np.concatenate([self.free, working])
            expansion = with_ridge(objective.on(cols), l2[cols])
            if len(cols):
                coef[cols] = self._solve(expansion, l1[cols], coef[cols], tol)
            score = objective.score(coef)
            # At the optimum the score, net of the ridge term, equals the signed penalty for a
            # selected column, and is within the penalty for any other.
            net = score - l2 * coef
            excess = np.where(coef == 0, abs(net) - l1, abs(net - l1 * np.sign(coef))) - limit
            if excess[everything].max(initial=0) <= 0:
                return coef
            if excess[cols].max(initial=0) > 0:
                # The working set itself was not solved closely enough.
                if tol < 1e-14 * objective.scale:
                    break
                tol /= 1000
        self.converged = False
        return coef

    def _solve(self, expansion: LossGradHess, l1: Array, start: Array, tol: float) -> Array:
        """Minimise the smooth loss `expansion` plus ``l1' |b|``, on the working set's columns.

        Least squares is one quadratic lasso. A likelihood takes proximal Newton steps from `start`,
        each of them a quadratic lasso, until a step gains less than `tol`. `Problem.lasso` then
        checks the KKT conditions on all columns, and widens the set if need be.
        """

        def step(gram: Array, linear: Array, guess: Array | None) -> Array:
            """Minimise ``b' gram b / 2 - linear' b + l1' |b|``, first trying `guess`'s signs."""
            return solve_quadratic(gram, linear, l1, self.engine, guess)

        if not self.linear:
            return minimise(expansion, start, tol, lasso=(l1, step)).coef
        _, linear, gram = expansion(np.zeros(len(l1)))
        return step(gram, linear, None)
