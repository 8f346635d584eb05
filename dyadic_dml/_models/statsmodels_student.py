"""Student's t on the nodes, where statsmodels would take the normal or the rows' count.

Pickled results name the two functions and the class by this module's path, so they must stay here.
"""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.discrete.discrete_margins import DiscreteMargins

from .._linalg import Array

_HEADS = {"z": "t", "P>|z|": "P>|t|"}


def get_prediction(results: Any, *args: Any, **kwargs: Any) -> Any:
    """Call statsmodels' ``get_prediction``, and make its intervals use Student's t if `use_t`.

    The degrees of freedom are the results' ``df_resid_inference``, which counts nodes and not rows.
    """
    prediction = type(results).get_prediction(results, *args, **kwargs)
    df = results.df_resid_inference
    # A GLM's interval for the mean is the image of that of its linear predictor.
    for part in (prediction, getattr(prediction, "linpred", None)):
        if results.use_t and hasattr(part, "dist"):
            vars(part).update(df=df, dist=stats.t, dist_args=(df,))
    return prediction


def get_margeff(results: Any, *args: Any, **kwargs: Any) -> DiscreteMargins:
    """Call statsmodels' ``get_margeff``, and make its tests use Student's t if `use_t`."""
    margins = type(results).get_margeff(results, *args, **kwargs)
    if results.use_t:
        margins.__class__ = StudentMargins
    return margins


class StudentMargins(DiscreteMargins):
    """Marginal effects whose p-values and intervals are from Student's t.

    ``summary_frame`` keeps statsmodels' column names, by which programs read it.
    """

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values from Student's t, with degrees of freedom that count the nodes."""
        return 2 * stats.t.sf(np.abs(self.tvalues), self.results.df_resid_inference)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Widen statsmodels' normal intervals by the ratio of the t and normal critical values."""
        critical = stats.t.isf(alpha / 2, self.results.df_resid_inference)
        normal, centre = super().conf_int(alpha), self.margeff[:, None]
        return centre + critical / stats.norm.isf(alpha / 2) * (normal - centre)

    def summary(self, alpha: float = 0.05) -> Any:
        """Return statsmodels' summary, with "t" in place of "z" in the columns' heads."""
        summary = super().summary(alpha)
        for head in summary.tables[-1][0]:
            head.data = _HEADS.get(head.data, head.data)
        return summary
