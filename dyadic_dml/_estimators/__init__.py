"""One function for each `method`, from a `Specification` and `Options` to an `Estimate`.

Each also returns the rows that it used. It may import `_data`, `_crossfit`, `_regression` and
what is below them.
"""

from dataclasses import replace

from .checks import warn_if_one_node, warn_if_weak
from .dml import fit_dml
from .double_selection import fit_double_selection
from .estimate import Estimate
from .instruments import without_redundant_instruments
from .options import Options
from .specification import Specification
from .unpenalised import fit_unpenalised

_ESTIMATORS = {"dml": fit_dml, "double-selection": fit_double_selection, "mle": fit_unpenalised}


def run_estimator(spec: Specification, options: Options) -> tuple[Estimate, Specification]:
    """The estimate, and the model on the rows that it used."""
    spec = without_redundant_instruments(spec.with_rows(), options.method)
    estimate, data = _ESTIMATORS[options.method](spec, options)
    warn_if_weak(estimate)
    if estimate.cov_type in ("dyadic", "node", "median", "jackknife"):
        warn_if_one_node(data)
    return estimate, replace(spec, data=data)
