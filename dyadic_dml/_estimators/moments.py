"""The moment condition that a model and its options call for."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._design.design import Design
from .._formula.blueprint import Blueprint
from .._formula.columns import Level
from .._learners.postlasso import PostLasso
from .._linalg import Array
from .._scores.aipw import AIPWScore
from .._scores.base import Moment
from .._scores.glm import GLMScore, JointGLMScore
from .._scores.linear import IVType, PartiallingOut
from .._scores.own import OwnMoment
from ..exceptions import SpecificationError
from .options import Options
from .specification import Specification

#: A level that says of itself that it is the lack of a treatment.
_UNTREATED = re.compile(
    r"\s*(0|n|no|non|none|not|false|absent|off|without|control|untreated|placebo)(?![^\W_])",
    re.IGNORECASE,
)


def _centre(design: Design, options: Options) -> Array | None:
    """Return the targets' weighted means if the score is to be centred, and otherwise None.

    In a centred score, theta multiplies the targets less these means.
    """
    if not options.center:
        return None
    if not design.intercept:
        raise SpecificationError(
            "center=True needs an intercept, and the formula removes it. Put it back, or use "
            "center=False."
        )
    return np.average(design.raw(design.targets), axis=0, weights=design.weights)


def choose_moment(spec: Specification, design: Design, options: Options) -> Moment:
    """Return the moment condition that DML solves for this model, under these `options`."""
    if spec.own_score is not None:
        if options.changed("score"):
            raise SpecificationError("Give DyadicModel its score when you build it, not in fit().")
        return OwnMoment(spec.own_score.get("the score's functions"))
    if spec.treatment is not None:
        return _treatment_moment(spec, *spec.treatment, options)
    if spec.family.linear:
        return _linear_moment(design, options)
    if options.changed("score"):
        raise SpecificationError("score= applies only to dyadic_ols and dyadic_iv.")
    if design.joint:
        return JointGLMScore(spec.family)
    # Flows put their weight on a few large pairs, far from the targets' plain means, and there
    # the centred score has wild roots.
    monotone = options.center and (options.scheme.between_folds or spec.family.nonnegative)
    return GLMScore(spec.family, _centre(design, options), monotone)


def _linear_moment(design: Design, options: Options) -> Moment:
    """Return the score of a linear or IV model: partialling out, or the IV type if asked for.

    With folds of rows the IV-type score is a second stage after partialling out, as in DoubleML.
    """
    iv, conventional = bool(len(design.instruments)), options.scheme.by_row
    given = options.learner.values() if isinstance(options.learner, Mapping) else [options.learner]
    if any(isinstance(learner, PostLasso) and learner.penalize_targets for learner in given):
        raise SpecificationError(
            "penalize_targets=True does not apply to the linear models, whose nuisance equations "
            "hold no target. Leave it out."
        )
    if options.score == "partialling-out":
        return PartiallingOut(iv, conventional)
    if design.joint and design.intercept:  # Uncentred, this score depends on the targets' origin.
        options = replace(options, center=True)
    iv_type = IVType(iv, conventional, centre=_centre(design, options))
    return PartiallingOut(iv, conventional, then=iv_type) if conventional else iv_type


def _treatment_moment(spec: Specification, estimand: str, clip: float, options: Options) -> Moment:
    """Return the doubly robust score of ``dyadic_ate``, with one effect for each ``by=`` group.

    `estimand` is "ate" or "att", and propensities are kept between `clip` and ``1 - clip``.
    """
    for name in filter(options.changed, ("score", "center", "joint")):
        raise SpecificationError(f"{name}= does not apply to dyadic_ate. Leave it out.")
    data = spec.data
    name = _treatment_name(data.blueprint, data.design.targets[0])
    if data.groups is None:
        return AIPWScore(estimand == "att", clip, [name])
    by, levels, codes = data.groups
    return AIPWScore(estimand == "att", clip, [f"{name}:{by}[{level}]" for level in levels], codes)


def _treatment_name(blueprint: Blueprint, col: int) -> str:
    """Return the name to show for the treatment in column `col`.

    It is the term's name, such as ``fta``. Where a reader could not tell which level of a
    categorical is the treated one, it is the column's name, such as ``regime[T.float]``.
    """
    recipe = blueprint.recipes[col]
    for factor, pick in recipe.parts:
        if isinstance(pick, Level) and not _is_evident(blueprint.levels[factor], factor.name):
            return recipe.name
    return recipe.term


def _is_evident(levels: list[Any], code: str) -> bool:
    """Say whether a reader would know that the last of a treatment's `levels` is the treated one.

    It is evident for numbers and booleans, and if the term's `code` sets the order with
    ``levels=``. For text, the last level must not read like "no" or "control", and the first must
    read so or come later in the alphabet. If it is not evident, the effect's name in the results
    spells out the treated level.
    """
    first, last = levels[0], levels[-1]
    if not isinstance(first, str) or not isinstance(last, str):
        return True
    if "levels=" in code.replace(" ", ""):
        return True
    # Levels that are not in the alphabet's order were put in theirs by the user.
    return not _UNTREATED.match(last) and (bool(_UNTREATED.match(first)) or first > last)
