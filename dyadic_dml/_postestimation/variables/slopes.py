"""Each row's numerical derivative of some columns in one variable, with a step to suit the row."""

from collections.abc import Callable

import numpy as np

from ..._linalg import Array

#: A function from some rows, and a value of the variable on each, to those rows' columns.
Curve = Callable[[Array, Array], Array]
#: A step is shortened until two successive slopes agree to the first relative error. If rounding
#: prevents that, the second is accepted, which is still far below any standard error.
_AIM, _ENOUGH = 1e-7, 1e-3
#: The relative step of a plain central difference: about the cube root of the machine's precision.
_PLAIN_STEP = 1e-5
#: Each round quarters the step, so these reach 1e-75 of the variable's spread.
_MAX_ROUNDS = 120


def is_flat(curve: Callable[[Array], Array], values: Array) -> bool:
    """Say whether `curve` is a step function around every one of a variable's `values`.

    `curve` maps the variable's values on all rows to a result for each row. It is evaluated at
    three points just above each value, and three just below, within the observed range. Of each
    three, two neighbours must be equal, which allows for one jump among them.
    """
    low, high = np.nanmin(values), np.nanmax(values)
    step = np.maximum(1e-6 * np.nanstd(values), 1024 * np.spacing(np.abs(values)))
    for sign in (1, -1):
        near, mid, far = (curve(np.clip(values + sign * k * step, low, high)) for k in (1, 2, 3))
        if not ((near == mid) | (mid == far) | np.isnan(mid)).all():
            return False
    return True


class Slopes:
    """Differentiates a `Curve` at a variable's `values`.

    `observed`, rows by columns, is the curve at those values. `fitted` has the values and the curve
    as they were in the fit, which give the steps their scale. They differ only under ``at=``.
    """

    def __init__(
        self, curve: Curve, values: Array, observed: Array, fitted: tuple[Array, Array]
    ) -> None:
        self._curve, self._values, self._observed = curve, values, observed
        self._low, self._high = (end([fitted[0], values]) for end in (np.nanmin, np.nanmax))
        self._spread = np.nanstd(fitted[0])
        #: A hundredth of each column's mean slope over the range. Errors are measured against the
        #: slope plus this, so that a slope near zero need not be found to many digits.
        self._floor = 1e-2 * np.ptp(fitted[1], axis=0) / (self._high - self._low) + 1e-300

    def on(self, rows: Array) -> Array:
        """Return the curve's derivatives, `rows` by columns, with NaN where there is none.

        A kink has the mean of its two slopes, and a jump the slope of the side that the row is on.
        """
        with np.errstate(all="ignore"):
            slopes = self._refined(rows, 0)
            for side in (1, -1):
                if len(unsettled := np.flatnonzero(np.isnan(slopes).any(axis=1))):
                    unsettled = unsettled[self._jumps(rows[unsettled], -side)]
                if len(unsettled):
                    slopes[unsettled] = self._refined(rows[unsettled], side)
            x = self._values[rows]
            step = _PLAIN_STEP * (np.minimum(x, self._spread) if self._low > 0 else self._spread)
            up, down = (np.clip(x + sign * step, self._low, self._high) for sign in (1, -1))
            plain = (self._curve(rows, up) - self._curve(rows, down)) / (up - down)[:, None]
        # A plain central difference is kept if it proves accurate, so that old results reproduce.
        error, size = np.abs(plain - slopes), np.abs(slopes) + self._floor
        close_in_total = (error.sum(axis=0) <= _PLAIN_STEP * size.sum(axis=0)).all()
        return plain if close_in_total and (error <= _ENOUGH * size).all() else slopes

    def _rise(self, rows: Array, step: Array) -> tuple[Array, Array]:
        """Add `step` to the variable on `rows`, and return the change in the curve's columns.

        The step that was really taken, after rounding, is returned too, as a column. These are the
        finite differences from which a term's slope in the variable is estimated.
        """
        moved = self._values[rows] + step
        rise = self._curve(rows, moved) - self._observed[rows]
        return rise, (moved - self._values[rows])[:, None]

    def _jumps(self, rows: Array, side: int) -> Array:
        """Flag the `rows` whose curve jumps just above their value (`side` 1) or below it (-1).

        There a tiny step moves some column over half as far as a step 1,000 times as long does.
        Where the central derivative fails, such a row gets a one-sided one from the other side.
        """
        step = side * np.maximum(1e-10 * self._spread, 16 * np.spacing(np.abs(self._values[rows])))
        near, far = (np.abs(self._rise(rows, k * step)[0]) for k in (1, 1000))
        return np.asarray((near > far / 2).any(axis=1))

    def _parabola_slope(self, rows: Array, step: Array, side: int) -> Array:
        """Estimate the curve's derivative on `rows` by a parabola through three of its points.

        One point is the observed value. The others are one and two steps above it (`side` 1) or
        below it (-1). With `side` 0 they are one step to each side, except at the ends of the
        observed range, beyond which a term may not exist: there both are inside.
        """
        x = self._values[rows]
        sides = side or 1 * (x - step < self._low) - 1 * (x + step > self._high)
        rise_a, a = self._rise(rows, np.where(sides == 0, step, sides * step))
        rise_b, b = self._rise(rows, np.where(sides == 0, -step, 2 * sides * step))
        return (b * (rise_a / a) - a * (rise_b / b)) / (b - a)

    def _refined(self, rows: Array, side: int) -> Array:
        """Estimate the derivatives on `rows`, quartering each row's step until they settle.

        `side` is 1 or -1 for a one-sided derivative, and 0 for a central one. A row stops once two
        successive estimates agree to `_AIM`, or rounding takes over. It keeps the estimate that
        agreed best with the one before, or is NaN if none agreed to `_ENOUGH`.
        """
        size = np.abs(self._values[rows])
        least_step = np.where(size == 0, 1e-24 * self._spread, 4 * np.spacing(size))
        step = np.maximum(1e-3 * self._spread, 4 * least_step)
        last, active = self._parabola_slope(rows, step, side), np.arange(len(rows))
        slopes, least_error = np.full_like(last, np.nan), np.full(len(rows), _ENOUGH)
        for _ in range(_MAX_ROUNDS):
            step = step / 4
            new = self._parabola_slope(rows[active], step, side)
            change = np.abs(new - last)
            error = (change / (np.abs(new) + self._floor)).max(axis=1)
            better = error <= least_error[active]
            slopes[active[better]], least_error[active[better]] = new[better], error[better]
            noise = 8 * np.finfo(float).eps * np.abs(self._observed[rows[active]]) / step[:, None]
            rounded = (change <= noise).all(axis=1) | (~better & (step < size[active] / 100))
            done = (error <= _AIM) | (rounded & (least_error[active] < _ENOUGH))
            going = ~done & (step >= 4 * least_step[active])
            active, step, last = active[going], step[going], new[going]
            if not len(active):
                break
        return slopes
