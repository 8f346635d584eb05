"""Warnings that apply to every estimator."""

import numpy as np

from .._data.prepared import Prepared
from .._messages import warn
from ..exceptions import CovarianceWarning, WeakInstrumentWarning
from .estimate import Estimate

_ONE_NODE, _WEAK_BELOW = 0.8, 10


def warn_if_one_node(data: Prepared) -> None:
    """A node's score sum is near zero if the node alone fits a target, and so is the error."""
    design = data.design
    for col in np.setdiff1d(design.targets, data.node_dummies):
        values = design.raw(np.array([col]))[:, 0]
        squares = (values - values.mean()) ** 2
        shares = design.network.node_sums(squares) / squares.sum()
        if shares.max() > _ONE_NODE:
            warn(
                f"The rows of the node {data.node_labels[shares.argmax()]!r} hold "
                f"{shares.max():.0%} of the variation in {design.names[col]!r}. Dyadic errors need "
                "many nodes, so this one's may be far too small. Look for an outlier, or move the "
                "term to always=.",
                CovarianceWarning,
            )


def warn_if_weak(estimate: Estimate) -> None:
    if not estimate.endogenous:
        return
    for name, statistic in zip(
        estimate.endogenous, estimate.reduced_forms.first_stage(), strict=True
    ):
        if statistic < _WEAK_BELOW:
            warn(
                f"The instruments for {name!r} are weak: the first-stage F is {statistic:.2f}, "
                f"below {_WEAK_BELOW}. Report anderson_rubin() in place of conf_int().",
                WeakInstrumentWarning,
            )
