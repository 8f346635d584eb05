"""glmnet and scikit-learn, as solvers of a small lasso with one common penalty."""

import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

import numpy as np

from .._linalg import Array
from .._parallel import ignoring
from ..exceptions import SpecificationError

#: An engine takes a matrix A and a vector b, and minimises ``|b - A x|^2 / 2 + |x|_1`` over x.
Engine = Callable[[Array, Array], Array]

# Descent only has to find the signs; `quadratic` then solves exactly, and checks the result.
# These are glmnet's convergence threshold, and the most sweeps over the coordinates.
_THRESH, _SWEEPS = 1e-12, 2000


def glmnet_public(root: Array, response: Array) -> Array:
    """Minimise ``|response - root @ x|^2 / 2 + |x|_1`` with glmnet's public estimator class.

    glmnet divides its loss by the number of rows, so the penalty is divided likewise.
    """
    from glmnet import GaussNet
    from glmnet.paths.fastnet import FastNetControl

    penalty, control = np.array([1 / len(root)]), FastNetControl(thresh=_THRESH, maxit=_SWEEPS)
    net = GaussNet(lambda_values=penalty, standardize=False, fit_intercept=False, control=control)
    with ignoring(UserWarning):
        return net.fit(root, response).coefs_[-1]


def _find_glmnet_module(name: str) -> ModuleSpec | None:
    """Locate the module ``glmnet.<name>`` without importing glmnet. Return None if it is absent.

    It tells whether glmnet is installed, and lets its compiled solver be loaded alone.
    """
    package = importlib.util.find_spec("glmnet")
    folders = (package and package.submodule_search_locations) or []
    return PathFinder.find_spec(f"glmnet.{name}", folders)


@cache
def _gaussnet() -> ModuleType:
    """Load glmnet's compiled least-squares module, if possible without the package around it.

    Importing the package takes a second, because it imports pyplot and scikit-learn.
    """
    if "glmnet" not in sys.modules and (spec := _find_glmnet_module("_gaussnet")) and spec.loader:
        with suppress(ImportError):  # The package may first have to say where its libraries are.
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            return module
    return importlib.import_module("glmnet._gaussnet")


def glmnet_compiled(root: Array, response: Array) -> Array:
    """Minimise ``|response - root @ x|^2 / 2 + |x|_1`` by calling glmnet's compiled routine.

    That saves the millisecond which its estimator class spends on set-up. The keywords are those of
    the Fortran original: one penalty (`ulam`), no standardising (`isd`) and no intercept (`intr`).
    The routine writes the nonzero coefficients to `ca`, and their columns, counted from 1, to `ia`.
    """
    n_rows, n_cols = root.shape
    packed, limits = np.zeros((n_cols, 1), order="F"), np.empty((2, n_cols), order="F")
    limits[0], limits[1] = -9.9e35, 9.9e35
    # The routine's settings are a table of numbers.
    # fmt: off
    fit = _gaussnet().gaussnet(
        ka=1, parm=1.0, ni=n_cols, no=n_rows, x=np.array(root, order="F"), y=response.copy(),
        w=np.ones(n_rows), jd=np.zeros(1, np.int32), vp=np.ones(n_cols), cl=limits, ne=n_cols + 1,
        nx=n_cols, nlam=1, flmin=1.0, ulam=np.array([1 / n_rows]), thr=_THRESH, isd=0, intr=0,
        maxit=_SWEEPS, pb=None, lmu=0, a0=np.zeros(1), ca=packed, ia=np.zeros(n_cols, np.int32),
        nin=np.zeros(1, np.int32), rsq=np.zeros(1), alm=np.zeros(1), nlp=0, jerr=0, fdev=1e-5,
        eps=1e-6, big=9.9e35, mnlam=5, devmax=0.999, pmin=1e-9, exmx=250.0, itrace=0,
        prec=1e-10, mxit=100, epsnr=1e-6, mxitnr=25,
    )
    # fmt: on
    n_active = int(fit["nin"][0]) if fit["lmu"] else 0
    coef = np.zeros(n_cols)
    coef[fit["ia"][:n_active] - 1] = packed[:n_active, 0]
    return coef


def sklearn_descent(root: Array, response: Array) -> Array:
    """Minimise ``|response - root @ x|^2 / 2 + |x|_1`` with scikit-learn's coordinate descent."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    settings = {"precompute": False, "tol": 1e-8, "max_iter": _SWEEPS, "check_input": False}
    with ignoring(ConvergenceWarning):
        path = lasso_path(np.asfortranarray(root), response, alphas=[1 / len(root)], **settings)
    return path[1][:, 0]


@cache
def load_engine(name: str) -> Engine:
    """Return the lasso solver for ``engine=name``. "auto" means glmnet if it is installed."""
    if name == "sklearn" or _find_glmnet_module("paths") is None:
        if name != "glmnet":
            return sklearn_descent
        raise SpecificationError(
            'engine="glmnet" needs the package glmstar, which is not installed. Install it, or '
            'use engine="sklearn", which gives the same fits.'
        )
    # The compiled routine is not glmstar's public interface, so it must prove itself first.
    try:
        answer = glmnet_compiled(np.eye(3, 2), np.array([3.0, 0.5, 0.0]))
    except (ImportError, AttributeError, TypeError, KeyError):
        return glmnet_public
    return glmnet_compiled if np.allclose(answer, [2, 0]) else glmnet_public
