"""numpy's integers and flags do what Python's do, in a learner's settings."""

import numpy as np
import pytest
from cases import assert_same, make, model
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge


@pytest.mark.parametrize(
    ("kind", "learner"),
    [
        ("ols", lambda folds, _: LassoCV(cv=folds)),
        ("ols", lambda folds, _: StackingRegressor([("ridge", Ridge())], Ridge(), cv=folds)),
        ("logit", lambda folds, no: CalibratedClassifierCV(LogisticRegression(), ensemble=no)),
    ],
)
def test_inner_folds_are_by_node(kind, learner):
    built = model(kind, make(kind, 40))
    plain, numpy = (
        built.fit(learner={"outcome": learner(*settings)}, n_folds=2, n_rep=1)
        for settings in ((3, False), (np.int8(3), np.False_))
    )
    assert_same(plain, numpy, 1e-12)
