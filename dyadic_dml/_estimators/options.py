"""The keywords of ``fit``, and their checks."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._design.folds import SCHEMES
from .._inference.sandwich import COV_TYPES, PSD_RULES
from .._limits import check_limit
from .._messages import check_choice, check_count, generator, listing
from ..exceptions import SpecificationError
from .specification import Specification

_SPLITTING = ("n_folds", "n_rep", "crossfit", "folds", "center", "score")
#: By method: the keywords that do not apply, and the kinds of error that do, the default first.
_METHODS = {
    "dml": (("psd", "bias_correction"), ("dyadic", "median")),
    "mle": ((*_SPLITTING, "learner"), COV_TYPES),
    "double-selection": (_SPLITTING, ("jackknife", *COV_TYPES)),
}


@dataclass(frozen=True)
class Options:
    method: str
    n_folds: int = 5
    n_rep: int = 10
    crossfit: str = "within"
    rng: Any = 0
    folds: Any = None
    learner: Any = None
    center: bool = True
    score: str = "partialling-out"
    cov_type: str = "dyadic"
    psd: str = "repair"
    use_t: bool = False
    n_jobs: int | None = None
    progress: bool | None = None
    bias_correction: bool = False

    def changed(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Options, name)
        return value is not None if default is None else bool(value != default)

    def __post_init__(self) -> None:
        check_choice("crossfit", self.crossfit, SCHEMES)
        check_choice("score", self.score, ("partialling-out", "iv-type"))
        check_choice("cov_type", self.cov_type, (*COV_TYPES, "median"))
        check_choice("psd", self.psd, PSD_RULES)
        check_count("n_folds", self.n_folds, 2)
        check_count("n_rep", self.n_rep, 1)
        check_limit("repetitions", self.n_rep, "Lower n_rep.")
        generator(self.rng)
        for name in ("center", "use_t", "progress", "bias_correction"):
            if self.changed(name) and not isinstance(getattr(self, name), bool | np.bool_):
                raise SpecificationError(f"{name}={getattr(self, name)!r} must be True or False.")
        self._check_for_method()

    def _check_for_method(self) -> None:
        foreign, cov_types = _METHODS[self.method]
        for name in filter(self.changed, foreign):
            hint = (
                'It is for method="dml", with controls=.'
                if self.method != "dml"
                else "Leave it out."
            )
            raise SpecificationError(f'{name}= does not apply to method="{self.method}". {hint}')
        if self.cov_type not in cov_types:
            hint = ' For independent-row errors use crossfit="iid".' * (self.method == "dml")
            raise SpecificationError(
                f'cov_type="{self.cov_type}" does not apply to method="{self.method}". Choose '
                f"from {listing(dict.fromkeys(cov_types), 9)}.{hint}"
            )
        if self.changed("psd") and self.cov_type != "dyadic":
            raise SpecificationError('psd= applies only to cov_type="dyadic". Leave it out.')


def choose_options(
    spec: Specification, method: str | None, cov_type: str | None, use_t: bool | None, **rest: Any
) -> Options:
    """The options, with the defaults that depend on the model and on each other."""
    absorbs, only_dml = bool(spec.data.absorbed), spec.own_score or spec.treatment
    if method is None:
        selects = "double-selection" if absorbs else "dml"
        method = selects if len(spec.data.design.controls) or only_dml else "mle"
    check_choice("method", method, list(_METHODS))
    if only_dml and method != "dml":
        model = "DyadicModel" if spec.own_score else "dyadic_ate"
        raise SpecificationError(f'{model} has only method="dml".')
    if cov_type is None:
        cov_type = "jackknife" if absorbs and method == "mle" else _METHODS[method][1][0]
    if use_t is None:
        use_t = cov_type == "jackknife" or method == "double-selection"
    return Options(method, cov_type=cov_type, use_t=use_t, **rest)


KEYWORDS = [field.name for field in fields(Options)]
