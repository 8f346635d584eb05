"""Double/debiased machine learning and robust inference for data on pairs.

Importing the package adds its formula functions to ``statsmodels.formula.api``:

>>> import statsmodels.formula.api as smf
>>> import dyadic_dml
>>> smf.dyadic_logit is dyadic_dml.dyadic_logit
True
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

import statsmodels.formula.api as _smf

from . import exceptions
from ._data.pairs import make_pairs
from ._learners.postlasso import PostLasso
from ._models.entry import (
    dyadic_ate,
    dyadic_iv,
    dyadic_logit,
    dyadic_ols,
    dyadic_poisson,
    dyadic_probit,
)
from ._models.models import (
    DyadicATE,
    DyadicIV,
    DyadicLogit,
    DyadicModel,
    DyadicOLS,
    DyadicPoisson,
    DyadicProbit,
)
from ._models.statsmodels_cov import cov_dyadic, with_dyadic_cov
from ._models.storage import restore
from ._results.results import DyadicResults
from ._scores.own import Sample, Score
from ._version import __version__

if TYPE_CHECKING:
    from . import datasets, plots, replication
    from ._tables import RegressionTable, regression_table

__all__ = [
    "DyadicATE",
    "DyadicIV",
    "DyadicLogit",
    "DyadicModel",
    "DyadicOLS",
    "DyadicPoisson",
    "DyadicProbit",
    "DyadicResults",
    "PostLasso",
    "RegressionTable",
    "Sample",
    "Score",
    "__version__",
    "cov_dyadic",
    "datasets",
    "dyadic_ate",
    "dyadic_iv",
    "dyadic_logit",
    "dyadic_ols",
    "dyadic_poisson",
    "dyadic_probit",
    "exceptions",
    "make_pairs",
    "plots",
    "regression_table",
    "replication",
    "restore",
    "with_dyadic_cov",
]

# statsmodels has no plug-in system. A name that it already has is left alone.
for _name in __all__:
    if _name.startswith("dyadic_") and not hasattr(_smf, _name):
        setattr(_smf, _name, globals()[_name])


def __getattr__(name: str) -> Any:
    """Load the parts that a fit does not need when they are first used."""
    if name in ("datasets", "plots", "replication"):
        return importlib.import_module(f".{name}", __name__)
    if name in ("regression_table", "RegressionTable"):
        return getattr(importlib.import_module("._tables", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
