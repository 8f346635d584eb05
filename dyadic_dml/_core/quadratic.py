"""The lasso on a small Gram matrix: the problem inside each reweighting step.

The engines never see the rows. They get a square root of the Gram matrix, with the
unpenalised columns partialled out and the rest scaled to one common penalty. That avoids
glmnet's rescaling of penalty factors and its treatment of zero ones, and makes a call cost
the same whatever the number of rows.
"""

from __future__ import annotations

import importlib.util
import threading
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from ..exceptions import SpecificationError
from .arrays import RANK_TOL, Array, cholesky, solve_psd, submatrix, unit_diagonal

#: Minimises ``|b - A x|^2 / 2 + |x|_1``, given A and b.
Engine = Callable[[Array, Array], Array]

# Descent only has to find the signs; `_finish` supplies the digits and checks the result.
_THRESH, _SWEEPS = 1e-12, 2000
_FILTERS = threading.Lock()


def glmnet_public(root: Array, response: Array) -> Array:
    """glmnet through its estimator class."""
    from glmnet import GaussNet
    from glmnet.paths.fastnet import FastNetControl

    net = GaussNet(
        lambda_values=np.array([1 / len(root)]),
        standardize=False,
        fit_intercept=False,
        control=FastNetControl(thresh=_THRESH, maxit=_SWEEPS),
    )
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return net.fit(root, response).coefs_[-1]


def glmnet_compiled(root: Array, response: Array) -> Array:
    """glmnet's compiled routine, without the millisecond that its class spends on set-up."""
    from glmnet._gaussnet import gaussnet

    rows, size = root.shape
    packed, limits = np.zeros((size, 1), order="F"), np.empty((2, size), order="F")
    limits[0], limits[1] = -9.9e35, 9.9e35
    # fmt: off
    fit = gaussnet(
        ka=1, parm=1.0, ni=size, no=rows, x=np.array(root, order="F"), y=response.copy(),
        w=np.ones(rows), jd=np.zeros(1, np.int32), vp=np.ones(size), cl=limits, ne=size + 1,
        nx=size, nlam=1, flmin=1.0, ulam=np.array([1 / rows]), thr=_THRESH, isd=0, intr=0,
        maxit=_SWEEPS, pb=None, lmu=0, a0=np.zeros(1), ca=packed, ia=np.zeros(size, np.int32),
        nin=np.zeros(1, np.int32), rsq=np.zeros(1), alm=np.zeros(1), nlp=0, jerr=0, fdev=1e-5,
        eps=1e-6, big=9.9e35, mnlam=5, devmax=0.999, pmin=1e-9, exmx=250.0, itrace=0,
        prec=1e-10, mxit=100, epsnr=1e-6, mxitnr=25,
    )
    # fmt: on
    count = int(fit["nin"][0]) if fit["lmu"] else 0
    coef = np.zeros(size)
    coef[fit["ia"][:count] - 1] = packed[:count, 0]
    return coef


def sklearn_descent(root: Array, response: Array) -> Array:
    """scikit-learn's coordinate descent."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = lasso_path(
            np.asfortranarray(root),
            response,
            alphas=[1 / len(root)],
            precompute=False,
            tol=1e-8,
            max_iter=_SWEEPS,
            check_input=False,
        )
    return path[1][:, 0]


@cache
def resolve_engine(name: str) -> str:
    """The engine that `name` stands for on this machine."""
    present = importlib.util.find_spec("glmnet") is not None and (
        importlib.util.find_spec("glmnet.paths") is not None
    )
    if name == "glmnet" and not present:
        raise SpecificationError(
            'engine="glmnet" needs the package glmstar, which is not installed. Install it, or '
            'use engine="sklearn", which gives the same fits.'
        )
    return name if name != "auto" else "glmnet" if present else "sklearn"


@cache
def load_engine(name: str) -> Engine:
    """The solver for an engine's name."""
    if name == "sklearn" or resolve_engine(name) == "sklearn":
        return sklearn_descent
    # The compiled routine is not glmstar's public interface, so it must prove itself first.
    try:
        answer = glmnet_compiled(np.eye(3, 2), np.array([3.0, 0.5, 0.0]))
    except (ImportError, TypeError, KeyError):
        return glmnet_public
    return glmnet_compiled if np.allclose(answer, [2, 0]) else glmnet_public


def _finish(gram: Array, linear: Array, penalty: Array, coef: Array) -> Array:
    """Move from a near solution to the exact one, by solving for the active set's signs.

    Coordinate descent crawls on collinear columns. Each step here goes to the minimum for
    the current signs, or as far as the first coefficient that reaches zero.
    """
    sign = np.sign(coef)
    slack = 1e-10 * np.abs(linear).max()
    for _ in range(20 + 10 * len(coef)):
        active = sign.nonzero()[0]
        if len(active):
            pull = linear[active] - gram[active] @ coef - (penalty * sign)[active]
            block = submatrix(gram, active)
            block.flat[:: len(active) + 1] += 1e-12
            _, step, info = lapack.dposv(block, pull)
            if info:
                step = solve_psd(block, pull)
            crossing = (coef[active] + step) * sign[active] < 0
            if crossing.any():
                reach = -coef[active][crossing] / step[crossing]
                coef[active] += reach.min() * step
                leaver = active[crossing][reach.argmin()]
                coef[leaver] = sign[leaver] = 0
                continue
            coef[active] += step
        pull = linear - gram @ coef
        excess = np.where(sign == 0, np.abs(pull) - penalty, 0)
        worst = excess.argmax()
        if excess[worst] <= slack:
            break
        sign[worst] = np.sign(pull[worst])
    return coef


def solve_with_signs(gram: Array, linear: Array, penalty: Array, guess: Array) -> Array | None:
    """The solution, if it has the signs of `guess`, as it has in all but the first few steps."""
    inside = (guess != 0) | (penalty == 0)
    active, push = inside.nonzero()[0], penalty * np.sign(guess)
    coef = np.zeros(len(guess))
    coef[active] = solve_psd(submatrix(gram, active), (linear - push)[active])
    holds = np.where(
        inside, (coef * push > 0) | (penalty == 0), abs(linear - gram @ coef) <= penalty
    )
    return coef if holds.all() else None


def solve_quadratic(gram: Array, linear: Array, penalty: Array, engine: Engine) -> Array:
    """Minimise ``x' gram x / 2 - linear' x + penalty' |x|``. Unpenalised columns come first."""
    n_free = int(np.count_nonzero(penalty == 0))
    unit, scale = unit_diagonal(gram)
    linear, penalty = linear / scale, (penalty / scale)[n_free:]
    across = unit[:n_free, n_free:]
    partial = solve_psd(unit[:n_free, :n_free], np.column_stack([linear[:n_free], across]))
    inner = unit[n_free:, n_free:] - across.T @ partial[:, 1:]
    pull = linear[n_free:] - across.T @ partial[:, 0]

    coef = np.zeros(len(pull))
    use = (inner.diagonal() > RANK_TOL).nonzero()[0]
    if (np.abs(pull[use]) > penalty[use]).any():
        inner, spread = unit_diagonal(submatrix(inner, use))
        pull, penalty = pull[use] / spread, penalty[use] / spread
        # Of duplicates with equal penalties only the first may enter.
        twin = (np.abs(inner) > 1 - RANK_TOL) & (penalty[:, None] <= penalty * (1 + 1e-7))
        if np.count_nonzero(twin) > len(use):
            first = np.flatnonzero(~np.triu(twin, 1).any(axis=0))
            inner, pull, penalty = submatrix(inner, first), pull[first], penalty[first]
            use, spread = use[first], spread[first]
        kept, factor = cholesky(inner)
        # A last row of zeros keeps glmnet from taking any column for a constant.
        root = np.zeros((len(kept) + 1, len(use) + 1))
        root[:-1] = lapack.dtrtrs(factor, np.column_stack([inner, pull])[kept], lower=True)[0]
        rough = engine(root[:, :-1] / penalty, np.ascontiguousarray(root[:, -1])) / penalty
        coef[use] = _finish(inner, pull, penalty, rough) / spread
    return np.concatenate([partial[:, 0] - partial[:, 1:] @ coef, coef]) / scale
