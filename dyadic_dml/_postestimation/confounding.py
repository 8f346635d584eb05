"""What bounds the bias from an omitted confounder, with and without some benchmark controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._estimators.dml import cross_fit_again
from .._estimators.estimate import Estimate
from .._estimators.specification import Specification
from .._linalg import Array
from .._messages import check_choice
from .._scores.augmented import Confounding
from ..exceptions import SpecificationError


@dataclass(frozen=True)
class Confounded:
    """The targets' coefficients, the residual variance, and each target's squared representer."""

    names: list[str]
    #: Those, in that order, for each split; and the covariance of their median. A joint fit takes
    #: no medians, and has one row: its splits' weighted mean.
    splits: Array
    cov: Array
    #: Student's degrees of freedom, or None for the normal.
    df: int | None

    def parts(self) -> tuple[Array, Array, Array]:
        """The three, each splits by targets."""
        size = len(self.names)
        theta, variance, squares = np.split(self.splits, [size, size + 1], axis=1)
        return theta, variance.repeat(size, axis=1), squares

    def bound(self, strength: float) -> tuple[Array, Array]:
        """The estimates plus `strength` times the scale of the bias, and their standard errors."""
        theta, variance, squares = self.parts()
        ratio = np.sqrt(np.median(squares, axis=0) / np.median(variance, axis=0))
        gradient = np.hstack(
            [np.eye(len(ratio)), strength / 2 * ratio[:, None], np.diag(strength / 2 / ratio)]
        )
        values = np.median(theta + strength * np.sqrt(variance * squares), axis=0)
        return values, np.sqrt(np.einsum("ka,ab,kb->k", gradient, self.cov, gradient))


def confounded(spec: Specification, estimate: Estimate, learner: Any) -> Confounded:
    plain = spec.has_coefficients and estimate.estimand is None and not estimate.endogenous
    if not (spec.treatment or (plain and spec.family.linear)) or estimate.splits is None:
        raise SpecificationError(
            'sensitivity() is for dyadic_ols and dyadic_ate with method="dml".'
        )
    fit = cross_fit_again(
        spec, estimate, learner, lambda base: Confounding(base, len(estimate.names))
    )
    splits = np.array([split.solution.theta for split in fit.splits if split.solution])
    if fit.joint:
        splits = fit.solution.theta[None]
    return Confounded(estimate.names, splits, fit.solution.cov, estimate.inference.t_df)


def without_controls(spec: Specification, names: Sequence[str]) -> Specification:
    """The model less the controls that depend on these variables."""
    data, design = spec.with_rows().data, spec.data.design
    for name in names:
        check_choice(
            "benchmark", name, data.blueprint.variables(np.append(design.always, design.controls))
        )
    gone = data.blueprint.columns_with(names)
    always, controls = (own[~np.isin(own, gone)] for own in (design.always, design.controls))
    return replace(
        spec, data=replace(data, design=replace(design, always=always, controls=controls))
    )


def benchmark_strength(long: Confounded, short: Confounded) -> dict[str, Array]:
    """For each target, how strong a confounder the controls that `short` lacks are."""
    if long.splits.shape != short.splits.shape:
        long, short = (
            replace(one, splits=np.median(one.splits, axis=0)[None]) for one in (long, short)
        )
    (theta, variance, squares), (other, more_variance, less_squares) = long.parts(), short.parts()
    reach = np.sqrt(np.maximum(more_variance - variance, 0) * np.maximum(squares - less_squares, 0))
    found = {
        "cf_y": np.clip(more_variance / variance - 1, 0, 1),
        "cf_d": np.clip(squares / less_squares - 1, 0, 1),
        "rho": np.clip((other - theta) / np.maximum(reach, 1e-300), -1, 1),
        "change": other - theta,
    }
    return {name: np.median(values, axis=0) for name, values in found.items()}
