"""The contenders. Each goes from a frame to an estimate; DML, on five folds and ten splits."""

import doubleml
import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import Lasso, LogisticRegression

import dyadic_dml

PENALTY = 0.01
# scikit-learn 1.8 replaced `penalty` with `l1_ratio`.
L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}


def logit_dml(frame, controls, **options):
    return dyadic_dml.dyadic_logit("y ~ d", frame, controls=controls).fit(progress=False, **options)


def linear_dml(frame, controls, **options):
    return dyadic_dml.dyadic_ols("y ~ d", frame, controls=controls).fit(progress=False, **options)


def selection(frame, controls):
    return logit_dml(frame, controls, method="double-selection")


def logit_mle(frame, controls):
    return dyadic_dml.dyadic_logit("y ~ d", frame, always=controls).fit()


def lplr(frame, controls, n_rep=10):
    """DoubleML's fast setting: liblinear and Lasso at fixed penalties."""
    classifier = LogisticRegression(solver="liblinear", C=1 / (PENALTY * len(frame)), **L1)
    data = doubleml.DoubleMLData(frame, "y", "d", controls)
    return doubleml.DoubleMLLPLR(
        data, classifier, Lasso(PENALTY), Lasso(PENALTY), n_rep=n_rep
    ).fit()


def plr(frame, controls):
    data = doubleml.DoubleMLData(frame, "y", "d", controls)
    return doubleml.DoubleMLPLR(data, Lasso(PENALTY), Lasso(PENALTY), n_rep=10).fit()


def statsmodels_logit(frame, controls):
    """Logit with errors clustered two ways, on the sender and on the receiver."""
    groups = np.column_stack([frame[name].factorize()[0] for name in ("node_i", "node_j")])
    model = sm.Logit(frame["y"], sm.add_constant(frame[["d", *controls]]))
    return model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": groups}).bse


def ppml(frame, cov_type):
    formula = "trade ~ rta | exporter^year + importer^year + pair"
    return dyadic_dml.dyadic_poisson(formula, frame, ("exporter", "importer")).fit(
        cov_type=cov_type
    )


def fepois(frame):
    import pyfixest

    formula = "trade ~ rta | exporter^year + importer^year + pair"
    return pyfixest.fepois(formula, frame, vcov={"CRV1": "pair"})


def three_way_logit(frame):
    formula = "trade ~ rta | exporter^year + importer^year + exporter^importer"
    return dyadic_dml.dyadic_logit(formula, frame, ("exporter", "importer")).fit()
