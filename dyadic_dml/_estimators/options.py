"""The keywords of ``fit``, and their checks."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._inference.sandwich import COV_TYPES, PSD_RULES
from .._messages import check_choice, check_count, generator
from .._rows.folds import SCHEMES
from ..exceptions import SpecificationError

_DML_ONLY = ("n_folds", "n_rep", "crossfit", "folds", "learner", "center", "score")
_MLE_ONLY = ("cov_type", "psd")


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

    def changed(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(Options, name)
        return value is not None if default is None else bool(value != default)

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("dml", "mle"))
        check_choice("crossfit", self.crossfit, SCHEMES)
        check_choice("score", self.score, ("partialling-out", "iv-type"))
        check_choice("cov_type", self.cov_type, COV_TYPES)
        check_choice("psd", self.psd, PSD_RULES)
        check_count("n_folds", self.n_folds, 2)
        check_count("n_rep", self.n_rep, 1)
        generator(self.rng)
        for name in ("center", "use_t", "progress"):
            if self.changed(name) and not isinstance(getattr(self, name), bool | np.bool_):
                raise SpecificationError(f"{name}={getattr(self, name)!r} must be True or False.")
        dml = self.method == "dml"
        for name in filter(self.changed, _MLE_ONLY if dml else _DML_ONLY):
            hint = (
                'For independent-row errors use crossfit="iid".' if dml else "DML needs controls=."
            )
            raise SpecificationError(f'{name}= does not apply to method="{self.method}". {hint}')
        if self.changed("psd") and self.cov_type != "dyadic":
            raise SpecificationError('psd= applies only to cov_type="dyadic". Leave it out.')


KEYWORDS = [field.name for field in fields(Options)]
