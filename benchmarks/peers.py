"""The contenders. Each goes from a frame to an estimate; DML, on five folds."""

import doubleml
import numpy as np
import statsmodels.api as sm
from scipy import optimize, special
from sklearn.linear_model import Lasso, LogisticRegression

import dyadic_dml

PENALTY = 0.01
# scikit-learn 1.8 replaced `penalty` with `l1_ratio`.
L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}


def logit_dml(frame, controls, **options):
    options.setdefault("n_rep", 1)
    return dyadic_dml.dyadic_logit("y ~ d", frame, controls=controls).fit(progress=False, **options)


def linear_dml(frame, controls):
    return dyadic_dml.dyadic_ols("y ~ d", frame, controls=controls).fit(n_rep=1, progress=False)


def logit_mle(frame, controls):
    return dyadic_dml.dyadic_logit("y ~ d", frame, always=controls).fit()


def lplr(frame, controls, n_rep=1):
    """DoubleML's fast setting: liblinear and Lasso at fixed penalties."""
    classifier = LogisticRegression(solver="liblinear", C=1 / (PENALTY * len(frame)), **L1)
    data = doubleml.DoubleMLData(frame, "y", "d", controls)
    return doubleml.DoubleMLLPLR(
        data, classifier, Lasso(PENALTY), Lasso(PENALTY), n_rep=n_rep
    ).fit()


def plr(frame, controls):
    data = doubleml.DoubleMLData(frame, "y", "d", controls)
    return doubleml.DoubleMLPLR(data, Lasso(PENALTY), Lasso(PENALTY)).fit()


def glmnet_on_rows(frame, controls):
    """Two glmnet calls on each fold's rows, at one fixed penalty: no loadings, refit or error."""
    from glmnet import GaussNet, LogNet

    x, y = frame[["d", *controls]].to_numpy(), frame["y"].to_numpy(dtype=float)
    nodes, ends = np.unique(frame[["node_i", "node_j"]].to_numpy(), return_inverse=True)
    fold = (np.random.default_rng(0).permutation(len(nodes)) % 5)[ends.reshape(-1, 2)]
    parts, penalty = [], np.array([PENALTY])
    for k in range(5):
        train, test = x[(fold != k).all(axis=1)], (fold == k).all(axis=1)
        logit = LogNet(lambda_values=penalty).fit(train, y[(fold != k).all(axis=1)])
        chance = special.expit(train @ logit.coefs_[-1] + logit.intercepts_[-1])
        target = GaussNet(lambda_values=penalty, response_id=0, weight_id=1)
        target.fit(train[:, 1:], np.column_stack([train[:, 0], chance * (1 - chance)]))
        d, rest = x[test, 0], x[test, 1:]
        index = rest @ logit.coefs_[-1][1:] + logit.intercepts_[-1]
        parts.append([y[test], d, index, d - rest @ target.coefs_[-1] - target.intercepts_[-1]])
    y, d, index, z = np.concatenate(parts, axis=1)
    return optimize.fsolve(lambda t: z @ (y - special.expit(d * t + index)), logit.coefs_[-1][0])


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
