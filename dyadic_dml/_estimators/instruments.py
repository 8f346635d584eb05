"""Instruments that add nothing to the others, the controls and the absorbed effects."""

from dataclasses import replace

import numpy as np

from .._design.rank import spanned
from .._messages import listing, plural, warn
from .._regression.absorbed.maximum import identified
from ..exceptions import CollinearityWarning
from .specification import Specification


def without_redundant_instruments(spec: Specification, selecting: bool) -> Specification:
    """Leave out, with a warning, excluded instruments that other columns or the effects span.

    That is done only if enough instruments remain; otherwise the estimator refuses them by name. If
    the method is `selecting`, the candidates do not count among the other columns.
    """
    data = spec.data
    excluded, n_needed = data.design.instruments[data.design.excluded], len(data.design.endogenous)
    if spec.own_score is not None or len(excluded) <= n_needed:
        return spec
    design = spec.design(selecting)
    exogenous = np.setdiff1d(design.instruments, excluded)
    included = design.controls[:0] if selecting else design.controls
    others = np.concatenate([design.constant, exogenous, design.always, included])
    if data.absorbed:
        spare = np.setdiff1d(excluded, identified(design, np.append(others, excluded)))
    else:
        spare = spanned(design, excluded, others)
    if not len(spare) or len(excluded) - len(spare) < n_needed:
        return spec
    warn(
        f"Left out {plural(len(spare), 'instrument')} that the other columns or the effects span: "
        f"{listing(design.names[col] for col in spare)}. The estimates do not depend on them.",
        CollinearityWarning,
    )
    kept = design.instruments[~np.isin(design.instruments, spare)]
    return replace(spec, data=replace(data, design=replace(data.design, instruments=kept)))
