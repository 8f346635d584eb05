"""The standard error for repeated splits, against literal versions of its formula."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CONTROLS, folds_of, make, model
from numpy.testing import assert_allclose
from oracle import jackknife, remove_double_count
from scipy import optimize, special, stats

from dyadic_dml import PostLasso
from dyadic_dml.exceptions import CovarianceWarning, FoldError, SplitWarning

#: The folds and the splits differ in number, so that (K - 1) / (R - 1) does not cancel.
N, K, R = 24, 3, 4


def linear_terms(train, rows, targets):
    """A function from theta to each row's score, and to less its derivative."""
    controls = [name for name in CONTROLS if name not in targets]
    x, new = (sm.add_constant(frame[controls]).to_numpy() for frame in (train, rows))
    left = rows[["y", *targets]] - new @ np.linalg.lstsq(x, train[["y", *targets]], rcond=None)[0]
    y, d = left["y"].to_numpy(), left[targets].to_numpy()
    return lambda theta: ((y - d @ theta)[:, None] * d, d[:, :, None] * d[:, None])


def logit_terms(train, rows, targets):
    x, new = (sm.add_constant(frame[["d", *CONTROLS]]) for frame in (train, rows))
    outcome = sm.Logit(train["y"], x).fit(disp=0, tol=1e-12)
    weights = outcome.predict() * (1 - outcome.predict())
    target = sm.WLS(train["d"], x.drop(columns="d"), weights).fit()
    p, d = (
        outcome.predict(new).to_numpy(),
        (rows["d"] - target.predict(new.drop(columns="d"))).to_numpy(),
    )

    def monotone(theta):
        moved = special.expit(special.logit(p) + d * (theta[0] - outcome.params["d"]))
        score = (rows["y"].to_numpy() - moved) * d
        return score[:, None], (moved * (1 - moved) * d**2)[:, None, None]

    return monotone


def one_split(data, folds, scheme, terms, targets, hubs=()):
    """Each node's change, and the pair-clustered covariance."""
    first, second = data["node_i"].map(folds), data["node_j"].map(folds)
    seen = []
    for node, k in folds.items():
        own = (data["node_i"] == node) | (data["node_j"] == node)
        for cell in combinations_with_replacement(range(K), 2) if scheme == "all" else [(k, k)]:
            inside = (np.minimum(first, second) == cell[0]) & (np.maximum(first, second) == cell[1])
            if len(rows := data[own & inside if scheme == "all" else own]):
                function = terms(data[~first.isin(cell) & ~second.isin(cell)], rows, targets)
                partner = rows["node_i"] + rows["node_j"] - node
                seen.append((np.full(len(rows), node), partner, function))
    node, partner, functions = zip(*seen, strict=True)
    node, partner = np.concatenate(node), np.concatenate(partner)

    def at(theta):
        return [np.concatenate(part) for part in zip(*(f(theta) for f in functions), strict=True)]

    def root(rows):
        start = np.ones(len(targets))
        return optimize.root(lambda t: at(t)[0][rows].sum(axis=0), start, tol=1e-12).x

    psi, slope = at(theta := root(node >= 0))
    jacobian = slope.sum(axis=0) / 2
    changes = [
        np.linalg.solve(jacobian - slope[node == n].sum(axis=0), psi[node == n].sum(axis=0))
        for n in range(N)
    ]
    for n in hubs:
        changes[n] = theta - root((node != n) & (partner != n))
    pairs = np.array([psi[node * N + partner == key].sum(axis=0) for key in range(N * N)])
    pairs = pairs @ np.linalg.inv(jacobian).T
    return np.array(changes), pairs.T @ pairs / 2


@pytest.mark.parametrize("scheme", ["within", "all"])
@pytest.mark.parametrize(
    ("kind", "targets", "node_effects"),
    [("ols", ["d"], True), ("ols", ["d", "x1"], False), ("logit", ["d"], False)],
)
def test_the_default_error_equals_its_formula(kind, targets, node_effects, scheme):
    data = make(kind, N, node_effects=node_effects)
    splits, terms = (
        [folds_of(data, K, rng=k) for k in range(R)],
        {"ols": linear_terms, "logit": logit_terms},
    )
    options = {"folds": splits, "crossfit": scheme, "learner": PostLasso(0)}
    built = model(kind, data, "y ~ " + " + ".join(targets))
    fit = built.fit(**options)
    changes, pairs = zip(
        *(one_split(data, s, scheme, terms[kind], targets) for s in splits), strict=True
    )
    mean = np.mean(changes, axis=0)
    nodes = np.mean([jackknife(one) for one in changes], axis=0)
    if scheme == "all":
        nodes = jackknife(mean) + (K - 1) / (R - 1) * sum(jackknife(one - mean) for one in changes)
    noise = np.pi / 2 * fit.splits["estimate"].cov() / R
    assert_allclose(
        fit.cov_params(), remove_double_count(nodes, np.mean(pairs, axis=0)) + noise, rtol=1e-6
    )
    assert_allclose(fit.node_influence, mean, rtol=1e-6)
    assert fit.params.equals(built.fit(**options, cov_type="median").params)


@pytest.mark.parametrize("scheme", ["within", "all"])
@pytest.mark.parametrize(("kind", "terms"), [("ols", linear_terms), ("logit", logit_terms)])
def test_the_score_is_solved_again_without_a_hub_alone(kind, terms, scheme):
    data = make(kind, N, theta=0.2, node_effects=False)
    data["d"] *= np.where((data["node_i"] == 0) | (data["node_j"] == 0), 1, 0.2)
    splits = [folds_of(data, rng=k) for k in range(2)]
    fit = model(kind, data).fit(folds=splits, crossfit=scheme, learner=PostLasso(0))
    solved, stepped = (
        np.mean([one_split(data, s, scheme, terms, ["d"], hubs)[0] for s in splits], axis=0)
        for hubs in ([0], [])
    )
    assert_allclose(fit.node_influence, solved, rtol=1e-6)
    # One step is exact only for a linear score that has each row once.
    assert np.allclose(solved, stepped, rtol=1e-4) == ((kind, scheme) == ("ols", "all"))


@pytest.mark.filterwarnings("ignore:The rows of the node 7 hold")
@pytest.mark.parametrize("options", [{}, {"crossfit": "all"}, {"crossfit": "all", "n_rep": 1}])
@pytest.mark.parametrize("kind", ["ols", "poisson"])
def test_a_target_that_rests_on_one_node_is_named_and_leaves_the_other_alone(kind, options):
    data, options = make(kind, 40), {"n_rep": 4, "learner": PostLasso(0)} | options
    data["own"] = data["x1"].abs() * ((data["node_i"] == 7) | (data["node_j"] == 7))
    with pytest.warns(CovarianceWarning, match="node 7, the coefficient of 'own' is not ident"):
        fit = model(kind, data, "y ~ d + own").fit(**options)
    assert fit.node_influence.loc[7, "own"] == 0
    assert_allclose(fit.bse["d"], model(kind, data, always="own").fit(**options).bse["d"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:Overlap is poor for .d.g.lone")
def test_a_group_on_one_node_leaves_the_others_their_jackknife():
    data = make("ols", 40).assign(d=lambda f: 1 * (f["d"] > 0))
    data["g"] = np.where((data["node_i"] == 7) | (data["node_j"] == 7), "lone", "rest")
    folds = [folds_of(data, 5, k) for k in range(4)]
    options = {"folds": folds, "crossfit": "all", "learner": PostLasso(0)}
    with pytest.warns(CovarianceWarning, match="share one node"):
        fit = model("ate", data, by="g").fit(**options)
    rest = model("ate", data[data["g"] == "rest"]).fit(**options)
    assert fit.node_influence.loc[7, "d:g[lone]"] == 0
    assert_allclose(fit.bse["d:g[rest]"], rest.bse["d"], rtol=0.2)


def test_independent_rows_and_one_split_keep_their_errors():
    built = model("ols", make("ols"))
    for options in ({"crossfit": "iid", "n_rep": 3}, {"n_rep": 1}):
        assert built.fit(**options).bse.equals(built.fit(**options, cov_type="median").bse)


@pytest.mark.parametrize("scheme", ["within", "all"])
def test_the_first_stage_and_anderson_rubin_use_it(scheme):
    data, options = make("iv"), {"crossfit": scheme, "n_rep": 3, "learner": PostLasso(0)}
    fit = model("iv", data).fit(**options)

    def reduced(left):
        return model("ols", data, f"{left} ~ z1").fit(**options)

    assert_allclose(fit.first_stage.loc["d", "F"], reduced("d").tvalues["z1"] ** 2)
    for limit in fit.anderson_rubin()[0]:
        assert_allclose(abs(reduced(f"I(y - {limit} * d)").tvalues["z1"]), stats.norm.ppf(0.975))


def test_a_split_that_cannot_be_trained_is_left_out():
    data = make("logit", 40)
    linked = [0, 1, 2, 3]
    data["y"] *= data["node_i"].isin(linked)
    apart = [{n: (n + n // 4 * k) % 4 for n in range(40)} for k in (1, 2)]
    together = {n: 0 if n in linked else n % 4 for n in range(40)}
    built = model("logit", data)
    with pytest.warns(SplitWarning, match="1 of 3 splits gave no estimate.*no links"):
        fit = built.fit(folds=[apart[0], together, apart[1]], crossfit="all")
    assert fit.splits["estimate", "d"].isna().tolist() == [False, True, False]
    assert_allclose(fit.bse, built.fit(folds=apart, crossfit="all").bse)
    assert "1 split gave no estimate" in str(fit.summary())
    with pytest.raises(FoldError, match="no links"):
        built.fit(folds=[together, together, apart[0]], crossfit="all")
