"""Each row's derivative of some columns in one variable, with a step that is found, not set."""

from collections.abc import Callable

import numpy as np

from ..._linalg import Array

#: From some rows, and a value of the variable on each, to those rows' columns.
Curve = Callable[[Array, Array], Array]
#: How closely two successive steps should agree, and how closely they must.
_AIM, _ENOUGH = 1e-7, 1e-3
_EPS, _STEP, _ROUNDS = np.finfo(float).eps, 1e-5, 120


def is_flat(curve: Callable[[Array], Array], values: Array) -> bool:
    """Whether a function of all rows is constant on each side of each value, but for one jump."""
    low, high = np.nanmin(values), np.nanmax(values)
    step = np.maximum(1e-6 * np.nanstd(values), 1024 * np.spacing(np.abs(values)))

    def side(sign: int) -> bool:
        a, b, c = (curve(np.clip(values + sign * k * step, low, high)) for k in (1, 2, 3))
        return bool(((a == b) | (b == c) | np.isnan(b)).all())

    return side(1) and side(-1)


class Slopes:
    """A curve around the observed `values`, at which it is `level`."""

    def __init__(self, curve: Curve, values: Array, level: Array) -> None:
        self._curve, self._values, self._level = curve, values, level
        self._low, self._high, self._spread = (f(values) for f in (np.nanmin, np.nanmax, np.nanstd))
        #: For each column, a slope so slight that an error beside it does not count.
        self._slight = 1e-2 * np.ptp(level, axis=0) / (self._high - self._low) + 1e-300

    def on(self, rows: Array) -> Array:
        """Rows by columns; NaN where there is no slope.

        A kink has the mean of its two slopes, and a jump that of the side that the row is on.
        """
        with np.errstate(all="ignore"):
            out = self._settled(rows, 0)
            for side in (1, -1):
                if len(left := np.flatnonzero(np.isnan(out).any(axis=1))):
                    left = left[self._jumps(rows[left], -side)]
                if len(left):
                    out[left] = self._settled(rows[left], side)
            plain = self._central(rows)
        # Where one plain difference proves this close it stands, so that old results reproduce.
        error, size = np.abs(plain - out), np.abs(out) + self._slight
        close = (error <= _ENOUGH * size).all() and (error.sum(0) <= _STEP * size.sum(0)).all()
        return plain if close else out

    def _central(self, rows: Array) -> Array:
        x = self._values[rows]
        step = _STEP * (np.minimum(x, self._spread) if self._low > 0 else self._spread)
        up, down = (np.clip(x + sign * step, self._low, self._high) for sign in (1, -1))
        return (self._curve(rows, up) - self._curve(rows, down)) / (up - down)[:, None]

    def _rise(self, rows: Array, step: Array) -> tuple[Array, Array]:
        """The change in the columns, and the step as it was rounded."""
        moved = self._values[rows] + step
        return self._curve(rows, moved) - self._level[rows], (moved - self._values[rows])[:, None]

    def _jumps(self, rows: Array, side: int) -> Array:
        step = side * np.maximum(1e-10 * self._spread, 16 * np.spacing(np.abs(self._values[rows])))
        near, far = (np.abs(self._rise(rows, k * step)[0]) for k in (1, 1000))
        return np.asarray((near > far / 2).any(axis=1))

    def _estimate(self, rows: Array, step: Array, side: int) -> Array:
        """A parabola's slope. With `side` 0 it stays in the observed range, where terms exist."""
        x = self._values[rows]
        sides = side or 1 * (x - step < self._low) - 1 * (x + step > self._high)
        first, a = self._rise(rows, np.where(sides == 0, step, sides * step))
        second, b = self._rise(rows, np.where(sides == 0, -step, 2 * sides * step))
        return (b * (first / a) - a * (second / b)) / (b - a)

    def _settled(self, rows: Array, side: int) -> Array:
        """Shorten each row's step until its slopes settle, or rounding takes over."""
        size = np.abs(self._values[rows])
        least = np.where(size == 0, 1e-24 * self._spread, 4 * np.spacing(size))
        step = np.maximum(1e-3 * self._spread, 4 * least)
        last, active = self._estimate(rows, step, side), np.arange(len(rows))
        out, best = np.full_like(last, np.nan), np.full(len(rows), _ENOUGH)
        for _ in range(_ROUNDS):
            step = step / 4
            new = self._estimate(rows[active], step, side)
            change = np.abs(new - last)
            error = (change / (np.abs(new) + self._slight)).max(axis=1)
            better = error <= best[active]
            out[active[better]], best[active[better]] = new[better], error[better]
            noise = 8 * _EPS * np.abs(self._level[rows[active]]) / step[:, None]
            rounded = (change <= noise).all(axis=1) | (~better & (step < size[active] / 100))
            done = (error <= _AIM) | (rounded & (best[active] < _ENOUGH))
            going = ~done & (step >= 4 * least[active])
            active, step, last = active[going], step[going], new[going]
            if not len(active):
                break
        return out
