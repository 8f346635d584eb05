"""One lasso, checked against its KKT conditions, and the unpenalised refit after it."""

from dataclasses import dataclass, field

import numpy as np

from .._design.design import CONSTANT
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


@dataclass
class Problem:
    """An objective, its unpenalised columns and its candidates, and what befell its fits."""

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
        gram = self.objective.gram
        across = gram.columns(self.free)
        self.projection = solve_psd(across[self.free], across.T)
        #: Each column's variance once the unpenalised columns are partialled out.
        self.partial_variance = gram.diagonal - np.einsum("lf,fl->l", across, self.projection)
        usable = self.partial_variance > RANK_TOL * gram.diagonal
        self.candidates = self.candidates[usable[self.candidates]]
        mean = across[:, 0] if self.objective.rows.design.intercept else 0.0
        self.sd = np.sqrt(np.maximum(gram.diagonal - mean**2, 0))
        self.sd[CONSTANT] = 0

    @property
    def linear(self) -> bool:
        return self.objective.family.linear

    @property
    def outcome_scale(self) -> float:
        """The outcome's unit: its standard deviation, or 1 if binary, or its mean if Poisson."""
        objective = self.objective
        if self.linear:
            return float(np.sqrt(objective.scale))
        return 1.0 if objective.family.binary else objective.scale

    def support(self, coef: Array) -> Array:
        """The candidates in a fit."""
        return self.candidates[coef[self.candidates] != 0]

    def refit(self, support: Array, start: Array, rough: bool = False) -> Array:
        """The unpenalised fit on the free columns and `support`; `rough` if only a stepping stone.

        A separated likelihood has no maximum. It then gets a ridge term about as strong as one
        pair's information, which keeps the index finite and hardly moves anything else.
        """
        objective = self.objective
        cols = np.concatenate([self.free, support])
        expansion, coef = objective.on(cols), np.zeros(objective.width)
        if self.linear:
            _, score, hessian = expansion(coef[cols])
            coef[cols] = solve_psd(hessian, score)
            return coef
        tol = (_ROUGH_TOL if rough else _STEP_TOL) * objective.scale
        unit = self.outcome_scale / objective.rows.n_pairs
        fit = minimise(expansion, start[cols], tol, flat=1e-3 * unit)
        covariance, together = self._covariance(cols)
        speed, step = np.abs(fit.step) * self.sd[cols], fit.step * together
        speed[together] = np.sqrt(abs(step @ covariance @ step))
        self.separated = fit.flat or not fit.converged
        if not rough and not self.separated and speed.max(initial=0) > 1e-4:
            # A start far out along a separating column gains nothing, yet its steps stay long.
            coef[cols] = fit.step
            self.separated = np.abs(objective.rows.matrix.times(coef)).max() > 0.05
        self.runaway = cols[:0]
        if self.separated:
            self.runaway = cols[speed > 0.05 * speed.max()]
            ridge = unit * covariance / _PRIOR_SD**2
            fit = minimise(with_ridge(expansion, ridge), start[cols], tol)
        self.converged &= fit.converged
        coef[cols] = fit.coef
        return coef

    def _covariance(self, cols: Array) -> tuple[Array, Array]:
        """The matrix that standardises the coefficients, and flags for a joint fit's targets.

        It has each column's variance. For the flagged columns it has their covariances, given the
        other unpenalised ones, so that the size of their coefficients ignores how they are spelt.
        """
        design, covariance = self.objective.rows.design, np.diag(self.sd[cols] ** 2)
        together = np.zeros(len(cols), dtype=bool)
        if design.joint:
            together = np.isin(cols, design.targets)
            targets = np.flatnonzero(together)
            others = np.flatnonzero(np.isin(cols, np.append(design.constant, design.always)))
            gram = self.objective.gram.submatrix(cols)
            across = gram[np.ix_(others, targets)]
            explained = across.T @ solve_psd(submatrix(gram, others), across)
            covariance[np.ix_(targets, targets)] = submatrix(gram, targets) - explained
        return covariance, together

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
            outside = np.ones(objective.width, dtype=bool)
            outside[working] = False
            rest = self.candidates[outside[self.candidates]]
            pressure = np.abs(score[rest]) / l1[rest]
            most = min(max(25, len(working)), np.count_nonzero(pressure > 0.8))
            working = np.sort(np.concatenate([working, rest[descending(pressure)[:most]]]))
            cols = np.concatenate([self.free, working])
            expansion = with_ridge(objective.on(cols), l2[cols])
            if len(cols):
                coef[cols] = self._solve(expansion, l1[cols], coef[cols], tol)
            score = objective.score(coef)
            excess = kkt_violation(score - l2 * coef, coef, l1) - limit
            if excess[everything].max(initial=0) <= 0:
                return coef
            if excess[cols].max(initial=0) > 0:
                if tol < 1e-14 * objective.scale:
                    break
                tol /= 1000
        self.converged = False
        return coef

    def _solve(self, expansion: LossGradHess, l1: Array, start: Array, tol: float) -> Array:
        def step(gram: Array, linear: Array, guess: Array | None) -> Array:
            return solve_quadratic(gram, linear, l1, self.engine, guess)

        if not self.linear:
            return minimise(expansion, start, tol, lasso=(l1, step)).coef
        _, linear, gram = expansion(np.zeros(len(l1)))
        return step(gram, linear, None)


def kkt_violation(score: Array, coef: Array, l1: Array) -> Array:
    """How far each column is from the lasso's optimality condition."""
    return np.where(coef == 0, np.abs(score) - l1, np.abs(score - l1 * np.sign(coef)))
