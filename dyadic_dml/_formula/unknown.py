"""The errors for an undefined name or function in a formula, each with a hint."""

import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from .._messages import nearest
from ..exceptions import SpecificationError

_CATEGORIES = "For categories write C(x), or C(x, Treatment(reference)):z for a slope in each."
_LAG = "Make the lag, lead or difference a column of the data."
#: The functions of R's, fixest's and Stata's formulas that numpy has under no such name.
_ELSEWHERE = {
    **dict.fromkeys(("i", "c", "factor", "as_factor", "relevel"), _CATEGORIES),
    **dict.fromkeys(("l", "f", "d", "lag", "lead", "diff"), _LAG),
    "ln": "Write np.log(...).",
    "asinh": "Write np.arcsinh(...).",
    "ifelse": "Write np.where(...).",
    "pmax": "Write np.maximum(...).",
    "pmin": "Write np.minimum(...).",
    "poly": "Write each power, as in x + I(x ** 2).",
    "ns": "For a natural spline write cr(x, df=4).",
    "offset": "Give it to the model as offset=.",
    "interaction": "Write C(a):C(b).",
}


def unknown_function(
    name: str, where: str, columns: Collection[Any], functions: Collection[str]
) -> SpecificationError:
    """Make the error for a call of an undefined function `name` in the argument `where`.

    Its hint gives the Python for an R or Stata function, or the nearest of the known `functions`.
    """
    if name.lower() in _ELSEWHERE:
        hint = _ELSEWHERE[name.lower()]
    elif callable(vars(np).get(name.lower())):
        hint = f"Write np.{name.lower()}(...)."
    elif name in columns:
        hint = f"It is a column: for a product write {name}:(...) or I({name} * ...)."
    else:
        hint = f"Define or import it where the model is built. {nearest(name, functions)}"
    return SpecificationError(f"{name}() in {where} is not a known function. {hint}")


def unknown_name(name: str, code: str, where: str, columns: Collection[Any]) -> SpecificationError:
    """Make the error for a `name`, in a factor's `code`, that is none of the data's `columns`."""
    hint = nearest(name, columns)
    if code in columns:
        hint = f'Write this name as Q("{code}").'
    elif f"{name}." in code and (name == "pd" or name in sys.modules):
        hint = "If it is a module, import it where the model is built."
    return SpecificationError(f"{name!r} in {where} is not a column of the data. {hint}")
