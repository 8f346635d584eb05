"""The cross-fitted estimators against literal versions of their formulas."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import statsmodels.api as sm
from cases import CONTROLS, MODELS, assert_same, folds_of, make, model
from numpy.testing import assert_allclose
from oracle import algorithm_1
from sklearn.linear_model import Ridge

from dyadic_dml import PostLasso
from dyadic_dml._crossfit import split
from dyadic_dml._design import tuning
from dyadic_dml._design.folds import draw_node_folds
from dyadic_dml._design.network import Network
from dyadic_dml._scores.glm import falling_root
from dyadic_dml.exceptions import SplitWarning

UNEVEN = dict(enumerate(np.random.default_rng(0).permutation([0] * 7 + [1] * 10 + [2] * 13)))
LITERAL = {"learner": PostLasso(penalty=0), "center": False, "folds": UNEVEN}


@pytest.mark.parametrize("kind", ["logit", "probit", "poisson"])
@pytest.mark.parametrize("targets", [["d"], ["d", "x1"]])
def test_equals_algorithm_1(kind, targets):
    data, controls = make(kind), [name for name in CONTROLS if name not in targets]
    theta, cov = algorithm_1(data, UNEVEN, targets, controls, kind)
    fit = model(kind, data, "y ~ " + " + ".join(targets)).fit(**LITERAL)
    assert_allclose(fit.params, theta, rtol=1e-6)
    assert_allclose(fit.cov_params(), cov, rtol=1e-6)


def test_equals_algorithm_1_without_an_intercept():
    data = make("logit").assign(x4=lambda f: 10 + f["x4"])
    theta, cov = algorithm_1(data, UNEVEN, ["d"], CONTROLS, intercept=False)
    fit = model("logit", data, "y ~ 0 + d").fit(**LITERAL)
    assert_allclose([fit.params["d"], fit.bse["d"]], [theta[0], cov[0, 0] ** 0.5], rtol=1e-6)


def test_center_subtracts_the_sample_mean():
    data = make("logit").assign(d=lambda f: f["d"] + 8)
    by_hand = data.assign(d=data["d"] - data["d"].mean())
    assert_same(
        model("logit", data).fit(n_rep=2), model("logit", by_hand).fit(n_rep=2, center=False)
    )


def _residuals(train, test, names):
    x, new = (sm.add_constant(rows[CONTROLS]) for rows in (train, test))
    return [test[name] - sm.OLS(train[name], x).fit().predict(new) for name in names]


@pytest.mark.parametrize("kind", ["ols", "iv"])
@pytest.mark.parametrize("score", ["partialling-out", "iv-type"])
def test_linear_scores_equal_the_appendix(kind, score):
    data, parts = make(kind), []
    instrument = "z1" if kind == "iv" else "d"
    first, second = data["node_i"].map(UNEVEN), data["node_j"].map(UNEVEN)
    for k in range(3):
        train, test = data[(first != k) & (second != k)], data[(first == k) & (second == k)]
        y, d, z = _residuals(train, test, ["y", "d", instrument])
        if score == "iv-type":
            a, b, c = _residuals(train, train, ["y", "d", instrument])
            y, d = y + (test["d"] - d) * (c @ a) / (c @ b), test["d"]
        parts.append((test, y * z, d * z))
    jacobian = np.mean([slope.mean() for *_, slope in parts])
    theta = np.mean([level.mean() for _, level, _ in parts]) / jacobian
    gamma = 0
    for test, level, slope in parts:
        psi = level - theta * slope
        sums = psi.groupby(test["node_i"]).sum() + psi.groupby(test["node_j"]).sum()
        gamma += (len(sums) - 1) / len(test) ** 2 * (sums**2).sum() / 3
    fit = model(kind, data).fit(score=score, **LITERAL)
    assert_allclose([fit.params["d"], fit.bse["d"]], [theta, (gamma / 30) ** 0.5 / jacobian])


def test_all_pairs_equals_a_literal_jackknife():
    data, folds = make("ols"), folds_of(make("ols"), 4)
    first, second = data["node_i"].map(folds), data["node_j"].map(folds)
    for pair in combinations_with_replacement(range(4), 2):
        scored = (np.minimum(first, second) == pair[0]) & (np.maximum(first, second) == pair[1])
        train = data[~first.isin(pair) & ~second.isin(pair)]
        data.loc[scored, "u"], data.loc[scored, "v"] = _residuals(train, data[scored], ["y", "d"])

    def estimate(rows):
        return rows["u"] @ rows["v"] / (rows["v"] @ rows["v"])

    theta = estimate(data)
    change = [theta - estimate(data[(data["node_i"] != n) & (data["node_j"] != n)]) for n in folds]
    fit = model("ols", data).fit(crossfit="all", folds=folds, learner=PostLasso(penalty=0))
    assert_allclose(fit.params["d"], theta)
    assert_allclose(fit.node_influence["d"], change)
    pair = [np.minimum(data["node_i"], data["node_j"]), np.maximum(data["node_i"], data["node_j"])]
    psi = (data["u"] - theta * data["v"]) * data["v"] / (data["v"] @ data["v"])
    by_pair = (psi.groupby(pair).sum() ** 2).sum()
    assert_allclose(
        fit.bse["d"] ** 2, by_pair + (1 + 60 / 30) * (np.square(change).sum() - 2 * by_pair)
    )


def test_repetitions_are_combined_by_the_median_rule():
    data = make("logit")
    splits = [folds_of(data, rng=seed) for seed in range(4)]
    each = [model("logit", data, "y ~ d + x1").fit(folds=one) for one in splits]
    fit = model("logit", data, "y ~ d + x1").fit(folds=splits, cov_type="median")
    theta, se = np.array([f.params for f in each]), np.array([f.bse for f in each])
    assert_allclose(fit.splits["estimate"], theta)
    assert_allclose(fit.splits["se"], se)
    assert_allclose(fit.params, np.median(theta, axis=0))
    assert_allclose(fit.bse**2, np.median(se**2 + (theta - np.median(theta, axis=0)) ** 2, axis=0))
    assert np.linalg.eigvalsh(fit.cov_params()).min() > 0


@pytest.fixture
def fold_fits(monkeypatch):
    """Every (training sample, scored sample, nuisance values) that the engine makes."""
    seen, original = [], split._fit_fold

    def spy(score, train, test, touching):
        fit = original(score, train, test, touching)
        seen.append((train.rows, test, fit.held_out.eta))
        return fit

    monkeypatch.setattr(split, "_fit_fold", spy)
    return seen


@pytest.mark.parametrize("scheme", ["within", "all"])
@pytest.mark.parametrize("kind", MODELS)
def test_no_scored_node_is_among_the_training_rows(fold_fits, kind, scheme):
    data = make(kind, 40, observed=0.8)
    model(kind, data).fit(crossfit=scheme, n_folds=4, n_rep=1)
    assert len(fold_fits) == {"within": 4, "all": 10}[scheme]
    for train, test, _ in fold_fits:
        assert not {*train.network.i, *train.network.j} & {*test.network.i, *test.network.j}
    if scheme == "all":
        scored = np.concatenate([test.positions for _, test, _ in fold_fits])
        assert sorted(scored) == list(range(len(data)))


@pytest.mark.parametrize("sparse_share", [tuning.SPARSE_SHARE, 1])
@pytest.mark.parametrize("whole_gram", [0, 100])
@pytest.mark.parametrize("learner", [None, PostLasso("cv"), Ridge()], ids=repr)
@pytest.mark.parametrize("scheme", ["within", "all"])
@pytest.mark.parametrize("kind", ["logit", "ols"])
def test_rows_of_held_out_nodes_do_not_reach_their_nuisances(
    monkeypatch, fold_fits, kind, scheme, learner, whole_gram, sparse_share
):
    """Shared Gram matrices, cached columns and products over all rows must carry nothing across."""
    monkeypatch.setattr(tuning, "WHOLE_GRAM", whole_gram)
    monkeypatch.setattr(tuning, "SPARSE_SHARE", sparse_share)
    assert_nothing_reaches(fold_fits, kind, "y ~ d", crossfit=scheme, learner=learner, center=False)


@pytest.mark.parametrize("learner", [None, Ridge()], ids=repr)
@pytest.mark.parametrize("kind", ["logit", "ols"])
def test_nor_do_they_reach_the_directions_of_joint_targets(fold_fits, kind, learner):
    assert_nothing_reaches(fold_fits, kind, "y ~ d * south", learner=learner, joint=True)


def assert_nothing_reaches(fold_fits, kind, formula, **options):
    data = make(kind, 48).assign(south=lambda rows: rows.index % 2)
    folds = folds_of(data, 4)
    touched = (data["node_i"].map(folds) == 0).astype(int) + (data["node_j"].map(folds) == 0)
    other = data.copy()
    other.loc[touched > 0, "y"] = 1 - other["y"]
    other.loc[touched == 1, ["d", *CONTROLS]] *= 1.5
    for frame in (data, other):
        model(kind, frame, formula).fit(folds=folds, **options)
    before, after = fold_fits[0][2], fold_fits[len(fold_fits) // 2][2]
    for name in before:
        assert np.array_equal(before[name], after[name])


def test_both_sides_of_a_bipartite_network_are_spread_evenly():
    i, j = np.repeat(np.arange(10), 25), np.tile(np.arange(10, 35), 10)
    labels = draw_node_folds(Network(i, j, 35), 5, np.random.default_rng(0))
    assert np.bincount(labels[:10]).tolist() == [2] * 5
    assert np.bincount(labels[10:]).tolist() == [5] * 5


def test_the_root_search_passes_over_a_rising_root():
    def moment(theta):
        return (theta + 2) * (theta - 1.5)

    assert_allclose(falling_root(moment, 1.0, 1.0), [-2, 3.5])
    assert np.isnan(falling_root(lambda theta: 1 + theta**2, 0.0, 1.0)[0])


def test_a_split_without_a_root_is_reported():
    data = make("logit", 24).assign(d=lambda f: f["d"] + 3)
    with pytest.warns(SplitWarning, match="gave no estimate"):
        fit = model("logit", data).fit(center=False, n_rep=20)
    estimates = fit.splits["estimate", "d"]
    assert 0 < estimates.isna().sum() <= 10
    assert fit.params["d"] == estimates.median()
    assert "gave no estimate" in str(fit.summary())


def test_the_monotone_form_stands_in_where_the_centred_score_has_no_root():
    data = make("logit", 30).assign(x4=lambda f: f["d"] + f["x4"] / 8)
    with pytest.warns(SplitWarning, match="monotone form"):
        fit = model("logit", data).fit(n_rep=20)
    assert np.isfinite(fit.splits).all(axis=None)
    assert "monotone" in str(fit.summary())


class TestVillagesAsNodes:
    @staticmethod
    def villages(n_between):
        """Thirty villages of forty rows each, and a few rows between two villages."""
        data, rng = make("ols", 40).iloc[:1200].copy(), np.random.default_rng(0)
        data["node_i"] = data["node_j"] = rng.permutation(1200) % 30
        data.iloc[:n_between, data.columns.get_loc("node_j")] = np.arange(n_between) % 30
        return data

    def test_the_estimate_is_cross_fitted_and_clustered_by_village(self):
        data = self.villages(0)
        folds = folds_of(data)
        for k in range(3):
            scored = data["node_i"].map(folds) == k
            data.loc[scored, "u"], data.loc[scored, "v"] = _residuals(
                data[~scored], data[scored], ["y", "d"]
            )
        literal = sm.OLS(data["u"], data["v"]).fit(
            cov_type="cluster", cov_kwds={"groups": data["node_i"], "use_correction": False}
        )
        fit = model("ols", data, self_pairs="keep").fit(folds=folds, learner=PostLasso(penalty=0))
        assert_allclose(fit.params, literal.params)
        # The paper's variance has a factor of 1 - K / N.
        assert_allclose(fit.bse, literal.bse * np.sqrt(1 - 3 / 30))

    @pytest.mark.parametrize("learner", [None, PostLasso("cv"), Ridge()], ids=repr)
    @pytest.mark.parametrize("n_between", [0, 6])
    def test_every_split_is_scored(self, n_between, learner):
        built = model("ols", self.villages(n_between), self_pairs="keep", always="x1")
        fit, plain = (
            built.fit(n_rep=3, learner=learner),
            built.fit(method="mle", cov_type="jackknife"),
        )
        assert fit.splits.notna().all(axis=None)
        assert abs(fit.params["d"] - plain.params["d"]) < plain.bse["d"]
        assert_allclose(fit.bse["d"], plain.bse["d"], rtol=0.2)
