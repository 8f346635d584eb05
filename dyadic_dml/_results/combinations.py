"""Functions of the parameters, with their covariance by the delta method."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.estimate import Estimate
from .._estimators.labels import label_text
from .._linalg import Array
from .._messages import listing, nearest, warn
from .._postestimation.derived import derive
from ..exceptions import CovarianceWarning, EstimationError, SpecificationError
from .estimands import ESTIMANDS
from .expressions import CombinationText, MissingTermError
from .fitted import Fitted
from .hypotheses import listed
from .spelling import in_any_order

#: The steps that are tried for a numerical derivative, as shares of the parameter's scale. The last
#: is near 1e-10, below which the step itself would be rounded.
_STEPS = 0.25 ** np.arange(17)
#: Rounding makes any function flat over a small enough step, so it excuses a misfit only over this
#: share of the scale or more.
_LEAST_FLAT_STEP = 1e-3
#: A second pair of points lies at this share of the step. It is irrational, so that values which
#: were rounded to a grid do not fall on a line by chance.
_INNER = (5**0.5 - 1) / 2
#: A function is smooth over a step if it is a parabola there, to this share of its range.
_SMOOTH = 1e-5
#: Differences within this share of a function's value are taken for rounding.
_ROUNDING = 64 * np.finfo(float).eps


class _Parameters(pd.Series):
    """The parameters as a user's function gets them. An interaction may be named in any order."""

    def _label(self, key: Any) -> Any:
        orders = in_any_order(key) if isinstance(key, str) else []
        return next((order for order in orders if order in self.index), key)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._label(key))

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._label(key))


class UserFunction:
    """A user's function of the parameters, which it is given as a Series with these `labels`."""

    #: Nothing is known of its form.
    is_linear = False

    def __init__(self, name: str, function: Callable[[pd.Series], Any], labels: pd.Index) -> None:
        self._name, self._function, self._labels = name, function, labels

    def __call__(self, params: Array) -> float:
        """Return the value at `params`, which is not finite where it is undefined."""
        series = _Parameters(params, self._labels, copy=True)
        try:
            value = self._function(series)
        except (KeyError, AttributeError) as error:
            if isinstance(error, AttributeError) and error.obj is not series:
                raise
            term = error.name if isinstance(error, AttributeError) else next(iter(error.args), "")
            raise MissingTermError(
                f"The function for {self._name!r} asks for {term!r}, which is not a term. "
                f"{nearest(term, self._labels)}"
            ) from error
        except (ArithmeticError, ValueError) as error:
            # The math module raises a ValueError where numpy gives NaN. Any other is a mistake.
            if isinstance(error, ValueError) and not _is_domain_error(error):
                raise
            return np.nan
        if np.size(value) != 1 or not isinstance(number := np.ravel(value)[0], Real):
            raise SpecificationError(
                f"The function for {self._name!r} must return one real number, not {value!r}. "
                "Give each number its own name and function."
            )
        return float(number)

    def values(self, points: Array) -> Array:
        """Return the value at each row of `points`. A row of NaN, a failed split's, gives NaN."""
        return np.array([np.nan if np.isnan(row).all() else self(row) for row in points])

    def gradient(self, params: Array, bse: Array) -> Array:
        """Return the derivative in each parameter, or NaN where there is none.

        Steps are scaled by the greater of the parameter and its standard error `bse`, so they
        follow its units even if it is zero.
        """
        scales, centre = np.fmax(np.abs(params), bse), self(params)
        scales = np.where(scales > 0, scales, 1.0)
        return np.array([self._slope(params, centre, k, scale) for k, scale in enumerate(scales)])

    def _slope(self, params: Array, centre: float, place: int, scale: float) -> float:
        """Return the derivative in the parameter at `place`, or NaN at a kink, a jump or an edge.

        `centre` is the value at `params`. The step shrinks from `scale` until the function is
        smooth over it. Two central differences are then extrapolated to a step of zero. It is one
        entry of the gradient for the delta-method standard error of a user's function.
        """
        direction, reach = np.arange(len(params)) == place, np.array([1, _INNER])
        for step in scale * _STEPS:
            moves = np.outer(step * reach, direction)
            above, below = (self.values(params + sign * moves) - centre for sign in (1, -1))
            slopes, bends = (above - below) / (2 * reach), (above + below) / (2 * reach**2)
            misfit, size = np.ptp(slopes) + np.ptp(bends), np.abs([above, below]).max()
            is_rounding = step >= _LEAST_FLAT_STEP * scale and misfit <= _ROUNDING * abs(centre)
            if is_rounding or misfit < _SMOOTH * size:
                return float((slopes[1] - _INNER**2 * slopes[0]) / (1 - _INNER**2) / step)
        return np.nan


def _is_domain_error(error: ValueError) -> bool:
    """Tell whether the math module raised `error`, whose words changed in Python 3.14.

    A user's function of the parameters is then taken to be NaN there, as for ``math.log(-1)``. Any
    other ValueError is a mistake in the function, and is raised.
    """
    return str(error).startswith(("math domain error", "expected a "))


Combination = CombinationText | UserFunction


def by_label(combinations: Any) -> Mapping[Any, Any]:
    """Return the combinations that a user gave as a mapping. A lone text is its own label."""
    if isinstance(combinations, Mapping):
        pairs = list(combinations.items())
    else:
        pairs = [(getattr(given, "__name__", given), given) for given in listed(combinations)]
    for label, given in pairs:
        if not (isinstance(given, str) or callable(given)):
            raise SpecificationError(
                f"combine takes text or a function of params, and {label!r} is given as a "
                f'{type(given).__name__}. Write, for example, {{"Total": "a + b"}}.'
            )
    names = [label_text(label) for label, _ in pairs]
    if not names or len(set(names)) < len(names):
        raise SpecificationError(
            f"combine needs one or more combinations with different names, not [{listing(names)}]. "
            'Write, for example, {"Total": "a + b"}.'
        )
    return dict(pairs)


def read_combination(
    name: str, given: Any, labels: pd.Index, places: Mapping[str, int | None]
) -> Combination:
    """Read a function of a Series with these `labels`, or a text in the names of `places`.

    Messages call it `name`. One that a table has read already is returned as it is.
    """
    if isinstance(given, Combination):
        return given
    if isinstance(given, str):
        return CombinationText(given, places)
    return UserFunction(name, given, labels)


def linearise(name: str, function: Combination, params: Array, bse: Array) -> tuple[float, Array]:
    """Return a function's value and gradient at `params`, and refuse it by `name` if it has none.

    `bse` holds the parameters' standard errors.
    """
    with np.errstate(all="ignore"):
        if not np.isfinite(value := function(params)):
            raise EstimationError(
                f"{name!r} is undefined at the estimates, where it is {value}. Look for a division "
                "by zero, an overflow, or the log or root of a negative number."
            )
        if not np.isfinite(gradient := function.gradient(params, bse)).all():
            raise EstimationError(
                f"{name!r} has no derivative at the estimates, so it has no standard error. Look "
                "for a jump, or the absolute value or root of zero."
                + " If rounding is to blame, write it as text."
                * isinstance(function, UserFunction)
            )
    if not gradient.any():
        warn(
            f"{name!r} does not move with the parameters at the estimates, so the delta method "
            "gives it a standard error of zero. Do not read that as certainty.",
            CovarianceWarning,
        )
    return value, gradient


def combine(fitted: Fitted, combinations: Any) -> Estimate:
    """Return the estimate of the `combinations` that a user gave to the results' ``combine``."""
    parent, given = fitted.estimate, by_label(combinations)
    index = pd.Index(parent.labels or parent.names)
    places = {name: k for k, name in enumerate(parent.names)}
    names = [label_text(label) for label in given]
    functions = {
        name: read_combination(name, text_or_function, index, places)
        for name, text_or_function in zip(names, given.values(), strict=True)
    }
    with np.errstate(invalid="ignore"):  # An indefinite covariance was warned of by the fit.
        bse = np.sqrt(parent.inference.cov.diagonal())
    linearised = [linearise(name, functions[name], parent.params, bse) for name in names]
    values, jacobian = map(np.array, zip(*linearised, strict=True))

    def at_each(points: Array | None) -> Array | None:
        """Evaluate the functions at each row of `points`, with NaN where one is undefined."""
        if points is None:
            return None
        with np.errstate(all="ignore"):
            table = np.column_stack([function.values(points) for function in functions.values()])
        return np.where(np.isfinite(table), table, np.nan)

    # Numbers and dates index the result as they are. So do names, even after a fit on arrays.
    labels = pd.Index(list(given), tupleize_cols=False).tolist()
    if any(isinstance(label, str) for label in labels):
        labels = [] if fitted.spec.data.labelled else names
    return derive(
        parent,
        _estimand(parent, all(function.is_linear for function in functions.values())),
        names,
        values,
        jacobian,
        labels=labels or None,
        split_values=at_each(parent.splits.split_params if parent.splits else None),
        draws=at_each(parent.inference.draws),
    )


def _estimand(parent: Estimate, is_linear: bool) -> str:
    """Choose the key of `ESTIMANDS` for some functions of `parent`, which may all be linear.

    The key sets the title and note of their summary, and whether a table may exponentiate them.
    """
    if parent.scenario:
        return "counterfactual combinations"
    keeps_scale = is_linear and ESTIMANDS[parent.estimand].scale is None
    return "linear combinations" if keeps_scale else "combinations"
