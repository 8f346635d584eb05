"""Instruments that add nothing to the others, the controls and the absorbed effects."""

from dataclasses import replace

import numpy as np

from .._design.rank import spanned
from .._messages import listing, plural, warn
from .._regression.absorbed.maximum import identified
from ..exceptions import CollinearityWarning
from .specification import Specification


def without_redundant_instruments(spec: Specification, selecting: bool) -> Specification:
    """They are left out if enough remain. Otherwise the estimator refuses them by name."""
    data = spec.data
    outside, n_needed = data.design.instruments[data.design.excluded], len(data.design.endogenous)
    if spec.own_score is not None or len(outside) <= n_needed:
        return spec
    design = spec.design(selecting)
    exogenous = np.setdiff1d(design.instruments, outside)
    included = design.controls[:0] if selecting else design.controls
    others = np.concatenate([design.constant, exogenous, design.always, included])
    if data.absorbed:
        lost = np.setdiff1d(outside, identified(design, np.append(others, outside)))
    else:
        lost = spanned(design, outside, others)
    if not len(lost) or len(outside) - len(lost) < n_needed:
        return spec
    warn(
        f"Left out {plural(len(lost), 'instrument')} that the other columns or the effects span: "
        f"{listing(design.names[col] for col in lost)}. The estimates do not depend on them.",
        CollinearityWarning,
    )
    kept = design.instruments[~np.isin(design.instruments, lost)]
    return replace(spec, data=replace(data, design=replace(data.design, instruments=kept)))
