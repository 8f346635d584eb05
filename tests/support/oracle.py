"""Slow, literal versions of the formulas. They share no code with the package."""

from itertools import permutations

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

LINKS = {
    "logit": (sm.Logit, special.expit, stats.logistic.pdf, lambda m: m * (1 - m)),
    "probit": (sm.Probit, stats.norm.cdf, stats.norm.pdf, lambda m: m * (1 - m)),
    "poisson": (sm.Poisson, np.exp, np.exp, lambda m: m),
}


def index_nuisances(kind, train, target, controls, intercept=True):
    """Steps 2 to 4 of Algorithm 1 with no penalty. Returns theta_k, and a row's score and slope."""
    estimator, mean, slope, variance = LINKS[kind]

    def x(rows):
        values = rows[controls].to_numpy()
        return np.column_stack([np.ones(len(rows)), values]) if intercept else values

    d = train[target].to_numpy()
    fit = estimator(train["y"].to_numpy(), np.column_stack([d, x(train)])).fit(disp=0, tol=1e-12)
    theta_k, beta = fit.params[0], fit.params[1:]
    index = d * theta_k + x(train) @ beta
    gamma = sm.WLS(d, x(train), weights=slope(index) ** 2 / variance(mean(index))).fit().params

    def terms(rows, theta):
        d, rest = rows[target].to_numpy(), x(rows) @ beta
        gain = slope(d * theta_k + rest) / variance(mean(d * theta_k + rest))
        z = gain * (d - x(rows) @ gamma)
        return (rows["y"].to_numpy() - mean(d * theta + rest)) * z, -slope(d * theta + rest) * d * z

    return theta_k, terms


def four_sums(psi, nodes):
    """The bracket in the paper's Gamma. `psi` maps (i, j) to the score vector."""
    total = 0
    for a in nodes:
        others = [b for b in nodes if b != a]
        for b in others:
            for c in others:
                total = total + np.outer(psi[a, b], psi[a, c])
                total = total + np.outer(psi[b, a], psi[c, a])
                total = total + np.outer(psi[a, b], psi[c, a])
                total = total + np.outer(psi[b, a], psi[a, c])
    return total


def algorithm_1(data, folds, targets, controls, kind="logit", intercept=True):
    """The estimates and their covariance, on a complete directed network."""
    parts = [[node for node in folds if folds[node] == k] for k in sorted(set(folds.values()))]
    by_pair = data.set_index(["node_i", "node_j"])
    scored = [by_pair.loc[list(permutations(part, 2))] for part in parts]
    theta, jacobian, scores = [], [], []
    for target in targets:
        rest = [name for name in targets if name != target] + controls
        starts, terms = zip(
            *(
                index_nuisances(
                    kind,
                    by_pair.loc[list(permutations(set(folds) - set(part), 2))],
                    target,
                    rest,
                    intercept,
                )
                for part in parts
            ),
            strict=True,
        )

        def mean_of(which, value, terms=terms):
            return np.mean(
                [t(rows, value)[which].mean() for t, rows in zip(terms, scored, strict=True)]
            )

        root = optimize.newton(lambda v: mean_of(0, v), np.mean(starts), tol=1e-13)
        theta.append(root)
        jacobian.append(mean_of(1, root))
        scores.append([t(rows, root)[0] for t, rows in zip(terms, scored, strict=True)])
    gamma = 0
    for k, part in enumerate(parts):
        psi = dict(zip(scored[k].index, np.column_stack([s[k] for s in scores]), strict=True))
        n = len(part)
        gamma = gamma + (n - 1) / (n * (n - 1)) ** 2 * four_sums(psi, part) / len(parts)
    return np.array(theta), gamma / np.outer(jacobian, jacobian) / len(folds)


def meat(scores, i, j, cov_type="dyadic"):
    """The sum of score products over all pairs of rows, from a rows-by-rows matrix."""
    i, j = np.asarray(i), np.asarray(j)
    shared = sum(np.equal.outer(a, b).astype(int) for a in (i, j) for b in (i, j))
    linked = {"dyadic": shared > 0, "node": shared, "pair": shared == 2, "HC0": np.eye(len(i))}
    return scores.T @ linked[cov_type] @ scores


def remove_double_count(nodes, pair):
    """``pair + (nodes - 2 pair)+``, with the positive part taken relative to `pair`."""
    root = np.linalg.cholesky(pair)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, nodes).T))
    return root @ vectors * (1 + np.maximum(values - 2, 0)) @ vectors.T @ root.T


def jackknife(changes):
    changes = np.array(changes).reshape(len(changes), -1)
    centred = changes - changes.mean(axis=0)
    return (len(changes) - 2) / len(changes) * centred.T @ centred


def refitted_bse(build, data, nodes=("node_i", "node_j"), terms=None):
    """The jackknife's standard errors of `terms` (all but the intercept), from literal refits."""
    fit = build(data).fit(cov_type="pair")
    terms = terms or fit.params.index.drop("Intercept", errors="ignore")
    rest = (data[(data[list(nodes)] != node).all(axis=1)] for node in fit.node_influence.index)
    left = np.array([build(rows).fit(cov_type="nonrobust").params[terms] for rows in rest])
    left -= left.mean(axis=0)
    root = np.linalg.cholesky(fit.cov_params().loc[terms, terms])
    white = np.linalg.solve(root, left.T)
    values, vectors = np.linalg.eigh((1 - 2 / len(left)) * white @ white.T)
    return pd.Series(np.sqrt((root @ vectors) ** 2 @ np.maximum(values - 1, 1)), terms)
