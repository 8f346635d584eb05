"""The keywords of ``fit``, and their checks."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._crossfit.schemes import SCHEMES, Scheme
from .._inference.covariances import COVARIANCES, Covariance
from .._inference.sandwich import PSD_RULES
from .._limits import check_limit
from .._messages import check_choice, check_count, generator
from ..exceptions import SpecificationError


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
    joint: bool | None = None
    cov_type: str = "dyadic"
    cov_kwds: Any = None
    psd: str = "repair"
    use_t: bool = False
    n_jobs: int | None = None
    progress: bool | None = None
    bias_correction: bool = False

    def changed(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Options, name)
        return value is not None if default is None else bool(value != default)

    def __post_init__(self) -> None:
        check_choice("crossfit", self.crossfit, list(SCHEMES))
        check_choice("score", self.score, ("partialling-out", "iv-type"))
        check_choice("psd", self.psd, PSD_RULES)
        check_count("n_folds", self.n_folds, 2)
        check_count("n_rep", self.n_rep, 1)
        check_limit("repetitions", self.n_rep, "Lower n_rep.")
        generator(self.rng)
        for name in ("center", "joint", "use_t", "progress", "bias_correction"):
            if self.changed(name) and not isinstance(getattr(self, name), bool | np.bool_):
                raise SpecificationError(f"{name}={getattr(self, name)!r} must be True or False.")

    @property
    def covariance(self) -> Covariance:
        return COVARIANCES[self.cov_type]

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.crossfit]


KEYWORDS = [field.name for field in fields(Options)]
