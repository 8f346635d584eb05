"""Marginal effects of an index model, and what their errors need."""

from dataclasses import dataclass

import numpy as np

from .._glm.families import Family
from .._linalg import Array


@dataclass(frozen=True)
class Margins:
    """Effects, their derivative in the coefficients, and each row's part in the averaging."""

    effects: Array
    gradient: Array
    #: Rows by effects; their weighted mean is the error made by averaging over this sample.
    deviations: Array


def margins(
    family: Family,
    x: Array,
    coef: Array,
    offset: Array,
    weights: Array,
    cols: Array,
    discrete: Array,
    at: str,
) -> Margins:
    """The effects of the columns `cols`: derivatives, or changes from 0 to 1 where `discrete`."""
    mean = weights @ x
    points, share = (x, weights) if at == "overall" else (mean[None], np.ones(1))
    linpred = points @ coef + (offset if at == "overall" else weights @ offset)
    effects, gradient, deviations = [], [], []
    for col, jump in zip(cols, discrete, strict=True):
        if jump:
            off = linpred - points[:, col] * coef[col]
            each = family.mean(off + coef[col]) - family.mean(off)
            change = family.mean_deriv(off + coef[col]) - family.mean_deriv(off)
        else:
            each, change = (
                coef[col] * family.mean_deriv(linpred),
                coef[col] * family.mean_deriv2(linpred),
            )
        derivative = (share * change) @ points
        if jump:
            derivative[col] = share @ family.mean_deriv(off + coef[col])
        else:
            derivative[col] += share @ family.mean_deriv(linpred)
        effects.append(share @ each)
        gradient.append(derivative)
        if at == "overall":
            deviations.append(each - effects[-1])
        else:
            moving = np.where(jump & (np.arange(len(coef)) == col), 0, coef)
            deviations.append(change[0] * (x @ moving - mean @ moving + offset - weights @ offset))
    return Margins(np.array(effects), np.array(gradient), np.column_stack(deviations))
