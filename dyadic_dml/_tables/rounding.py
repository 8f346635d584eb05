"""Rounding that never shows a negative zero, or a small standard error as zero."""

import math

MISSING = "n/a"
_MOST_EXTRA_DIGITS = 3
_LARGEST_FIXED = 1e9


def fixed(value: float, digits: int) -> str:
    """The value to so many decimals; a huge one in scientific notation."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return str(value)
    if abs(value) >= _LARGEST_FIXED:
        return _scientific(value)
    text = f"{value:.{digits}f}"
    return text.lstrip("-") if float(text) == 0 else text


def to_scale(value: float, scale: float, digits: int) -> str:
    """The value to `digits` decimals, or to more if those would show `scale` as zero.

    A coefficient, its error and its interval all take the error as their scale, so that they
    gain decimals together.
    """
    if scale == 0 or not math.isfinite(scale) or float(f"{scale:.{digits}f}") != 0:
        return fixed(value, digits)
    two_significant = 1 - int(f"{scale:.1e}".partition("e")[2])
    if two_significant <= digits + _MOST_EXTRA_DIGITS:
        return fixed(value, two_significant)
    if 0 < abs(value) < 10.0 ** (1 - digits):
        return _scientific(value)
    return fixed(value, digits)


def interval_end(value: float, scale: float, digits: int) -> str:
    """As `to_scale`, but an end close to zero gains the decimals that show which side it is on."""
    text = to_scale(value, scale, digits)
    if text == MISSING or float(text) != 0 or value == 0:
        return text
    return to_scale(value, value, len(text.partition(".")[2]))


def _scientific(value: float) -> str:
    mantissa, _, exponent = f"{value:.2e}".partition("e")
    return f"{mantissa}e{int(exponent)}"
