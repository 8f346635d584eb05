"""Rows that share no absorbed effect are fitted in batches, which changes no number."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import PRODUCT_EFFECTS, assert_same, product_panel, separation_examples
from numpy.testing import assert_allclose
from oracle import refitted_bse

from dyadic_dml import make_pairs
from dyadic_dml._design import tuning
from dyadic_dml._fixef import blocks, demean, leave_out
from dyadic_dml._regression.absorbed import fit as fixed_effects
from dyadic_dml._regression.absorbed import refits as absorbed_refits
from dyadic_dml.exceptions import EstimationError, SeparationWarning

NODES = ("i", "j")
OUTCOMES = {"poisson": "flow", "logit": "link", "probit": "link", "ols": "amount"}


@pytest.fixture
def split(monkeypatch):
    """A fit in batches of about `size` rows, which must be several."""

    def fit(built, size=200, **options):
        counts = []

        def counting(*arguments):
            counts.append(len(batches := blocks.split(*arguments)))
            return batches

        with monkeypatch.context() as patch:
            patch.setattr(tuning, "BATCH", size)
            patch.setattr(fixed_effects, "split", counting)
            found = built.fit(**options)
        assert min(counts) > 1
        return found

    return fit


def build(kind, data, terms="d + b", absorb=PRODUCT_EFFECTS, **keywords):
    entry = getattr(smf, f"dyadic_{kind}")
    return entry(f"{OUTCOMES[kind]} ~ {terms}", data, NODES, absorb=absorb, **keywords)


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize("cov_type", ["jackknife", "dyadic", "HC0", "nonrobust", "cluster"])
def test_batches_give_the_numbers_of_the_whole(split, kind, cov_type):
    absorb = "i:p + j:p + t:p" if OUTCOMES[kind] == "link" else PRODUCT_EFFECTS
    built = build(kind, product_panel(), absorb=absorb, weights="w", offset="o", always="x")
    options = {"cov_type": cov_type}
    options |= {"cov_kwds": {"groups": ["pair", "p"]}} if cov_type == "cluster" else {}
    found, whole = split(built, **options), built.fit(**options)
    assert_same(found, whole)
    assert (found.dropped, found.df_resid) == (whole.dropped, whole.df_resid)
    assert_allclose(found.llf, whole.llf, rtol=1e-10)
    assert_allclose(found.predict(), whole.predict(), rtol=1e-6)


def test_batches_agree_with_statsmodels_on_dummies(split):
    data = product_panel(4)
    found = split(build("poisson", data, absorb="i:p + j:p"), cov_type="HC0")
    dummies = [pd.get_dummies(10 * data[end] + data["p"], dtype=float) for end in NODES]
    x = np.column_stack([data[["d", "b"]], dummies[0], dummies[1].iloc[:, 4:]])
    expected = sm.GLM(data["flow"], x, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-12)
    assert_allclose(found.params, expected.params[:2], rtol=1e-8)
    assert_allclose(found.bse, expected.bse[:2], rtol=1e-6)


def test_a_linear_jackknife_is_refitting(split):
    data = product_panel().query("i != j")
    expected = refitted_bse(lambda rows: build("ols", rows), data, NODES)
    assert_allclose(split(build("ols", data)).bse, expected, rtol=1e-6)


@pytest.mark.parametrize("n_periods", [4, 14])
def test_the_approximate_jackknife_does_not_depend_on_the_batches(split, monkeypatch, n_periods):
    """In the long panel pairs have few rows, more in some products than in others."""
    monkeypatch.setattr(leave_out, "EXACT_UP_TO", 0)
    monkeypatch.setattr(leave_out, "_THIN", 1)
    data = product_panel(3, 24, n_periods)
    share = np.minimum((2 + data["p"]) / n_periods, 1)
    built = build("ols", data[np.random.default_rng(0).random(len(data)) < share])
    assert_allclose(split(built).node_influence, built.fit().node_influence, atol=1e-9)


def test_a_node_is_refitted_in_batches(split, monkeypatch):
    data, refitted = product_panel().query("i != j").copy(), []
    data["flow"] *= np.exp(3 * (data["i"] == 0) + 3 * (data["j"] == 0))
    refit = absorbed_refits.AbsorbedMaximum.without

    def counting(maximum, node):
        refitted.append(node)
        return refit(maximum, node)

    monkeypatch.setattr(absorbed_refits.AbsorbedMaximum, "without", counting)
    found = split(build("poisson", data, absorb="i:p + j:p"))
    assert 0 in refitted
    expected = refitted_bse(lambda rows: build("poisson", rows, absorb="i:p + j:p"), data, NODES)
    assert_allclose(found.bse, expected, rtol=0.06)


@pytest.mark.parametrize("kind", ["poisson", "logit"])
class TestSeparationByASlope:
    @pytest.fixture
    def data(self, kind):
        data = product_panel()
        return data.assign(s=1.0 * ((data[OUTCOMES[kind]] == 0) & (data["z"] > 1)))

    def test_it_is_found_across_the_batches(self, split, kind, data):
        built = build(kind, data, absorb="i:p + t:p", always="s")
        with pytest.warns(SeparationWarning):
            found = split(built, cov_type="pair")
        rest = build(kind, data[data["s"] == 0], absorb="i:p + t:p").fit(cov_type="pair")
        assert (found.omitted, found.nobs) == ({"s": "separating"}, rest.nobs)
        assert_same(found, rest)

    def test_batches_that_pull_it_opposite_ways_are_not_separated(self, split, kind, data):
        data["s"] *= np.where(data["p"] < 2, 1, -1)
        built = build(kind, data, absorb="i:p + t:p", always="s")
        found = split(built, cov_type="pair")
        assert not found.omitted
        assert_same(found, built.fit(cov_type="pair"), rtol=1e-6)

    def test_a_target_is_refused(self, split, kind, data):
        with pytest.raises(EstimationError, match="the target 's' has no finite estimate"):
            split(build(kind, data, "d + s", absorb="i:p + t:p"))


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
def test_ppmlhdfes_examples_of_separation_in_two_blocks(split, public_data):
    for name, data, regressors, effects in separation_examples(public_data):
        twice = pd.concat([data.assign(p=p) for p in range(2)], ignore_index=True)
        absorb = [f"{term}:p" for term in effects] or "p"
        built = smf.dyadic_poisson("y ~ 1", twice, always=regressors, absorb=absorb)
        used = split(built, len(data) // 2, cov_type="nonrobust").predict().index
        assert used.equals(twice.index[twice["separated"] == 0]), name


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.CollinearityWarning")
def test_a_column_is_collinear_only_if_it_is_so_in_all_batches(split):
    data = product_panel().eval("one = x * (p == 0)").eval("twice = 2 * d + p ** 2")
    found = split(build("poisson", data, "b", always="d + one + twice + I(p / 7)"), cov_type="pair")
    assert found.omitted == {"twice": "collinear", "I(p / 7)": "collinear"}
    assert_same(found, build("poisson", data, "b", always="d + one").fit(cov_type="pair"))


def test_a_batch_whose_rows_are_all_dropped(split):
    data = product_panel()
    data.loc[data["p"] == 2, "flow"] = 0
    found = split(build("poisson", data, absorb="i:p + j:p"))
    assert_same(found, build("poisson", data[data["p"] != 2], absorb="i:p + j:p").fit())
    assert found.dropped == {"in groups that cannot vary": (data["p"] == 2).sum()}


def test_threads_change_no_digit(split):
    built = build("poisson", product_panel(), absorb="i:p + j:p")
    one, two = split(built), split(built, n_jobs=2)
    assert one.params.equals(two.params) and one.cov_params().equals(two.cov_params())


def test_a_factorised_demeaner_can_travel(monkeypatch):
    monkeypatch.setattr(demean, "FACTORISE_AFTER", 1)
    batch = blocks.whole(build("ols", product_panel())._spec.data.design)
    demeaner, y = demean.Demeaner(batch.layout, batch.rows.weights), batch.rows.y
    demeaner.solve(y, 1e-9)
    assert demeaner.factorised
    assert np.array_equal(
        pickle.loads(pickle.dumps(demeaner)).solve(y, 1e-9), demeaner.solve(y, 1e-9)
    )


def test_villages_are_blocks_under_household_effects(split, public_data):
    homes = pd.read_csv(public_data / "studies" / "villages_households.csv.gz").set_index("hh")
    homes = homes[homes["village"].isin(homes["village"].unique()[:4])]
    ties = pd.read_csv(public_data / "studies" / "villages_edges.csv.gz")
    data = make_pairs(homes, ties[ties["a"].isin(homes.index)], within="village")
    built = smf.dyadic_logit("link ~ abs(rooms_i - rooms_j) | node(node_i, node_j)", data)
    assert_same(split(built, 10_000), built.fit())
